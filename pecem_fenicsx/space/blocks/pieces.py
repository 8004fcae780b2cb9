"""The broken fine space: every block has its own copy of the dofs on its boundary.

A *piece* is the part of a block that lies on one rank of the user's mesh. A *broken* array lists
the dofs of this rank's pieces, one piece after another. Forms assembled in this numbering fall
apart into one matrix a piece, so projecting them needs no fine-scale communication.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from ...problem.fields import component_numbers, dof_coordinates
from ...support.components import cell_dofs
from ...support.keys import cell_keys, dof_keys, in_unit_box, on_lattice, owned_cells
from ...support.parallel import exchange
from .partition import Partition

_SWEEP_BITS = 20


class Pieces:
    """This rank's pieces, each with its dofs in `sweep_order`.

    Attributes:
        blocks: The block of each piece, ascending.
        rows: The slice of a broken array that each piece takes.
        dofs: The unrolled local dof of V behind each broken dof.
        cell_dofs: The broken dofs of each owned cell.
        keys: The key of each broken dof; `dof_keys` has that of each local dof of V.
        points: The position of each broken dof in the unit box.
        components: The scalar component of each broken dof.
    """

    def __init__(
        self, V: fem.FunctionSpace, partition: Partition, keys: np.ndarray | None = None
    ) -> None:
        self.V, self.comm, self.partition = V, V.mesh.comm, partition
        self.cell_keys = cell_keys(V.mesh) if keys is None else keys
        points = in_unit_box(V.mesh, dof_coordinates(V))
        self.dof_keys = keys_of_dofs = dof_keys(V, self.cell_keys, points)
        cells, table = owned_cells(V.mesh), cell_dofs(V)
        by_block = np.argsort(partition.of_cell, kind="stable")
        self.blocks, starts = np.unique(partition.of_cell[by_block], return_index=True)
        self.cell_dofs = np.empty((len(cells), table.shape[1]), np.int32)
        self.rows: list[slice] = []
        dofs, place, start = [np.zeros(0, np.int32)], np.empty(len(points), np.int32), 0
        for first, last in pairwise([*starts, len(cells)]):
            original = table.take(by_block[first:last], axis=0)
            own = _distinct(original.ravel())
            dofs.append(own[sweep_order(keys_of_dofs[own], points.take(own, axis=0))])
            self.rows.append(slice(start, start := start + len(own)))
            place[dofs[-1]] = np.arange(start - len(own), start)
            self.cell_dofs[by_block[first:last]] = place.take(original)
        self.dofs = np.concatenate(dofs)
        self.keys, self.points = keys_of_dofs[self.dofs], points.take(self.dofs, axis=0)
        self.components = component_numbers(V)[self.dofs]

    @property
    def size(self) -> int:
        """The length of a broken array."""
        return len(self.dofs)

    def summed(self, broken: np.ndarray) -> fem.Function:
        """Add up the copies of each dof, as for a load."""
        total = fem.Function(self.V)
        total.x.array[:] = np.bincount(self.dofs, broken, len(total.x.array))
        total.x.scatter_reverse(la.InsertMode.add)
        total.x.scatter_forward()
        return total

    def assembled(self, broken: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Add up the copies in a matrix. This rank's share, on the local dofs of V."""
        size, ends = len(self.dof_keys), np.arange(self.size + 1, dtype=np.int32)
        adding = scipy.sparse.csc_array((np.ones(self.size), self.dofs, ends), (size, self.size))
        columns = broken.data, self.dofs.take(broken.indices), broken.indptr
        matrix = adding.tocsr() @ scipy.sparse.csr_array(columns, (self.size, size))
        matrix.sort_indices()
        return matrix

    @cached_property
    def copies(self) -> np.ndarray:
        """How many copies each local dof of V has, on all ranks."""
        return self.summed(np.ones(self.size)).x.array.copy()

    def joined(self, broken: np.ndarray) -> fem.Function:
        """Average the copies of each dof."""
        field = self.summed(broken)
        field.x.array[:] /= self.copies
        return field

    def to_owners[T](self, contents: Iterable[T]) -> dict[int, list[tuple[int, T]]]:
        """Send one item a piece to its block's owner. Returns `(rank, item)` pairs by block."""
        labelled = zip(self.blocks.tolist(), contents, strict=True)
        parcels = ((self.partition.owners[block], (block, item)) for block, item in labelled)
        arrived: dict[int, list[tuple[int, T]]] = {}
        for rank, (block, item) in exchange(self.comm, parcels):
            arrived.setdefault(block, []).append((rank, item))
        return dict(sorted(arrived.items()))


def _distinct(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def sweep_order(keys: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Dofs row by row, which keeps a block's band narrow and is the same on any rank count."""
    axes = sorted(on_lattice(points.T, _SWEEP_BITS), key=lambda axis: len(_distinct(axis)))
    places = axes[0] + (axes[1] << _SWEEP_BITS + 1) + (axes[2] << 2 * _SWEEP_BITS + 2)
    order = np.argsort(places)
    return order if np.diff(places[order]).all() else np.lexsort((keys, places))
