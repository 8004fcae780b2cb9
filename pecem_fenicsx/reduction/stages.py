"""The stages of a window as linear equations on the fine mesh:

    (M_i y_i - Z_i) / length_i + J_i y_i + b_i = 0,    with Z_i made of earlier M y as in `Stage`.

For an affine problem these are its own equations, and y is the fine solution. For any other they
are the error equation: M_i and J_i are derivatives, b_i is the run's residual and y its error.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import FineMatrix
from ..schemes.window import Path
from ..space.basis.basis import Basis
from ..space.basis.directions import Directions
from ..support.linalg import Matrix, combine
from ..support.solvers import LinearSolver
from ..systems.terms import FineTerms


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

    def moments(self, basis: Basis) -> np.ndarray | scipy.sparse.csr_array:
        """Q^T B."""
        if self._moments is None or self._moments[0] is not basis.version:
            restrict = basis.moments if isinstance(self.fine, np.ndarray) else basis.sparse_moments
            self._moments = basis.version, restrict(self.fine)
        return self._moments[1]

    def mixed(self, weights: np.ndarray) -> np.ndarray:
        """The w of sum_i weights_i b_i, for each column of weights."""
        by_row = np.zeros((len(self.weights), weights.shape[1]))
        np.add.at(by_row, self.rows, weights)
        return self.weights.T @ by_row


def read_linear_terms(terms: FineTerms, times: np.ndarray) -> tuple[list[Summand], Loads]:
    """The exact terms at some times. Equal loads in a row are kept once."""
    clock, operators, loads, rows = terms.equations.clock, [], list[np.ndarray](), []
    for time in times.tolist():
        clock.set(time)
        operators.append(terms.operator_weights())
        weights = terms.load_weights()
        if not loads or not np.array_equal(weights, loads[-1]):
            loads.append(weights)
        rows.append(len(loads) - 1)
    summands: dict[FineMatrix, Summand] = {}

    def summand(matrix: FineMatrix) -> Summand:
        return summands.setdefault(
            matrix, Summand(matrix, np.zeros(len(times) + 1), np.zeros(len(times)))
        )

    if terms.equations.stores_linearly:
        summand(terms.mass.of).in_mass[:] += terms.mass.factor
    for operator, weights in zip(terms.operators, np.transpose(operators), strict=True):
        summand(operator.matrix).in_stiffness[:] += operator.factor * weights
    return list(summands.values()), Loads(terms.loads, np.array(loads), np.array(rows))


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

    def solve(self, directions: Directions, start: np.ndarray, lifts: np.ndarray) -> np.ndarray:
        """Galerkin's trajectory from a start, given the lifts' coefficients at each stage."""
        path, layout, summands = self.path, directions.layout, self.summands
        matrices = [directions.matrix(s.matrix) for s in summands]
        free = ~directions.fixed[layout.own]
        trajectory = np.zeros((len(path.times) + 1, directions.size))
        trajectory[1:, directions.fixed] = lifts
        trajectory = np.ascontiguousarray(trajectory[:, layout.own])
        trajectory[0] = start
        if directions.fixed.all():
            return trajectory
        in_mass = np.transpose([s.in_mass for s in summands])
        in_both = in_mass[1:] / path.lengths[:, None] + np.transpose(
            [s.in_stiffness for s in summands]
        )

        @lru_cache(maxsize=8)
        def matrix(weights: tuple[float, ...]) -> Matrix:
            return combine(
                [(w, m) for w, m in zip(weights, matrices, strict=True) if w] or [(0, matrices[0])]
            )

        @lru_cache(maxsize=8)
        def solver(weights: tuple[float, ...]) -> LinearSolver:
            return LinearSolver(matrix(weights).on(free))

        masses, wholes, loads = _alike(in_mass), _alike(in_both), self._loads_in(directions)
        stored = earlier = matrix(masses[0]) @ start
        for stage, (length, reach) in enumerate(
            zip(path.lengths.tolist(), path.reaches.tolist(), strict=True)
        ):
            past = stored if reach == 1 else reach * stored + (1 - reach) * earlier
            y = trajectory[stage + 1]
            load = past / length - loads[self.loads.rows[stage]]
            if lifts.size:
                load -= matrix(wholes[stage]) @ y
            y[free] = solver(wholes[stage])(load[free])
            stored, earlier = matrix(masses[stage + 1]) @ y, stored
        return trajectory

    def _loads_in(self, directions: Directions) -> np.ndarray:
        moments, weights = self.loads.moments(directions.basis), self.loads.weights
        if directions.are_few and weights.shape[1] <= len(weights):
            return weights @ (moments[: len(directions.C)].T @ directions.C)
        return np.ascontiguousarray(directions.contract(moments @ weights.T).T)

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


def _alike(weights: np.ndarray) -> list[tuple[float, ...]]:
    """The rows, made equal where steps differ only by rounding."""
    mantissas, exponents = np.frexp(weights)
    return list(map(tuple, np.ldexp(np.round(mantissas, 10), exponents).tolist()))
