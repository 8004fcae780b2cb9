"""The corners of an Eclipse grid's cells, joined into the nodes of a conforming mesh."""

from itertools import product

import numpy as np

from .eclipse import Deck

# Depths in decks are rounded; corners closer than this share of a cell's height are one node.
_GAP_TOLERANCE = 1e-2


def hexahedra(deck: Deck, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (x, y, depth) and the active cells, in DOLFINx's vertex order."""
    node_shape = tuple(length + 1 for length in deck.shape)
    k, j, i = np.nonzero(active)
    corners = [(k + dk, j + dj, i + di) for dk, dj, di in product((0, 1), repeat=3)]
    cells = np.stack([np.ravel_multi_index(corner, node_shape) for corner in corners], axis=1)
    if "ZCORN" in deck.arrays and "COORD" in deck.arrays:
        nodes = _corner_point_nodes(deck, active, cells)
    else:
        nodes = _block_centred_nodes(deck)
    used, renumbered = np.unique(cells, return_inverse=True)
    return nodes.reshape(-1, 3)[used], renumbered.reshape(cells.shape)


def _block_centred_nodes(deck: Deck) -> np.ndarray:
    dx, dy, dz = (_sizes(deck, name) for name in ("DX", "DY", "DZ"))
    remedy = "Such cells do not meet face to face; export the grid as COORD and ZCORN."
    deck.require("DX", np.isclose(dx, dx[:1, :1, :]), "varies with J or K", remedy)
    deck.require("DY", np.isclose(dy, dy[:1, :, :1]), "varies with I or K", remedy)
    tops = deck.arrays.get("TOPS", np.zeros((1, *deck.shape[1:])))
    deck.require("TOPS", np.isfinite(tops[:1]), "has no value")
    stacked = (tops[0] + np.cumsum(dz, axis=0) - dz)[: len(tops)]
    touching = np.isnan(tops) | (np.abs(tops - stacked) <= _GAP_TOLERANCE * dz[: len(tops)])
    deck.require("TOPS", touching, "leaves a gap or an overlap", "Give it for the top layer only.")

    widths = {-1: dx[0, 0], -2: dy[0, :, 0]}
    top, heights = tops[0], dz
    for axis, width in widths.items():
        top = _to_nodes(top, width, axis, extrapolate=True)
        heights = _to_nodes(heights, width, axis, extrapolate=False)
    depth = top + np.cumulative_sum(heights, axis=0, include_initial=True)
    x, y = (np.cumulative_sum(width, include_initial=True) for width in widths.values())
    return np.stack(np.broadcast_arrays(x, y[:, None], depth), axis=-1)


def _sizes(deck: Deck, name: str) -> np.ndarray:
    """Return DX, DY or DZ; a cell without a value takes that of the cell above."""
    deck.cell_values(name, np.zeros(deck.shape, dtype=bool))
    sizes = deck.arrays[name].copy()
    for layer in range(1, len(sizes)):
        np.copyto(sizes[layer], sizes[layer - 1], where=np.isnan(sizes[layer]))
    deck.require(name, np.isfinite(sizes) & (sizes > 0), "is missing or not above 0")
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


def _corner_point_nodes(deck: Deck, active: np.ndarray, cells: np.ndarray) -> np.ndarray:
    nz, ny, nx = deck.shape
    corners = deck.arrays["ZCORN"].reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
    corners = corners.reshape(nz, ny, nx, 8)
    heights = corners[..., 4:] - corners[..., :4]
    upright = (heights > 0).all(axis=-1) | ~active
    deck.require("ZCORN", upright, "is pinched out or inverted", "Set ACTNUM to 0 there.")

    depth = np.zeros((nz + 1, ny + 1, nx + 1))
    depth.reshape(-1)[cells] = corners[active]
    gaps = np.abs(depth.reshape(-1)[cells] - corners[active]).max(axis=1)
    joined = np.ones(deck.shape, dtype=bool)
    joined[active] = gaps <= _GAP_TOLERANCE * heights[active].min(axis=1)
    deck.require(
        "ZCORN",
        joined,
        "has a fault or a gap",
        "Cells must meet face to face; remesh the model and use read_mesh.",
    )

    top, bottom = np.moveaxis(deck.arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3), 2, 0)
    length = bottom[..., 2] - top[..., 2]
    along = np.divide(depth - top[..., 2], length, out=np.zeros_like(depth), where=length != 0)
    nodes = top + along[..., None] * (bottom - top)
    nodes[..., 2] = depth
    return nodes
