"""Where a run stands, and some steps from there that are not yet accepted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..schemes.base import Split, State
from ..support.errors import PecemError
from ..systems.system import Frame, System


@dataclass(frozen=True)
class Position:
    """An accepted state.

    Attributes:
        frame: What its coefficients mean.
        peaks: The largest norms so far.
        error: Gives the estimated error at this rank's fine dofs, or None if there is none.
    """

    state: State
    frame: Frame
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(2))
    error: Callable[[], np.ndarray | None] = lambda: None


@dataclass
class Window:
    """Some steps of one system.

    Attributes:
        start: The state before them, in that system's frame.
        potentials: F + G after each step, if the problem has an energy.
        splits: For each step, the integrator if that splits.
        jacobians: How many they took, in a rehearsal.
        failure: Why the steps ended early.
    """

    system: System
    start: State
    states: list[State] = field(default_factory=list)
    potentials: list[float] = field(default_factory=list)
    splits: list[Split | None] = field(default_factory=list)
    jacobians: int = 0
    failure: PecemError | None = None

    @property
    def end(self) -> State:
        """The last state."""
        return self.states[-1] if self.states else self.start

    def end_at_a_late_break(self, breaks: np.ndarray) -> None:
        """Give up the few steps that follow a jump of the data.

        The last state is judged, and the first moments after a jump ask far more of a space than
        any saved time does.
        """
        at_breaks = np.flatnonzero(np.isin([state.time for state in self.states], breaks))
        if len(at_breaks) and (kept := int(at_breaks[-1]) + 1) >= 0.75 * len(self.states):
            del self.states[kept:], self.splits[kept:], self.potentials[kept:]

    @cached_property
    def path(self) -> "Path":
        """All the stages."""
        stages = [stage for state in self.states for stage in state.stages]
        times, lengths, reaches = np.transpose([stage[:3] for stage in stages])
        xs = np.array([self.start.x, *(stage.x for stage in stages)])
        ends = np.cumsum([1 + len(state.inner) for state in self.states]) - 1
        return Path(self.start.time, times, lengths, reaches, xs, ends)


@dataclass(frozen=True)
class Path:
    """The stages of a window as arrays; see `Stage`.

    Attributes:
        xs: The start, then the state at each stage.
        ends: The stage that ends each step.
    """

    start: float
    times: np.ndarray
    lengths: np.ndarray
    reaches: np.ndarray
    xs: np.ndarray
    ends: np.ndarray

    @property
    def span(self) -> float:
        """The time that it covers."""
        return float(self.times[-1] - self.start)

    def rates(self, stored: np.ndarray) -> np.ndarray:
        """(s(X_i) - Z_i) / length for each stage, given s at the start and at the stages."""
        changes = np.diff(stored, axis=0)
        rates = changes.copy()
        rates[1:] -= (self.reaches[1:, None] - 1) * changes[:-1]
        return rates / self.lengths[:, None]
