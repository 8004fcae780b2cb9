"""Backward Euler: (u^(n+1) - u^n) / dt + f(u^(n+1)) + g(u^(n+1)) = 0."""

from dataclasses import dataclass

from ..support.linalg import dot
from ..systems.system import System
from .base import Context, State
from .implicit import ImplicitSolver


@dataclass(frozen=True)
class BackwardEuler:
    """The fully implicit scheme, on the fine space or on a multiscale one."""

    def start(self, system: System, dt: float, state: State, context: Context) -> "_Integrator":
        """Prepare to step from a state."""
        return _Integrator(system, dt, context)


class _Integrator:
    def __init__(self, system: System, dt: float, context: Context) -> None:
        self._system, self._dt = system, dt
        self._solve = ImplicitSolver(system, ~system.fixed, "fg", dt, context)

    def step(self, state: State, time: float) -> State:
        system = self._system
        boundary = system.boundary_step(state.x)
        inertia = system.mass @ boundary
        free = self._solve(state.x + boundary, inertia / self._dt, state.predicted_increment())
        increment = free.values + boundary
        return state.after(increment, dot(system.comm, increment, free.inertia + inertia))

    def gamma(self) -> float:
        return 0.0

    def lags(self, states: list[State]) -> None:
        return None
