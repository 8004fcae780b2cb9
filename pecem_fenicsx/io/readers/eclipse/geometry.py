"""Where the corners of an Eclipse grid's cells lie."""

import numpy as np

from ..cornerpoint import GAP_TOLERANCE, Grid, grid_of_nodes, mean_at_pillars
from .deck import Deck
from .units import grid_scale


def read_grid(deck: Deck) -> tuple[Grid, np.ndarray | None]:
    """Return the grid of COORD and ZCORN, or else that of the cells' sizes, with DX DY DZ."""
    nz, ny, nx = deck.shape
    pillars, depths, boxes = deck.geometry("COORD"), deck.geometry("ZCORN"), None
    if pillars is None or depths is None:
        (depths, pillars), boxes = _block_centred(deck)
    else:
        depths = depths.reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5)
        depths, pillars = depths.reshape(nz, ny, nx, 8), pillars.reshape(ny + 1, nx + 1, 2, 3)
    scale = grid_scale(deck)
    return Grid(scale * depths, scale * pillars), None if boxes is None else scale**3 * boxes


def falling_axes(pillars: np.ndarray) -> tuple[int, ...]:
    """Return the axes of a [k, j, i] array along which the pillars run south or west."""
    tops = pillars[:, :, 0, :2]
    along_i, along_j = (np.median(np.diff(tops, axis=axis), axis=(0, 1)) for axis in (1, 0))
    falling = {1: -along_j[1] > abs(along_j[0]), 2: -along_i[0] > abs(along_i[1])}
    return tuple(axis for axis in falling if falling[axis])


def _block_centred(deck: Deck) -> tuple[Grid, np.ndarray]:
    active = deck.active()
    dx, dy, dz = (_sizes(deck, axis, active) for axis in range(3))
    for name, sizes in (("DX", dx), ("DY", dy)):
        deck.require(name, (sizes > 0) | (dz == 0) | ~active, "is not above 0")
    widths = {-1: _widths(deck, "DX", dx, 2), -2: _widths(deck, "DY", dy, 1)}
    # A cell or a column without thickness lies outside the field, and says nothing of its shape.
    tops, areas = _tops(deck, dz), np.outer(widths[-2], widths[-1])
    top, heights = np.where(dz.any(axis=0), tops, np.nan), np.where(dz > 0, dz, np.nan)
    for axis, width in widths.items():
        top = _to_nodes(top, width, axis, extrapolate=True)
        heights = _to_nodes(heights, width, axis, extrapolate=False)
    top = np.where(np.isnan(top), mean_at_pillars(tops, areas * dz.any(axis=0)), top)
    heights = np.where(np.isnan(heights), mean_at_pillars(dz, areas * (dz > 0)), heights)
    if (given := deck.geometry("DEPTHZ")) is not None:
        top = given.reshape(top.shape)
    nodes = top + np.insert(heights, 0, 0, axis=0).cumsum(axis=0)
    x, y = (np.append(0, width).cumsum() for width in widths.values())
    return grid_of_nodes(x, y, nodes), dx * dy * dz


def _widths(deck: Deck, name: str, sizes: np.ndarray, axis: int) -> np.ndarray:
    """Return the one width that the cells have at each I or J; that of a cell without is 0."""
    rows = np.moveaxis(sizes, axis, 0).reshape(sizes.shape[axis], -1)
    widths = rows[np.arange(len(rows)), (rows > 0).argmax(axis=1)]
    expected = np.broadcast_to(widths.reshape(-1, *[1] * (2 - axis)), sizes.shape)
    deck.require(name, expected > 0, "is missing or not above 0")
    deck.require(
        name,
        np.isclose(sizes, expected) | (sizes == 0),
        f"varies with {'IJ'[axis - 1]} or K",
        "Such cells do not meet face to face; export the grid as COORD and ZCORN.",
    )
    return widths


def _tops(deck: Deck, dz: np.ndarray) -> np.ndarray:
    """Return the depth of the top layer, from which the others hang."""
    if "TOPS" not in deck.names:
        return np.zeros(deck.shape[1:])
    tops = deck.array("TOPS")
    deck.require("TOPS", np.isfinite(tops[:1]) | ~dz.any(axis=0), "has no value")
    stacked = tops[0] + np.cumsum(dz, axis=0) - dz
    touching = np.isnan(tops) | (dz == 0) | (np.abs(tops - stacked) <= GAP_TOLERANCE * dz)
    # EQUALS without a box gives every layer the depth that is meant for the first.
    touching |= (tops == tops[0]).all(axis=(1, 2), keepdims=True)
    deck.require("TOPS", touching, "leaves a gap or an overlap", "Give it for the top layer only.")
    return tops[0]


def _sizes(deck: Deck, axis: int, needed: np.ndarray) -> np.ndarray:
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
    return deck.valid(name, sizes, needed)


def _to_nodes(values: np.ndarray, widths: np.ndarray, axis: int, extrapolate: bool) -> np.ndarray:
    """Interpolate from cell centres to cell borders along an axis."""
    if len(widths) == 1:
        return np.repeat(values, 2, axis=axis)
    borders = np.append(0, widths).cumsum()
    centres = borders[:-1] + widths / 2
    left = np.clip(np.arange(len(borders)) - 1, 0, len(widths) - 2)
    weight = (borders - centres[left]) / (centres[left + 1] - centres[left])
    if not extrapolate:
        weight = weight.clip(0, 1)
    values = np.moveaxis(values, axis, -1)
    at_borders = values[..., left] + weight * (values[..., left + 1] - values[..., left])
    return np.moveaxis(at_borders, -1, axis)
