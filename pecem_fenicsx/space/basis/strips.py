"""Some rows of Q = diag(Q_K), and products with them. Results on Q's side are this rank's share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .parts import grouped


class Strips(NamedTuple):
    """Q^T A Q as dense blocks (rows, columns, entries), one for each part and its neighbours."""

    blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    size: int

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        images = np.zeros(vectors.shape)
        for rows, columns, entries in self.blocks:
            images[rows] = entries @ vectors[columns]
        return images

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left^T (Q^T A Q) right, at a cost that goes by the reach of A."""
        rows = np.concatenate([np.zeros(0, int), *(block[0] for block in self.blocks)])
        images = [entries @ right[columns] for _, columns, entries in self.blocks]
        return left[rows].T @ np.vstack([right[:0], *images])

    def sparse(self) -> scipy.sparse.csr_array:
        """As one matrix."""
        widths = np.zeros(self.size, np.int32)
        for rows, columns, _ in self.blocks:
            widths[rows] = len(columns)
        starts = np.append(0, np.cumsum(widths)).astype(np.int32)
        indices, data = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        for rows, columns, entries in self.blocks:
            places, order = starts[rows, None] + np.arange(len(columns)), columns.argsort()
            indices[places], data[places] = columns[order], entries[:, order]
        return scipy.sparse.csr_array((data, indices, starts), (self.size, self.size))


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
        for part, rows in self.rows.items():
            values[rows] = self.vectors[part] @ coefficients[self.columns[part]]
        return values

    def restrict(self, loads: np.ndarray) -> np.ndarray:
        """Q^T r, likewise."""
        moments = np.zeros((self.size, *loads.shape[1:]))
        for part, rows in self.rows.items():
            moments[self.columns[part]] = self.vectors[part].T @ loads[rows]
        return moments

    def restrict_sparse(self, loads: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Q^T B, for many loads that each reach few parts."""
        blocks = []
        for part in np.unique(self.of_row[np.flatnonzero(np.diff(loads.indptr))]).tolist():
            own = loads[rows := self.rows[part]]
            reached, places = np.unique(own.indices, return_inverse=True)
            own = scipy.sparse.csr_array((own.data, places, own.indptr), (len(rows), len(reached)))
            blocks.append((self.columns[part], reached, (own.T @ self.vectors[part]).T))
        return from_blocks(blocks, (self.size, loads.shape[1]))

    def strip(
        self, matrix: scipy.sparse.csr_array, part: int
    ) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """A part's rows of a matrix, on its own columns and then on some others, which follow."""
        own, count = matrix[self.rows[part]], len(self.rows[part])
        places, outside = self._place[own.indices], np.flatnonzero(self.of_row[own.indices] != part)
        others, order = np.unique(own.indices[outside], return_inverse=True)
        places[outside] = count + order
        return scipy.sparse.csr_array(
            (own.data, places, own.indptr), (count, count + len(others))
        ), others

    def project(self, matrix: scipy.sparse.csr_array) -> Strips:
        """Q^T A Q."""
        blocks = []
        for part, vectors in self.vectors.items():
            if vectors.size == 0:
                continue
            strip, others = self.strip(matrix, part)
            images = strip.T @ vectors
            inside, outside = images[: len(vectors)], images[len(vectors) :]
            entries, columns = [inside.T @ vectors], [self.columns[part]]
            for other, rows in grouped(self.of_row[others]).items():
                entries.append(outside[rows].T @ self.vectors[other][self._place[others[rows]]])
                columns.append(self.columns[other])
            blocks.append((self.columns[part], np.concatenate(columns), np.hstack(entries)))
        return Strips(blocks, self.size)
