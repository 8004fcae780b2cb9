"""PETSc matrices that take and return NumPy arrays of this rank's entries."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from .parallel import anywhere, summed


def dot(comm: MPI.Comm, x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of two distributed vectors."""
    return float(x.dot(y)) if comm.size == 1 else comm.allreduce(float(x @ y))


def row_dots(comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same for each pair of rows."""
    return summed(comm, np.vecdot(left, right))


def count(comm: MPI.Comm, mask: np.ndarray) -> int:
    """The number of true entries on all ranks."""
    return int(mask.sum()) if comm.size == 1 else comm.allreduce(int(mask.sum()))


class Matrix:
    """A square PETSc matrix: dense on one process, or sparse and distributed by rows."""

    def __init__(self, mat: PETSc.Mat, comm: MPI.Comm) -> None:
        self.mat, self.comm = mat, comm
        self.is_dense = mat.getType() == PETSc.Mat.Type.SEQDENSE

    @classmethod
    def from_rows(cls, rows: np.ndarray | scipy.sparse.csr_array, comm: MPI.Comm) -> "Matrix":
        """Copy a dense array, or this rank's rows of a SciPy sparse matrix."""
        if isinstance(rows, np.ndarray):
            mat = PETSc.Mat().createDense(rows.shape, comm=PETSc.COMM_SELF)
            mat.getDenseArray()[:] = rows
        else:
            rows.sort_indices()
            sizes = (rows.shape[0], rows.shape[1])
            index = PETSc.IntType
            csr = rows.indptr.astype(index), rows.indices.astype(index), rows.data
            mat = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
        mat.assemble()
        return cls(mat, comm)

    @property
    def size(self) -> int:
        """The number of rows, on all ranks."""
        return self.mat.getSize()[0]

    @cached_property
    def entries(self) -> int:
        """The number of those that it stores, on all ranks."""
        return int(self.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def as_dense(self) -> "Matrix":
        """That of a matrix on one process."""
        return self if self.is_dense else Matrix(self.mat.convert("dense", PETSc.Mat()), self.comm)

    def as_sparse(self) -> "Matrix":
        """In the format that all of PETSc's preconditioners take."""
        return Matrix(self.mat.convert("aij", PETSc.Mat()), self.comm) if self.is_dense else self

    def on_every_rank(self) -> "Matrix":
        """A whole copy of a sparse matrix."""
        return Matrix(self.mat.getRedundantMatrix(self.comm.size, MPI.COMM_SELF), MPI.COMM_SELF)

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.mat.createVecs()

    @cached_property
    def _symmetric_array(self) -> np.ndarray | None:
        if not self.is_dense or self.array.size == 0:
            return None
        # Its two triangles must give the same product with a vector that has no pattern.
        array, scale = self.array, np.sqrt(np.abs(self.array.diagonal())) + 1e-150
        probe = np.cos(np.arange(len(array)) ** 2.0) / scale
        upper, lower = (scipy.linalg.blas.dsymv(1.0, array, probe, lower=side) for side in (0, 1))
        return array if (np.abs(upper - lower) <= 1e-12 * scale).all() else None

    @cached_property
    def only_diagonal(self) -> np.ndarray | None:
        """The diagonal, if a sparse matrix on one process has no other entries."""
        if self.is_dense or self.comm.size > 1 or self.entries > self.size:
            return None
        starts, columns, _ = self.mat.getValuesCSR()
        rows = np.repeat(np.arange(self.size), np.diff(starts))
        return self.diagonal() if np.array_equal(rows, columns) else None

    def inverse(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """What solves with a regular matrix that is diagonal or dense, with no KSP to pay for."""
        if (diagonal := self.only_diagonal) is not None:
            return (1 / diagonal).__mul__ if diagonal.all() else None
        if not (self.is_dense and self.size):
            return None
        lapack = scipy.linalg.lapack
        if self._symmetric_array is not None:
            root, is_indefinite = lapack.dpotrf(self.array, lower=True, clean=False)
            if not is_indefinite:
                solve = partial(scipy.linalg.blas.dtrsv, root, lower=True)
                return lambda load: solve(solve(load), trans=True)
        factors, pivots, is_singular = lapack.dgetrf(self.array)
        return None if is_singular else lambda load: lapack.dgetrs(factors, pivots, load)[0]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if (diagonal := self.only_diagonal) is not None:
            return diagonal * x
        # Products are bound by memory traffic, and this one reads half the matrix.
        if self._symmetric_array is not None:
            return scipy.linalg.blas.dsymv(1.0, self._symmetric_array, x)
        argument, product = self._work
        argument.array_w[:] = x
        self.mat.mult(argument, product)
        return product.array_r.copy()

    def diagonal(self) -> np.ndarray:
        """This rank's diagonal entries."""
        return self.mat.getDiagonal(self._work[1]).array_r.copy()

    def is_finite(self) -> bool:
        """Whether no entry is NaN or infinite."""
        return bool(np.isfinite(self.mat.norm(PETSc.NormType.FROBENIUS)))

    def on(self, mask: np.ndarray) -> "Matrix":
        """The rows and columns where the mask is true; the matrix itself if that is all of them."""
        if not anywhere(self.comm, not mask.all()):
            return self
        indices = np.flatnonzero(mask) + self.mat.getOwnershipRange()[0]
        if self.is_dense:
            return Matrix.from_rows(self.array.T[indices].take(indices, axis=1).T, self.comm)
        chosen = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=self.comm)
        return Matrix(self.mat.createSubMatrix(chosen, chosen), self.comm)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> "Matrix":
        """diag(rows) A diag(columns)."""
        right, left = self._work
        left.array_w[:], right.array_w[:] = rows, columns
        mat = self.mat.copy()
        mat.diagonalScale(left, right)
        return Matrix(mat, self.comm)

    def is_symmetric(self) -> bool:
        """Whether it equals its transpose, to rounding."""
        probe, product = self._work
        sizes = np.sqrt(np.abs(self.diagonal())) + 1e-150
        x = np.cos(np.arange(len(sizes)) ** 2.0) / sizes
        expected, probe.array_w[:] = self @ x, x
        self.mat.multTranspose(probe, product)
        return not anywhere(self.comm, (np.abs(product.array_r - expected) > 1e-10 * sizes).any())

    def symmetric_part(self) -> "Matrix":
        """(A + A^T) / 2."""
        return combine([(0.5, self), (0.5, Matrix(self.mat.transpose(PETSc.Mat()), self.comm))])

    @property
    def array(self) -> np.ndarray:
        """The entries of a dense matrix, not copied."""
        return self.mat.getDenseArray(readonly=True)

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each row."""
        if self.is_dense:
            return vectors @ self.array.T
        if self.only_diagonal is not None:
            return vectors * self.only_diagonal
        if self.comm.size == 1 and len(vectors) > 1:
            return (
                scipy.sparse.csr_array(self.mat.getValuesCSR()[::-1], self.mat.getSize())
                @ vectors.T
            ).T
        return np.array([self @ x for x in vectors]).reshape(vectors.shape)

    def assign(self, other: "Matrix") -> None:
        """Take the entries of a matrix of its size. With the same pattern, factors keep theirs."""
        other = other.as_dense() if self.is_dense else other.as_sparse()
        structure = PETSc.Mat.Structure
        patterns = (
            ()
            if self.is_dense
            else zip(*(m.mat.getValuesCSR()[:2] for m in (self, other)), strict=True)
        )
        if anywhere(self.comm, not all(np.array_equal(*pair) for pair in patterns)):
            self.mat.zeroEntries()
            self.mat.axpy(1.0, other.mat, structure.DIFFERENT_NONZERO_PATTERN)
        else:
            other.mat.copy(self.mat, structure.SAME_NONZERO_PATTERN)
        self._forget()

    def add_to_diagonal(self, values: np.ndarray) -> None:
        """In place."""
        self._work[0].array_w[:] = values
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.mat.setDiagonal(self._work[0], PETSc.InsertMode.ADD_VALUES)
        self._forget()

    def _forget(self) -> None:
        for name in ("only_diagonal", "_symmetric_array"):
            vars(self).pop(name, None)


def combine(terms: Iterable[tuple[float, Matrix]]) -> Matrix:
    """The sum of weighted matrices, as a new one."""
    # A sum that starts with a dense matrix stays dense; one that ends with the fullest is quick.
    (weight, first), *others = sorted(
        terms, key=lambda term: (not term[1].is_dense, term[1].entries)
    )
    total = first.mat.copy()
    total.scale(weight)
    for weight, matrix in others:
        addend = matrix.as_dense() if first.is_dense else matrix
        total.axpy(weight, addend.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return Matrix(total, first.comm)


def multiple(factor: float, matrix: Matrix) -> Matrix:
    """A matrix times a factor, copied only if that is not one."""
    return matrix if factor == 1 else combine([(factor, matrix)])
