"""The lowest eigenpairs of a block's pencil, by SLEPc, with no copy of a repeated one missed."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from ...support.errors import PecemError

_LARGEST_DENSE = 150
_TOLERANCE = 1e-10
# Enough to tell whether the next eigenvalue is near the last one kept.
_SCREENING_TOLERANCE = 1e-3

type Inverse = Callable[[np.ndarray], np.ndarray]


def lowest_eigenpairs(
    inverse: Inverse, mass: scipy.sparse.csr_array, rank: int, keep: Callable[[np.ndarray], int]
) -> tuple[np.ndarray, np.ndarray]:
    """Solve K x = mu M x.

    Args:
        inverse: Applies K^-1, perhaps within a subspace.
        mass: M.
        rank: The dimension of that subspace.
        keep: Says how many of some ascending eigenvalues are wanted; it may ask for more.

    Returns:
        The wanted eigenvalues, and their M-orthonormal vectors.
    """
    if rank <= 0 or keep(np.zeros(0)) == 0:
        return np.zeros(0), np.zeros((mass.shape[0], 0))
    # Scaling by the diagonal takes the contrast out of the inner product.
    scale = np.sqrt(mass.diagonal())[:, None]
    mass = mass.copy()
    mass.data /= np.repeat(scale, np.diff(mass.indptr)) * scale[mass.indices, 0]

    def scaled_inverse(loads: np.ndarray) -> np.ndarray:
        return scale * inverse(scale * loads)

    found = None if len(scale) <= _LARGEST_DENSE else _by_krylov(scaled_inverse, mass, rank, keep)
    values, vectors = found or _by_lapack(scaled_inverse, mass, rank, keep)
    count = min(keep(values), rank)
    return values[:count], vectors[:, :count] / scale


def _by_lapack(
    inverse: Inverse, mass: scipy.sparse.csr_array, rank: int, keep: Callable[[np.ndarray], int]
) -> tuple[np.ndarray, np.ndarray]:
    """With M = L L^T, the 1 / mu are the eigenvalues of L^T K^-1 L."""
    root = np.linalg.cholesky(mass.toarray())
    matrix, size = root.T @ inverse(root), len(root)
    for count in (min(keep(np.zeros(0)) + 4, rank), rank):
        top = (size - count, size - 1)
        values, vectors = scipy.linalg.eigh(matrix, subset_by_index=top, driver="evx")
        values, vectors = 1 / np.maximum(values[::-1], 1e-16 * values[-1]), vectors[:, ::-1]
        if count == rank or keep(values) < count:
            break
    vectors = scipy.linalg.solve_triangular(root, vectors, trans="T", lower=True)
    return values, vectors


class _Preconditioner:
    """Lets SLEPc's shift-and-invert use our factors."""

    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array_w[:] = self._inverse(load.array_r[:, None])[:, 0]


def _by_krylov(
    inverse: Inverse, mass: scipy.sparse.csr_array, rank: int, keep: Callable[[np.ndarray], int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Repeat Krylov-Schur, deflated by what it has found, until nothing wanted is left.

    Returns None if so much is wanted that the dense solver is the better one.
    """
    indices = (mass.indptr.astype(PETSc.IntType), mass.indices.astype(PETSc.IntType))
    product = PETSc.Mat().createAIJ(mass.shape, csr=(*indices, mass.data), comm=PETSc.COMM_SELF)
    values, vectors = np.zeros(0), np.zeros((mass.shape[0], 0))
    while True:
        missing = keep(values) - len(values)
        if missing <= 0:
            following = _krylov_schur(inverse, product, vectors, 1, _SCREENING_TOLERANCE)[0][0]
            if following > 1.01 * values[keep(values) - 1]:
                margin = np.sort(np.append(values, following / 1.01))
                if keep(margin) == keep(values):
                    return values, vectors
        wanted = max(missing, len(values) // 2, 1)
        if 3 * (len(values) + wanted) + 20 > rank:
            return None
        more, their_vectors = _krylov_schur(inverse, product, vectors, wanted, _TOLERANCE)
        order = np.argsort(np.append(values, more))
        values = np.append(values, more)[order]
        vectors = np.hstack([vectors, their_vectors])[:, order]


def _krylov_schur(
    inverse: Inverse, mass: PETSc.Mat, known: np.ndarray, wanted: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    # With no shift, shift-and-invert touches the first matrix only through the preconditioner.
    solver.setOperators(mass, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setTarget(0.0)
    # Purifying is for a singular M, and would cost a solve a vector.
    solver.setPurify(False)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setDimensions(wanted, 2 * wanted + 18 if tolerance == _TOLERANCE else 8)
    solver.setTolerances(tolerance, 500)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    linear = solver.getST().getKSP()
    linear.setType(PETSc.KSP.Type.PREONLY)
    linear.getPC().setType(PETSc.PC.Type.PYTHON)
    linear.getPC().setPythonContext(_Preconditioner(inverse))

    def as_vec(values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values.copy(), comm=PETSc.COMM_SELF)

    # A fresh start each time: the last one has nothing left in the directions that it missed.
    noise = np.random.default_rng(known.shape[1]).standard_normal((len(known), 1))
    start = as_vec(inverse(noise)[:, 0])
    solver.setInitialSpace([start])
    if known.size:
        solver.setDeflationSpace([as_vec(vector) for vector in known.T])
    solver.solve()
    pairs = [
        (solver.getEigenpair(index, start).real, start.array_r.copy())
        for index in range(solver.getConverged())
    ]
    solver.destroy()
    if not pairs:
        raise PecemError("A local eigenproblem did not converge. Try other blocks or fewer modes.")
    values, vectors = zip(*pairs, strict=True)
    return np.array(values), np.column_stack(vectors)
