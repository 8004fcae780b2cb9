"""Forward Euler: (u^(n+1) - u^n) / dt + f(u^n) + g(u^n) = 0."""

from dataclasses import dataclass

import numpy as np

from ..support.solvers import LinearSolver
from ..systems.system import System
from .base import Context, State
from .stability import Splitting, refuse_unstable


@dataclass(frozen=True)
class ForwardEuler:
    """The fully explicit scheme. Its largest stable step falls as the contrast grows.

    Args:
        check_step: Whether to refuse a step above the stability limit.
    """

    check_step: bool = True
    order, is_implicit = 1, False

    def start(self, system: System, dt: float, state: State, context: Context) -> "_Integrator":
        """Prepare to step from a state."""
        splitting = Splitting(system, system.jacobian(state.x))
        remedy = "use PartiallyExplicit() or BackwardEuler()"
        refuse_unstable(splitting, ~system.fixed, dt, context, self.check_step, remedy)
        return _Integrator(system, dt)


class _Integrator:
    def __init__(self, system: System, dt: float) -> None:
        self._system, self._dt = system, dt
        self._solve_mass = LinearSolver(system.mass.on(~system.fixed))

    def step(self, state: State, time: float, guess: np.ndarray | None = None) -> State:
        system, free = self._system, ~self._system.fixed
        system.clock.set(state.time, later=True)
        force = system.force(state.x)
        system.clock.set(time)
        increment = system.boundary_step(state.x)
        increment[free] = -self._solve_mass((self._dt * force + system.mass @ increment)[free])
        motion = system.norm(increment) ** 2
        return state.after(increment, time, self._dt, motion)
