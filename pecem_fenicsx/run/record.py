"""What a run keeps of its past."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem.timeline import Timeline
from ..reduction.hindsight import is_mark
from ..schemes.base import State
from ..systems.system import Frame


class Entry(NamedTuple):
    """One step, or the start.

    Attributes:
        speed: The L2 norm of u_t.
        potential: F + G; zero if the problem has no energy.
        lag: What gamma weighs in the split's discrete energy.
        error: In the measure.
        on_fine: Whether it was a fine step of a multiscale run.
        is_split: Whether it took V_H2 explicitly.
    """

    time: float
    speed: float = 0.0
    potential: float = 0.0
    lag: float = 0.0
    error: float = 0.0
    on_fine: float = 0.0
    is_split: float = 0.0


class Saved(NamedTuple):
    """A state at one of the times asked for."""

    time: float
    frame: Frame
    x: np.ndarray
    error: float


@dataclass
class Record:
    """The history, and the coefficients at the times asked for.

    Attributes:
        observed: The observations of each entry.
        marks: By step, a spread of the states, such as an unchecked run's error is estimated from.
    """

    timeline: Timeline
    entries: list[Entry] = field(default_factory=list)
    observed: list[np.ndarray] = field(default_factory=list)
    saved: list[Saved] = field(default_factory=list)
    marks: dict[int, tuple[State, Frame]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        saves = self.timeline.saves
        self._due = [*(saves - self.timeline.rounding(saves)).tolist(), np.inf]

    @property
    def steps(self) -> int:
        """The number of steps so far."""
        return len(self.entries) - 1

    def column(self, name: str) -> np.ndarray:
        """One field of all entries."""
        return np.array([getattr(entry, name) for entry in self.entries])

    def watched(self, every_step: bool) -> np.ndarray:
        """The observations at the start, and at about the saved times or lately, one a row."""
        if every_step or not len(self.observed[0]):
            return np.array([self.observed[0], *self.observed[-256:]])
        steps = (
            self.column("time")
            .searchsorted([saved.time for saved in self.saved])
            .clip(max=self.steps)
        )
        return np.array([self.observed[step] for step in (0, *steps)])

    def add(self, entry: Entry, observed: np.ndarray, state: State, frame: Frame) -> None:
        """Record a state. A time between two steps gets the straight line between them."""
        while self._due[len(self.saved)] <= state.time:
            wanted, x, error = float(self.timeline.saves[len(self.saved)]), state.x, entry.error
            if state.time - wanted > self.timeline.rounding(wanted):
                behind = (state.time - wanted) / state.dt
                x = x - behind * state.increment
                error = error + behind * (self.entries[-1].error - error)
            self.saved.append(Saved(wanted, frame, x, error))
        self.entries.append(entry)
        self.observed.append(observed)

    def mark(self, state: State, frame: Frame) -> None:
        """Keep the latest state for as long as its step is a mark."""
        first, steps = min(self.marks, default=self.steps), self.steps
        self.marks = {n: s for n, s in self.marks.items() if is_mark(n - first, steps - first)}
        self.marks[steps] = state, frame

    def rewind(self, steps: int, saved: int) -> None:
        """Forget all but so many steps and saved states."""
        del self.entries[steps + 1 :], self.observed[steps + 1 :], self.saved[saved:]
