"""What the check of a window has found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .error_equation import ErrorEquation
from .measure import Measure

# An estimate is good to a quarter, so a window passes below this share of the tolerance.
PASS = 0.75
# A state is held to its own size until it has fallen this many times below its peak.
_MOST_DECAY = 3
# Steps that are only observed may have this many times the energy error of saved ones.
_ENERGY_SLACK = 30


@dataclass
class Verdict:
    """What the check found. Arrays have a row for each step, and errors are over `scales`.

    Attributes:
        judged: The steps that must be within the tolerance.
        sizes: The norms of the states.
        peaks: The largest of them so far.
        in_space: The two relative norms of the error that the residuals show.
        in_time: Those of the error that a second run shows.
        inherited: The size of the part that was there before the window.
        error_after: Gives the error after a step, at the fine dofs.
        measure: That of the window's system.
        equation: The error equation, if there was one.
        is_sure: Whether the check could follow the window at all.
        is_hopeless: Whether errors grow so much that no shorter window could be followed either.
        overshoot: With lumping, how far a state leaves the range of the fine one, over that range.
        cost: Its fine work, in fine steps.
    """

    judged: np.ndarray
    sizes: np.ndarray
    peaks: np.ndarray
    in_space: np.ndarray
    in_time: np.ndarray
    inherited: np.ndarray
    error_after: Callable[[int], np.ndarray | None] = lambda _: None
    measure: Measure | None = None
    equation: ErrorEquation | None = None
    marks: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    is_sure: bool = True
    is_hopeless: bool = False
    overshoot: float = 0.0
    cost: float = 0.0

    @classmethod
    def clean(cls, steps: int) -> "Verdict":
        """That of steps with no error."""
        ones, zeros = np.ones((steps, 2)), np.zeros((steps, 2))
        return cls(np.arange(steps)[-1:], ones, ones, zeros, zeros, np.zeros(steps))

    @property
    def norms(self) -> np.ndarray:
        """The two relative norms of the whole error."""
        return np.hypot(self.in_space, self.in_time)

    @cached_property
    def scales(self) -> np.ndarray:
        """The measure's or, for a state that is smaller than those before it, somewhat less."""
        return np.maximum(self.peaks / _MOST_DECAY, self.sizes)

    def judge_between(self) -> None:
        """Hold a spread of the other steps to the next judged one's scale, mainly in L2."""
        count = len(self.sizes)
        spread = np.append(np.geomspace(1, count, 12), np.linspace(1, count, 12)).round() - 1
        others = np.setdiff1d(spread.astype(int), self.judged)
        following = self.judged[self.judged.searchsorted(others)]
        self.scales[others] = self.scales[following] * [_ENERGY_SLACK, 1]
        self.judged = np.union1d(self.judged, others)

    @property
    def stated(self) -> np.ndarray:
        """The whole error, in the measure. Of steps that were not followed, no digit is known."""
        unknown = float(not self.is_sure)
        return (self.norms * self.scales / self.peaks).max(axis=1, initial=unknown)

    def energy_error(self, step: int) -> float:
        """The error's energy norm over that of the state."""
        return float(self.norms[step, 0] * self.scales[step, 0] / self.sizes[step, 0])

    @property
    def own(self) -> np.ndarray:
        """The size of the part that the window has added."""
        return self.norms.max(axis=1, initial=0.0) - self.inherited

    def worst(self, errors: np.ndarray | None = None) -> float:
        """The largest over the judged steps; by default, of the whole error."""
        return float((self.norms if errors is None else errors)[self.judged].max(initial=0.0))

    def within(self, tol: float) -> bool:
        """Whether the window passes."""
        return self.is_sure and self.worst() <= PASS * tol and self.overshoot <= tol / 2
