"""Cholesky factors of a block's stiffness matrix, in LAPACK's band storage.

A sparse direct solver would need one instance, and one MPI communicator, for each block. A band
needs neither, and its solves with hundreds of loads run as dense matrix products.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...support.errors import InputError

# Below these, LAPACK's column-by-column solves beat matrix products.
_FEW_LOADS, _NARROW = 12, 16
SINGULAR = (
    "A block's stiffness matrix is singular to rounding. Limit the contrast of kappa to about "
    "1e12, and check the mesh for cells with no volume."
)


class Band(NamedTuple):
    """A symmetric matrix's lower triangle, with its rows in an order that keeps it narrow."""

    order: np.ndarray
    width: int
    depths: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "Band":
        """From the whole matrix."""
        order, columns = np.arange(matrix.shape[0]), matrix.indices
        rows = np.repeat(order, np.diff(matrix.indptr))
        depths = rows - columns
        # Rows of a grid are already as good as it gets; other meshes need reordering.
        if depths.max(initial=0) ** 2 > 2 * len(order):
            other = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.argsort(other)
            if (narrower := place[rows] - place[columns]).max() < depths.max():
                order, depths, columns = other, narrower, place[columns]
        below = np.flatnonzero(depths >= 0)
        width = int(depths.max(initial=0))
        return cls(order, width, depths[below], columns[below], matrix.data[below])

    def stored(self) -> np.ndarray:
        """As LAPACK takes it, with a row for each diagonal."""
        stored = np.zeros((len(self.order), self.width + 1))
        stored.put(self.columns * np.intp(self.width + 1) + self.depths, self.entries)
        return stored.T


class BandedCholesky:
    """P A P^T = L L^T for a sparse positive definite A, which may be empty."""

    def __init__(self, band: Band) -> None:
        self._order, self.size = band.order, len(band.order)
        self._back = np.argsort(band.order, kind="stable")
        self._band, failed = lapack.dpbtrf(band.stored(), lower=True, overwrite_ab=True)
        if failed:
            raise InputError(SINGULAR)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A^-1 loads."""
        values = loads.take(self._order, axis=0)
        if loads.size == 0:
            return values
        if loads.ndim == 1 or loads.shape[1] < _FEW_LOADS or len(self._band) <= _NARROW:
            return lapack.dpbtrs(self._band, values, lower=True)[0][self._back]
        strips, before = self._strips(), None
        for rows in strips:
            self._eliminate(rows, values[rows], before)
            before = values[rows]
        for rows, after in reversed(list(zip_longest(strips, strips[1:]))):
            if after is not None:
                values[rows] -= self._below(after, values[after], transposed=True)
            blas.dtrsm(1.0, self._window(rows, rows), values[rows].T, 1, 1, 0, 0, 1)
        return values.take(self._back, axis=0)

    def inverse_between(self, dense: np.ndarray, sparse: scipy.sparse.csr_array) -> np.ndarray:
        """B^T A^-1 B for B = [dense, sparse], as Y^T Y with Y = L^-1 P B.

        A column of Y is zero above its first load, and only one strip of Y is held at a time.
        """
        if len(self._band) <= _NARROW:
            half = np.hstack([dense, sparse.toarray()])[self._order]
            half = lapack.dtbtrs(self._band, half, uplo="L")[0] if half.size else half
            return half.T @ half
        dense, entries = dense[self._order], sparse[self._order].tocoo()
        first_rows = np.repeat([0, self.size], [dense.shape[1], sparse.shape[1]])
        np.minimum.at(first_rows, dense.shape[1] + entries.col, entries.row)
        place = np.argsort(np.argsort(first_rows, kind="stable"))
        columns, products = place[dense.shape[1] + entries.col], np.zeros((len(place), len(place)))
        before = None
        for rows in self._strips():
            active = np.count_nonzero(first_rows < rows.stop)
            own = slice(*entries.row.searchsorted((rows.start, rows.stop)))
            strip = np.zeros((rows.stop - rows.start, active))
            strip[:, : dense.shape[1]] = dense[rows]
            strip[entries.row[own] - rows.start, columns[own]] = entries.data[own]
            if active:
                self._eliminate(rows, strip, before)
                products[:active, :active] += strip.T @ strip
                before = strip
        return products[place][:, place]

    def _eliminate(self, rows: slice, strip: np.ndarray, before: np.ndarray | None) -> None:
        """Turn a strip of the loads into that of Y, given the leading columns of the one before."""
        if before is not None:
            strip[:, : before.shape[1]] -= self._below(rows, before)
        blas.dtrsm(1.0, self._window(rows, rows), strip.T, 1, 1, 1, 0, 1)

    def _strips(self) -> list[slice]:
        """Strips as tall as the band is wide, in which L is block bidiagonal."""
        width = len(self._band) - 1
        return [slice(row, min(row + width, self.size)) for row in range(0, self.size, width)]

    def _window(self, rows: slice, columns: slice) -> np.ndarray:
        """L[rows, columns], with rubbish outside the band."""
        width = len(self._band) - 1
        start = 8 * (rows.start + width * columns.start)
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return np.ndarray(shape, float, self._band.T, start, (8, 8 * width))

    def _below(self, rows: slice, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The triangle of L left of these rows' diagonal block, or its transpose, times values."""
        width = len(self._band) - 1
        block = self._window(rows, slice(rows.start - width, rows.start))
        if len(block) == width:
            return blas.dtrmm(1.0, block, values.T, side=1, trans_a=not transposed).T
        return (np.triu(block).T if transposed else np.triu(block)) @ values
