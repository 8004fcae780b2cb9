"""The lowest eigenpairs of a block's pencil, by SLEPc, with no copy of a repeated one missed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from ...support.errors import InputError, PecemError
from ...support.linalg import Matrix
from ...support.solvers import Options, Settings, configured
from ..blocks.factors import Inverse

_LARGEST_DENSE = 150
_TOLERANCE = 1e-8
# Enough to tell whether the next eigenvalue is near the last one kept.
_SCREENING_TOLERANCE = 1e-3
_DIVIDE_AND_CONQUER = 2

type Pairs = tuple[np.ndarray, np.ndarray]
# Says how many of some ascending eigenvalues are wanted; it may ask for more than it is shown.
type Keep = Callable[[np.ndarray], int]


class Pencil(NamedTuple):
    """K x = mu M x.

    Attributes:
        inverse: Applies K^-1, perhaps within a subspace.
        mass: M.
        rank: The dimension of that subspace.
    """

    inverse: Inverse
    mass: scipy.sparse.csr_array
    rank: int

    def balanced(self) -> tuple["Pencil", np.ndarray]:
        """That of y = scale x, whose M has a unit diagonal, and so no contrast."""
        scale, mass = np.sqrt(self.mass.diagonal())[:, None], self.mass.copy()
        mass.data /= np.repeat(scale, np.diff(mass.indptr)) * scale[mass.indices, 0]
        return Pencil(lambda loads: scale * self.inverse(scale * loads), mass, self.rank), scale


def lowest_eigenpairs(pencil: Pencil, keep: Keep, petsc: Options) -> Pairs:
    """The wanted eigenvalues, ascending, and their M-orthonormal vectors."""
    if pencil.rank <= 0 or keep(np.zeros(0)) == 0:
        return np.zeros(0), np.zeros((pencil.mass.shape[0], 0))
    pencil, scale = pencil.balanced()
    dense = len(scale) <= _LARGEST_DENSE or petsc.get("eps_type") == SLEPc.EPS.Type.LAPACK
    found = None if dense else _by_krylov(pencil, keep, petsc)
    values, vectors = found or _by_lapack(pencil, keep, petsc)
    count = min(keep(values), pencil.rank)
    return values[:count], vectors[:, :count] / scale


@contextmanager
def _configured(solver: SLEPc.EPS, petsc: Options, defaults: Settings) -> Iterator[None]:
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


def _solve(solver: SLEPc.EPS, wanted: int) -> None:
    solver.solve()
    if solver.getConvergedReason() <= 0 or solver.getConverged() < wanted:
        raise PecemError(
            f"A local eigenproblem converged for only {solver.getConverged()} of {wanted} modes, "
            f"in {solver.getIterationNumber()} iterations. Raise eps_max_it or eps_ncv in "
            "petsc_options, or try other blocks."
        )


def _vectors(solver: SLEPc.EPS, count: int) -> np.ndarray:
    work = solver.getOperators()[0].createVecRight()
    vectors = np.empty((work.getSize(), count))
    for index in range(count):
        solver.getEigenvector(index, work)
        vectors[:, index] = work.array_r
    return vectors


def _by_lapack(pencil: Pencil, keep: Keep, petsc: Options) -> Pairs:
    """With M = L L^T, the 1 / mu are the eigenvalues of L^T K^-1 L."""
    size = pencil.mass.shape[0]
    # Functions that differ only where the weight is small make M singular to rounding.
    root = np.linalg.cholesky(pencil.mass.toarray() + 1e-15 * size * np.eye(size))
    responses = pencil.inverse(root)
    matrix = root.T @ responses
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    operator = PETSc.Mat().createDense((size, size), array=matrix + matrix.T, comm=PETSc.COMM_SELF)
    solver.setOperators(operator)
    solver.getDS().setMethod(_DIVIDE_AND_CONQUER)
    with _configured(solver, petsc, {}):
        solver.setType(SLEPc.EPS.Type.LAPACK)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.getST().setType(SLEPc.ST.Type.SHIFT)
        _solve(solver, pencil.rank)
    inverses = np.array([solver.getEigenvalue(index).real / 2 for index in range(pencil.rank)])
    values = 1 / np.maximum(inverses, 1e-16 * inverses[0])
    count = min(keep(values), pencil.rank)
    vectors = responses @ _vectors(solver, count) * values[:count]
    solver.destroy()
    return values, vectors


def _by_krylov(pencil: Pencil, keep: Keep, petsc: Options) -> Pairs | None:
    """Repeat Krylov-Schur, deflated by what it has found, until nothing wanted is left.

    Returns None if so much is wanted that the dense solver is the better one.
    """
    values, vectors = np.zeros(0), np.zeros((pencil.mass.shape[0], 0))

    def more_pairs(wanted: int, tolerance: float, room: int) -> Pairs:
        # A fresh start each time: the last one has nothing left in the directions that it missed.
        noise = np.random.default_rng(len(values)).standard_normal((len(vectors), 1))
        tuning = {"eps_tol": tolerance, "eps_ncv": room}
        return _krylov_schur(pencil, vectors, pencil.inverse(noise)[:, 0], wanted, tuning, petsc)

    while True:
        missing = keep(values) - len(values)
        if missing <= 0:
            following = more_pairs(1, _SCREENING_TOLERANCE, 8)[0][0]
            if following > 1.01 * values[keep(values) - 1]:
                margin = np.sort(np.append(values, following / 1.01))
                if keep(margin) == keep(values):
                    return values, vectors
        wanted = max(missing, len(values) // 2, 1)
        if 3 * (len(values) + wanted) + 20 > pencil.rank:
            return None
        more, their_vectors = more_pairs(wanted, _TOLERANCE, 2 * wanted + 12)
        order = np.argsort(np.append(values, more))
        values = np.append(values, more)[order]
        vectors = np.hstack([vectors, their_vectors])[:, order]


class _Preconditioner:
    """Lets SLEPc's shift-and-invert use our factors."""

    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self._inverse(load.array_r[:, None])[:, 0]


def _krylov_schur(
    pencil: Pencil,
    known: np.ndarray,
    start: np.ndarray,
    wanted: int,
    tuning: Settings,
    petsc: Options,
) -> Pairs:
    """At least `wanted` pairs that are M-orthogonal to the known vectors."""

    def as_vec(values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values.copy(), comm=PETSc.COMM_SELF)

    mass = Matrix.from_rows(pencil.mass, MPI.COMM_SELF).mat
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    # With no shift, shift-and-invert touches the first matrix only through the preconditioner.
    solver.setOperators(mass, mass)
    solver.setInitialSpace([as_vec(start)])
    if known.size:
        solver.setDeflationSpace([as_vec(vector) for vector in known.T])
    with _configured(solver, petsc, {"eps_max_it": 500, **tuning}):
        # What follows says which problem is solved, so no option may change it.
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setTarget(0.0)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setDimensions(wanted, max(solver.getDimensions()[1], wanted + 1))
        solver.setConvergenceTest(SLEPc.EPS.Conv.REL)
        solver.setTrueResidual(False)
        # Purifying is for a singular M, and would cost a solve a vector.
        solver.setPurify(False)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        solver.getST().setShift(0.0)
        linear = solver.getST().getKSP()
        linear.setType(PETSc.KSP.Type.PREONLY)
        linear.getPC().setType(PETSc.PC.Type.PYTHON)
        linear.getPC().setPythonContext(_Preconditioner(pencil.inverse))
        _solve(solver, wanted)
    count = solver.getConverged()
    pairs = np.array([solver.getEigenvalue(n).real for n in range(count)]), _vectors(solver, count)
    solver.destroy()
    return pairs
