"""Some rows of Q = diag(Q_K), and products with them. Results on Q's side are this rank's share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...problem.forms.matrices import have_one_pattern
from .parts import grouped


class Strips:
    """Q^T A Q, as one dense strip for each part: its rows, on its own and its neighbours' columns.

    Attributes:
        blocks: The rows, columns and entries of each strip.
        pairs: The entries between two parts, as views of those.
    """

    def __init__(
        self, pairs: set[tuple[int, int]], columns: dict[int, np.ndarray], size: int
    ) -> None:
        self.size, neighbours = size, dict[int, list[int]]()
        self.blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.pairs: dict[tuple[int, int], np.ndarray] = {}
        for part, other in sorted(pairs):
            neighbours.setdefault(part, []).append(other)
        for part, others in neighbours.items():
            reached, first = np.concatenate([columns[other] for other in others]), 0
            entries = np.zeros((len(columns[part]), len(reached)))
            self.blocks.append((columns[part], reached, entries))
            for other in others:
                self.pairs[part, other] = entries[:, first : (first := first + len(columns[other]))]

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        images, vectors = np.zeros(vectors.shape), np.ascontiguousarray(vectors)
        for rows, columns, entries in self.blocks:
            images[rows] = entries.dot(vectors.take(columns, 0))
        return images

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left^T (Q^T A Q) right, at a cost that goes by the reach of A."""
        rows = np.concatenate([np.zeros(0, int), *(block[0] for block in self.blocks)])
        if 4 * len(rows) > 3 * self.size:
            return left.T @ (self @ right)
        images = [entries @ right[columns] for _, columns, entries in self.blocks]
        return left[rows].T @ np.vstack([right[:0], *images])

    def sparse(self, chosen: np.ndarray | None = None) -> scipy.sparse.csr_array:
        """As one matrix; or that of all the functions of some parts, in the order given."""
        chosen = np.arange(self.size) if chosen is None else chosen
        place = np.full(self.size, -1, np.int32)
        place[chosen] = np.arange(len(chosen))
        stacked = np.zeros(len(chosen), int)
        widths, indices, data = [0], [place[:0]], [np.zeros(0)]
        for rows, columns, entries in self.blocks:
            if len(rows) and place[rows[0]] >= 0:
                kept = place[columns] >= 0
                stacked[place[rows]] = len(widths) + np.arange(len(rows))
                widths += [int(kept.sum())] * len(rows)
                indices.append(np.tile(place[columns[kept]], len(rows)))
                data.append((entries if kept.all() else entries[:, kept]).ravel())
        arrays = (
            np.concatenate(data),
            np.concatenate(indices),
            np.cumsum([0, *widths], dtype=np.int32),
        )
        return scipy.sparse.csr_array(arrays, (len(widths), len(chosen)))[stacked]


def from_blocks(
    blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The sum of dense blocks (rows, columns, entries)."""
    if not blocks:
        return scipy.sparse.csr_array(shape)
    rows = np.concatenate([np.repeat(r, len(c)) for r, c, _ in blocks], dtype=np.int32)
    columns = np.concatenate([np.tile(c, len(r)) for r, c, _ in blocks], dtype=np.int32)
    entries = np.concatenate([block[2].ravel() for block in blocks])
    return scipy.sparse.csr_array((entries, (rows, columns)), shape)


class _Cut(NamedTuple):
    """A part's rows of a sparsity pattern, on its own columns and then on some others.

    Attributes:
        places: Where their entries stand in a matrix with that pattern.
        neighbours: For each other part, its columns here, and its own rows that those are.
    """

    places: scipy.sparse.csr_array
    neighbours: dict[int, tuple[slice, np.ndarray]]

    def of(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csc_array:
        """Those rows of such a matrix, transposed."""
        places = self.places
        arrays = matrix.data.take(places.data), places.indices, places.indptr
        return scipy.sparse.csc_array(arrays, places.shape[::-1])


class LocalRows:
    """Q on some dofs.

    Attributes:
        of_row: The part of each dof.
        rows: By part, its dofs.
        vectors: By part, Q_K on those.
        columns: By part, the numbers of its functions.
        size: The number of functions on all ranks.
    """

    def __init__(self, of_row: np.ndarray, size: int) -> None:
        self.of_row, self.size, self.rows = of_row, size, grouped(of_row)
        self.vectors: dict[int, np.ndarray] = {}
        self.columns: dict[int, np.ndarray] = {}
        self._cuts: list[tuple[scipy.sparse.csr_array, dict[int, _Cut]]] = []
        self._place = np.empty(len(of_row), np.int32)
        for rows in self.rows.values():
            self._place[rows] = np.arange(len(rows))

    def at(self, rows: np.ndarray | None) -> "LocalRows":
        """Some of these rows, or all."""
        if rows is None:
            return self
        chosen = LocalRows(self.of_row[rows], self.size)
        for part, own in chosen.rows.items():
            chosen.vectors[part] = self.vectors[part][self._place[rows[own]]]
            chosen.columns[part] = self.columns[part]
        return chosen

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """Q y, for a vector or for each column."""
        values = np.empty((len(self.of_row), *coefficients.shape[1:]))
        if not values.size:
            return values
        # As one item, a row is moved several times faster than as so many numbers.
        whole = values.view(row := f"V{values[0].nbytes}").ravel()
        for part, rows in self.rows.items():
            whole[rows] = (self.vectors[part] @ coefficients[self.columns[part]]).view(row).ravel()
        return values

    def restrict(self, loads: np.ndarray) -> np.ndarray:
        """Q^T r, likewise."""
        moments = np.zeros((self.size, *loads.shape[1:]))
        for part, rows in self.rows.items():
            moments[self.columns[part]] = self.vectors[part].T @ loads.take(rows, axis=0)
        return moments

    def restrict_alike(self, loads: list[scipy.sparse.csr_array]) -> list[scipy.sparse.coo_array]:
        """Q^T B for some B of one pattern, whose many columns each reach few parts."""
        pattern, count, width = loads[0].tocoo(), len(loads), loads[0].shape[1]
        keys = np.int64(width) * self.of_row[pattern.row] + pattern.col
        keys = keys[order := keys.argsort(kind="stable")]
        data = np.array([own.data.take(order) for own in loads])
        places, starts = self._place[pattern.row[order]], np.flatnonzero(np.diff(keys, prepend=-1))
        (parts, reached), starts = np.divmod(keys[starts], width), np.append(starts, len(keys))
        rows, columns, entries = [starts[:0]], [starts[:0]], [data[:, :0]]
        for part, own in grouped(parts).items():
            first, end, vectors = starts[own[0]], starts[own[-1] + 1], self.vectors[part]
            ends = starts[own + 1] - first + (end - first) * np.arange(count)[:, None]
            ends = np.append(0, ends).astype(np.int32)
            arrays = data[:, first:end].ravel(), np.tile(places[first:end], count), ends
            stacked = scipy.sparse.csr_array(arrays, (len(ends) - 1, len(vectors)))
            entries.append((stacked @ vectors).reshape(count, -1))
            rows.append(np.tile(self.columns[part], len(own)))
            columns.append(reached[own].repeat(vectors.shape[1]))
        where = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
        return [
            scipy.sparse.coo_array((own, where), (self.size, width)) for own in np.hstack(entries)
        ]

    def cuts(self, matrix: scipy.sparse.csr_array) -> dict[int, _Cut]:
        """By part. They are kept for the last pattern, which most matrices share."""
        if not (self._cuts and have_one_pattern(self._cuts[0][0], matrix)):
            numbers = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
            arrays = numbers, matrix.indices.copy(), matrix.indptr.copy()
            places = scipy.sparse.csr_array(arrays, matrix.shape)
            cuts = {part: self._cut(places[rows], part) for part, rows in self.rows.items()}
            places.data = np.broadcast_to(0, matrix.nnz)
            self._cuts[:] = [(places, cuts)]
        return self._cuts[0][1]

    def _cut(self, own: scipy.sparse.csr_array, part: int) -> _Cut:
        count, size = own.shape
        columns, parts = self._place[own.indices], self.of_row[own.indices]
        outside = np.flatnonzero(parts != part)
        keys = np.int64(size) * parts[outside] + columns[outside]
        keys, order = np.unique(keys, return_inverse=True)
        columns[outside], (others, rows) = count + order, np.divmod(keys, size)
        neighbours = {
            other: (slice(count + at[0], count + at[-1] + 1), rows[at])
            for other, at in grouped(others).items()
        }
        shape = count, count + len(keys)
        return _Cut(scipy.sparse.csr_array((own.data, columns, own.indptr), shape), neighbours)

    def project(self, matrix: scipy.sparse.csr_array, known: Strips | None = None) -> Strips:
        """Q^T A Q. If A is symmetric, `known` may be that of the functions up to some number."""
        size = 0 if known is None else known.size
        old = {part: int(own.searchsorted(size)) for part, own in self.columns.items()}
        new = {}
        for part, cut in self.cuts(matrix).items():
            if (vectors := self.vectors[part]).shape[1] == old[part]:
                continue
            images = cut.of(matrix) @ vectors[:, old[part] :]
            new[part, part] = images[: len(vectors)].T @ vectors
            for other, (here, rows) in cut.neighbours.items():
                new[part, other] = images[here].T @ self.vectors[other].take(rows, axis=0)
        earlier = {} if known is None else known.pairs
        mirrored = {} if known is None else {pair[::-1]: rows.T for pair, rows in new.items()}
        strips = Strips({*earlier, *mirrored, *new}, self.columns, self.size)
        for (part, other), entries in earlier.items():
            strips.pairs[part, other][: old[part], : old[other]] = entries
        for (part, other), entries in mirrored.items():
            strips.pairs[part, other][:, old[other] :] = entries
        for (part, other), entries in new.items():
            strips.pairs[part, other][old[part] :] = entries
        return strips
