"""The basis R, stored piece by piece, and products with it.

All results are this rank's share: coarse vectors and matrices still have to be summed over ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas

_GROUP_SIZE = 12
_STRIP_ENTRIES = 4_000_000

# Rows of a coarse matrix.
type Rows = np.ndarray | scipy.sparse.csr_array


class LocalBasis(NamedTuple):
    """R on one piece: `vectors @ coefficients` for these functions, and zero for the others."""

    vectors: np.ndarray
    functions: np.ndarray
    coefficients: np.ndarray


class _Group(NamedTuple):
    """The coefficients of some neighbouring pieces, stacked so that one product serves all."""

    pieces: range
    functions: np.ndarray
    coefficients: np.ndarray


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]


def diagonal_block(matrix: scipy.sparse.csr_array, rows: slice) -> scipy.sparse.csr_array:
    """One piece's block of a broken matrix."""
    pointers, size = matrix.indptr[rows.start : rows.stop + 1], rows.stop - rows.start
    entries = slice(pointers[0], pointers[-1])
    arrays = (matrix.data[entries], matrix.indices[entries] - rows.start, pointers - pointers[0])
    return scipy.sparse.csr_array(arrays, shape=(size, size))


@dataclass(frozen=True)
class Basis:
    """R = [diag(Q_K) C, E]: the space's functions, then the dense extra ones of one problem.

    Attributes:
        vectors: Q_K for each piece.
        groups: C.
        count: The number of the space's own functions.
        extra: E, one column a function.
    """

    vectors: list[np.ndarray]
    groups: list[_Group]
    count: int
    extra: np.ndarray

    @classmethod
    def from_pieces(cls, pieces: list[LocalBasis], count: int) -> "Basis":
        """Stack the pieces. The list is emptied on the way, to hold the memory down."""
        vectors, groups = [piece.vectors for piece in pieces], []
        for start in range(0, len(vectors), _GROUP_SIZE):
            members = [pieces.pop(0) for _ in vectors[start : start + _GROUP_SIZE]]
            functions = np.unique(np.concatenate([piece.functions for piece in members]))
            bands = _slices([len(piece.coefficients) for piece in members])
            stacked = np.zeros((bands[-1].stop, len(functions)))
            for piece, band in zip(members, bands, strict=True):
                stacked[band, np.searchsorted(functions, piece.functions)] = piece.coefficients
            groups.append(_Group(range(start, start + len(members)), functions, stacked))
        return cls(vectors, groups, count, np.zeros((sum(map(len, vectors)), 0)))

    @property
    def size(self) -> int:
        """The number of functions, extra ones included."""
        return self.count + self.extra.shape[1]

    @cached_property
    def rows(self) -> list[slice]:
        """The rows of each piece."""
        return _slices([len(vectors) for vectors in self.vectors])

    @cached_property
    def _columns(self) -> list[slice]:
        return _slices([vectors.shape[1] for vectors in self.vectors])

    def _bands(self, group: _Group) -> Iterator[tuple[int, slice]]:
        """The pieces of a group, each with its rows of the group's coefficients."""
        widths = [self.vectors[piece].shape[1] for piece in group.pieces]
        return zip(group.pieces, _slices(widths), strict=True)

    def pieces(self) -> Iterator[LocalBasis]:
        """The space's own functions, piece by piece."""
        for group in self.groups:
            for piece, band in self._bands(group):
                yield LocalBasis(self.vectors[piece], group.functions, group.coefficients[band])

    def by_piece(self, coarse: np.ndarray) -> Iterator[np.ndarray]:
        """C_K c for each piece."""
        for group in self.groups:
            local = group.coefficients @ coarse[group.functions]
            yield from (local[band] for _, band in self._bands(group))

    def times_triangle(self, lower: np.ndarray) -> Iterator[np.ndarray]:
        """[C_K 0] L^T for each piece, where L is lower triangular with a row for each function."""
        for group in self.groups:
            padded = np.zeros((len(group.coefficients), self.size))
            columns = slice(self.count) if len(group.functions) == self.count else group.functions
            padded[:, columns] = group.coefficients
            local = blas.dtrmm(1.0, lower, padded.T, lower=True, overwrite_b=True).T
            yield from (local[band] for _, band in self._bands(group))

    def extended(self, functions: np.ndarray) -> "Basis":
        """With more extra functions."""
        return replace(self, extra=np.hstack([self.extra, functions]))

    def restricted(self, rows: np.ndarray) -> "Basis":
        """Some rows of R, which must be in order of piece."""
        piece_of_row = np.searchsorted([piece.stop for piece in self.rows], rows, side="right")
        chosen = np.split(rows, np.searchsorted(piece_of_row, range(1, len(self.rows))))
        vectors = [
            local[part - piece.start]
            for local, part, piece in zip(self.vectors, chosen, self.rows, strict=False)
        ]
        return Basis(vectors, self.groups, self.count, self.extra[rows])

    def to_local(self, coarse: np.ndarray) -> np.ndarray:
        """C c."""
        products = (group.coefficients @ coarse[group.functions] for group in self.groups)
        return np.concatenate([coarse[:0], *products])

    def from_local(self, local: np.ndarray) -> np.ndarray:
        """C^T y."""
        coarse = np.zeros((self.count, *local.shape[1:]))
        bands = _slices([len(group.coefficients) for group in self.groups])
        for group, band in zip(self.groups, bands, strict=True):
            coarse[group.functions] += group.coefficients.T @ local[band]
        return coarse

    def expand(self, local: np.ndarray) -> np.ndarray:
        """diag(Q_K) y."""
        fine = np.empty((len(self.extra), *local.shape[1:]))
        for vectors, rows, columns in zip(self.vectors, self.rows, self._columns, strict=True):
            np.matmul(vectors, local[columns], out=fine[rows])
        return fine

    def moments(self, fine: np.ndarray) -> np.ndarray:
        """diag(Q_K)^T r."""
        local = np.empty((self._columns[-1].stop if self.vectors else 0, *fine.shape[1:]))
        for vectors, rows, columns in zip(self.vectors, self.rows, self._columns, strict=True):
            np.matmul(vectors.T, fine[rows], out=local[columns])
        return local

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """R c, for a vector or a matrix c."""
        fine = self.expand(self.to_local(coarse))
        if self.extra.shape[1]:
            fine += self.extra @ coarse[self.count :]
        return fine

    def prolong_rows(self, vectors: list[np.ndarray]) -> np.ndarray:
        """R c for several c in one pass over the basis, one result a row."""
        coarse, fine = np.column_stack(vectors), np.empty((len(vectors), len(self.extra)))
        for local, own, rows in zip(self.vectors, self.by_piece(coarse), self.rows, strict=True):
            np.matmul(own.T, local.T, out=fine[:, rows])
            if self.extra.shape[1]:
                fine[:, rows] += coarse[self.count :].T @ self.extra[rows].T
        return fine

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """R^T r, for a vector or a matrix r."""
        return np.concatenate([self.from_local(self.moments(fine)), self.extra.T @ fine])

    def project(self, matrix: scipy.sparse.csr_array, dense: bool) -> Rows:
        """R^T A R on the space's own functions, for a matrix that couples no two pieces."""
        reduced = [
            vectors.T @ (diagonal_block(matrix, rows) @ vectors)
            for vectors, rows in zip(self.vectors, self.rows, strict=True)
        ]
        if dense:
            return self._strip(reduced, 0, self.count)
        height = max(_STRIP_ENTRIES // self.count, 1)
        reached = {strip for group in self.groups for strip in np.unique(group.functions // height)}
        strips = []
        for number, start in enumerate(range(0, self.count, height)):
            stop = min(start + height, self.count)
            # On many ranks, most rows belong to functions far from this rank's pieces.
            empty = (stop - start, self.count)
            strip = self._strip(reduced, start, stop) if number in reached else empty
            strips.append(scipy.sparse.csr_array(strip))
        return scipy.sparse.vstack(strips, format="csr")

    def _strip(self, reduced: list[np.ndarray], start: int, stop: int) -> np.ndarray:
        """Some rows of the sum of C_K^T (Q_K^T A_K Q_K) C_K."""
        strip = np.zeros((stop - start, self.count))
        for group in self.groups:
            columns = slice(*np.searchsorted(group.functions, (start, stop)))
            if columns.start == columns.stop:
                continue
            left = [
                reduced[piece].T @ group.coefficients[band, columns]
                for piece, band in self._bands(group)
            ]
            product = np.vstack(left).T @ group.coefficients
            if len(group.functions) == self.count:
                strip += product
            else:
                strip[np.ix_(group.functions[columns] - start, group.functions)] += product
        return strip
