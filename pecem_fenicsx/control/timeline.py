"""The times of a run: its ends, its breaks, what to save, and the steps if they are given."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np

from ..problem.checks import positive_number
from ..support.errors import InputError

# Two times are one if they differ by this share of a step.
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
        jumps = _snapped(jumps, np.array([start, end]), slack)
        return cls(start, end, dt, saves, jumps[(start <= jumps) & (jumps <= end)], marks[:-1])

    @cached_property
    def stops(self) -> np.ndarray:
        """The times that steps land on, the start included."""
        firm = np.union1d(self.breaks, [self.start, self.end])
        loose = self.saves if self.dt is None else self.marks
        scale = (
            self.end - self.start
            if self.dt is None
            else np.diff([self.start, *loose, self.end]).min()
        )
        return np.union1d(firm, _snapped(loose, firm, 1e-9 * scale if len(loose) else 0))

    def segment(self, time: float) -> tuple[float, float]:
        """The stops around a step from this time. Past the end, the last segment repeats."""
        stops = self.stops
        if time < stops[-1]:
            place = int(stops.searchsorted(time, "right"))
            return float(stops[place - 1]), float(stops[place])
        length = float(stops[-1] - stops[-2])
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


def _snapped(times: np.ndarray, anchors: np.ndarray, slack: float) -> np.ndarray:
    """The times, with those that are all but on an anchor moved there."""
    above = np.minimum(anchors.searchsorted(times - slack), len(anchors) - 1)
    return np.unique(np.where(np.abs(anchors[above] - times) <= slack, anchors[above], times))
