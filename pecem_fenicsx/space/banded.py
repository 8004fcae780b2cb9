"""Cholesky factors of a block's stiffness matrix, in LAPACK's band storage.

A sparse direct solver would need one instance, and one MPI communicator, for each block. A band
needs neither, and its solves with hundreds of loads run as dense matrix products.
"""

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..errors import InputError

# Below these, LAPACK's column-by-column solves beat matrix products.
_FEW_LOADS, _NARROW = 12, 16


class BandedCholesky:
    """P A P^T = L L^T for a sparse positive definite A, which may be empty."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        self.size = matrix.shape[0]
        entries = matrix.tocoo()
        rows, columns, self._order = entries.row, entries.col, np.arange(self.size)
        width = int(np.abs(rows - columns).max(initial=0))
        # Rows of a grid are already as good as it gets; other meshes need reordering.
        if width**2 > 2 * self.size:
            order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
            place = np.argsort(order)
            narrower = int(np.abs(place[rows] - place[columns]).max())
            if narrower < width:
                rows, columns, self._order, width = place[rows], place[columns], order, narrower
        below = rows >= columns
        band = np.zeros((width + 1, self.size), order="F")
        band[(rows - columns)[below], columns[below]] = entries.data[below]
        self._band, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            raise InputError(
                "A block's stiffness matrix is singular to rounding. Limit the contrast of kappa "
                "to about 1e12, and check the mesh for cells with no volume."
            )

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A^-1 loads."""
        solution = np.empty(loads.shape)
        if loads.size == 0:
            return solution
        if loads.ndim == 1 or loads.shape[1] < _FEW_LOADS or len(self._band) <= _NARROW:
            solution[self._order] = lapack.dpbtrs(self._band, loads[self._order], lower=True)[0]
            return solution
        values = self.half_solve(loads)
        after = None
        for rows in reversed(self._strips()):
            if after is not None:
                values[rows] -= self._below(after, rows).T @ values[after]
            blas.dtrsm(1.0, self._diagonal(rows), values[rows].T, 1, 1, 0, 0, 1)
            after = rows
        solution[self._order] = values
        return solution

    def half_solve(self, loads: np.ndarray) -> np.ndarray:
        """Y = L^-1 P loads, so that Y^T Y = loads^T A^-1 loads."""
        values = np.ascontiguousarray(loads[self._order])
        if values.size == 0:
            return values
        if len(self._band) <= _NARROW:
            return lapack.dtbtrs(self._band, values, uplo="L")[0]
        before = None
        # Columns past the last one loaded so far are still zero.
        active = 0
        for rows in self._strips():
            loaded = np.flatnonzero(values[rows, active:].any(axis=0))
            active += int(loaded[-1]) + 1 if len(loaded) else 0
            strip = values[rows, :active]
            if before is not None:
                strip -= self._below(rows, before) @ values[before, :active]
            if active:
                strip[:] = blas.dtrsm(1.0, self._diagonal(rows), strip.T, 1, 1, 1).T
            before = rows
        return values

    def _strips(self) -> list[slice]:
        """Strips as tall as the band is wide, in which L is block bidiagonal."""
        width = len(self._band) - 1
        return [slice(row, min(row + width, self.size)) for row in range(0, self.size, width)]

    def _window(self, rows: slice, columns: slice) -> np.ndarray:
        """L[rows, columns], with rubbish outside the band."""
        width = len(self._band) - 1
        start = self._band.ravel(order="F")[rows.start + width * columns.start :]
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return as_strided(start, shape, (8, 8 * width), writeable=False)

    def _diagonal(self, rows: slice) -> np.ndarray:
        return self._window(rows, rows)

    def _below(self, rows: slice, columns: slice) -> np.ndarray:
        return np.triu(self._window(rows, columns))
