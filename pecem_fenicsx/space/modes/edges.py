"""A few functions on each edge between two blocks, which both of them use.

An edge is a graph, with links as strong as kappa is. With L its Laplacian, held at zero at its
ends, it keeps the harmonic function of each end, and the lowest modes of L w = nu diag(A) w. Each
channel that crosses the edge has a mode with nu near zero, and so a value of its own.
On a jagged edge even a linear function zigzags, so L^-1 of that zigzag is kept too. Each component
of u has edges of its own.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import eig_banded, eigvals_banded
from scipy.sparse.csgraph import connected_components

from ...support.keys import scramble, uniform
from ...support.parallel import exchange, positions, shared_errors
from ..blocks.banded import Band, BandedCholesky
from ..blocks.owned import Block, OwnedBlocks, among
from .eigen import canonical, whole_clusters

_SMOOTH_MODES = 2
_MOST_CHANNELS = 40
# In units of 1 / length^2, in which the first mode of a uniform edge is near 4.
_CHANNEL_EIGENVALUE = 1.0


# An edge's two blocks, ascending, and its component.
type _Name = tuple[int, int, int]


class Rim(NamedTuple):
    """The functions on a block's skeleton dofs, one a column, each with a key and its sharers."""

    values: np.ndarray
    keys: np.ndarray
    sharers: np.ndarray


class _Side(NamedTuple):
    """An edge as one block sees it: its links are weights, and the keys of their two dofs."""

    keys: np.ndarray
    ends: np.ndarray
    links: tuple[np.ndarray, np.ndarray, np.ndarray]
    diagonal: np.ndarray
    points: np.ndarray


class _Edge(NamedTuple):
    keys: np.ndarray
    ends: np.ndarray
    harmonic: np.ndarray
    modes: np.ndarray


def find_rims(owned: OwnedBlocks) -> list[Rim]:
    """Those of each owned block. An edge is solved once, by one of its two blocks' owners."""
    comm, owners = owned.comm, owned.pieces.partition.owners
    parcels = (
        (owners[name[sum(name[:2]) % 2]], (block.index, name, side))
        for block in owned.blocks
        for name, side in _sides(block)
    )
    sides: dict[_Name, list[_Side]] = {}
    for _, (_, name, side) in sorted(exchange(comm, parcels), key=lambda item: item[1][0]):
        sides.setdefault(name, []).append(side)
    with shared_errors(comm):
        solved = {name: _solve(first, second) for name, (first, second) in sides.items()}
    replies = ((owners[b], (b, name, edge)) for name, edge in solved.items() for b in name[:2])
    edges: dict[int, list[_Edge]] = {block.index: [] for block in owned.blocks}
    for _, (index, _, edge) in sorted(exchange(comm, replies), key=lambda item: item[1][:2]):
        edges[index].append(edge)
    return [_rim(block, edges[block.index]) for block in owned.blocks]


def _sides(block: Block) -> list[tuple[_Name, _Side]]:
    shared = np.flatnonzero(block.sharers > 1)
    stiffness, weighted = (abs(among(m, shared)) for m in (block.stiffness, block.masses[0]))
    diagonal, partners, fixed = stiffness.diagonal(), block.partners[shared], block.fixed[shared]
    # On stretched cells an entry of A may vanish. That of S does not, and is as large as kappa.
    scale = np.sqrt(diagonal / weighted.diagonal())
    weighted.data *= np.repeat(scale, np.diff(weighted.indptr)) * scale[weighted.indices]
    links, sides = (stiffness + weighted).tocoo(), []
    is_end, keys, components = fixed | (partners < 0), block.keys[shared], block.components[shared]
    for other, component in sorted(
        {*zip(partners[~is_end].tolist(), components[~is_end].tolist(), strict=True)}
    ):
        is_own = ~is_end & (components == component) & (partners == other)
        dofs, ends = np.flatnonzero(is_own), np.flatnonzero(is_end & (components == component))
        if len(dofs) > _SMOOTH_MODES:
            kept = is_own[links.row] & (links.row != links.col)
            own = links.data[kept], keys[links.row[kept]], keys[links.col[kept]]
            name = (min(block.index, other), max(block.index, other), component)
            points = block.points[shared[np.append(dofs, ends)]]
            sides.append((name, _Side(keys[dofs], keys[ends], own, diagonal[dofs], points)))
    return sides


def _solve(first: _Side, second: _Side) -> _Edge:
    keys, ends, size = first.keys, np.intersect1d(first.ends, second.ends), len(first.keys)
    nodes, diagonal = np.append(keys, ends), np.zeros(size)
    points = np.zeros((len(nodes), 3))
    for side in (first, second):
        place, known = positions(nodes, np.append(side.keys, side.ends))
        diagonal[place[:size]] += side.diagonal
        points[place[known]] = side.points[known]
    weights, *pairs = map(np.concatenate, zip(first.links, second.links, strict=True))
    (rows, _), (columns, known) = (positions(nodes, each) for each in pairs)
    weights, rows, columns = weights[known], rows[known], columns[known]
    links = scipy.sparse.csr_array((weights, (rows, columns)), shape=(size, len(nodes)))
    inner, to_ends = links[:, :size], links[:, size:].toarray()
    degrees = np.bincount(rows, weights, size)

    def laplacian(shift: np.ndarray | float) -> Band:
        return Band.of(scipy.sparse.csr_array(scipy.sparse.diags_array(degrees + shift)) - inner)

    modes = _lowest_modes(laplacian(0), diagonal / size**2, uniform(keys))
    # A stretch that reaches no end has no load, and any shift will do for it.
    part = connected_components(inner, connection="strong")[1]
    loose = np.bincount(part, to_ends.sum(axis=1))[part] == 0
    row, column = np.repeat(np.arange(size), np.diff(links.indptr)), links.indices
    real = links.data > 1e-13 * diagonal[row]
    bends = _bends(row[real], points[row[real]] - points[column[real]], size)
    responses = BandedCholesky(laplacian(diagonal * loose)).solve(np.hstack([to_ends, bends]))
    for zigzag in responses[:, len(ends) :].T:
        rest = zigzag - modes @ np.linalg.lstsq(modes, zigzag)[0]
        if abs(rest).max() > 1e-3 * abs(zigzag).max():
            modes = np.column_stack([modes, rest / abs(rest).max()])
    return _Edge(keys, ends, responses[:, : len(ends)], modes)


def _lowest_modes(laplacian: Band, mass: np.ndarray, marker: np.ndarray) -> np.ndarray:
    """The channels' and the smooth ones, of height one. With a diagonal mass, a band is enough."""
    order, band = laplacian.order, laplacian.stored()
    roots = np.sqrt(mass[order])
    scaled = band / roots / [np.roll(roots, -depth) for depth in range(len(band))]
    shifted = eigvals_banded(scaled, lower=True) + 1
    channels = min(int((shifted - 1 < _CHANNEL_EIGENVALUE).sum()), _MOST_CHANNELS)
    count = whole_clusters(shifted, _SMOOTH_MODES + channels, len(mass))
    modes = np.empty((len(mass), count))
    modes[order] = eig_banded(scaled, True, select="i", select_range=(0, count - 1))[1]
    modes = canonical(
        scipy.sparse.diags_array(mass), marker, shifted[:count], modes / np.sqrt(mass)[:, None]
    )
    return modes / abs(modes).max(axis=0)


def _bends(rows: np.ndarray, steps: np.ndarray, size: int) -> np.ndarray:
    """The unweighted Laplacian of each coordinate, unless it is nil, as on a straight edge."""
    bends = np.column_stack([np.bincount(rows, along, size) for along in steps.T])
    return bends[:, abs(bends).max(axis=0) > 0.01 * abs(steps).max(initial=0)]


def _rim(block: Block, edges: list[_Edge]) -> Rim:
    """Every skeleton dof that is on no edge has a function of its own."""
    keys = block.keys[block.skeleton]
    rows = [positions(keys, edge.keys)[0] for edge in edges]
    corners = np.setdiff1d(np.arange(len(keys)), np.concatenate([np.zeros(0, int), *rows]))
    columns, names = [np.zeros((len(keys), len(corners)))], [keys[corners]]
    columns[0][corners, np.arange(len(corners))] = 1
    for edge, own in zip(edges, rows, strict=True):
        place, free = positions(keys[corners], edge.ends)
        columns[0][np.ix_(own, place[free])] = edge.harmonic[:, free]
        columns.append(np.zeros((len(keys), edge.modes.shape[1])))
        columns[-1][own] = edge.modes
        names.append(scramble(edge.keys.min() + np.arange(edge.modes.shape[1], dtype=np.uint64)))
    values = np.hstack(columns)
    sharers = np.full(values.shape[1], 2)
    sharers[: len(corners)] = block.sharers[block.skeleton[corners]]
    return Rim(values, np.concatenate(names), sharers)
