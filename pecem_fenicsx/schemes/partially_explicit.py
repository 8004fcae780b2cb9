"""The paper's scheme. With d_i^(n+1) = u_i^(n+1) - u_i^n, for all v_1 in V_H1 and v_2 in V_H2:

(d_1^(n+1) + d_2^n, v_1) / dt + (f(u_1^(n+1) + u_2^n) + g, v_1) = 0
(d_1^n + d_2^(n+1), v_2) / dt + (f(u_1^(n+1) + u_2^n) + g, v_2) = 0
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..support.errors import InputError
from ..support.linalg import count, dot
from ..support.parallel import anywhere
from ..support.solvers import LinearSolver
from ..systems.system import System
from .base import Context, State
from .implicit import ImplicitSolver
from .promotion import Guard
from .stability import cosine


@dataclass(frozen=True)
class PartiallyExplicit:
    """V_H1 implicit and V_H2 explicit, so that the step does not depend on the contrast.

    Args:
        reaction: "explicit" takes g at u^n, "implicit" at u_1^(n+1) + u_2^n.
        promote: Whether V_H2 functions that are too stiff for the step become implicit.
        check_step: Without promotion, whether to refuse a step above the stability limit.
    """

    reaction: Literal["explicit", "implicit"] = "explicit"
    promote: bool = True
    check_step: bool = True
    order, is_implicit = 1, False

    def __post_init__(self) -> None:
        if self.reaction not in ("explicit", "implicit"):
            raise InputError(f'reaction must be "explicit" or "implicit", not {self.reaction!r}.')

    def start(self, system: System, dt: float, state: State, context: Context) -> "_Integrator":
        """Prepare to step from a state."""
        context.implicit_reaction |= self.reaction == "implicit"
        guard = Guard(system, dt, context, self.promote, self.check_step)
        guard.check(state)
        return _Integrator(system, dt, context, guard)


class _Integrator:
    def __init__(self, system: System, dt: float, context: Context, guard: Guard) -> None:
        self._system, self._dt, self._context, self._guard = system, dt, context, guard
        self._split()

    def _split(self) -> None:
        system, self._explicit = self._system, self._guard.explicit
        self._parts = "fg" if self._context.implicit_reaction else "f"
        implicit = ~(self._explicit | system.fixed)
        self._solver = ImplicitSolver(system, implicit, self._parts, self._dt, self._context)
        self.is_split = count(system.comm, self._explicit) > 0
        self._solve_mass = LinearSolver(system.mass.on(self._explicit)) if self.is_split else None
        # An increment, with M d_1 and M d_2.
        self._lagged: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def step(self, state: State, time: float, guess: np.ndarray | None = None) -> State:
        system, dt = self._system, self._dt
        system.clock.set(time)
        if self._guard.watch(state):
            self._split()
        explicit = self._explicit
        if self._lagged is not None and self._lagged[0] is state.increment:
            _, first_inertia, second_inertia = self._lagged
        else:
            earlier = state.increment * (dt / state.dt)
            first_inertia, second_inertia = (
                system.mass @ (earlier * m) for m in (~explicit, explicit)
            )
        reaction = system.force(state.x, "g") if self._parts == "f" else np.zeros(len(state.x))
        first = system.boundary_step(state.x)
        base, boundary_inertia = state.x, np.zeros(len(state.x))
        if anywhere(system.comm, first.any()):
            base, boundary_inertia = state.x + first, system.mass @ first

        known = -reaction - (second_inertia + boundary_inertia) / dt
        guess = state.predicted_increment(dt) if guess is None else guess
        solved, inertia, force = self._solver.with_force(base, known, guess)
        second = np.zeros(len(state.x))
        if self._solve_mass is not None:
            second[explicit] = -self._solve_mass(
                (dt * (force + reaction) + first_inertia)[explicit]
            )

        first += solved
        self._lagged = (first + second, inertia + boundary_inertia, system.mass @ second)
        increment, first_inertia, second_inertia = self._lagged
        motion = dot(system.comm, first, first_inertia) + dot(system.comm, second, second_inertia)
        return state.after(increment, time, dt, motion)

    def gamma(self) -> float:
        return cosine(self._system, self._explicit)
