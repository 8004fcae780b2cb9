"""SciPy's sparse matrices times several vectors, one a row.

Such products are bound by memory traffic. PETSc reads the matrix once for four vectors, SciPy once
for each.
"""

import weakref
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

# A matrix, as a weighted sum.
type Terms = Sequence[tuple[float, scipy.sparse.csr_array]]

_views: dict[int, PETSc.Mat] = {}


def _view(matrix: scipy.sparse.csr_array) -> PETSc.Mat:
    """The same memory as a PETSc matrix, which lasts as long as SciPy's."""
    if id(matrix) not in _views:
        indices = (i.astype(PETSc.IntType, copy=False) for i in (matrix.indptr, matrix.indices))
        _views[id(matrix)] = PETSc.Mat().createAIJWithArrays(
            matrix.shape, (*indices, matrix.data), comm=PETSc.COMM_SELF
        )
        weakref.finalize(matrix, _views.pop, id(matrix))
    return _views[id(matrix)]


def _columns(rows: np.ndarray) -> PETSc.Mat:
    dense = PETSc.Mat().createDense(rows.shape[::-1], array=rows.ravel(), comm=PETSc.COMM_SELF)
    dense.assemble()
    return dense


def times(
    matrix: scipy.sparse.sparray, vectors: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """A square matrix times each row."""
    images = np.empty(vectors.shape) if out is None else out
    if matrix.format == "csr" and len(vectors) > 1 and matrix.nnz:
        _view(matrix).matMult(_columns(np.ascontiguousarray(vectors)), _columns(images))
    else:
        for image, vector in zip(images, vectors, strict=True):
            image[:] = matrix @ vector
    return images


def product(terms: Terms, vectors: np.ndarray) -> np.ndarray:
    """The same for a sum of matrices."""
    total, work = np.empty(vectors.shape), np.empty(vectors.shape)
    for number, (weight, matrix) in enumerate(terms):
        images = times(matrix, vectors, work if number else total)
        if weight != 1:
            images *= weight
        if number:
            total += images
    return total
