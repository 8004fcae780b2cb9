"""Telling a solution that blows up from a scheme that fails."""

from ..support.errors import DivergenceError
from ..support.solvers import Options
from ..systems.system import System
from .backward_euler import BackwardEuler
from .base import Context, State

_SMALLEST_SHARE, _MOST_STEPS = 2.0**-12, 200
# A step that speeds the solution up by more than this is followed by a shorter one.
_ACCELERATION = 1.3


def blows_up(system: System, start: State, end: float, dt: float) -> bool:
    """Whether the equation itself, from a state, has no solution up to `end`.

    Follows it with backward Euler, in steps that shrink as the solution speeds up. In a blow-up
    they shrink without end, while the solution grows.
    """
    if system.equations.is_linear():
        return False
    x, time, step, speeds = start.x, start.time, dt / 2, list[float]()
    context, integrator = Context(Options({"snes_max_it": 6}), tolerance=1e-5), None
    for _ in range(_MOST_STEPS):
        if time >= end or step < _SMALLEST_SHARE * dt:
            break
        state = State.at_rest(x, time)
        integrator = integrator or BackwardEuler().start(system, step, state, context)
        try:
            state = integrator.step(state, time + step)
        except DivergenceError:
            step, integrator = step / 4, None
            continue
        x, time = state.x, state.time
        speeds.append(state.motion**0.5 / step)
        if len(speeds) > 1 and speeds[-1] > _ACCELERATION * speeds[-2]:
            step, integrator = step / 2, None
        if len(speeds) > 8 and speeds[-1] > 1000 * min(speeds[1:]) and step < dt / 64:
            break
    grew = (
        len(speeds) > 3 and speeds[-1] > 10 * min(speeds) and system.norm(x) > system.norm(start.x)
    )
    return time < end and grew
