"""Extreme eigenvalues of coarse pencils."""

import numpy as np
import scipy.linalg
from slepc4py import SLEPc

from ..support.errors import PecemError
from ..support.linalg import Matrix
from ..support.solvers import Options, configured, direct_defaults


def largest_eigenvalue(stiffness: Matrix, mass: Matrix, tolerance: float = 1e-6) -> float:
    """The top eigenvalue of a symmetric definite pencil; zero if it is empty."""
    options = {"eps_gen_hermitian": None, "eps_largest_real": None, "eps_tol": tolerance}
    return float(_eigenvalues(stiffness, mass, 1, options).real.max()) if mass.size else 0.0


def rightmost_eigenvalue(stiffness: Matrix, mass: Matrix, bound: float) -> float:
    """The largest real part in the spectrum of a pencil, given a number above it."""
    options = {
        "eps_gen_non_hermitian": None,
        "eps_target": bound,
        "eps_target_magnitude": None,
        "st_type": "sinvert",
        "eps_tol": 1e-7,
    }
    return float(_eigenvalues(stiffness, mass, 6, options).real.max())


def largest_cosine(gram: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Of the angle between two sets of functions: ||L_1^-1 M_12 L_2^-T||, with M_ii = L_i L_i^T."""
    coupling = gram[first][:, second]
    for mask in (first, second):
        root = scipy.linalg.cholesky(gram[mask][:, mask], lower=True)
        coupling = scipy.linalg.solve_triangular(root, coupling, lower=True).T
    return float(np.linalg.eigvalsh(coupling.T @ coupling)[-1]) ** 0.5


def _eigenvalues(stiffness: Matrix, mass: Matrix, wanted: int, options: dict) -> np.ndarray:
    solver = SLEPc.EPS().create(mass.comm)
    solver.setOperators(stiffness.mat, mass.mat)
    solver.setDimensions(min(wanted, mass.size), min(40, mass.size))
    linear = {f"st_{name}": value for name, value in direct_defaults(mass).items()}
    with configured(solver, Options(), options | linear | {"eps_max_it": 2000}):
        solver.solve()
    values = np.array([solver.getEigenvalue(index) for index in range(solver.getConverged())])
    converged = solver.getConvergedReason() > 0
    solver.destroy()
    if not converged:
        raise PecemError("The stability eigenproblem did not converge. Try BackwardEuler().")
    return values
