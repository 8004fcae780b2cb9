"""Between the ranks' shares of a vector or a matrix, and the whole."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from .linalg import Matrix
from .parallel import exchange, lasting, summed


class Dofs:
    """This rank's dofs of a function space, the owned ones first. Arrays have a row for each.

    A *share* is what a rank has assembled on its own cells; the shares add up to the whole.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.comm = V, lasting(V.mesh.comm)
        self._map, self._width = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned = self._map.size_local * self._width
        self.size = self.owned + self._map.num_ghosts * self._width
        self.total = self._map.size_global * self._width
        self._buffer: la.Vector | None = None

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """The sum of the shares, at all local dofs."""
        if self.comm.size == 1:
            return shares
        if self._buffer is None:
            self._buffer = la.vector(self._map, self._width)
        whole, buffer = np.empty(shares.shape), self._buffer
        for index in np.ndindex(shares.shape[1:]):
            buffer.array[:] = shares[:, *index]
            buffer.scatter_reverse(la.InsertMode.add)
            buffer.scatter_forward()
            whole[:, *index] = buffer.array
        return whole

    def release(self) -> None:
        """Give back the two communicators of its buffer, until the next sum."""
        self._buffer = None

    def share(self, owned: np.ndarray) -> np.ndarray:
        """Values at the owned dofs, with zeros for the ghosts."""
        if self.size == self.owned:
            return owned
        return np.concatenate([owned, np.zeros((self.size - self.owned, *owned.shape[1:]))])

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Values at the owned dofs, with those of the ghosts."""
        return self.summed(self.share(owned))

    def function(self, values: np.ndarray) -> fem.Function:
        """The function with these values at the owned dofs."""
        function = fem.Function(self.V)
        function.x.array[: self.owned] = values[: self.owned]
        function.x.scatter_forward()
        return function

    def matrix(self, share: scipy.sparse.csr_array) -> Matrix:
        """The sum of the shares of a matrix, distributed by owned dofs."""
        if self.comm.size == 1:
            return Matrix.from_rows(share, self.comm)
        nodes = self._map.local_to_global(np.arange(self.size // self._width, dtype=np.int32))
        numbers = (self._width * nodes[:, None] + np.arange(self._width)).ravel()
        arrays = share.data, numbers[share.indices], share.indptr
        rows = scipy.sparse.csr_array(arrays, (self.size, self.total))
        ghosts = rows[self.owned :].tocoo()
        ghosts = scipy.sparse.csr_array(
            (ghosts.data, (numbers[self.owned + ghosts.row], ghosts.col)), (self.total, self.total)
        )
        starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        return Matrix.from_rows(
            _own_rows(self.comm, ghosts, starts) + rows[: self.owned], self.comm
        )


@dataclass(frozen=True)
class Layout:
    """Where so many coarse unknowns live: whole on every rank, or spread over the ranks."""

    world: MPI.Comm
    size: int
    is_spread: bool

    @cached_property
    def comm(self) -> MPI.Comm:
        """The communicator of their vectors and matrices."""
        return lasting(self.world) if self.is_spread else MPI.COMM_SELF

    @cached_property
    def _starts(self) -> np.ndarray:
        return self.size * np.arange(self.comm.size + 1) // self.comm.size

    @cached_property
    def own(self) -> slice:
        """This rank's rows."""
        return slice(*self._starts[self.comm.rank : self.comm.rank + 2].tolist())

    def reduce(self, share: np.ndarray) -> np.ndarray:
        """This rank's rows of the sum of all ranks' arrays."""
        return summed(self.world, share)[self.own]

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """The whole array."""
        return rows if self.comm.size == 1 else np.concatenate(self.comm.allgather(rows))

    def matrix(self, share: scipy.sparse.csr_array) -> Matrix:
        """The sum of the shares of a sparse matrix, spread."""
        return Matrix.from_rows(_own_rows(self.comm, share, self._starts), self.comm)


def _own_rows(
    comm: MPI.Comm, share: scipy.sparse.csr_array, starts: np.ndarray
) -> scipy.sparse.csr_array:
    if comm.size == 1:
        return share
    parcels = ((rank, share[a:b].tocoo()) for rank, (a, b) in enumerate(pairwise(starts)))
    first, *others = (rows.tocsr() for _, rows in exchange(comm, parcels))
    return sum(others, first)
