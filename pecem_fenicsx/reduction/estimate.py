"""Where a run stands, and what is known of the error of some steps from there."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..schemes.base import State
from ..systems.system import Frame
from .target import Target
from .task import Correction

# An estimate is good to a quarter, so a window passes below this share of the tolerance.
PASS = 0.75


@dataclass(frozen=True)
class Position:
    """An accepted state.

    Attributes:
        frame: What its coefficients mean.
        peaks: The largest sizes so far, as `Measure` gives them.
        error: Gives its estimated error in space, in the local functions, or None.
        lead: Where the run with steps twice as long stands, from here, if there is one.
        doubt: The relative error that no estimate follows.
        lasting: A relative error of unknown shape, which is added to every later one.
    """

    state: State
    frame: Frame
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(1))
    error: Callable[[], np.ndarray | None] = lambda: None
    lead: np.ndarray | None = None
    doubt: float = 0.0
    lasting: float = 0.0


@dataclass
class Estimate:
    """The errors of a window. Arrays have a row for each judged step, over the target's scales.

    Attributes:
        in_space: The distance to a trajectory that is much nearer to the fine one.
        doubt: How far that one may still be from it.
        in_time: The error of chosen steps.
        inherited: The largest part of it that was there before the window.
        overshoot: With lumping, how far a state leaves the range of the fine one, over that range.
        is_sure: Whether the window could be followed at all.
        is_hopeless: Whether errors grow so much that no shorter window could be followed either.
        correction: That trajectory, or its distance from the run.
        after: Gives the error in space after a step, in the local functions.
    """

    target: Target
    in_space: np.ndarray
    doubt: float = 0.0
    in_time: np.ndarray | float = 0.0
    inherited: float = 0.0
    overshoot: float = 0.0
    is_sure: bool = True
    is_hopeless: bool = False
    correction: Correction | None = None
    after: Callable[[int], np.ndarray | None] = lambda _: None

    @classmethod
    def clean(cls, target: Target, doubt: float = 0.0) -> "Estimate":
        """That of steps that add no error."""
        return cls(target, np.zeros(target.scales.shape), doubt)

    @property
    def errors(self) -> np.ndarray:
        """All parts together. The doubt is shared out as the known error is, if there is enough."""
        known, doubt = self.in_space.clip(max=1e6), min(self.doubt, 1e6)
        # The larger the doubt, the less the known error says of where it lies.
        shares = np.maximum(known, doubt) / max(known.max(initial=0), doubt, 1e-300)
        errors = np.hypot(np.hypot(known, doubt * shares), self.in_time)
        # Of steps that were not followed, no digit is known.
        return np.maximum(errors, not self.is_sure)

    @property
    def worst(self) -> float:
        """The largest of them."""
        return max(float(self.errors.max(initial=0)), 2 * PASS * self.overshoot)

    def within(self, tol: float) -> bool:
        """Whether the window passes."""
        return self.worst <= PASS * tol
