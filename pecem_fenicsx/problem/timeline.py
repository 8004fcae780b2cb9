"""The times of a run: its ends, its breaks, what to save, and the steps if they are given."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..support.errors import InputError
from .checks import positive_number

# Sums of steps differ from the times that they were meant to reach by this share of their length.
_ROUNDING = 1e-10
# A number of steps, or a time that a user has typed, may be off by this share of a step.
SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Timeline:
    """When a run has to stand where.

    Attributes:
        end: Infinite if it is not known.
        dt: The longest step, or None if the solver chooses.
        marks: Where a list of steps lands.
    """

    start: float
    end: float
    dt: float | None
    saves: np.ndarray = field(default_factory=lambda: np.zeros(0))
    breaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    marks: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def checked(
        cls, start: float, t_end: object, dt: object, save_at: object, breaks: object
    ) -> "Timeline":
        """From the arguments of a run. A step shrinks, if need be, to land on the end."""
        end, marks = math.inf, np.zeros(0)
        if isinstance(t_end, Real) and start < float(t_end) < math.inf:
            end = float(t_end)
        elif t_end is not None:
            raise InputError(
                f"t_end must be a finite number after the initial time {start:g}, not {t_end!r}."
            )
        if isinstance(dt, list | tuple) or (isinstance(dt, np.ndarray) and dt.ndim):
            steps = [positive_number("Each step of dt", step) for step in dt] or [0.0]
            marks, dt = start + np.cumsum(steps), max(steps)
            end = float(marks[-1]) if t_end is None else end
            if abs(marks[-1] - end) > 1e-3 * steps[-1]:
                raise InputError(
                    f"The steps of dt end at {marks[-1]:.12g}, but t_end is {end:.12g}. Make them "
                    "add up to the length of the run."
                )
        elif dt is not None:
            dt = positive_number("dt", dt)
        elif t_end is None:
            raise InputError("To choose its steps, a run needs t_end. Pass that, or dt.")
        jumps = _times("breaks", [] if breaks is None else breaks)
        saves = _times("save_at", [start] if save_at is None else save_at)
        slack = SLACK * (dt or 1e-3 * (end - start))
        if not ((start - slack <= saves) & (saves <= end + slack)).all():
            raise InputError(
                f"save_at must lie between the initial time {start:g} and t_end = {end:g}, but "
                f"runs from {saves[0]:g} to {saves[-1]:g}."
            )
        ends = cls(start, end, dt)
        jumps = ends._snapped(jumps, np.array([start, end]))
        saves = ends._snapped(saves.clip(start, end), np.zeros(0))
        return cls(start, end, dt, saves, jumps[(start <= jumps) & (jumps <= end)], marks[:-1])

    def rounding(self, time: Any) -> Any:
        """How far another time may be from this one, or from each of these, and be the same."""
        return _ROUNDING * abs(time - self.start) + 8 * np.spacing(abs(time))

    def _snapped(self, times: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Ascending times, with those that are the same as an anchor or each other made equal."""
        times = times[np.diff(times, prepend=-np.inf) > self.rounding(times)]
        if not len(anchors):
            return times
        above = anchors[
            anchors.searchsorted(times - self.rounding(times)).clip(max=len(anchors) - 1)
        ]
        return np.unique(np.where(abs(above - times) <= self.rounding(times), above, times))

    @cached_property
    def stops(self) -> np.ndarray:
        """The times that steps land on, the start included."""
        ends = np.array([self.start, self.end])
        firm = np.union1d(ends, self._snapped(self.breaks, ends))
        return np.union1d(firm, self._snapped(self.saves if self.dt is None else self.marks, firm))

    @cached_property
    def _listed(self) -> list[float]:
        return self.stops.tolist()

    def landing(self, time: float) -> float:
        """The stop that is the same as a time, if there is one, and else that time."""
        return float(self._snapped(np.array([time]), self.stops)[0])

    def segment(self, time: float) -> tuple[float, float]:
        """The stops around a step from this time. Past the end, the last segment repeats."""
        stops = self._listed
        if time < stops[-1]:
            place = bisect_right(stops, time)
            return stops[place - 1], stops[place]
        length = stops[-1] - stops[-2]
        first = self.end + math.floor((time - self.end) / length + 1e-9) * length
        return first, first + length

    def following(self, time: float) -> tuple[float, float]:
        """The end and the length of the given step from this time."""
        assert self.dt is not None
        first, last = self.segment(time)
        dt = self.dt
        if last < math.inf:
            count = max(math.ceil((last - first) / dt - SLACK), 1)
            dt = (
                dt
                if abs(count * dt - (last - first)) <= 1e-12 * (last - first)
                else (last - first) / count
            )
        taken = round((time - first) / dt)
        aligned = abs(first + taken * dt - time) <= SLACK * dt
        reached = first + (taken + 1) * dt if aligned else time + dt
        if reached >= last - SLACK * dt:
            return last, dt if aligned else last - time
        return reached, dt


def _times(name: str, given: object) -> np.ndarray:
    try:
        times = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not np.isfinite(times).all():
        raise InputError(f"{name} must be a list of times, not {given!r}.")
    return times
