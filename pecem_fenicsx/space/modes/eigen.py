"""The lowest eigenpairs of a block's pencil, by SLEPc, with no copy of a repeated one missed."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from ...support.linalg import Matrix
from ...support.solvers import Options, Settings
from ..blocks.factors import Inverse
from .slepc import Pairs, as_vec, converged_pairs, eigenvectors, set_up, solve

_LARGEST_DENSE = 150
_TOLERANCE = 1e-8
# Enough to tell whether the next eigenvalue is near the last one kept.
_SCREENING_TOLERANCE = 1e-3
_DIVIDE_AND_CONQUER = 2
_REPEATED = 2e-8
_INDISTINCT = 1e-6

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
    with set_up(solver, petsc, {}):
        solver.setType(SLEPc.EPS.Type.LAPACK)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.getST().setType(SLEPc.ST.Type.SHIFT)
        solve(solver, pencil.rank)
    inverses = np.array([solver.getEigenvalue(index).real / 2 for index in range(pencil.rank)])
    values = 1 / np.maximum(inverses, 1e-16 * inverses[0])
    count = min(keep(values), pencil.rank)
    vectors = responses @ eigenvectors(solver, count) * values[:count]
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
        # In a dense spectrum, no screening would ever find a gap.
        is_beyond = missing <= 0 and more.min() > values[keep(values) - 1]
        if is_beyond and keep(np.sort(np.append(values, more))) == keep(values):
            return values, vectors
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

    mass = Matrix.from_rows(pencil.mass, MPI.COMM_SELF).mat
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    # With no shift, shift-and-invert touches the first matrix only through the preconditioner.
    solver.setOperators(mass, mass)
    solver.setInitialSpace([as_vec(start)])
    if known.size:
        solver.setDeflationSpace([as_vec(vector) for vector in known.T])
    with set_up(solver, petsc, {"eps_max_it": 500, **tuning}):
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
        return converged_pairs(solver, wanted)


def whole_clusters(values: np.ndarray, count: int, most: int) -> int:
    """Raise the count until it does not cut a repeated eigenvalue."""
    while 0 < count < len(values) and values[count] - values[count - 1] < _REPEATED * values[count]:
        count += 1
    return min(count, most)


def canonical(
    mass: scipy.sparse.csr_array, marker: np.ndarray, values: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Fix the signs, and the basis of each repeated eigenvalue, which rounding would choose.

    The marker is any function with no symmetry.
    """
    cuts = np.flatnonzero(np.diff(values) > _INDISTINCT * values[1:]) + 1
    for cluster in np.split(np.arange(len(values)), cuts):
        if len(cluster) > 1:
            moments = vectors[:, cluster].T @ (mass @ (marker[:, None] * vectors[:, cluster]))
            vectors[:, cluster] = vectors[:, cluster] @ np.linalg.eigh(moments + moments.T)[1]
    return vectors * np.where((mass @ marker) @ vectors < 0, -1, 1)
