"""Some steps that are not yet accepted."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..support.errors import PecemError
from ..systems.system import System
from .base import Split, State


@dataclass
class Window:
    """Some steps of one system.

    Attributes:
        start: The state before them.
        potentials: F + G after each step, if it was asked for.
        splits: Which steps took V_H2 explicitly.
        split: The integrator of the last of those.
        failure: Why the steps ended early.
    """

    system: System
    start: State
    states: list[State] = field(default_factory=list)
    potentials: list[float] = field(default_factory=list)
    splits: list[bool] = field(default_factory=list)
    split: Split | None = None
    failure: PecemError | None = None

    @property
    def end(self) -> State:
        """The last state."""
        return self.states[-1] if self.states else self.start

    def keep(self, steps: int) -> None:
        """Give up all but the first so many."""
        del self.states[steps:], self.splits[steps:], self.potentials[steps:]

    @cached_property
    def path(self) -> "Path":
        """All the stages."""
        stages = [stage for state in self.states for stage in state.stages]
        *columns, states = zip(*stages, strict=True)
        (times, lengths, reaches), xs = np.array(columns), np.array([self.start.x, *states])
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

    def of_rates(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `rates`: from weights [stage, .] of those to weights of the states."""
        changes = weights / self.lengths[:, None]
        changes[:-1] -= (self.reaches[1:, None] - 1) * changes[1:]
        return -np.diff(changes, axis=0, prepend=0, append=0)
