"""The stages of a window as linear equations on the fine mesh:

    (M_i y_i - Z_i) / length_i + J_i y_i + b_i = 0,    with Z_i made of earlier M y as in `Stage`.

For an affine problem these are its own equations, and y is the fine solution. For any other they
are the error equation: M_i and J_i are derivatives, b_i is the run's residual and y its error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import FineMatrix, Multiple
from ..schemes.window import Path
from ..space.basis.basis import Basis
from ..space.basis.directions import Directions, Modes
from ..support.linalg import Matrix, combine
from ..support.solvers import LinearSolver
from ..systems.terms import FineTerms
from .pencils import Pencil


class Summand(NamedTuple):
    """A matrix, with its weight in M at the start and at each stage, and in J at each stage."""

    matrix: FineMatrix
    in_mass: np.ndarray
    in_stiffness: np.ndarray


@dataclass(eq=False)
class Loads:
    """b_i = B w, where w is row `rows[i]` of `weights`. `fine` is this rank's share of B."""

    fine: np.ndarray | scipy.sparse.csr_array
    weights: np.ndarray
    rows: np.ndarray
    _moments: tuple[object, np.ndarray | scipy.sparse.csr_array] | None = None
    _by_row: tuple[object, np.ndarray] | None = None

    @classmethod
    def of(cls, fine: scipy.sparse.csr_array) -> "Loads":
        """Some that no stage has."""
        return cls(fine, np.zeros((0, fine.shape[1])), np.zeros(0, int))

    def moments(self, basis: Basis) -> np.ndarray | scipy.sparse.csr_array:
        """Q^T B."""
        if self._moments is None or self._moments[0] is not basis.version:
            restrict = basis.moments if isinstance(self.fine, np.ndarray) else basis.sparse_moments
            self._moments = basis.version, restrict(self.fine)
        return self._moments[1]

    def in_directions(self, directions: Directions) -> np.ndarray:
        """R^T B w, a row for each row of weights."""
        basis, moments = directions.basis, self.moments(directions.basis)
        if directions.are_few and moments.shape[1] <= len(self.weights):
            return self.weights @ (moments[: len(directions.C)].T @ directions.C)
        if self._by_row is None or self._by_row[0] is not basis.version:
            self._by_row = basis.version, moments @ self.weights.T
        return np.ascontiguousarray(directions.contract(self._by_row[1]).T)

    def mixed(self, weights: np.ndarray) -> np.ndarray:
        """The w of sum_i weights_i b_i, for each column of weights."""
        count = len(self.rows)
        entries = np.ones(count), (self.rows, np.arange(count))
        return self.weights.T @ (
            scipy.sparse.csr_array(entries, (len(self.weights), count)) @ weights
        )


def read_linear_terms(terms: FineTerms, times: np.ndarray) -> tuple[list[Summand], Loads]:
    """The exact terms at some times. Equal loads in a row are kept once."""
    operators, loads, rows = terms.weights_at(times)
    summands: dict[FineMatrix, Summand] = {}

    def summand(matrix: FineMatrix) -> Summand:
        return summands.setdefault(
            matrix, Summand(matrix, np.zeros(len(times) + 1), np.zeros(len(times)))
        )

    if terms.equations.stores_linearly:
        summand(terms.mass.of).in_mass[:] += terms.mass.factor
    for operator, weights in zip(terms.operators, operators.T, strict=True):
        summand(operator.matrix).in_stiffness[:] += operator.factor * weights
    return list(summands.values()), Loads(terms.loads, loads, rows)


@dataclass
class Stages:
    """Those equations. A *trajectory* has a row of coefficients for the start and for each stage.

    Attributes:
        exact: The summands that are linear terms of the problem.
        sampled: Those that are derivatives of the rest at a few stages.
    """

    path: Path
    exact: list[Summand]
    sampled: list[Summand]
    loads: Loads

    @property
    def summands(self) -> list[Summand]:
        """All of them."""
        return self.exact + self.sampled

    @property
    def varying(self) -> list[Summand]:
        """The exact ones whose weight in J changes."""
        return [summand for summand in self.exact if np.ptp(summand.in_stiffness)]

    @cached_property
    def pencil(self) -> Pencil | None:
        """J and M, if they are symmetric and the same at every stage."""
        masses = [Multiple(s.in_mass[0], s.matrix) for s in self.exact if s.in_mass[0]]
        is_constant = len(masses) == 1 and not (self.sampled or self.varying)
        if not (is_constant and all(s.matrix.is_symmetric for s in self.exact)):
            return None
        stiffness = [Multiple(s.in_stiffness[0], s.matrix) for s in self.exact if s.in_stiffness[0]]
        return Pencil(stiffness, masses)

    def solve(self, directions: Directions, start: np.ndarray, lifts: np.ndarray) -> np.ndarray:
        """Galerkin's trajectory from a start, given the lifts' coefficients at each stage."""
        trajectory = np.zeros((len(self.path.times) + 1, directions.size))
        trajectory[1:, directions.fixed] = lifts
        trajectory = np.ascontiguousarray(trajectory[:, directions.layout.own])
        trajectory[0] = start
        if directions.fixed.all():
            return trajectory
        modes = None
        if directions.are_few and not self.sampled and self.pencil is not None:
            stiffness, [mass], _ = self.pencil
            modes = directions.eigenvectors(stiffness, mass, 100 / self.path.span)
        if modes is None:
            self._stage_by_stage(directions, trajectory)
        else:
            self._mode_by_mode(directions, modes, trajectory)
        return trajectory

    def _mode_by_mode(self, directions: Directions, modes: Modes, trajectory: np.ndarray) -> None:
        """In eigenvectors the equations part. The unknown is the change since the start."""
        assert self.pencil is not None
        path, fixed, (stiffness, mass, _) = self.path, directions.fixed, self.pencil
        free = np.flatnonzero(~fixed) if fixed.any() else slice(None)

        def turned(rows: np.ndarray) -> np.ndarray:
            return rows[:, free] if modes.turn is None else rows[:, free] @ modes.turn

        loads = self.loads.in_directions(directions)
        loads = loads + sum(f * (directions.entries(m) @ trajectory[0]) for f, m in stiffness)
        loads = turned(loads)[self.loads.rows]
        if fixed.any():
            lifts, unit = trajectory[:, fixed] - trajectory[0, fixed], np.eye(len(fixed))[:, fixed]
            for terms, amounts in (mass, path.rates(lifts)), (stiffness, lifts[1:]):
                for factor, matrix in terms:
                    loads += amounts @ turned(factor * (directions.entries(matrix) @ unit).T)
        changes = responses(path, modes.mass, modes.stiffness, loads)
        changes = changes if modes.turn is None else changes @ modes.turn.T
        trajectory[1:, free] = np.subtract(trajectory[0, free], changes, out=changes)

    def _stage_by_stage(self, directions: Directions, trajectory: np.ndarray) -> None:
        path, summands, free = self.path, self.summands, ~directions.fixed[directions.layout.own]
        matrices = [directions.matrix(s.matrix) for s in summands]
        in_mass = np.transpose([s.in_mass for s in summands])
        in_stiffness = np.transpose([s.in_stiffness for s in summands])

        @lru_cache(maxsize=8)
        def matrix(weights: tuple[float, ...]) -> Matrix:
            return combine(
                [(w, m) for w, m in zip(weights, matrices, strict=True) if w] or [(0, matrices[0])]
            )

        @lru_cache(maxsize=8)
        def solver(
            mass: tuple[float, ...], stiffness: tuple[float, ...], length: float
        ) -> tuple[Matrix, Callable[[np.ndarray], np.ndarray]]:
            whole = combine([(1 / length, matrix(mass)), (1.0, matrix(stiffness))])
            return whole, (own := whole.on(free)).inverse() or LinearSolver(own)

        masses, stiffnesses, lengths = map(_alike, (in_mass, in_stiffness, path.lengths[:, None]))
        loads, has_lifts = self.loads.in_directions(directions), directions.fixed.any()
        stored = earlier = matrix(masses[0]) @ trajectory[0]
        for stage, (length, reach) in enumerate(
            zip(path.lengths.tolist(), path.reaches.tolist(), strict=True)
        ):
            past = stored if reach == 1 else reach * stored + (1 - reach) * earlier
            y = trajectory[stage + 1]
            load = past / length - loads[self.loads.rows[stage]]
            whole, solve = solver(masses[stage + 1], stiffnesses[stage], *lengths[stage])
            y[free] = solve((load - whole @ y if has_lifts else load)[free])
            stored, earlier = matrix(masses[stage + 1]) @ y, stored

    def arguments(
        self, directions: Directions, trajectory: np.ndarray, weights: np.ndarray
    ) -> list[tuple[FineMatrix, np.ndarray]]:
        """The A and y for which sum_i weights_i (residual_i - b_i) is the sum of A Q y."""
        of_rates, pairs = self.path.of_rates(weights), []
        for matrix, in_mass, in_stiffness in self.summands:
            by_state = of_rates * in_mass[:, None]
            by_state[1:] += weights * in_stiffness[:, None]
            pairs.append((matrix, directions.expand(trajectory.T @ by_state)))
        return pairs


def responses(path: Path, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The stages of mass y' + stiffness y = load from y = 0, entrywise, in the loads' place."""
    last = earlier = np.zeros(loads.shape[1:])
    factors: dict[float, tuple[np.ndarray, np.ndarray]] = {}
    for y, length, reach in zip(loads, path.lengths.tolist(), path.reaches.tolist(), strict=True):
        if length not in factors:
            inverse = 1 / (mass / length + stiffness)
            factors[length] = inverse, inverse * mass / length
        inverse, retained = factors[length]
        y *= inverse
        y += retained * (last if reach == 1 else earlier + reach * (last - earlier))
        last, earlier = y, last
    return loads


def _alike(weights: np.ndarray) -> list[tuple[float, ...]]:
    """The rows, made equal where steps differ only by rounding."""
    mantissas, exponents = np.frexp(weights)
    return list(map(tuple, np.ldexp(np.round(mantissas, 10), exponents).tolist()))
