"""Which local functions each dof belongs to."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ...problem.fields import dof_coordinates, field_numbers
from ...support.parallel import summed
from ...support.sharing import Dofs
from ..blocks.pieces import Pieces

_BLOCK_BITS, _RANK_BITS = 22, 17


class Parts:
    """The dofs, cut into *parts* that do not overlap.

    A part holds the dofs of one block and one field that one rank looks after, either the free
    ones or the Dirichlet ones. A rank also knows the parts of others that reach its local dofs.

    Args:
        dofs: The local dofs.
        blocks: The block of each.
        ranks: The rank that looks after each.
        fixed: Which are Dirichlet dofs.

    Attributes:
        of_dof: The part of each local dof. Parts are numbered through all ranks.
        rank: That of each part, and likewise `block`, `field` and `is_fixed`.
    """

    def __init__(
        self, dofs: Dofs, blocks: np.ndarray, ranks: np.ndarray, fixed: np.ndarray
    ) -> None:
        self.dofs, self.comm, fields = dofs, dofs.comm, field_numbers(dofs.V)
        shape = (
            self.comm.size,
            2**_BLOCK_BITS,
            self.comm.allreduce(fields.max(initial=0), MPI.MAX) + 1,
            2,
        )
        keys = np.ravel_multi_index((ranks, blocks, fields, fixed.astype(int)), shape)
        names = np.unique(np.concatenate(self.comm.allgather(np.unique(keys))))
        self.of_dof = names.searchsorted(keys).astype(np.int32)
        self.rank, self.block, self.field, is_fixed = np.unravel_index(names, shape)
        self.is_fixed, self.own = is_fixed > 0, np.flatnonzero(self.rank == self.comm.rank).tolist()

    @classmethod
    def by_stiffness(
        cls, dofs: Dofs, pieces: Pieces, diagonal: np.ndarray, fixed: np.ndarray
    ) -> "Parts":
        """Give a dof between blocks to the stiffest, whose value there the contrast amplifies."""
        blocks = np.repeat(pieces.blocks, [rows.stop - rows.start for rows in pieces.rows])
        # The odd offset keeps round values away from the steps between levels.
        levels = np.floor(np.log2(np.maximum(diagonal, 1e-300)) + 1024.382).astype(np.int64)
        claims = fem.Function(dofs.V).x
        mine = ((levels << _BLOCK_BITS) + blocks << _RANK_BITS) + dofs.comm.rank
        np.maximum.at(claims.array, pieces.dofs, mine.astype(float))
        if dofs.comm.size > 1:
            claims.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
            claims.scatter_forward()
        rest, ranks = np.divmod(claims.array.astype(np.int64), 2**_RANK_BITS)
        return cls(dofs, rest % 2**_BLOCK_BITS, ranks, fixed)

    def means(self, factors: np.ndarray) -> np.ndarray:
        """At each local dof, the geometric mean of some factors on its part."""
        own, count = self.of_dof[: self.dofs.owned], len(self.rank)
        logs = np.log(factors[: self.dofs.owned])
        sums = summed(
            self.comm, np.array([np.bincount(own, w, count) for w in (logs, None)], float)
        )
        return np.exp(sums[0] / sums[1])[self.of_dof]

    def halved(self) -> "Parts":
        """With each block cut through its centre, along every axis."""
        dofs, dim = self.dofs, self.dofs.V.mesh.geometry.dim
        blocks, count = self.block[self.of_dof], self.block.max() + 1
        own, points = blocks[: dofs.owned], dof_coordinates(dofs.V)[: dofs.owned, :dim]
        shares = [np.bincount(own, x**power, count) for power in range(3) for x in points.T]
        moments = summed(self.comm, np.array(shares, float)).reshape(3, dim, count)
        centres, squares = moments[1:] / np.maximum(moments[0], 1)
        # Rounding must not part the dofs that lie on a cut.
        centres += 1e-3 * np.sqrt(np.abs(squares - centres**2)) + 1e-12 * np.abs(centres)
        corners = dofs.with_ghosts((points > centres.T[own]) @ 2.0 ** np.arange(dim)).astype(int)
        ranks, fixed = self.rank[self.of_dof], self.is_fixed[self.of_dof]
        return Parts(dofs, 2**dim * blocks + corners, ranks, fixed)


def grouped(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The ascending places at which each label stands."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return dict(zip(labels[order[starts]].tolist(), np.split(order, starts[1:]), strict=False))
