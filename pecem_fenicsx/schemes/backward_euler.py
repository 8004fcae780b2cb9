"""Backward Euler: (s(u^(n+1)) - s(u^n)) / dt + f(u^(n+1)) + g(u^(n+1)) = 0."""

from dataclasses import dataclass

import numpy as np

from ..systems.system import System
from .base import Context, State
from .implicit import ImplicitSolver


@dataclass(frozen=True)
class BackwardEuler:
    """The fully implicit scheme, on the fine space or on a multiscale one."""

    order, is_implicit = 1, True

    def start(self, system: System, dt: float, state: State, context: Context) -> "_Integrator":
        """Prepare to step from a state."""
        return _Integrator(system, dt, context)


class _Integrator:
    def __init__(self, system: System, dt: float, context: Context) -> None:
        self._system, self._dt = system, dt
        self._solver = ImplicitSolver(system, ~system.fixed, "fg", dt, context)

    def step(self, state: State, time: float, guess: np.ndarray | None = None) -> State:
        system = self._system
        guess = state.predicted_increment(self._dt) if guess is None else guess
        increment = self._solver.stage(time, state.x, guess)
        motion = system.norm(increment) ** 2
        return state.after(increment, time, self._dt, motion)

    def local_error(self, before: State, after: State) -> np.ndarray:
        ratio, earlier = self._dt / before.dt, before.x - before.increment
        terms = (1.0, after.x), (-1 - ratio, before.x), (ratio, earlier)
        return self._solver.damped_difference(*terms) / 2

    def damped(self, error: np.ndarray) -> np.ndarray:
        return self._solver.damped(error)
