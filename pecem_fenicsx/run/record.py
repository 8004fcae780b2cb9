"""What a run keeps of its past."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..control.hindsight import is_mark
from ..control.timeline import SLACK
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
    """

    time: float
    speed: float = 0.0
    potential: float = 0.0
    lag: float = 0.0
    error: float = 0.0
    on_fine: float = 0.0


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
        wanted: The times to save at, ascending.
        observed: The observations of each entry.
        marks: By step, the states from which an unchecked run's error can be estimated.
    """

    wanted: np.ndarray
    entries: list[Entry] = field(default_factory=list)
    observed: list[np.ndarray] = field(default_factory=list)
    saved: list[Saved] = field(default_factory=list)
    marks: dict[int, State] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """The number of steps so far."""
        return len(self.entries) - 1

    def column(self, name: str) -> np.ndarray:
        """One field of all entries."""
        return np.array([getattr(entry, name) for entry in self.entries])

    def add(
        self, entry: Entry, observed: np.ndarray, state: State, frame: Frame, slack: float
    ) -> None:
        """Record a state. A time between two steps gets the straight line between them."""
        for wanted in self.wanted[
            len(self.saved) : self.wanted.searchsorted(state.time + slack, "right")
        ]:
            x, error = state.x, entry.error
            if (behind := (state.time - wanted) / state.dt) > SLACK:
                x = x - behind * state.increment
                error += behind * (self.entries[-1].error - error)
            self.saved.append(Saved(float(wanted), frame, x, error))
        self.entries.append(entry)
        self.observed.append(observed)

    def mark(self, state: State) -> None:
        """Keep the latest state for as long as its step is a mark."""
        first, steps = min(self.marks, default=self.steps), self.steps
        self.marks = {n: s for n, s in self.marks.items() if is_mark(n - first, steps - first)}
        self.marks[steps] = state

    def rewind(self, steps: int, saved: int) -> None:
        """Forget all but so many steps and saved states."""
        del self.entries[steps + 1 :], self.observed[steps + 1 :], self.saved[saved:]
