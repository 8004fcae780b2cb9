"""A large 3D block's lowest modes to a digit or so, by SLEPc's LOBPCG, with no full factors."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from ...support.linalg import Matrix
from ...support.solvers import Options
from .slepc import Pairs, as_vec, converged_pairs, set_up

# On the residual, in units in which the first eigenvalue above zero is about ten.
_TOLERANCE = 0.3


def rough_eigenpairs(
    stiffness: scipy.sparse.csr_array,
    mass: scipy.sparse.csr_array,
    guesses: np.ndarray,
    petsc: Options,
) -> Pairs:
    """One pair of K x = mu M x for each guess.

    Where hundreds of tiny bodies each have an eigenvalue near zero, a smooth guess ends as a blend
    of the largest of them. That serves a small space better than the very lowest would.
    """
    # Scaling by K's diagonal makes the residual's norm blind to the contrast.
    scale = np.sqrt(stiffness.diagonal())
    operators = [Matrix.from_rows(_scaled(m, scale), MPI.COMM_SELF).mat for m in (stiffness, mass)]
    solver, wanted = SLEPc.EPS().create(PETSc.COMM_SELF), guesses.shape[1]
    solver.setOperators(*operators)
    solver.setInitialSpace([as_vec(scale * guess) for guess in guesses.T])
    defaults = {
        "eps_type": "lobpcg",
        "eps_lobpcg_blocksize": wanted,
        "eps_tol": _TOLERANCE * np.sqrt(mass.trace() / stiffness.trace()),
        "eps_max_it": 5000,
        "st_ksp_type": "preonly",
        "st_pc_type": "icc",
    }
    with set_up(solver, petsc, defaults):
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setDimensions(wanted)
        values, vectors = converged_pairs(solver, wanted)
    return values[:wanted], vectors[:, :wanted] / scale[:, None]


def _scaled(matrix: scipy.sparse.csr_array, scale: np.ndarray) -> scipy.sparse.csr_array:
    entries = matrix.data / np.repeat(scale, np.diff(matrix.indptr)) / scale[matrix.indices]
    return scipy.sparse.csr_array((entries, matrix.indices.copy(), matrix.indptr), matrix.shape)
