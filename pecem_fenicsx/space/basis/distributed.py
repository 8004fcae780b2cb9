"""PETSc matrices with a row for each broken dof, which are destroyed after use."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...support.linalg import Matrix
from ...support.parallel import lasting


class Scratch(ExitStack):
    """Destroys PETSc objects on leaving. On several ranks, dropping them would not free them."""

    def __call__[T: PETSc.Object](self, made: T) -> T:
        self.callback(made.destroy)
        return made


def block_diagonal(comm: MPI.Comm, matrix: scipy.sparse.csr_array) -> PETSc.Mat:
    """The ranks' broken matrices as one."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    sizes = comm.allgather(matrix.shape[0])
    arrays = (matrix.data, matrix.indices + sum(sizes[: comm.rank]), matrix.indptr)
    rows = scipy.sparse.csr_array(arrays, shape=(matrix.shape[0], sum(sizes)))
    return Matrix.from_rows(rows, lasting(comm)).mat


def dense_matrix(comm: MPI.Comm, rows: np.ndarray) -> PETSc.Mat:
    """A distributed matrix over the memory of this rank's rows, which must be in Fortran order."""
    sizes = ((len(rows), PETSc.DETERMINE), (PETSc.DECIDE, rows.shape[1]))
    matrix = PETSc.Mat().createDense(sizes, array=rows.T.reshape(-1), comm=lasting(comm))
    matrix.assemble()
    return matrix
