"""Grouping cells into blocks, and sharing the blocks out among the ranks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph
from dolfinx.mesh import Mesh, MeshTags

from ...support.errors import InputError
from ...support.keys import cell_keys, cell_nodes, in_unit_box, on_lattice, owned_cells
from ...support.parallel import anywhere, require, summed

_LARGEST_SERIAL_GRAPH = 20_000

# The lower and upper corners of some bounding boxes, one row an axis.
type Boxes = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Partition:
    """The blocks, numbered so that neighbours are close.

    Attributes:
        of_cell: The block of each owned cell.
        lower: The lower corner of each block's bounding box.
        sides: The side lengths of that box.
        owners: The rank that works on each block.
        places: The block centres on a lattice, in units of the mean block size.
    """

    of_cell: np.ndarray
    lower: np.ndarray
    sides: np.ndarray
    owners: np.ndarray
    places: np.ndarray

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.owners)


def halves(blocks: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut a set of blocks across its longest side, between two rows of blocks if it can."""
    along = places[blocks, np.ptp(places[blocks], axis=0).argmax()]
    order = np.argsort(along, kind="stable")
    gaps = np.flatnonzero(np.diff(along[order])) + 1
    gaps = gaps[np.abs(gaps - len(blocks) / 2) <= len(blocks) / 4]
    cut = gaps[np.abs(gaps - len(blocks) / 2).argmin()] if len(gaps) else len(blocks) // 2
    return np.sort(blocks[order[:cut]]), np.sort(blocks[order[cut:]])


def clusters(blocks: np.ndarray, places: np.ndarray, size: int) -> list[np.ndarray]:
    """Compact groups of at most `size` blocks, in the order of recursive bisection."""
    if len(blocks) <= size:
        return [blocks]
    return [group for half in halves(blocks, places) for group in clusters(half, places, size)]


def cell_labels(mesh: Mesh, blocks: Sequence[int] | int | MeshTags) -> np.ndarray:
    """A label for each owned cell, from counts per axis, one count, or cell tags."""
    if isinstance(blocks, MeshTags):
        return _from_tags(mesh, blocks)
    per_axis = isinstance(blocks, Iterable)
    counts = list(blocks) if isinstance(blocks, Iterable) else [blocks]
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in counts)
    if not whole or (per_axis and len(counts) != mesh.geometry.dim):
        raise InputError(
            f"blocks must be {mesh.geometry.dim} positive counts (x first), one positive count, "
            f"or cell tags, not {blocks!r}."
        )
    if not per_axis:
        return _from_graph(mesh, int(counts[0]))
    midpoints = in_unit_box(mesh, mesh.geometry.x)[cell_nodes(mesh)].mean(axis=1)
    # The nudge sends a midpoint on a cut to the same side however it was rounded.
    index = np.floor(midpoints[:, : len(counts)] * counts + 1e-9).astype(np.int64)
    return np.ravel_multi_index(tuple(index.T), counts, mode="clip")


def _from_tags(mesh: Mesh, tags: MeshTags) -> np.ndarray:
    cells = len(owned_cells(mesh))
    require(
        mesh.comm,
        tags.dim == mesh.topology.dim and tags.topology is mesh._cpp_object.topology,
        "blocks must tag the cells of the mesh of V, not its facets or another mesh.",
    )
    owned = tags.indices < cells
    require(
        mesh.comm,
        len(np.unique(tags.indices[owned])) == cells,
        "Some cells have no tag in blocks. Give every cell the number of its block.",
    )
    labels = np.empty(cells, np.int64)
    labels[tags.indices[owned]] = tags.values[owned]
    return labels


def _from_graph(mesh: Mesh, parts: int) -> np.ndarray:
    comm, cells, topology = mesh.comm, owned_cells(mesh), mesh.topology
    total = topology.index_map(topology.dim).size_global
    if min(parts, total) == 1:
        return np.zeros(len(cells), np.int64)
    if parts >= total:
        return cell_keys(mesh).view(np.int64)
    corners = topology.connectivity(topology.dim, 0)
    per_cell = cpp.mesh.cell_num_vertices(topology.cell_type)
    vertices = topology.index_map(0).local_to_global(corners.array[: len(cells) * per_cell])

    first = topology.index_map(topology.dim).local_range[0]

    def labels(among: MPI.Comm, vertices: np.ndarray) -> np.ndarray:
        dual = cpp.mesh.build_dual_graph(among, [topology.cell_type], [vertices], None)
        if anywhere(among, len(dual.array) == 0):
            # The partitioners fail without links. Runs of consecutive cells are then the blocks.
            start = 0 if among.size == 1 else first
            return (start + np.arange(dual.num_nodes)) * parts // total
        return graph.partitioner()(among, parts, dual, False).array.astype(np.int64)

    if total > _LARGEST_SERIAL_GRAPH:
        return labels(comm, vertices)
    # ParMETIS fails on a rank with no cells or no links, so each rank cuts all of a small graph.
    return labels(MPI.COMM_SELF, np.concatenate(comm.allgather(vertices)))[first + cells]


def cell_boxes(mesh: Mesh) -> Boxes:
    """Those of the owned cells."""
    nodes = np.ascontiguousarray(cell_nodes(mesh).T)
    lower, upper = np.zeros((2, 3, nodes.shape[1]))
    for axis in range(mesh.geometry.dim):
        corners = mesh.geometry.x[:, axis].copy().take(nodes)
        lower[axis], upper[axis] = corners.min(axis=0), corners.max(axis=0)
    return lower, upper


def make_partition(
    mesh: Mesh, labels: np.ndarray, renumber: bool = True, boxes: Boxes | None = None
) -> Partition:
    """Number the labels that occur as blocks, and give each rank a range of them."""
    comm = mesh.comm
    names = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    of_cell = np.searchsorted(names, labels)
    lower, upper = np.full((len(names), 3), np.inf), np.full((len(names), 3), -np.inf)
    for axis, (low, high) in enumerate(zip(*(boxes or cell_boxes(mesh)), strict=True)):
        np.minimum.at(lower[:, axis], of_cell, low)
        np.maximum.at(upper[:, axis], of_cell, high)
    lower, upper = summed(comm, lower, MPI.MIN), summed(comm, upper, MPI.MAX)
    sides = upper - lower
    typical = np.maximum(sides.mean(axis=0), 1e-9 * sides.max())
    places = on_lattice((lower + sides / 2 - lower.min(axis=0)) / typical, bits=8)
    order = np.arange(len(names))
    if renumber:
        order = np.concatenate(clusters(order, places, 1))
    of_cell = np.argsort(order)[of_cell]
    cells = summed(comm, np.bincount(of_cell, minlength=len(names)))
    owners = ((np.cumsum(cells) - cells / 2) * comm.size / cells.sum()).astype(int)
    return Partition(of_cell, lower[order], sides[order], owners, places[order])


def owned_in_place(comm: MPI.Comm, partition: Partition) -> Partition:
    """With each block given to the rank that holds most of it, as far as the balance allows."""
    held = comm.allgather(np.unique(partition.of_cell, return_counts=True))
    claims = [
        (-count, block, rank)
        for rank, (blocks, counts) in enumerate(held)
        for block, count in zip(blocks.tolist(), counts.tolist(), strict=True)
    ]
    owners, loads = np.full(partition.count, -1), np.zeros(comm.size, int)
    for _, block, rank in sorted(claims):
        if owners[block] < 0 and loads[rank] * comm.size < partition.count:
            owners[block] = rank
            loads[rank] += 1
    for block in np.flatnonzero(owners < 0):
        owners[block] = loads.argmin()
        loads[owners[block]] += 1
    return replace(partition, owners=owners)
