"""Telling a solution that blows up from a scheme that fails."""

import numpy as np

from ..errors import DivergenceError
from ..systems.system import System
from .backward_euler import BackwardEuler
from .base import Context, State

_MOST_HALVINGS, _MOST_STEPS = 12, 120


def blows_up(system: System, x: np.ndarray, start: float, dt: float) -> bool:
    """Whether the equation itself has no solution over the next few steps.

    Follows it with backward Euler, halving the step whenever that fails. In a blow-up the steps
    shrink without end while the speed of the solution grows without bound.
    """
    if system.is_linear("fg"):
        return False
    state, time, step, context = State.at_rest(x), start, dt / 2, Context()
    integrator = BackwardEuler().start(system, step, state, context)
    speeds: list[float] = []
    for _ in range(_MOST_STEPS):
        if time >= start + 3 * dt:
            return False
        system.set_time(time + step)
        try:
            following = integrator.step(State.at_rest(state.x), time + step)
        except DivergenceError:
            step /= 2
            if step < dt / 2**_MOST_HALVINGS and len(speeds) > 3:
                break
            integrator = BackwardEuler().start(system, step, state, context)
            continue
        if system.norm(following.x) < system.norm(state.x) and len(speeds) > 2:
            speeds.clear()
        state, time = following, time + step
        speeds.append(following.motion**0.5 / step)
    return len(speeds) > 3 and speeds[-1] > 10 * min(speeds)
