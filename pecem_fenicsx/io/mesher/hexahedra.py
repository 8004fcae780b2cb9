"""One hexahedron a cell, for grids whose active cells meet face to face."""

import numpy as np

from ..readers.cornerpoint import CORNERS, GAP_TOLERANCE, Model, stacked_pairs
from .contacts import SharedNodes, face, gaps, meet, unbroken

_FACES_AT_ONCE = 10_000


def fit_hexahedra(model: Model) -> bool:
    """Tell whether the grid has no wedge, no overlap and no fault."""
    grid, active = model.grid, model.active
    above, below = stacked_pairs(active)
    overlap = (gaps(grid, 0, above, below) < 0).any(axis=1) & unbroken(model, above, below)
    if (grid.heights[active] <= 0).any() or overlap.any():
        return False
    for axis in (1, 2):
        before, after = _neighbours(active, axis)
        thrown = active.flat[before] & ~meet(grid, axis, before, after)
        before, after = before[thrown], after[thrown]
        if active.flat[after].any() or _touch_other_layers(model, axis, before, after):
            return False
    return True


def hexahedra(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points (x, y, depth), the nodes of each active cell, and its flat index."""
    grid, active = model.grid, model.active
    origin, number = np.flatnonzero(active), (np.cumsum(active) - 1).astype(np.int32)
    shared = SharedNodes(model)
    for axis in range(3):
        before, after = _neighbours(active, axis) if axis else stacked_pairs(active)
        touch = active.flat[before] & active.flat[after] & meet(grid, axis, before, after)
        before, after = before[touch], after[touch]
        sides = (before, 1), (after, 0)
        copies = [8 * number[cells, None] + face(axis, side) for cells, side in sides]
        shared.add(axis, before, after, np.array(copies))
    nodes = shared.of_copies(8 * len(origin))

    # Each node takes its place from one of its corners, and the nodes are numbered as the grid is.
    corner = np.empty(nodes.max() + 1, dtype=int)
    corner[nodes] = np.arange(len(nodes))
    owner = np.unravel_index(origin[corner // 8], active.shape)
    k, j, i = np.array(owner) + CORNERS[corner % 8].T
    order = np.lexsort((i, j, k))
    points = grid.points(j, i, grid.depths[(*owner, corner % 8)])
    return points[order], np.argsort(order)[nodes].reshape(-1, 8), origin


def _neighbours(active: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    cell = np.arange(active.size, dtype=np.int32).reshape(active.shape)
    return np.delete(cell, -1, axis).ravel(), np.delete(cell, 0, axis).ravel()


def _touch_other_layers(model: Model, axis: int, before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether one of `before` overlaps any active cell in the column of its neighbour."""
    active, depths = model.active, model.grid.depths.reshape(-1, 8)
    plane = active[0].size
    for start in range(0, len(before), _FACES_AT_ONCE):
        own, beside = (cells[start : start + _FACES_AT_ONCE] for cells in (before, after))
        column = beside[:, None] % plane + plane * np.arange(len(active))
        here = depths[own[:, None, None], face(axis, 1)].reshape(len(own), 1, 2, 2)
        there = depths[column[..., None], face(axis, 0)].reshape(*column.shape, 2, 2)
        rounding = GAP_TOLERANCE * np.ptp(here, axis=2)
        reach_down = (here[:, :, 1] - there[:, :, 0] > rounding).any(axis=2)
        reach_up = (there[:, :, 1] - here[:, :, 0] > rounding).any(axis=2)
        thick = (np.ptp(there, axis=2) > rounding).any(axis=2)
        if (reach_down & reach_up & thick & active.flat[column]).any():
            return True
    return False
