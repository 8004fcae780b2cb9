"""A rough run in a few large steps, whose states show what the real run will need."""

from typing import NamedTuple

import numpy as np

from ...schemes.backward_euler import BackwardEuler
from ...schemes.base import Context, State
from ...support.errors import DivergenceError
from ...support.linalg import Matrix, dot
from ...systems.projected import ProjectedSpace
from ...systems.sampled import CellSum, Rule
from ...systems.system import Equations, System

# Step sizes as shares of the span, and how often each is taken. Transients are fast at first.
_STEADY_DATA = ((1 / 512, 2), (3 / 256, 1), (7 / 128, 2), (1 / 8, 7))
_CHANGING_DATA = ((1 / 512, 2), (7 / 256, 1), (1 / 32, 31))


class Sample(NamedTuple):
    """A state, its time and its rate of change."""

    time: float
    x: np.ndarray
    rate: np.ndarray


class _ThriftySum(CellSum):
    """Hands out its last Jacobian once more when only the step size has changed."""

    repeat = False
    tolerance = 3e-5

    def jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None:
        if not self.repeat:
            self._jacobian = super().jacobian(x, parts, kind)
        self.repeat = False
        return self._jacobian


def pilot_run(
    equations: Equations,
    space: ProjectedSpace,
    rule: Rule | None,
    x: np.ndarray,
    start: float,
    span: float,
) -> list[Sample]:
    """Backward Euler over the span, or as far as it gets."""
    rest = _ThriftySum(equations, space, rule, span)
    system, changing = System(equations, space, rest), equations.problem.is_unsteady
    samples: list[Sample] = []
    state, time = State.at_rest(x), start
    context = Context({"snes_rtol": 1e-4, "snes_max_it": 40})
    try:
        for share, repeats in _CHANGING_DATA if changing else _STEADY_DATA:
            dt = share * span
            integrator = BackwardEuler().start(system, dt, state, context)
            state, rest.repeat = State.at_rest(state.x), bool(samples)
            for _ in range(repeats):
                time += dt
                system.set_time(time)
                state = integrator.step(state, time)
                sample = Sample(time, state.x, state.increment / dt)
                steady = bool(samples) and not changing
                if not np.isfinite(state.motion) or (
                    steady and _astray(system, samples[-1], sample)
                ):
                    return samples
                samples.append(sample)
    except DivergenceError:
        pass  # The real run will meet the cause too, and name it.
    return samples


def _astray(system: System, before: Sample, after: Sample) -> bool:
    """Whether a step has surged or turned back, as one that is too long does near a blow-up."""
    old, new = system.norm(before.rate), system.norm(after.rate)
    moving = new * (after.time - before.time) > 1e-3 * system.norm(after.x)
    return moving and (new > 3 * old or dot(system.comm, before.rate, system.mass @ after.rate) < 0)


def thinned(samples: list[Sample], most: int) -> list[Sample]:
    """Some of the samples, evenly spread and ending with the last."""
    places = np.linspace(
        len(samples) - 1, 0, min(most, len(samples)), endpoint=most >= len(samples)
    )
    return [samples[place] for place in np.unique(places.round().astype(int))]
