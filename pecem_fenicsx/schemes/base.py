"""What every scheme takes and gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..systems.system import System


@dataclass(frozen=True)
class State:
    """u^n, and as much of the past as a scheme needs.

    Attributes:
        x: The coefficients of u^n.
        increment: u^n - u^(n-1); zero at the start, as u^(-1) = u^0.
        earlier: The increment before that one.
        step: n.
        motion: The sum of ||u_i^n - u_i^(n-1)||^2 over the parts of the splitting.
    """

    x: np.ndarray
    increment: np.ndarray
    earlier: np.ndarray
    step: int = 0
    motion: float = 0.0

    @classmethod
    def at_rest(cls, x: np.ndarray) -> "State":
        """A state with no past."""
        return cls(x, np.zeros(len(x)), np.zeros(len(x)))

    def after(self, increment: np.ndarray, motion: float) -> "State":
        """The next state."""
        return State(self.x + increment, increment, self.increment, self.step + 1, motion)

    def predicted_increment(self) -> np.ndarray:
        """The next increment, extrapolated."""
        return 2 * self.increment - self.earlier if self.step > 3 else self.increment

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "State":
        """With each vector changed, as for another space."""
        vectors = change(self.x), change(self.increment), change(self.earlier)
        return State(*vectors, self.step, self.motion)


@dataclass
class Watch:
    """How the stiffness is being followed.

    Attributes:
        reference: The probes at the last full check, one a row.
        step: The step of the last probe.
        norm: The norm of the state then.
        distance: How far the state has moved since.
    """

    reference: np.ndarray
    step: int = 0
    norm: float = 0.0
    distance: float = 0.0


@dataclass
class Context:
    """What lasts through a run, while the system under it may be replaced.

    Attributes:
        petsc_options: For the SNES, its KSP and its PC.
        iteration: "newton" or "picard".
        iterations: Nonlinear iterations so far.
        jacobians: Jacobians factored so far.
        promoted: Which of the space's V_H2 unknowns have become implicit.
        implicit_reaction: Whether g proved too stiff to stay explicit.
        above_limit: Whether the step is known to be unstable, and was forced.
        watch: The watch on the present system, once that has been checked.
        warned: The warnings already given.
    """

    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    iteration: str = "newton"
    iterations: int = 0
    jacobians: int = 0
    promoted: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    implicit_reaction: bool = False
    above_limit: bool = False
    watch: Watch | None = None
    warned: set[str] = field(default_factory=set)


class Integrator(Protocol):
    """A scheme set up for one system and one step size."""

    def step(self, state: State, time: float) -> State:
        """Step to a time, to which the system has already been set."""

    def gamma(self) -> float:
        """The weight of `State.motion` / (2 dt) in the discrete energy."""

    def lags(self, states: list[State]) -> list[np.ndarray] | None:
        """For each state, the sum of dt times backward Euler's residual so far, up to a constant.

        The terms that a scheme lags telescope in that sum. None if it lags nothing.
        """


@runtime_checkable
class Scheme(Protocol):
    """A scheme is a value that can start an integrator."""

    def start(self, system: System, dt: float, state: State, context: Context) -> Integrator:
        """Prepare to step from a state."""
