"""What to do when a window fails: one pure function of the errors so far and the work spent."""

from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from .estimate import PASS

# A repetition that leaves more than the first share of the error has stalled.
_STALLED, _FAST = 0.8, 1 / 3


class Remedy(Enum):
    """A change to the run, after which the window is repeated."""

    EXTEND = auto()
    EXTEND_AND_STOP_SPLITTING = auto()
    STOP_SAMPLING = auto()
    SHORTEN_STEPS = auto()
    SHORTEN_WINDOW = auto()
    STEP_FINE = auto()
    RESTART_WITH_SHORTER_STEPS = auto()
    RESTART_FINE = auto()


class Attempt(NamedTuple):
    """A failed try at a window. Errors are the largest, over the tolerance; see `Estimate`."""

    error: float
    in_time: float
    inherited: float
    is_sure: bool
    is_hopeless: bool

    @property
    def is_mostly_in_time(self) -> bool:
        """Whether shorter steps are its cure, and not more functions."""
        return self.in_time > self.error / 2**0.5


def aim_after(attempts: list[Attempt]) -> float:
    """The share of the tolerance to aim at. It falls with each extension that gained little."""
    return _FAST ** sum(
        not old.is_mostly_in_time and new.error > _FAST * old.error
        for old, new in pairwise(attempts)
    )


def remedies(attempts: list[Attempt], is_too_dear: bool) -> list[Remedy]:
    """The remedies for the last of some attempts, best first. If none applies, the window stands.

    `is_too_dear` says whether the small space has cost more than fine steps would have.
    """
    last = attempts[-1]
    stalls = sum(new.error > _STALLED * old.error for old, new in pairwise(attempts))
    if last.is_hopeless:
        return [Remedy.RESTART_FINE]
    if not last.is_sure:
        return [Remedy.STEP_FINE] if is_too_dear else [Remedy.SHORTEN_WINDOW, Remedy.STEP_FINE]
    if last.is_mostly_in_time:
        restart = [Remedy.RESTART_WITH_SHORTER_STEPS] * (last.inherited > _STALLED * PASS)
        return [*restart, Remedy.SHORTEN_STEPS] if stalls < 4 else []
    if stalls >= 2:
        return [Remedy.STOP_SAMPLING, Remedy.STEP_FINE]
    extend = [Remedy.EXTEND_AND_STOP_SPLITTING] * (len(attempts) > 1) + [Remedy.EXTEND]
    # Work that is spent is no reason to give up on repetitions that converge fast.
    was_extended = len(attempts) > 1 and not attempts[-2].is_mostly_in_time
    is_slow = was_extended and last.error > _FAST * attempts[-2].error
    return [Remedy.STEP_FINE] * (is_too_dear and is_slow) + extend
