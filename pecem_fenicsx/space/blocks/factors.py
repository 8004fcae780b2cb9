"""The inverse of one block's matrix: by a band where that is narrow, else by PETSc."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...support.errors import InputError
from ...support.linalg import Matrix
from ...support.solvers import LinearSolver, Options, direct_defaults
from .banded import SINGULAR, Band, BandedCholesky

# Past this width, nested dissection is the faster.
_WIDEST_BAND = 400

# Takes loads, one a column.
type Inverse = Callable[[np.ndarray], np.ndarray]


def inverse_of(matrix: scipy.sparse.csr_array, petsc: Options) -> Inverse:
    """Factor a positive definite matrix. Options named `block_...` choose a KSP for that."""
    band, options = Band.of(matrix), petsc.under("block_")
    chosen = options.values or options.get("pc_type") or options.get("ksp_type")
    if band.width == 0 or (band.width <= _WIDEST_BAND and not chosen):
        return BandedCholesky(band).solve
    operator = Matrix.from_rows(matrix, MPI.COMM_SELF)
    operator.mat.setOption(operator.mat.Option.SPD, True)
    solver = LinearSolver(operator, options, direct_defaults(operator, "cholesky"))

    def inverse(loads: np.ndarray) -> np.ndarray:
        solutions = solver.rows(loads.T).T
        if solver.failed:
            remedy = "A solve on a block failed. Correct the block_ options, or leave them out."
            raise InputError(remedy if chosen else SINGULAR)
        return solutions

    return inverse
