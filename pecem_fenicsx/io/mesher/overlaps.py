"""The polygons in which the cells of neighbouring columns overlap, cut into triangles.

Between two pillars, each column is a stack of bands: cells, and the voids around them. A band
lies between two lines, and a line is a node on the first pillar and one on the second. Two bands
overlap in a convex polygon. Its corners are nodes of the pillars and, at a scissor fault, points
where lines cross. Which they are follows from the nodes' numbers alone, so rounding has no say.
"""

from typing import NamedTuple

import numpy as np

from ..readers.cornerpoint import Model
from .contacts import face, sand_against_shale
from .pillars import PillarNodes

# The share of a cell's volume that may hang on the diagonal along which a warped face is cut.
_WARP_TOLERANCE = 1e-3


class Overlaps(NamedTuple):
    """The faces between the columns along one axis.

    Attributes:
        triangles: Their nodes. New ones are numbered on from the points that were given.
        cells: The flat index of the cell on each side of a triangle, or -1.
        cut: The cells that have a face in several pieces.
        points: The new nodes: crossings, and the centres of some polygons.
        crossings: The nodes at which lines cross.
        lines: The two lines through each crossing, indexed [crossing, column, pillar].
        along: How far each crossing lies from the first pillar to the second.
    """

    triangles: np.ndarray
    cells: np.ndarray
    cut: np.ndarray
    points: np.ndarray
    crossings: np.ndarray
    lines: np.ndarray
    along: np.ndarray


class _Bands(NamedTuple):
    top: np.ndarray
    bottom: np.ndarray
    cell: np.ndarray


def ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the value of every number from each start up to its stop."""
    counts = stop - start
    rows = np.arange(len(counts)).repeat(counts)
    return rows, np.arange(len(rows)) + (stop - np.cumsum(counts))[rows]


def overlaps(
    model: Model, nodes: PillarNodes, axis: int, points: np.ndarray, volumes: np.ndarray
) -> Overlaps:
    """Return the faces across J (axis 1) or I (axis 2), those on the boundary included."""
    before, after = (_bands(nodes, axis, side) for side in (1, 0))
    one, other = _overlapping(before, after)
    crossed = _cross(before.bottom[one], after.bottom[other])
    lines = np.stack([before.bottom[one[crossed]], after.bottom[other[crossed]]], axis=1)
    keys = one[crossed] * len(after.cell) + other[crossed]

    def crossing(bottom_of_one: np.ndarray, bottom_of_other: np.ndarray) -> np.ndarray:
        return len(points) + np.searchsorted(
            keys, bottom_of_one * len(after.cell) + bottom_of_other
        )

    solid = (before.cell[one] >= 0) | (after.cell[other] >= 0)
    one, other = one[solid], other[solid]
    tops = np.stack([before.top[one], after.top[other]], axis=1)
    bottoms = np.stack([before.bottom[one], after.bottom[other]], axis=1)
    cells = np.stack([before.cell[one], after.cell[other]], axis=1)

    # A polygon has a run of nodes on each pillar, or else ends before it in a tip.
    first, last = tops.max(axis=1), bottoms.min(axis=1)
    tips = np.where(
        tops[:, 0] > tops[:, 1],
        crossing(one - 1, other)[:, None],
        crossing(one, other - 1)[:, None],
    )
    first, last = np.where(first > last, tips, [first, last])
    whole = ((first[:, None] == tops) & (last[:, None] == bottoms)).all(axis=2)

    crossings, along = _places(nodes, points, lines)
    outline = np.concatenate([points, crossings])[np.hstack([first, last])]
    warp = np.abs(np.linalg.det(outline[:, 1:] - outline[:, :1])) / 12
    centred = warp > _WARP_TOLERANCE * np.append(volumes, 0)[cells].max(axis=1)
    # Such a face may come to share none of its corners, and then exchanges fluid at its centre.
    centred |= whole.all(axis=1) & sand_against_shale(model, *cells.T)
    centre = len(points) + len(crossings) + np.cumsum(centred) - 1

    pieces = []
    for pillar, apex in ((0, first[:, 1]), (1, last[:, 0])):
        polygon, node = ranges(first[:, pillar], last[:, pillar])
        pieces.append([polygon, node, node + 1, np.where(centred, centre, apex)[polygon]])
    for ends, apex, present in (
        (first, crossing(one - 1, other - 1), _cross(tops[:, 0], tops[:, 1])),
        (last, crossing(one, other), _cross(bottoms[:, 0], bottoms[:, 1])),
        (first, centre, centred),
        (last, centre, centred),
    ):
        pieces.append([np.flatnonzero(present), *ends[present].T, apex[present]])
    polygon, *triangles = np.concatenate(pieces, axis=1)
    cut = cells[(~whole | centred[:, None]) & (cells >= 0)]
    new = np.concatenate([crossings, outline[centred].mean(axis=1)])
    numbers = len(points) + np.arange(len(crossings))
    return Overlaps(np.transpose(triangles), cells[polygon], cut, new, numbers, lines, along)


def _bands(nodes: PillarNodes, axis: int, side: int) -> _Bands:
    """Return the bands of the cells' near (0) or far (1) faces, with rising nodes throughout."""
    along = 2 - axis
    ends = np.stack([np.delete(nodes.ends, end, along) for end in (-1, 0)], axis=-1)
    layers, *plane = nodes.of_corner.shape[:3]
    padding = [(0, 0)] * 4
    padding[axis - 1] = (side, 1 - side)
    own = np.moveaxis(nodes.of_corner[..., face(axis, side)], 0, 2).reshape(*plane, 2 * layers, 2)
    own = np.pad(own, padding, constant_values=-1)
    lines = np.concatenate([ends[:, :, :1], own, ends[:, :, 1:]], axis=2)
    lines = np.maximum.accumulate(lines, axis=2)

    flat = np.arange(nodes.of_corner[..., 0].size).reshape(layers, *plane)
    cell = np.full((*lines.shape[:2], 2 * layers + 1), -1)
    cell[..., 1::2] = np.pad(np.moveaxis(flat, 0, 2), padding[:3], constant_values=-1)
    top, bottom = lines[:, :, :-1], lines[:, :, 1:]
    has_area = (top != bottom).any(axis=-1)
    return _Bands(top[has_area], bottom[has_area], cell[has_area])


def _overlapping(before: _Bands, after: _Bands) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of bands of which each reaches below the other's top, on either pillar."""
    start = [np.searchsorted(after.bottom[:, p], before.top[:, p], "right") for p in (0, 1)]
    stop = [np.searchsorted(after.top[:, p], before.bottom[:, p]) for p in (0, 1)]
    return ranges(np.min(start, axis=0), np.max(stop, axis=0))


def _cross(lines: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.sign(lines - others).prod(axis=1) < 0


def _places(
    nodes: PillarNodes, points: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the crossings. Lines between skew pillars miss each other, and meet halfway."""
    apart = nodes.depth[lines[:, 0]] - nodes.depth[lines[:, 1]]
    along = apart[:, 0] / (apart[:, 0] - apart[:, 1])
    start, end = np.moveaxis(points[lines].mean(axis=1), 1, 0)
    return start + along[:, None] * (end - start), along
