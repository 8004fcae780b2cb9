"""The nodes on a grid's pillars, numbered so that comparing numbers compares depths."""

from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from ..readers.cornerpoint import CORNERS, GAP_TOLERANCE, Model, stacked_pairs
from .contacts import gaps, meet

# Depths that differ by less than this share of the largest are equal, however thin their cells.
_RESOLUTION = 1e-9


class PillarNodes(NamedTuple):
    """Nodes in order of pillar and then of depth, with a dummy at each end of each pillar.

    Attributes:
        of_corner: The nodes of each cell, indexed [k, j, i, corner]; -1 if it is not meshed.
        ends: The two dummies of each pillar, indexed [j, i, end].
        pillar: The flat index of each node's pillar.
        depth: The depth of each node.
        twin: The first node at the same place, which is another one where pillars coincide.
    """

    of_corner: np.ndarray
    ends: np.ndarray
    pillar: np.ndarray
    depth: np.ndarray
    twin: np.ndarray


def pillar_nodes(model: Model) -> PillarNodes:
    """Merge the corners of the active cells that lie at one place."""
    active, pillars = model.active, model.grid.pillars
    _, first_of_line, line = np.unique(
        pillars.reshape(-1, 6), axis=0, return_index=True, return_inverse=True
    )
    _, j, i = np.array(np.nonzero(active))[..., None] + CORNERS.T[:, None]
    on_pillar = j * pillars.shape[1] + i
    on_line, depths = line.ravel()[on_pillar], _stacked_depths(model)[active]
    heights = (depths[:, 4:] - depths[:, :4]).mean(axis=1)
    merged, merged_line, merged_depth = _merge(on_line.ravel(), depths.ravel(), heights.repeat(8))

    counts = np.bincount(merged_line, minlength=len(first_of_line))
    sizes = counts[line.ravel()] + 2
    start = np.cumsum(sizes) - sizes
    rank = np.arange(len(merged_line)) - (np.cumsum(counts) - counts)[merged_line]
    corners = start[on_pillar] + 1 + rank[merged].reshape(-1, 8)
    distinct_lines = 1 + np.count_nonzero(np.diff(np.sort(on_line[:, :4])), axis=1)
    has_volume = (corners[:, :4] != corners[:, 4:]).any(axis=1) & (distinct_lines > 2)
    if not has_volume.any():
        raise InputError("No active cell has a volume. Check the grid's pillars and depths.")
    of_corner = np.full(model.grid.depths.shape, -1)
    of_corner[active] = np.where(has_volume[:, None], corners, -1)

    pillar = np.arange(len(sizes)).repeat(sizes)
    twin = np.arange(len(pillar)) + (start[first_of_line[line.ravel()]] - start)[pillar]
    depth = np.zeros(len(pillar))
    depth[start[first_of_line[merged_line]] + 1 + rank] = merged_depth
    ends = np.stack([start, start + sizes - 1], axis=-1).reshape(*pillars.shape[:2], 2)
    return PillarNodes(of_corner, ends, pillar, depth[twin], twin)


def _stacked_depths(model: Model) -> np.ndarray:
    """Return depths that never fall down a column, and that close the gaps due to rounding."""
    grid, active = model.grid, model.active
    depths = np.where(active[..., None], grid.depths, -np.inf)
    above, below = stacked_pairs(active)
    overlapping = below[(gaps(grid, 0, above, below) < 0).any(axis=1)]
    inverted = grid.heights.min(axis=-1) < -GAP_TOLERANCE * grid.heights.max(axis=-1)
    model.note(
        np.union1d(overlapping, np.flatnonzero(inverted & active)),
        "have a corner above one that should lie over it. It is moved down to that one",
    )
    touch = meet(grid, 0, above, below)
    flat = depths.reshape(-1, 8)
    flat[below[touch], :4] = flat[above[touch], 4:]
    deepest = np.full((*active.shape[1:], 4), -np.inf)
    for layer in depths:
        for corners in (layer[..., :4], layer[..., 4:]):
            deepest = corners[:] = np.maximum(corners, deepest)
    return depths


def _merge(
    lines: np.ndarray, depths: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the node of each corner, and each node's line and depth.

    Two depths are merged only if they are close for the thinnest cell that has one of them.
    """
    order = np.lexsort((depths, lines))
    lines, depths = lines[order], depths[order]
    new_line, step = np.diff(lines, prepend=-1) != 0, np.diff(depths, prepend=depths[0])
    distinct = new_line | (step > _RESOLUTION * np.abs(depths).max())
    thinnest = np.minimum.reduceat(heights[order], np.flatnonzero(distinct))
    rounding = GAP_TOLERANCE * np.minimum(thinnest, np.roll(thinnest, 1))
    new = new_line.copy()
    new[distinct] |= step[distinct] > rounding
    first, last = np.flatnonzero(new), np.flatnonzero(np.roll(new, -1))
    merged = np.empty(len(order), dtype=int)
    merged[order] = np.cumsum(new) - 1
    return merged, lines[first], (depths[first] + depths[last]) / 2
