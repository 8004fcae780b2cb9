"""Where the corners of an Eclipse grid's cells lie."""

from itertools import product
from typing import NamedTuple

import numpy as np

from .deck import Deck

# Depths in decks are rounded; corners closer than this share of a cell's height are one node.
GAP_TOLERANCE = 1e-2
# The steps (dk, dj, di) to a cell's corners, in DOLFINx's order.
CORNERS = np.array(list(product((0, 1), repeat=3)))


class Grid(NamedTuple):
    """Cells between straight pillars.

    Attributes:
        depths: The depth of each cell's corners, indexed [k, j, i, corner].
        pillars: Two points on each pillar, indexed [j, i, end, coordinate].
        boxes: DX DY DZ of a block-centred grid, which Eclipse takes for the volumes.
    """

    depths: np.ndarray
    pillars: np.ndarray
    boxes: np.ndarray | None

    @property
    def heights(self) -> np.ndarray:
        """The length in depth of each cell's four upright edges."""
        return self.depths[..., 4:] - self.depths[..., :4]

    def points(self, j: np.ndarray, i: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return the points (x, y, depth) on the pillars (j, i)."""
        top, span = self.pillars[j, i, 0], self.pillars[j, i, 1] - self.pillars[j, i, 0]
        along = np.divide(
            depths - top[..., 2], span[..., 2], out=np.zeros_like(depths), where=span[..., 2] != 0
        )
        points = top + along[..., None] * span
        points[..., 2] = depths
        return points

    def volumes(self) -> np.ndarray:
        """Return the integral of |det J| over each trilinear cell, which two Gauss points give."""
        if self.boxes is not None:
            return self.boxes
        j, i = np.indices(self.depths.shape[1:3])[..., None] + CORNERS.T[1:, None, None]
        gauss = 0.5 + (CORNERS - 0.5) / np.sqrt(3)
        factors = np.where(CORNERS, gauss[:, None], 1 - gauss[:, None])
        gradients = (2 * CORNERS - 1) * factors.prod(axis=2, keepdims=True) / factors
        layers = (gradients.mT @ self.points(j, i, layer)[:, :, None] for layer in self.depths)
        return np.array([np.abs(np.linalg.det(jacobians).mean(axis=-1)) for jacobians in layers])


def read_grid(deck: Deck) -> Grid:
    """Return the grid of COORD and ZCORN, or else that of the cells' sizes."""
    nz, ny, nx = deck.shape
    pillars, depths = deck.geometry("COORD"), deck.geometry("ZCORN")
    if pillars is None or depths is None:
        return _block_centred(deck)
    depths = depths.reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    return Grid(depths.reshape(nz, ny, nx, 8), pillars.reshape(ny + 1, nx + 1, 2, 3), None)


def _block_centred(deck: Deck) -> Grid:
    nz, ny, nx = deck.shape
    dx, dy, dz = (_sizes(deck, axis) for axis in range(3))
    remedy = "Such cells do not meet face to face; export the grid as COORD and ZCORN."
    deck.require("DX", np.isclose(dx, dx[:1, :1, :]), "varies with J or K", remedy)
    deck.require("DY", np.isclose(dy, dy[:1, :, :1]), "varies with I or K", remedy)
    widths = {-1: dx[0, 0], -2: dy[0, :, 0]}
    top, heights = _tops(deck, dz), dz
    for axis, width in widths.items():
        top = _to_nodes(top, width, axis, extrapolate=True)
        heights = _to_nodes(heights, width, axis, extrapolate=False)
    if (given := deck.geometry("DEPTHZ")) is not None:
        top = given.reshape(top.shape)
    nodes = top + np.cumulative_sum(heights, axis=0, include_initial=True)
    depths = np.stack([nodes[k : k + nz, j : j + ny, i : i + nx] for k, j, i in CORNERS], axis=-1)
    x, y = (np.cumulative_sum(width, include_initial=True) for width in widths.values())
    pillars = np.broadcast_arrays(x[:, None], y[:, None, None], np.array([0.0, 1.0]))
    return Grid(depths, np.stack(pillars, axis=-1), dx * dy * dz)


def _tops(deck: Deck, dz: np.ndarray) -> np.ndarray:
    """Return the depth of the top layer, from which the others hang."""
    if "TOPS" not in deck.names:
        return np.zeros(deck.shape[1:])
    tops = deck.array("TOPS")
    deck.require("TOPS", np.isfinite(tops[:1]), "has no value")
    stacked = tops[0] + np.cumsum(dz, axis=0) - dz
    touching = np.isnan(tops) | (np.abs(tops - stacked) <= GAP_TOLERANCE * dz)
    # EQUALS without a box gives every layer the depth that is meant for the first.
    touching |= (tops == tops[0]).all(axis=(1, 2), keepdims=True)
    deck.require("TOPS", touching, "leaves a gap or an overlap", "Give it for the top layer only.")
    return tops[0]


def _sizes(deck: Deck, axis: int) -> np.ndarray:
    """Return DX, DY or DZ; a cell without a value takes that of the cell above."""
    name = f"D{'XYZ'[axis]}"
    vector = deck.geometry(f"{name}V")
    sizes = (
        deck.array(name) if vector is None or name in deck.names else np.full(deck.shape, np.nan)
    )
    if vector is not None:
        np.copyto(sizes, vector.reshape(-1, *[1] * axis), where=np.isnan(sizes))
    for layer in range(1, len(sizes)):
        np.copyto(sizes[layer], sizes[layer - 1], where=np.isnan(sizes[layer]))
    absent = (sizes == 0).all(axis=(1, 2), keepdims=True) & (name == "DZ")
    deck.require(name, (np.isfinite(sizes) & (sizes > 0)) | absent, "is missing or not above 0")
    return sizes


def _to_nodes(values: np.ndarray, widths: np.ndarray, axis: int, extrapolate: bool) -> np.ndarray:
    """Interpolate from cell centres to cell borders along an axis."""
    if len(widths) == 1:
        return np.repeat(values, 2, axis=axis)
    borders = np.cumulative_sum(widths, include_initial=True)
    centres = borders[:-1] + widths / 2
    left = np.clip(np.arange(len(borders)) - 1, 0, len(widths) - 2)
    weight = (borders - centres[left]) / (centres[left + 1] - centres[left])
    if not extrapolate:
        weight = weight.clip(0, 1)
    values = np.moveaxis(values, axis, -1)
    at_borders = values[..., left] + weight * (values[..., left + 1] - values[..., left])
    return np.moveaxis(at_borders, -1, axis)
