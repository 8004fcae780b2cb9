"""The nodes of a reservoir's mesh. Cells share them only through faces that fluid may cross."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..cornerpoint import CORNERS, GAP_TOLERANCE, Grid
from .deck import Deck

_FAULT = "has a fault or a gap", "Cells must meet face to face; remesh the model and use read_mesh."
_PINCH_THICKNESS = 0.001
_FACES_AT_ONCE = 10_000


def hexahedra(
    deck: Deck, grid: Grid, active: np.ndarray, too_small: np.ndarray, permeable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points (x, y, depth), and the nodes of each active cell.

    Args:
        too_small: The cells that MINPV removed.
        permeable: Whether each cell conducts along K, J and I, indexed [axis, k, j, i].
    """
    upright = (grid.heights > 0).all(axis=-1) | ~active
    deck.require("ZCORN", upright, "is pinched out or inverted", "Set ACTNUM to 0 there.")
    cell = np.arange(active.size, dtype=np.int32).reshape(active.shape)
    number = (np.cumsum(active) - 1).astype(np.int32)
    links = []
    for axis in range(3):
        before, after = np.delete(cell, -1, axis).ravel(), np.delete(cell, 0, axis).ravel()
        if axis:
            _refuse_other_layers(deck, grid, active, axis, before, after)
        both = active.flat[before] & active.flat[after]
        before, after = before[both], after[both]
        _require(deck, "ZCORN", before[~_meet(grid, axis, before, after)], *_FAULT)
        if axis == 0 and "PINCH" in deck.settings:
            above, below = _across_pinch_outs(deck, grid, active, too_small)
            before, after = np.append(before, above), np.append(after, below)
        # Impermeable cells are joined to one another, so that they form bodies and not dust.
        conducts, dead = permeable[axis].ravel(), ~permeable.any(axis=0).ravel()
        joined = (conducts[before] & conducts[after]) | (dead[before] & dead[after])
        sides = (before, 1), (after, 0)
        links.append(
            [(8 * number[cells[joined], None] + _face(axis, side)).ravel() for cells, side in sides]
        )
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(8 * active.sum(),) * 2)
    count, nodes = connected_components(graph, directed=False)

    # Each node takes its place from one of its corners, and the nodes are numbered as the grid is.
    corner = np.empty(count, dtype=int)
    corner[nodes] = np.arange(len(nodes))
    owner = np.unravel_index(cell[active][corner // 8], active.shape)
    k, j, i = np.array(owner) + CORNERS[corner % 8].T
    order = np.lexsort((i, j, k))
    points = grid.points(j, i, grid.depths[(*owner, corner % 8)])
    return points[order], np.argsort(order)[nodes].reshape(-1, 8)


def _face(axis: int, side: int) -> np.ndarray:
    return np.flatnonzero(CORNERS[:, axis] == side).astype(np.int32)


def _meet(grid: Grid, axis: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell whether the far faces of some cells are the near faces of others."""
    depths, heights = grid.depths.reshape(-1, 8), grid.heights.reshape(-1, 4).min(axis=1)
    gaps = depths[before[:, None], _face(axis, 1)] - depths[after[:, None], _face(axis, 0)]
    return np.abs(gaps).max(axis=1) <= GAP_TOLERANCE * np.maximum(heights[before], heights[after])


def _refuse_other_layers(
    deck: Deck, grid: Grid, active: np.ndarray, axis: int, before: np.ndarray, after: np.ndarray
) -> None:
    """Refuse a fault that sets a cell against another layer, beside an inactive neighbour."""
    lonely = active.flat[before] & ~active.flat[after]
    before, after = before[lonely], after[lonely]
    shifted = ~_meet(grid, axis, before, after)
    depths, plane = grid.depths.reshape(-1, 8), active[0].size
    for start in range(0, shifted.sum(), _FACES_AT_ONCE):
        own, beside = (cells[shifted][start : start + _FACES_AT_ONCE] for cells in (before, after))
        column = beside[:, None] % plane + plane * np.arange(len(active))
        here = depths[own[:, None, None], _face(axis, 1)].reshape(len(own), 1, 2, 2)
        there = depths[column[..., None], _face(axis, 0)].reshape(*column.shape, 2, 2)
        overlap = np.minimum(here, there)[:, :, 1] - np.maximum(here, there)[:, :, 0]
        touch = (overlap > GAP_TOLERANCE * np.ptp(here, axis=2)).any(axis=2) & active.flat[column]
        _require(deck, "ZCORN", own[touch.any(axis=1)], *_FAULT)


def _across_pinch_outs(
    deck: Deck, grid: Grid, active: np.ndarray, too_small: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the active cells that PINCH joins across the inactive ones between them."""
    j, i, k = np.nonzero(active.transpose(1, 2, 0))
    apart = np.flatnonzero((np.diff(k) > 1) & (np.diff(j) == 0) & (np.diff(i) == 0))
    j, i, top, bottom = j[apart], i[apart], k[apart], k[apart + 1]
    counted = ~too_small | ("NOGAP" in deck.settings["PINCH"])
    thickness = np.cumsum(grid.heights.mean(axis=-1) * counted, axis=0)
    thin = thickness[bottom - 1, j, i] - thickness[top, j, i] <= deck.number(
        "PINCH", 0, _PINCH_THICKNESS
    )
    above, below = (
        np.ravel_multi_index((layer, j, i), active.shape)[thin] for layer in (top, bottom)
    )
    _require(
        deck,
        "PINCH",
        above[~_meet(grid, 0, above, below)],
        "joins cells that do not touch, which is not supported,",
        "Remove PINCH to seal the gap, or keep the thin cells active.",
    )
    return above, below


def _require(deck: Deck, keyword: str, faulty: np.ndarray, fault: str, remedy: str) -> None:
    valid = np.ones(deck.shape, dtype=bool)
    valid.flat[faulty] = False
    deck.require(keyword, valid, fault, remedy)
