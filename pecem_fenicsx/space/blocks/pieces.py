"""The broken fine space: every block has its own copy of the dofs on its boundary.

A *piece* is the part of a block that lies on one rank of the user's mesh. A *broken* array lists
the dofs of this rank's pieces, one piece after another. Forms assembled in this numbering fall
apart into one matrix a piece, so projecting them needs no fine-scale communication.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
from dolfinx import fem, la

from ...problem.forms.assembly import LocalSpace
from ...support.keys import cell_keys, dof_keys, in_unit_box, on_lattice, owned_cells
from ...support.parallel import exchange
from .partition import Partition


class Pieces:
    """This rank's pieces.

    Attributes:
        blocks: The block of each piece, ascending.
        rows: The slice of a broken array that each piece takes.
        dofs: The local dof of V behind each broken dof.
        cell_dofs: The broken dofs of each owned cell.
        keys: The key of each broken dof.
        points: The position of each broken dof in the unit box.
    """

    def __init__(
        self, V: fem.FunctionSpace, partition: Partition, keys: np.ndarray | None = None
    ) -> None:
        self.V, self.comm, self.partition = V, V.mesh.comm, partition
        self.cell_keys = cell_keys(V.mesh) if keys is None else keys
        points = in_unit_box(V.mesh, V.tabulate_dof_coordinates())
        cells, width = owned_cells(V.mesh), max(len(points), 1)
        pairs = partition.of_cell[:, None] * width + V.dofmap.list[cells]
        pairs, inverse = np.unique(pairs, return_inverse=True)
        self.cell_dofs = inverse.reshape(len(cells), V.dofmap.list.shape[1]).astype(np.int32)
        self.dofs = (pairs % width).astype(np.int32)
        self.blocks, starts = np.unique(pairs // width, return_index=True)
        self.rows = [slice(a, b) for a, b in pairwise([*starts, len(pairs)])]
        self.keys = dof_keys(V, self.cell_keys, points)[self.dofs]
        self.points = points[self.dofs]
        self.local = LocalSpace(V, cells, self.cell_dofs)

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

    @cached_property
    def copies(self) -> np.ndarray:
        """How many copies each local dof of V has, on all ranks."""
        return self.summed(np.ones(self.size)).x.array.copy()

    def joined(self, broken: np.ndarray) -> fem.Function:
        """Average the copies of each dof."""
        field = self.summed(broken)
        field.x.array[:] /= self.copies
        return field

    def to_owners(self, contents: Iterable[object]) -> dict[int, list[tuple[int, object]]]:
        """Send one item a piece to its block's owner. Returns `(rank, item)` pairs by block."""
        labelled = zip(self.blocks.tolist(), contents, strict=True)
        parcels = ((self.partition.owners[block], (block, item)) for block, item in labelled)
        arrived: dict[int, list[tuple[int, object]]] = {}
        for rank, (block, item) in exchange(self.comm, parcels):
            arrived.setdefault(block, []).append((rank, item))
        return dict(sorted(arrived.items()))


def sweep_order(keys: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Dofs row by row, which keeps a block's band narrow and is the same on any rank count."""
    lattice = on_lattice(points, bits=24)
    levels = [len(np.unique(lattice[:, axis])) for axis in range(3)]
    return np.lexsort((keys, *lattice.T[np.argsort(levels, kind="stable")]))
