"""The two-stage diagonally implicit scheme of second order, which is L-stable.

With gamma = 1 - 2^(-1/2) and F = f + g:

    s(U)       - s(u^n) + gamma dt F(U, t^n + gamma dt)                     = 0
    s(u^(n+1)) - s(u^n) + (1 - gamma) dt F(U, .) + gamma dt F(u^(n+1), t^(n+1)) = 0
"""

from dataclasses import dataclass

import numpy as np

from ..systems.system import System
from .base import Context, Stage, State
from .implicit import ImplicitSolver

_GAMMA = 1 - 2**-0.5
# The first equation turns the middle term of the second into this multiple of s(u^n) - s(U).
_REACH = (1 - _GAMMA) / _GAMMA


@dataclass(frozen=True)
class SDIRK2:
    """The fully implicit scheme of second order; the default when the solver chooses the steps."""

    order, is_implicit = 2, True

    def start(self, system: System, dt: float, state: State, context: Context) -> "_Integrator":
        """Prepare to step from a state."""
        return _Integrator(system, dt, context)


class _Integrator:
    def __init__(self, system: System, dt: float, context: Context) -> None:
        self._system, self._dt = system, dt
        self._solver = ImplicitSolver(system, ~system.fixed, "fg", _GAMMA * dt, context)

    def step(self, state: State, time: float, guess: np.ndarray | None = None) -> State:
        system, dt, middle = self._system, self._dt, time - (1 - _GAMMA) * self._dt
        guess = state.predicted_increment(dt) if guess is None else guess
        first = self._solver.stage(middle, state.x, guess, _GAMMA)
        inner = Stage(middle, _GAMMA * dt, 1.0, state.x + first)
        second = self._solver.stage(time, inner.x, first, _REACH, _REACH)
        increment = first + second
        motion = system.norm(increment) ** 2
        return State(inner.x + second, increment, time, dt, motion, None, (inner,), _GAMMA, _REACH)

    def local_error(self, before: State, after: State) -> np.ndarray:
        """The distance to a step of first order with the slope of the first stage."""
        terms = (1.0, after.x), (-1 / _GAMMA, after.inner[0].x), (_REACH, before.x)
        return self._solver.damped_difference(*terms)

    def damped(self, error: np.ndarray) -> np.ndarray:
        return self._solver.damped(error)
