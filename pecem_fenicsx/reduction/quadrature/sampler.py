"""Which cells the nonlinear terms are assembled on."""

from typing import cast

import numpy as np

from ...schemes.base import State
from ...space.basis.directions import Directions, Metric
from ...space.blocks.pieces import Pieces
from ...support.parallel import anywhere
from ...systems.elements import Elements
from ...systems.projected import ProjectedSpace
from ...systems.sampled import Rule
from ...systems.system import System
from .rules import Sample, Training, random_rule

# Before there are states to fit a rule to, so many cells a block are drawn at random.
_ROUGH_CELLS = 100


class Sampler:
    """Keeps a run's rule.

    Args:
        pieces: The blocks.
        wish: The run's `sampling`.
        span: The time for which an error in the force is taken to act.

    Attributes:
        rule: The fitted rule, if any.
        fittings: How many have been fitted.
    """

    def __init__(self, pieces: Pieces, wish: object, span: float) -> None:
        self._pieces, self._span = pieces, span
        cells = pieces.comm.allreduce(len(pieces.cell_keys))
        self.is_on = (
            cells >= max(5000, 64 * pieces.partition.count) if wish == "auto" else bool(wish)
        )
        self.rule: Rule | None = None
        self.fittings = 0

    def best_rule(self) -> Rule | None:
        """The fitted rule, or else a random one, unless blocks are too small for it to pay."""
        if not self.is_on or self.rule is not None:
            return self.rule
        rule = random_rule(self._pieces, _ROUGH_CELLS)
        return rule if anywhere(self._pieces.comm, (rule.weights > 2).any()) else None

    def stop(self) -> None:
        """Assemble on all cells from now on."""
        self.is_on, self.rule = False, None

    def fit(
        self,
        system: System,
        everywhere: Elements,
        states: list[tuple[State, float]],
        anchor: State | None,
        metric: Metric,
        aim: float,
        limit: float,
    ) -> None:
        """Fit a rule to some states of a system, each with a weight, for an error in a metric."""
        space = cast(ProjectedSpace, system.space)
        directions, last = space.directions, states[-1][0]
        system.clock.set(last.time)
        response, stiffness = self._response(system, last.x, metric)
        tests = Directions.of(directions.basis, directions.expand(response.T))
        energy = float(abs(last.x @ stiffness @ last.x)) + 1e-300
        samples = [
            # Two samples keep the recorded energy right, and the forces tie the others to them.
            Sample(
                directions.prolong(state.x),
                state.time,
                weight,
                system.equations.has_energy * (n in (len(states) // 2, len(states) - 1)) / energy,
            )
            for n, (state, weight) in enumerate(states)
        ]
        known = None if anchor is None else Sample(directions.prolong(anchor.x), anchor.time, 1, 0)
        self.rule = Training(self._pieces, everywhere, tests, samples, known).rule(aim, limit)
        self.fittings += 1

    def drift(self, system: System, state: State, metric: Metric) -> float:
        """The error that the rule causes at a state, from the force on all cells."""
        space = cast(ProjectedSpace, system.space)
        system.clock.set(state.time)
        parts = system.equations.nonlinear
        missed = space.whole_force(state.x, parts) - space.rest_force(state.x, parts)
        return float(np.linalg.norm(self._response(system, state.x, metric)[0] @ missed))

    def _response(
        self, system: System, x: np.ndarray, metric: Metric
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix S for which |S r| is the error from a force r, and K = f' + M / span."""
        space = cast(ProjectedSpace, system.space)
        free = ~system.fixed
        stiffness = (
            system.jacobian(x, "f").as_dense().array
            + system.capacity(x).as_dense().array / self._span
        )
        squares, axes = np.linalg.eigh(
            space.directions.combined(metric).as_dense().array[free][:, free]
        )
        response = np.zeros((free.sum(), len(free)))
        roots = axes * np.sqrt(np.abs(squares))
        response[:, free] = np.linalg.solve(stiffness[free][:, free].T, roots).T
        return response, stiffness
