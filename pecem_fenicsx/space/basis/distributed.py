"""PETSc matrices that are destroyed after use."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...support.parallel import lasting


class Scratch(ExitStack):
    """Destroys PETSc objects on leaving. On several ranks, dropping them would not free them."""

    def __call__[T: PETSc.Object](self, made: T) -> T:
        self.callback(made.destroy)
        return made


def dense_matrix(comm: MPI.Comm, rows: np.ndarray) -> PETSc.Mat:
    """A distributed matrix over the memory of this rank's rows, which must be in Fortran order."""
    sizes = ((len(rows), PETSc.DETERMINE), (PETSc.DECIDE, rows.shape[1]))
    matrix = PETSc.Mat().createDense(sizes, array=rows.T.reshape(-1), comm=lasting(comm))
    matrix.assemble()
    return matrix
