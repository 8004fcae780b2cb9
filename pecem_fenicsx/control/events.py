"""A look at the data before steps are chosen, since a long step would not see a short event."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..problem.clock import Clock
from ..problem.forms.factors import evaluator
from ..problem.inputs import values_of
from ..support.parallel import summed
from .timeline import Timeline

_READINGS, _FEWEST_READINGS = 2048, 128
# Reading a function costs in proportion to the mesh.
_VALUES_READ = 2e8
# A step may hide this share of a signal's range.
_HIDDEN = 0.25


class Events:
    """The data's signals over a run: the uniform expressions in the time, and what `update` sets.

    Attributes:
        timeline: The given one, with a break at each jump that was found.
    """

    def __init__(self, clock: Clock, timeline: Timeline) -> None:
        self._clock, self.timeline = clock, timeline
        problem = clock.problem
        clock.survey(np.linspace(timeline.start, timeline.end, _FEWEST_READINGS + 1)[1:].tolist())
        self._inputs, self._expressions = list(clock.varying), _expressions_in_time(clock)
        size = problem.comm.allreduce(sum(values_of(item).size for item in self._inputs))
        count = 2 * int(np.clip(_VALUES_READ / (size + 1), _FEWEST_READINGS, _READINGS) // 2)
        # Round times are where data jump, so the readings avoid them.
        shares = (np.arange(count + 1) + 0.0137) / (count + 0.03)
        self._times = timeline.start + shares * (timeline.end - timeline.start)
        signals = np.array([self._read(time) for time in self._times.tolist()])
        self._ranges = np.ptp(signals, axis=0) + 1e-9 * np.abs(signals).max(axis=0) + 1e-300
        self._signals = signals / self._ranges
        found = [self._jump_within(first) for first in range(0, count, 2)]
        jumps = [time for time in found if time is not None]
        self.timeline = replace(timeline, breaks=np.union1d(timeline.breaks, jumps))

    def _read(self, time: float) -> np.ndarray:
        self._clock.show(time)
        sums = [np.zeros(0)]
        for item in self._inputs:
            values = values_of(item).ravel()
            is_function = hasattr(item, "x")
            sums.append(np.array([values.sum(), values @ values]) if is_function else values)
        with np.errstate(all="ignore"):
            uniform = [evaluate() for evaluate in self._expressions]
        read = np.append(summed(self._clock.problem.comm, np.concatenate(sums)), uniform)
        return np.nan_to_num(read, posinf=0, neginf=0)

    def _jump_within(self, first: int) -> float | None:
        """Bisect between three readings for as long as one half holds nearly all the change."""
        times, signals = self._times[first : first + 3], self._signals[first : first + 3]
        (low, middle, high), (before, between, after) = times.tolist(), signals
        if np.ptp(self.timeline.breaks.searchsorted([low, high])):
            return None
        while high - low > 1e-8 * (times[2] - times[0]) and low < middle < high:
            left, right = np.abs(between - before), np.abs(after - between)
            uneven = np.abs(left - right) - 0.8 * (left + right)
            if uneven.max(initial=0) < 1e-5:
                return None
            if left[uneven.argmax()] > right[uneven.argmax()]:
                high, after = middle, between
            else:
                low, before = middle, between
            between = self._read(middle := (low + high) / 2) / self._ranges
        stops = self.timeline.stops
        nearest = float(stops[np.abs(stops - middle).argmin()])
        return nearest if abs(nearest - middle) < 1e-6 * np.diff(stops).min() else middle

    def are_seen(self, start: float, end: float) -> bool:
        """Whether the signals keep close to a straight line during a step."""
        signals = self._signals[slice(*self._times.searchsorted([start, end]))]
        if len(signals) < 3:
            return True
        line = np.linspace(signals[0], signals[-1], len(signals))
        return bool(np.abs(signals - line).max(initial=0) <= _HIDDEN)


def _expressions_in_time(clock: Clock) -> list[Callable[[], float]]:
    """Each scalar subexpression and condition that holds the time and is uniform in space."""
    time, found = clock.problem.time, {}
    uniform = ufl.classes.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    for form in clock.problem.forms() if time is not None else ():
        for node in (
            n for term in form.integrals() for n in unique_pre_traversal(term.integrand())
        ):
            leaves = list(traverse_unique_terminals(node))
            if any(leaf is time for leaf in leaves) and all(isinstance(n, uniform) for n in leaves):
                if isinstance(node, ufl.classes.Condition):
                    found[node] = evaluator(ufl.conditional(node, 1.0, 0.0))
                elif not node.ufl_shape and not node.ufl_free_indices:
                    found[node] = evaluator(node)
    return list(found.values())
