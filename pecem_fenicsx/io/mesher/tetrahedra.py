"""Tetrahedra that fill the cells of a faulted or pinched grid, and meet face to face.

A column is cut along its height into triangular prisms, so that the layers never cross, however
thin and warped they are. Most columns are halved, which takes six tetrahedra a cell and no new
node. A column at a fault, or one whose volume halving would change, is quartered around an axis.
"""

import numpy as np

from ..readers.cornerpoint import Model
from .contacts import SharedNodes, face
from .overlaps import Overlaps, overlaps, ranges
from .pillars import pillar_nodes

# The pillars of a column's halves. Rising order makes their sides fit the overlaps' triangles.
_HALVES = ((0, 1, 3), (0, 2, 3))
_SIDES = np.array([face(axis, side)[:2] for axis in (1, 2) for side in (0, 1)])
_TRIANGLES = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
# The share of a column's volume that halving may put in the wrong cells.
_VOLUME_TOLERANCE = 3e-3
_ROUNDING = 2 * np.finfo(float).eps


def tetrahedra(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points (x, y, depth), the nodes of each tetrahedron, and its cell's flat index."""
    grid, nodes = model.grid, pillar_nodes(model)
    j, i = np.divmod(nodes.pillar, grid.pillars.shape[1])
    points = grid.points(j, i, nodes.depth)
    plane, volumes, faces = model.active[0].size, grid.volumes().ravel(), []
    for axis in (1, 2):
        faces.append(overlaps(model, nodes, axis, points, volumes))
        points = np.concatenate([points, faces[-1].points])
    sides = Overlaps(*map(np.concatenate, zip(*faces, strict=True)))

    corners = nodes.of_corner.reshape(-1, 8)
    cells = np.flatnonzero(corners[:, 0] >= 0)
    edges, edge_cells = _bottom_edges(corners, cells, sides, len(points))
    quartered = _warped(points, corners, cells, volumes, plane)
    quartered[sides.cut % plane] = True
    quartered[edge_cells[np.isin(edges[:, 0], sides.crossings)] % plane] = True

    centres, on_axis = _axes(points, corners, cells[quartered[cells % plane]])
    pieces = [_halved(corners, cells[~quartered[cells % plane]])]
    for owners in sides.cells.T:
        kept = (owners >= 0) & quartered[owners % plane]
        apex = on_axis[owners[kept], 0]
        pieces.append(np.column_stack([owners[kept], sides.triangles[kept], apex]))
    kept = quartered[edge_cells % plane]
    pieces.append(np.column_stack([edge_cells[kept], edges[kept], on_axis[edge_cells[kept]]]))
    rows = np.concatenate(pieces)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]

    points = np.concatenate([points, centres])
    twin = np.append(nodes.twin, np.arange(len(nodes.twin), len(points)))
    origin, vertices = rows[:, 0], np.sort(twin[rows[:, 1:]], axis=1)
    sizes = _volumes(points, vertices)
    # Only pillars that coincide give tetrahedra without volume.
    origin, vertices = origin[sizes > 0], vertices[sizes > 0]
    if abs(change := sizes.sum() / volumes[model.active.ravel()].sum() - 1) > 5e-3:
        model.notes.append(
            f"the mesh's volume differs from that of the cells by {change:+.1%}. Check the grid "
            "for cells that overlap and pillars that cross"
        )
    return *_with_shared_nodes(model, points, vertices, origin), origin


def _halved(corners: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return rows of a cell and four nodes, found by moving down one pillar after the other."""
    top, bottom = corners[cells, :4], corners[cells, 4:]
    pieces = []
    for p, q, r in _HALVES:
        sweeps = (p, top[:, q], top[:, r]), (q, bottom[:, p], top[:, r])
        for pillar, *others in (*sweeps, (r, bottom[:, p], bottom[:, q])):
            row, node = ranges(top[:, pillar], bottom[:, pillar])
            pieces.append([cells[row], node, node + 1, *(other[row] for other in others)])
    return np.concatenate(pieces, axis=1).T


def _warped(
    points: np.ndarray, corners: np.ndarray, cells: np.ndarray, volumes: np.ndarray, plane: int
) -> np.ndarray:
    """Tell which columns would lose the volumes of their cells by being halved."""
    rows = _halved(corners, cells)
    found = np.bincount(rows[:, 0], _volumes(points, rows[:, 1:]), len(volumes))
    errors = np.abs(found - volumes)[cells] - _VOLUME_TOLERANCE * volumes[cells]
    return np.bincount(cells % plane, errors, plane) > 0


def _axes(
    points: np.ndarray, corners: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of the cells' tops and bottoms, and their numbers after `points`."""
    surfaces, number = np.unique(corners[cells].reshape(-1, 4), axis=0, return_inverse=True)
    on_axis = np.full((len(corners), 2), -1)
    on_axis[cells] = len(points) + number.reshape(-1, 2)
    return points[surfaces].mean(axis=1), on_axis


def _bottom_edges(
    corners: np.ndarray, cells: np.ndarray, sides: Overlaps, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges around the cells' bottoms, cut at the crossings, and the cell of each."""
    lines = corners[cells[:, None, None], 4 + _SIDES].reshape(-1, 2)
    wanted, crossed = (ends @ [count, 1] for ends in (lines, sides.lines.reshape(-1, 2)))
    order = np.lexsort((sides.along.repeat(2), crossed))
    start, stop = (np.searchsorted(crossed[order], wanted, side) for side in ("left", "right"))
    line, place = ranges(start, stop + 1)
    crossings = np.append(sides.crossings[order // 2], -1)
    begins = np.where(place == start[line], lines[line, 0], crossings[place - 1])
    ends = np.where(place == stop[line], lines[line, 1], crossings[place])
    return np.column_stack([begins, ends]), cells[line // len(_SIDES)]


def _volumes(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the volumes of tetrahedra, with 0 for those that only rounding gives one."""
    a, b, c = (points[vertices[:, n]] - points[vertices[:, 0]] for n in (1, 2, 3))
    volumes = np.abs((np.cross(a, b) * c).sum(axis=1))
    lengths = np.linalg.norm([a, b, c], axis=2)
    noise = _ROUNDING * np.abs(points[vertices[:, 0]]).max(axis=1) * lengths.max(axis=0)
    return np.where(volumes > noise * np.median(lengths, axis=0), volumes / 6, 0.0)


def _with_shared_nodes(
    model: Model, points: np.ndarray, vertices: np.ndarray, origin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the tetrahedra's nodes, with nodes doubled where no fluid passes."""
    keys, copies = np.unique(origin[:, None] * len(points) + vertices, return_inverse=True)
    copies = copies.reshape(-1, 4).astype(np.int32)
    tetrahedron, local = np.divmod(_shared_triangles(vertices, len(points)), 4)
    # Each pair is put in the order of its columns, and within a column in that of its layers.
    column = origin[tetrahedron] % model.active[0].size
    order = np.argsort(column, axis=0, kind="stable")
    tetrahedron, local = (np.take_along_axis(both, order, 0) for both in (tetrahedron, local))
    before, after = origin[tetrahedron]
    _, j, i = np.unravel_index(origin[tetrahedron], model.active.shape)
    steps = np.column_stack([j[1] - j[0], i[1] - i[0]])

    shared = SharedNodes(model)
    for axis, step in enumerate([(0, 0), (1, 0), (0, 1)]):
        across = (steps == step).all(axis=1) & (before != after)
        on_faces = copies[tetrahedron[:, across, None], _TRIANGLES[local[:, across]]]
        shared.add(axis, before[across], after[across], on_faces)
    nodes = shared.of_copies(len(keys))
    place = np.empty(nodes.max() + 1, dtype=int)
    place[nodes] = keys % len(points)
    return points[place], nodes[copies].astype(np.int64)


def _shared_triangles(vertices: np.ndarray, count: int) -> np.ndarray:
    """Return the two places, among all the tetrahedra's faces, of each one that occurs twice."""
    first, second, third = (vertices[:, corner].ravel() for corner in _TRIANGLES.T)
    edge = first * count + second
    order = np.lexsort((third, edge))
    again = np.flatnonzero((np.diff(edge[order]) == 0) & (np.diff(third[order]) == 0))
    return np.stack([order[again], order[again + 1]])
