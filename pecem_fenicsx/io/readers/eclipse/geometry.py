"""Where the corners of an Eclipse grid's cells lie."""

import numpy as np

from ..cornerpoint import GAP_TOLERANCE, Grid, grid_of_nodes
from .deck import Deck


def read_grid(deck: Deck) -> tuple[Grid, np.ndarray | None]:
    """Return the grid of COORD and ZCORN, or else that of the cells' sizes, with DX DY DZ."""
    nz, ny, nx = deck.shape
    pillars, depths = deck.geometry("COORD"), deck.geometry("ZCORN")
    if pillars is None or depths is None:
        return _block_centred(deck)
    depths = depths.reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    return Grid(depths.reshape(nz, ny, nx, 8), pillars.reshape(ny + 1, nx + 1, 2, 3)), None


def _block_centred(deck: Deck) -> tuple[Grid, np.ndarray]:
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
    x, y = (np.cumulative_sum(width, include_initial=True) for width in widths.values())
    return grid_of_nodes(x, y, nodes), dx * dy * dz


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
