"""The one place where the time is set and `update` is called."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence

from ..support.errors import InputError
from ..support.parallel import shared_errors
from .inputs import Input, Snapshot, core_of, digest, values_of
from .problem import Problem

# Data at a break are read this share of the way into the period that a step belongs to.
_INSIDE = 2e-6


class Outdated(Exception):
    """The data have done what the system was not made for. The run makes another, and repeats."""


class Clock:
    """Brings a problem's data to a time, and learns which of them change.

    Args:
        problem: The problem.
        start: The initial time.
        breaks: The times at which the data jump, ascending.

    Attributes:
        varying: The inputs and boundary values that have changed so far.
        moves_boundary: Whether the Dirichlet data are among them, or are the time.
        version: Changes whenever the data may have.
    """

    def __init__(self, problem: Problem, start: float, breaks: Sequence[float] = ()) -> None:
        self.problem, self._start, self.breaks = problem, start, list(breaks)
        self.varying: list[Input] = []
        self.version, self._is_unsteady = 0, problem.is_unsteady
        self.moves_boundary = self._hold_boundary([] if problem.time is None else [problem.time])
        self._reading: float | None = None
        self._latest = -math.inf
        self._apply(self._inside(start, later=True))
        self._seen = Snapshot(problem)
        promise = problem.changing
        self._promised = self._seen.places([] if promise is None else self._seen.functions(promise))
        # Places in the snapshot: of the inputs that may change, and of those that have not yet.
        self._free = [n for n in range(len(self._seen.inputs)) if n not in self._promised]
        self._steady = self._free

    def _hold_boundary(self, items: list[Input]) -> bool:
        cores = {id(core_of(item)) for item in items}
        return any(id(bc.g) in cores for bc in self.problem.bcs)

    def set(self, time: float, later: bool = False) -> None:
        """Bring the data to a time: to just before it at a break or, if `later`, just after.

        Raises:
            Outdated: If `update` has changed an input for the first time.
        """
        if not self._is_unsteady or (time := self._inside(time, later)) == self._reading:
            return
        self._apply(time)
        if self._finds_news():
            raise Outdated

    def show(self, time: float) -> None:
        """Set the very time, for a caller who will look at the data."""
        self._apply(time)
        self._finds_news()

    def _finds_news(self) -> bool:
        is_watched = self._steady and self.problem.update is not None
        return bool(is_watched) and self.admit(self._seen.changed(self._steady))

    def forget(self) -> None:
        """Someone else has set the data, so the next `set` must set them again."""
        self._reading, self.version = None, self.version + 1

    def survey(self, times: Iterable[float]) -> None:
        """Learn what `update` changes at some times."""
        for time in times if self.problem.update is not None else ():
            self.show(self._inside(time, later=False))

    def _apply(self, time: float) -> None:
        if time < self._latest:
            # An `update` that only ever switches something on would not switch it off again.
            self._seen.restore(self.varying)
        self._reading, self._latest, self.version = time, time, self.version + 1
        if self.problem.time is not None:
            self.problem.time.value = time
        if self.problem.update is not None:
            conditions = list(self.problem.given_bcs)
            with shared_errors(self.problem.comm):
                self.problem.update(time)
                if conditions != self.problem.given_bcs:
                    raise InputError(
                        "update has replaced a boundary condition in the list passed as bcs, but a "
                        "problem keeps those that it was made with. Make the condition once, with "
                        "a Constant or a Function, and let update set its value."
                    )

    def _inside(self, time: float, later: bool) -> float:
        breaks, place = self.breaks, bisect_left(self.breaks, time)
        if place == len(breaks) or breaks[place] != time:
            return time
        before = breaks[place - 1] if place else self._start
        if later or time == self._start:
            after = breaks[place + 1] if place + 1 < len(breaks) else 2 * time - before
            return time + _INSIDE * (after - time)
        return time - _INSIDE * (time - before)

    def changes(self) -> list[Input]:
        """What has changed since it was last noted, among the inputs that are allowed to."""
        return self._seen.changed(self._free)

    def admit(self, changed: list[Input]) -> bool:
        """Count some inputs as varying. Returns whether any of them is new."""
        if not changed:
            return False
        if {*map(id, changed)} & {*map(id, self.problem.storage_inputs())}:
            raise InputError("The capacity or storage changed during the run. Start a new run.")
        self.forget()
        known = {*map(id, self.varying)}
        self.varying += [item for item in changed if id(item) not in known]
        self._steady = sorted({*self._steady} - {*self._seen.places(changed)})
        self.moves_boundary |= self._hold_boundary(changed)
        return len(self.varying) > len(known)

    def note(self) -> None:
        """Take the present values as those to compare with, and to go back to."""
        self._seen.retake(self.varying)

    def signature(self) -> int:
        """A number that tells the present values of the varying inputs from others."""
        return hash(tuple(digest(values_of(item)) for item in self.varying))

    def check_promise(self, time: float) -> None:
        """Refuse a change in a function that the problem's `changing` leaves out."""
        if self._seen.changed(self._promised):
            raise InputError(
                f"By t = {time:.6g} a function has changed that the problem's `changing` does "
                "not list, and the last steps have ignored that. Add it to the list, and run again."
            )
