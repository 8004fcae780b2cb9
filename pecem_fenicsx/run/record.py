"""What a run keeps of its past."""

from dataclasses import dataclass, field

import numpy as np

from ..schemes.base import State


@dataclass
class Record:
    """The histories, one entry a step, and the coefficients at the times asked for.

    Attributes:
        wanted: The times to save at, ascending.
        saved: The coefficients at those of them that the run has passed.
        potential: F + G; empty if the problem has no energy.
        motion: `State.motion`.
        marks: States for the error estimate: the first few, then at most 16 evenly spaced ones.
    """

    wanted: np.ndarray
    saved: list[np.ndarray] = field(default_factory=list)
    potential: list[float] = field(default_factory=list)
    motion: list[float] = field(default_factory=list)
    marks: list[State] = field(default_factory=list)

    def add(self, state: State, time: float, dt: float, potential: float | None) -> None:
        """Record a step. A time between two steps gets the straight line between them."""
        self.motion.append(state.motion)
        if potential is not None:
            self.potential.append(potential)
        for wanted in self.wanted[len(self.saved) : self._passed(time, dt)]:
            behind = (time - wanted) / dt
            self.saved.append(state.x if behind < 1e-6 else state.x - behind * state.increment)

    def mark(self, state: State) -> None:
        """Keep the state for as long as its step is a mark."""
        stride = 1 << max(state.step.bit_length() - 4, 0)

        def is_mark(step: int) -> bool:
            return step % stride == 0 or step.bit_count() == 1 or step == 3

        if is_mark(state.step):
            self.marks = [mark for mark in self.marks if is_mark(mark.step)] + [state]

    def rewind(self, state: State, time: float, dt: float) -> None:
        """Forget what came after a state."""
        del self.motion[state.step + 1 :], self.potential[state.step + 1 :]
        self.marks = [mark for mark in self.marks if mark.step <= state.step]
        del self.saved[self._passed(time, dt) :]

    def _passed(self, time: float, dt: float) -> int:
        return int(self.wanted.searchsorted(time + 1e-6 * dt))
