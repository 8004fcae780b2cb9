"""A basis that is one distributed PETSc matrix, with a row for each broken dof."""

from contextlib import ExitStack
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...support.linalg import Matrix
from ...support.parallel import lasting
from ..blocks.pieces import Pieces
from .basis import Basis, LocalBasis, Rows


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


@dataclass(frozen=True)
class DistributedBasis(Basis):
    """Each Q_K is a view of some rows of `matrix`, and each C_K is the identity."""

    matrix: PETSc.Mat
    comm: MPI.Comm

    @classmethod
    def from_rows(cls, pieces: Pieces, rows: np.ndarray) -> "DistributedBasis":
        """From the broken values of the functions, one a column."""
        rows, count = np.asfortranarray(rows), rows.shape[1]
        local = [LocalBasis(rows[own], np.arange(count), np.eye(count)) for own in pieces.rows]
        plain, matrix = Basis.from_pieces(local, count), dense_matrix(pieces.comm, rows)
        return cls(plain.vectors, plain.groups, count, plain.extra, matrix, pieces.comm)

    def project(self, matrix: scipy.sparse.csr_array, dense: bool) -> Rows:
        """R^T A R by PETSc, which is collective. A rank's share is the rows that it gets."""
        share = np.zeros((self.count, self.count))
        with Scratch() as scratch:
            applied = scratch(scratch(block_diagonal(self.comm, matrix)).matMult(self.matrix))
            product = scratch(self.matrix.transposeMatMult(applied))
            share[slice(*product.getOwnershipRange())] = product.getDenseArray(readonly=True)
        return share if dense else scipy.sparse.csr_array(share)
