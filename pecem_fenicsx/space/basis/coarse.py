"""Where coarse vectors and matrices live: whole on every rank when small, else spread out."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...support.linalg import Matrix, bordered
from ...support.parallel import exchange, lasting, summed
from .basis import Basis, Rows


@dataclass(frozen=True)
class CoarseLayout:
    """The distribution of a space's functions. The last rank also takes any extra ones.

    Attributes:
        world: The communicator of the mesh.
        count: The number of the space's own functions.
        dense: Whether every rank holds, and solves with, whole dense matrices.
    """

    world: MPI.Comm
    count: int
    dense: bool

    @cached_property
    def comm(self) -> MPI.Comm:
        """The communicator of the coarse algebra."""
        return MPI.COMM_SELF if self.dense else lasting(self.world)

    def _rows_of(self, rank: int) -> slice:
        size = self.comm.size
        stop = None if rank == size - 1 else self.count * (rank + 1) // size
        return slice(self.count * rank // size, stop)

    @cached_property
    def own(self) -> slice:
        """This rank's entries of a whole coarse vector."""
        return self._rows_of(self.comm.rank)

    def reduce(self, share: np.ndarray) -> np.ndarray:
        """Sum the ranks' whole vectors, and keep this rank's entries."""
        return summed(self.world, share)[self.own]

    def gather(self, entries: np.ndarray) -> np.ndarray:
        """The whole vector."""
        return entries if self.comm.size == 1 else np.concatenate(self.comm.allgather(entries))

    def project(self, basis: Basis, fine: scipy.sparse.csr_array) -> Rows:
        """This rank's rows of R^T A R on the space's own functions."""
        share = basis.project(fine, self.dense)
        if self.dense:
            return summed(self.world, share)
        parcels = ((rank, share[self._rows_of(rank)]) for rank in range(self.world.size))
        first, *others = (rows for _, rows in exchange(self.world, parcels))
        return sum(others, first)

    def matrix(
        self,
        basis: Basis,
        fine: scipy.sparse.csr_array,
        rows: Rows | None = None,
        symmetric: bool = False,
    ) -> Matrix:
        """R^T A R with the extra functions. `rows` is the result of `project`, if at hand."""
        rows = self.project(basis, fine) if rows is None else rows
        if basis.extra.shape[1] == 0:
            return Matrix.from_rows(rows, self.comm)
        right = below = summed(self.world, basis.restrict(fine @ basis.extra))
        if not symmetric:
            below = summed(self.world, basis.restrict(fine.T @ basis.extra))
        return bordered(rows, right, below.T, self.own, self.comm)
