"""SLEPc behind arrays: its options, and only solves that converged in full."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ...support.errors import InputError, PecemError
from ...support.solvers import Options, Settings, configured

# Eigenvalues, and their vectors as columns.
type Pairs = tuple[np.ndarray, np.ndarray]


@contextmanager
def set_up(solver: SLEPc.EPS, petsc: Options, defaults: Settings) -> Iterator[None]:
    """Give an eigensolver its options, for a body that solves with it."""
    try:
        with configured(solver, petsc, defaults):
            yield
    except SystemError as error:
        # Some builds of slepc4py wrap PETSc's errors in this one.
        if not (petsc.values and isinstance(error.__cause__, PETSc.Error)):
            raise
        raise InputError(
            f"SLEPc cannot solve with petsc_options={dict(petsc.values)}: "
            f"{str(error.__cause__).splitlines()[-1]}. Correct them, or leave them out."
        ) from error


def solve(solver: SLEPc.EPS, wanted: int) -> None:
    """Solve, and insist on so many pairs."""
    solver.solve()
    if solver.getConvergedReason() <= 0 or solver.getConverged() < wanted:
        raise PecemError(
            f"A local eigenproblem converged for only {solver.getConverged()} of {wanted} modes, "
            f"in {solver.getIterationNumber()} iterations. Raise eps_max_it or eps_ncv in "
            "petsc_options, or try other blocks."
        )


def converged_pairs(solver: SLEPc.EPS, wanted: int) -> Pairs:
    """Solve, for at least so many pairs."""
    solve(solver, wanted)
    count = solver.getConverged()
    return np.array([solver.getEigenvalue(n).real for n in range(count)]), eigenvectors(
        solver, count
    )


def as_vec(values: np.ndarray) -> PETSc.Vec:
    """A copy, on this rank alone."""
    return PETSc.Vec().createWithArray(values.copy(), comm=PETSc.COMM_SELF)


def eigenvectors(solver: SLEPc.EPS, count: int) -> np.ndarray:
    """The leading ones."""
    work = solver.getOperators()[0].createVecRight()
    vectors = np.empty((work.getSize(), count))
    for index in range(count):
        solver.getEigenvector(index, work)
        vectors[:, index] = work.array_r
    return vectors
