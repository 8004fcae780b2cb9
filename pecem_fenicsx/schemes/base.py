"""What every scheme takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from ..support.linalg import Matrix
from ..support.solvers import Options
from ..systems.system import System


class Stage(NamedTuple):
    """A state X_i that is meant to solve (s(X_i) - Z_i) / length + f(X_i) + g(X_i) = 0.

    Z_i = reach s(X_(i-1)) + (1 - reach) s(X_(i-2)), over the stages of all steps in a row. What a
    scheme lags is left out of this equation, and so shows in its residual.
    """

    time: float
    length: float
    reach: float
    x: np.ndarray


@dataclass(frozen=True)
class State:
    """u^n, and as much of the past as a scheme needs.

    Attributes:
        x: The coefficients of u^n.
        increment: u^n - u^(n-1); zero at the start, as u^(-1) = u^0.
        bend: The change of the increment in the last step, if that says anything of the next.
        time: t^n.
        dt: t^n - t^(n-1).
        motion: The sum of ||u_i^n - u_i^(n-1)||^2 over the parts of the splitting.
        inner: The stages before u^n in its step.
        share: The last stage's length over dt.
        reach: Its reach.
    """

    x: np.ndarray
    increment: np.ndarray
    time: float
    dt: float = np.inf
    motion: float = 0.0
    bend: np.ndarray | None = None
    inner: tuple[Stage, ...] = ()
    share: float = 1.0
    reach: float = 1.0

    @classmethod
    def at_rest(cls, x: np.ndarray, time: float) -> "State":
        """A state with no past."""
        return cls(x, np.zeros(len(x)), time)

    def after(self, increment: np.ndarray, time: float, dt: float, motion: float) -> "State":
        """The next state."""
        smooth = dt == self.dt and 0.5 * self.motion < motion < 2 * self.motion
        bend = increment - self.increment if smooth else None
        return State(self.x + increment, increment, time, dt, motion, bend)

    def predicted_increment(self, dt: float) -> np.ndarray:
        """The next increment, extrapolated."""
        if dt == self.dt and self.bend is not None:
            return self.increment + self.bend
        return self.increment * (dt / self.dt)

    @property
    def stages(self) -> tuple[Stage, ...]:
        """Those of the step that led here."""
        return (*self.inner, Stage(self.time, self.share * self.dt, self.reach, self.x))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "State":
        """As the start of more steps in another space."""
        return replace(
            self, x=change(self.x), increment=change(self.increment), bend=None, inner=()
        )


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The derivatives of the storage and of some parts of the force, at one state and data."""

    system: System
    parts: str
    capacity: Matrix
    stiffness: Matrix
    data: object


@dataclass
class Context:
    """What lasts through a run, while the system under it may be replaced.

    Attributes:
        options: For the SNES, its KSP and its PC.
        iteration: "newton" or "picard".
        tolerance: That of Newton's method, unless the options set one.
        patience: The most iterations with new Jacobians, if a failure is cheaper than more.
        latest: The last linearisation, which steps of other lengths start from.
        iterations: Nonlinear iterations so far.
        jacobians: Jacobians factored so far.
        linearisations: Jacobians assembled so far.
        promoted: Which of the space's V_H2 unknowns have become implicit.
        implicit_reaction: Whether g proved too stiff to stay explicit.
        above_limit: Whether the step is known to be unstable, and was forced.
        warned: The warnings already given.
    """

    options: Options = field(default_factory=Options)
    iteration: str = "newton"
    tolerance: float = 1e-8
    patience: int | None = None
    latest: Linearisation | None = None
    iterations: int = 0
    jacobians: int = 0
    linearisations: int = 0
    promoted: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    implicit_reaction: bool = False
    above_limit: bool = False
    warned: set[str] = field(default_factory=set)

    @cached_property
    def has_step_options(self) -> bool:
        """Whether the user has set any option for the solver of the steps, by either way."""
        names = [*self.options.values, *PETSc.Options(self.options.prefix).getAll()]
        return not all(name.startswith("global_") for name in names)


class Integrator(Protocol):
    """A scheme set up for one system and one step size."""

    def step(self, state: State, time: float, guess: np.ndarray | None = None) -> State:
        """Step to a time. `guess` is an increment to start Newton's method from."""


class Estimating(Protocol):
    """An integrator that can choose its steps."""

    def local_error(self, before: State, after: State) -> np.ndarray:
        """About dt^2 u_tt / 5 in a step, damped where the step damps it."""

    def damped(self, error: np.ndarray) -> np.ndarray:
        """What one stage leaves of an error."""


class Split(Protocol):
    """An integrator whose discrete energy has a term in `State.motion`."""

    @property
    def is_split(self) -> bool:
        """Whether any of V_H2 is explicit."""

    def gamma(self) -> float:
        """The weight of motion / (2 dt) in it."""


@runtime_checkable
class Scheme(Protocol):
    """A scheme is a value that can start an integrator.

    Attributes:
        order: Its order in time.
        is_implicit: Whether it lags nothing. Only then can it choose steps, or take any storage.
    """

    @property
    def order(self) -> int: ...

    @property
    def is_implicit(self) -> bool: ...

    def start(self, system: System, dt: float, state: State, context: Context) -> Integrator:
        """Prepare to step from a state."""
