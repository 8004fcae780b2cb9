"""R = Q C: the directions, among all the local functions, in which an equation is solved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.sparse

from ...problem.forms.matrices import FineMatrix, Multiple
from ...support.linalg import Matrix, combine
from ...support.parallel import summed
from ...support.sharing import Layout
from ...support.solvers import LinearSolver
from .basis import Basis

# Past this many directions, sparse distributed matrices beat dense ones on every rank.
LARGEST_DENSE = 2500

# A symmetric positive definite matrix, as a sum.
type Metric = Sequence[Multiple]


class Rows(NamedTuple):
    """R x on some dofs, and R^T r from this rank's share of r on them."""

    prolong: Callable[[np.ndarray], np.ndarray]
    restrict: Callable[[np.ndarray], np.ndarray]


class Modes(NamedTuple):
    """Eigenvectors as columns, or None for the directions themselves; and the diagonal M and A."""

    turn: np.ndarray | None
    mass: np.ndarray
    stiffness: np.ndarray


@dataclass(frozen=True, eq=False)
class Directions:
    """Some functions in the span of a basis.

    While they are few, C and the projected matrices are dense and whole on every rank. Otherwise
    they are sparse, and vectors and matrices are spread over the ranks.

    Attributes:
        C: A column for each function. It lacks the rows of local functions that came later.
        fixed: Which functions are *lifts*, whose coefficients the Dirichlet data prescribe. The
            others vanish on the Dirichlet dofs.
        slow: Which span V_H2.
    """

    basis: Basis
    C: np.ndarray | scipy.sparse.csr_array
    fixed: np.ndarray
    slow: np.ndarray
    _projected: WeakKeyDictionary = field(default_factory=WeakKeyDictionary, repr=False)

    @classmethod
    def of(cls, basis: Basis, C: np.ndarray | scipy.sparse.csr_array) -> "Directions":
        """Directions that are neither fixed nor slow."""
        return cls(basis, C, np.zeros(C.shape[1], bool), np.zeros(C.shape[1], bool))

    @classmethod
    def none(cls, basis: Basis) -> "Directions":
        """No directions yet."""
        return cls.of(basis, np.zeros((basis.size, 0)))

    @property
    def size(self) -> int:
        """Their number."""
        return self.C.shape[1]

    @property
    def are_few(self) -> bool:
        """Whether C is dense."""
        return isinstance(self.C, np.ndarray)

    @cached_property
    def layout(self) -> Layout:
        """Where their coefficients live."""
        return Layout(self.basis.comm, self.size, not self.are_few)

    def expand(self, x: np.ndarray) -> np.ndarray:
        """C x, for a vector or for each column."""
        return self.basis.padded(self.C @ self.layout.gather(x))

    def contract(self, moments: np.ndarray) -> np.ndarray:
        """C^T y, likewise."""
        return (self.C.T @ moments[: self.C.shape[0]])[self.layout.own]

    def prolong(self, x: np.ndarray) -> np.ndarray:
        """R x."""
        return self.basis.prolong(self.expand(x))

    def restrict(self, loads: np.ndarray) -> np.ndarray:
        """R^T r, from this rank's share of r."""
        return self.contract(self.basis.moments(loads))

    def at(self, rows: np.ndarray | None) -> "Rows":
        """R on some local dofs. Where those are fewer than the local functions, as a matrix."""
        local, comm = self.basis.at(rows), self.basis.comm
        if self.are_few and comm.allreduce(len(local.of_row), op=max) < local.size:
            R = local.prolong(self.basis.padded(self.C))
            return Rows(R.dot, lambda loads: summed(comm, loads @ R))
        return Rows(
            lambda x: local.prolong(self.expand(x)[: local.size]),
            lambda loads: self.contract(summed(comm, local.restrict(loads))),
        )

    def matrix(self, fine: FineMatrix) -> Matrix:
        """R^T A R."""
        if not self.are_few:
            if fine not in self._projected:
                known = self.basis.projection(fine).sparse()[: self.C.shape[0], : self.C.shape[0]]
                self._projected[fine] = scipy.sparse.csr_array(self.C.T @ (known @ self.C))
            return self.layout.matrix(self._projected[fine])
        return Matrix.from_rows(self.entries(fine), self.layout.comm)

    def entries(self, fine: FineMatrix) -> np.ndarray | scipy.sparse.csr_array:
        """Its entries, while they are few. Only directions added since the last call cost work."""
        known = self._projected.get(fine, np.zeros((0, 0)))
        if (old := known.shape[0]) < self.size:
            strips, C = self.basis.projection(fine), self.basis.padded(self.C)
            entries = np.empty((self.size, self.size))
            entries[:old, :old] = _dense(known)
            entries[:, old:] = summed(self.basis.comm, strips.between(C, C[:, old:]))
            if fine.is_symmetric or not old:
                entries[old:, :old] = entries[:old, old:].T
            else:
                entries[old:, :old] = summed(
                    self.basis.comm, strips.between(C[:, old:], C[:, :old])
                )
            known = self._projected[fine] = entries
        return known

    def combined(self, terms: Sequence[Multiple]) -> Matrix:
        """R^T A R for a sum of matrices."""
        return combine((factor, self.matrix(fine)) for factor, fine in terms)

    def _projector(self, metric: Metric, among: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From the products with a metric of some columns to their nearest coefficients."""
        chosen = among[self.layout.own]
        solver = LinearSolver(self.combined(metric).on(chosen)) if among.any() else None

        def coefficients(images: np.ndarray) -> np.ndarray:
            x = np.zeros((len(chosen), images.shape[1]))
            if solver is not None:
                x[chosen] = solver.rows(np.ascontiguousarray(self.contract(images)[chosen].T)).T
            return x

        return coefficients

    def nearest(
        self, vectors: np.ndarray, metric: Metric, among: np.ndarray | None = None
    ) -> np.ndarray:
        """The coefficients of the best approximation to each column, by some directions or all."""
        if not vectors.any():
            return np.zeros((self.size, vectors.shape[1]))[self.layout.own]
        project = self._projector(metric, np.ones(self.size, bool) if among is None else among)
        x = project(applied(self.basis, metric, vectors))
        # The paper's functions are far from orthogonal, and a second pass wins the digits back.
        return x + project(applied(self.basis, metric, vectors - self.expand(x)))

    def remainders(self, vectors: np.ndarray, metric: Metric) -> np.ndarray:
        """What the free directions leave of each column."""
        vectors = self.basis.padded(vectors)
        return vectors - self.expand(self.nearest(vectors, metric, ~self.fixed))

    def extended(self, vectors: np.ndarray, metric: Metric, cut: float) -> "Directions":
        """With the POD modes, down to a norm, of what they leave of some columns.

        Each field gets modes of its own, since fields differ in size and in their equations.
        """
        basis, grown = self.basis, self
        fields = basis.parts.field[basis.part_of]
        for number in np.unique(basis.parts.field):
            rest = basis.padded(vectors) * (fields == number)[:, None]
            project, images = grown._projector(metric, ~grown.fixed), applied(basis, metric, rest)
            is_delicate = cut**2 < 1e-8 * np.vdot(rest, images)
            for _ in range(2 * is_delicate):
                rest -= grown.expand(project(images))
                images = applied(basis, metric, rest)
            rest -= grown.expand(project(images))
            # What has just been taken off is orthogonal to the rest, so the images still serve.
            gram = rest.T @ images
            squares, axes = np.linalg.eigh((gram + gram.T) / 2)
            kept = squares > max(cut**2, 1e-10 * squares.max(initial=0))
            grown = grown.with_columns(rest @ (axes[:, kept] / np.sqrt(squares[kept])))
        return grown

    def with_columns(self, columns: np.ndarray, fixed: bool = False) -> "Directions":
        """With more directions, which come last."""
        if not (count := columns.shape[1]):
            return self
        marks = np.append(self.fixed, [fixed] * count), np.append(self.slow, [False] * count)
        if self.are_few:
            C = np.hstack([self.basis.padded(self.C), self.basis.padded(columns)])
            return Directions(self.basis, C, *marks, self._projected.copy())
        known = self.C.copy()
        known.resize(self.basis.size, self.size)
        C = scipy.sparse.hstack([known, scipy.sparse.csr_array(self.basis.padded(columns))], "csr")
        return Directions(self.basis, C, *marks)

    def lifts(self) -> np.ndarray:
        """The fixed columns of C."""
        return _dense(self.C[:, np.flatnonzero(self.fixed)])

    def only_lifts(self) -> "Directions":
        """Without the free ones."""
        return Directions.none(self.basis).with_columns(self.lifts(), fixed=True)

    def eigenvectors(
        self, stiffness: Sequence[Multiple], mass: Multiple, rate: float
    ) -> Modes | None:
        """Those of a symmetric pencil on the free directions; None if it is indefinite."""
        free, terms = np.ix_(~self.fixed, ~self.fixed), [mass, *stiffness]
        entries = [self.entries(fine) for _, fine in terms]
        M, *others = (f * _dense(own)[free] for (f, _), own in zip(terms, entries, strict=True))
        A = sum(others, 0 * M)
        if not any(isinstance(own, np.ndarray) for own in entries):
            return Modes(None, M.diagonal(), A.diagonal())
        try:
            turn = scipy.linalg.eigh(M, A + rate * M)[1]
        except np.linalg.LinAlgError:
            return None
        return Modes(turn, *(np.vecdot(turn.T, turn.T @ matrix) for matrix in (M, A)))

    def as_modes(self, stiffness: Sequence[Multiple], mass: Multiple, rate: float) -> "Directions":
        """The same span, with those as its free directions.

        The two matrices are then diagonal but for the lifts, and a step costs next to nothing.
        """
        found, free = self.eigenvectors(stiffness, mass, rate), np.ix_(~self.fixed, ~self.fixed)
        if found is None or found.turn is None:
            return self
        turn = np.eye(self.size)
        turn[free] = found.turn
        modes = replace(self, C=self.C @ turn, _projected=WeakKeyDictionary())
        kept = np.eye(self.size, dtype=bool) | self.fixed | self.fixed[:, None]
        for fine in dict.fromkeys(fine for _, fine in (*stiffness, mass)):
            entries = turn.T @ _dense(self.entries(fine)) @ turn
            is_diagonal = abs(entries[~kept]).max(initial=0) <= 1e-9 * abs(entries[free]).max()
            modes._projected[fine] = (
                scipy.sparse.csr_array(entries * kept) if is_diagonal else entries
            )
        return modes


def applied(basis: Basis, terms: Sequence[Multiple], vectors: np.ndarray) -> np.ndarray:
    """Q^T A Q times each column, for a sum of matrices."""
    images = (factor * (basis.projection(fine) @ vectors) for factor, fine in terms)
    return summed(basis.comm, sum(images, np.zeros(vectors.shape)))


def _dense(matrix: np.ndarray | scipy.sparse.csr_array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
