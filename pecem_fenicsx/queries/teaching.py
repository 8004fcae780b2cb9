"""Teaching the local functions what the derivatives of a symmetric affine problem lack.

A derivative is a product of the state with a tangent or an adjoint, so both must be good. As in
`Probes`, their residuals are averaged over a time tau with random signs and solved with J + M / tau.
Here each probe also mixes all the tangents or adjoints.
"""

import math

import numpy as np

from ..problem.forms.matrices import Multiple
from ..reduction.levels import Pencil, as_one
from ..reduction.reductor import Reductor
from ..reduction.stages import Stages, read_linear_terms
from ..support.keys import uniform
from .sweep import Side, Sweep

_OF_STATE, _FEWEST, _MOST = 6, 6, 24
# Of a probe, what is below this share of it is not worth a function.
_CUT = 1 / 8


class Teacher:
    """Watches a sweep, and can then enrich the basis by its residuals.

    Args:
        reductor: The one whose system is swept.
        sweep: The sweep.
        side: What drives it.
        seed: Tells its random numbers from those of other rounds.
    """

    def __init__(self, reductor: Reductor, sweep: Sweep, side: Side, seed: int) -> None:
        self._reductor, self._side, self._path, self._seed = reductor, side, sweep.path, seed << 32
        path, count = sweep.path, int(np.clip(side.width / 2, _FEWEST, _MOST))
        exact, loads = read_linear_terms(reductor.full.terms, path.times)
        self._stages, self._taus = Stages(path, exact, [], loads), self._ladder(count)
        self._mixture, self._weights = self._random(side.width, count), self._signs(self._taus)
        if sweep.is_backward:
            # An adjoint already holds the length of its stage.
            of_rates = sweep.rates[:, 1:] @ self._weights
        else:
            self._weights *= path.lengths[:, None]
            of_rates = sweep.rates[:, 1:].T @ self._weights
        self._of_rates, self._sums = of_rates, np.zeros((len(exact), count, path.xs.shape[1]))

    def watch(self, stage: int, ys: np.ndarray) -> None:
        """Take in the solutions at a stage."""
        mixed = self._mixture.T @ ys
        for total, (_, in_mass, in_stiffness) in zip(self._sums, self._stages.exact, strict=True):
            weights = (
                in_mass[0] * self._of_rates[stage] + in_stiffness[stage] * self._weights[stage]
            )
            total += weights[:, None] * mixed

    def teach(self) -> None:
        """Solve for the probes on the fine mesh, and cut them into the basis."""
        reductor, stages, path = self._reductor, self._stages, self._path
        basis, directions, fine = reductor.basis, reductor.directions, reductor.greedy.fine
        own_taus = self._ladder(_OF_STATE)
        weights = self._signs(own_taus) * path.lengths[:, None]
        pairs = stages.arguments(directions, path.xs, weights)
        own = fine.residuals(pairs, stages.loads, stages.loads.mixed(weights))
        theirs = sum(
            summand.matrix @ directions.prolong(total.T)
            for summand, total in zip(stages.exact, self._sums, strict=True)
        )
        for load, shares in zip(self._side.loads, self._side.shares.T @ self._weights, strict=True):
            theirs += load() @ (self._mixture * shares) if shares.any() else 0
        probes, taus = np.hstack([own, theirs]), np.append(own_taus, self._taus)
        pencil = Pencil(
            [Multiple(float(j.mean()), m) for m, _, j in stages.exact if j.mean()],
            [Multiple(float(weights[0]), m) for m, weights, _ in stages.exact if weights[0]],
        )
        for served, solve in fine.solvers(pencil, taus, path.span):
            probes[:, served] = solve(probes[:, served])
        fine.solves += len(taus)
        metric = pencil.at(path.span)
        squares = sum(factor * matrix.squares(probes) for factor, matrix in metric)
        probes /= np.sqrt(np.abs(squares)) + 1e-300
        basis.learn(probes, as_one(metric), _CUT / math.sqrt(basis.parts.block.max() + 1))

    def _random(self, *shape: int) -> np.ndarray:
        self._seed += (size := math.prod(shape))
        return 2 * uniform(np.arange(size) + self._seed - size).reshape(shape) - 1

    def _ladder(self, count: int) -> np.ndarray:
        """Time scales from a usual step's to the whole run's."""
        span = self._path.span
        return np.geomspace(min(np.quantile(self._path.lengths, 0.25), span), span, count)

    def _signs(self, taus: np.ndarray) -> np.ndarray:
        """Random weights [stage, probe] that each last for about a time tau."""
        path = self._path
        periods = np.floor((path.times - path.start)[:, None] / taus + self._random(len(taus)))
        numbers = np.cumsum(np.diff(periods, axis=0, prepend=periods[:1]) > 0, axis=0)
        return np.take_along_axis(self._random(*numbers.shape), numbers, axis=0)
