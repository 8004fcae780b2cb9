"""Q = diag(Q_K): all the functions that are built or learnt. Each lives on one part of the dofs.

A vector of coefficients in Q is whole on every rank. New functions are numbered last, so it keeps
its meaning when zeros are added to it.
"""

import copy
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...problem.forms.matrices import FineMatrix, have_one_pattern
from ...support.parallel import summed
from .parts import Parts
from .strips import LocalRows, Strips, from_blocks

# What is left of a function beside those of its part is rounding below this share of it.
_DEPENDENT = 1e-11
# The least share that a Gram matrix resolves.
GRAM_FLOOR = 1e-6


class LocalBasis(NamedTuple):
    """Some functions on some dofs: `vectors @ coefficients` for these, and zero for the others."""

    vectors: np.ndarray
    functions: np.ndarray
    coefficients: np.ndarray


class Basis(LocalRows):
    """The local functions on this rank's dofs. Those of a part are orthonormal with `weights`.

    Attributes:
        part_of: The part of each function.
    """

    def __init__(self, parts: Parts, weights: np.ndarray) -> None:
        super().__init__(parts.of_dof, 0)
        self.parts, self.comm, self.weights = parts, parts.comm, weights
        self.vectors = {part: np.zeros((len(rows), 0)) for part, rows in self.rows.items()}
        self.columns = {part: np.zeros(0, int) for part in self.rows}
        self.part_of, self._versions = np.zeros(0, int), [object()]

    def copy(self) -> "Basis":
        """One that grows on its own. The two share the functions that they have in common."""
        other = copy.copy(self)
        other.vectors, other.columns = dict(self.vectors), dict(self.columns)
        return other

    @property
    def version(self) -> object:
        """An object that is replaced whenever there are new functions."""
        return self._versions[-1]

    @property
    def generation(self) -> int:
        """How many times it has grown."""
        return len(self._versions)

    def extends(self, other: "Basis") -> bool:
        """Whether its first functions are another's."""
        return other.version in self._versions

    @property
    def is_free(self) -> np.ndarray:
        """Which functions vanish on the Dirichlet dofs."""
        return ~self.parts.is_fixed[self.part_of]

    def padded(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients from before the last functions came."""
        missing = self.size - len(coefficients)
        if not missing:
            return coefficients
        return np.concatenate([coefficients, np.zeros((missing, *coefficients.shape[1:]))])

    def moments(self, loads: np.ndarray) -> np.ndarray:
        """Q^T r, from this rank's share of r."""
        return summed(self.comm, self.restrict(loads))

    def sparse_moments(self, loads: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The same for many loads that each reach few parts."""
        return self.each_moments([loads])[0].tocsr()

    def each_moments(self, loads: list[scipy.sparse.csr_array]) -> list[scipy.sparse.sparray]:
        """Those of several such matrices. Neighbours of one pattern are taken at once."""
        starts = [
            n for n in range(len(loads)) if not (n and have_one_pattern(*loads[n - 1 : n + 1]))
        ]
        rows = (loads[first:end] for first, end in pairwise([*starts, len(loads)]))
        shares = [own for row in rows for own in self.restrict_alike(row)]
        return shares if self.comm.size == 1 else [self.comm.allreduce(own) for own in shares]

    def projection(self, matrix: FineMatrix) -> Strips:
        """This rank's share of Q^T A Q."""
        version, strips = matrix.projected or (None, None)
        if strips is None or version is not self.version:
            grows = version in self._versions and matrix.is_symmetric
            strips = self.at(matrix.support).project(matrix.entries, strips if grows else None)
            matrix.projected = self.version, strips
        return strips

    def absorb(self, functions: np.ndarray) -> np.ndarray:
        """Cut fine functions, one a column, into their parts. Returns their coefficients."""
        self.append({part: functions[self.rows[part]] for part in self.parts.own})
        return self.coefficients(functions)

    def coefficients(self, functions: np.ndarray) -> np.ndarray:
        """Those of the nearest functions in the span."""
        is_own = self.parts.rank[self.of_row] == self.comm.rank
        return self.moments((self.weights * is_own)[:, None] * functions)

    def take_in(
        self, sources: Iterable[tuple[int, LocalBasis]], count: int
    ) -> scipy.sparse.csr_array:
        """The same for so many functions, given on this rank's parts; a part may recur."""
        given: dict[int, list[LocalBasis]] = {}
        for part, source in sources:
            given.setdefault(part, []).append(source)
        self.append({part: np.hstack([s.vectors for s in own]) for part, own in given.items()})
        blocks = []
        for part, own in given.items():
            weighted = self.vectors[part].T * self.weights[self.rows[part]]
            blocks += [
                (self.columns[part], s.functions, weighted @ s.vectors @ s.coefficients)
                for s in own
            ]
        return self.comm.allreduce(from_blocks(blocks, (self.size, count)))

    def take_in_basis(self, other: "Basis") -> scipy.sparse.csr_array:
        """The same for the functions of another basis, each of whose parts lies in one of these."""

        def source(part: int) -> tuple[int, LocalBasis]:
            rows, given, numbers = other.rows[part], other.vectors[part], other.columns[part]
            vectors = np.zeros((len(self.rows[whole := int(self.of_row[rows[0]])]), len(numbers)))
            vectors[self._place[rows]] = given
            return whole, LocalBasis(vectors, numbers, np.eye(len(numbers)))

        return self.take_in(map(source, other.parts.own), other.size)

    def append(self, candidates: dict[int, np.ndarray], floor: float = _DEPENDENT) -> None:
        """Add what is new in some functions on this rank's parts, down to a share of each."""
        new = {part: self._remainders(part, candidates.pop(part), floor) for part in [*candidates]}
        counts = np.zeros(len(self.parts.rank), int)
        counts[list(new)] = [vectors.shape[1] for vectors in new.values()]
        if not (counts := summed(self.comm, counts)).any():
            return
        new |= self._of_others(new, counts)
        starts = self.size + np.cumsum(counts) - counts
        for part in list(new):
            if counts[part]:
                self.vectors[part] = np.hstack([self.vectors[part], new.pop(part)])
                self.columns[part] = np.append(
                    self.columns[part], starts[part] + np.arange(counts[part])
                )
        self.part_of = np.append(self.part_of, np.repeat(np.arange(len(counts)), counts))
        self.size, self._versions = len(self.part_of), [*self._versions, object()]

    def _remainders(self, part: int, vectors: np.ndarray, floor: float) -> np.ndarray:
        roots, known = np.sqrt(self.weights[self.rows[part]])[:, None], self.vectors[part]
        rest = roots * vectors
        rest /= np.maximum(np.linalg.norm(rest, axis=0), 1e-150)
        # Scaling a small remainder up spoils its orthogonality, so there is a second pass.
        for least in (floor, 0.5):
            if known.size:
                rest -= roots * (known @ (known.T @ (roots * rest)))
            if np.vdot(rest, rest) <= least**2:
                return rest[:, :0]
            rest = _left_singular_vectors(rest, least)
        return rest / roots

    def _of_others(self, new: dict[int, np.ndarray], counts: np.ndarray) -> dict[int, np.ndarray]:
        """The new functions of other ranks' parts, at this rank's dofs."""
        if self.comm.size == 1:
            return {}
        others = {
            part: np.empty((len(rows), counts[part]))
            for part, rows in self.rows.items()
            if self.parts.rank[part] != self.comm.rank
        }
        for column in range(counts.max()):
            values = np.zeros(len(self.of_row))
            for part in (part for part in new if column < counts[part]):
                values[self.rows[part]] = new[part][:, column]
            values = self.parts.dofs.summed(values)
            for part in (part for part in others if column < counts[part]):
                others[part][:, column] = values[self.rows[part]]
        return others


def _left_singular_vectors(columns: np.ndarray, least: float) -> np.ndarray:
    """Those down to a singular value. The Gram matrix is quicker, but has only half the digits."""
    if least < GRAM_FLOOR and columns.size:
        axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        return axes[:, lengths > least]
    squares, axes = np.linalg.eigh(columns.T @ columns)
    return columns @ (axes[:, squares > least**2] / np.sqrt(squares[squares > least**2]))
