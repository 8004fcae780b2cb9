"""A look at the data before steps are chosen, since a long step would not see a short event."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..support.keys import uniform
from ..support.parallel import summed
from .clock import Clock
from .forms.factors import evaluator
from .inputs import Input, values_of
from .timeline import Timeline

_READINGS, _FEWEST_READINGS = 2048, 128
# Reading a function costs in proportion to the mesh.
_VALUES_READ = 2e8
# A step may hide this share of a signal's range.
_HIDDEN = 0.25
_SIGNALS = 251


class Events:
    """The data's signals over a run: the uniform expressions in the time, and what `update` sets.

    Attributes:
        timeline: The given one, with a break at each jump that was found.
    """

    def __init__(self, clock: Clock, timeline: Timeline) -> None:
        self._clock, self.timeline = clock, timeline
        self._expressions = _expressions_in_time(clock)
        self._inputs: list[Input] | None = None
        # A reading may be the first to see an input change. Then the earlier ones lack it.
        while self._inputs is None or len(self._inputs) < len(clock.varying):
            self._inputs = list(clock.varying)
            size = clock.problem.comm.allreduce(sum(values_of(item).size for item in self._inputs))
            count = 2 * int(np.clip(_VALUES_READ / (size + 1), _FEWEST_READINGS, _READINGS) // 2)
            # Round times are where data jump, so the readings avoid them.
            shares = (np.arange(count + 1) + 0.0137) / (count + 0.03)
            self._times = (timeline.start + shares * (timeline.end - timeline.start)).tolist()
            signals = _finite(np.array([self._read(time) for time in self._times]))
        self._ranges = np.ptp(signals, axis=0) + 1e-9 * np.abs(signals).max(axis=0) + 1e-300
        self._signals = signals / self._ranges
        listed = np.diff(timeline.breaks.searchsorted(self._times[::2])) > 0
        moves = np.diff(self._signals, axis=0).any(axis=1).reshape(-1, 2).any(axis=1)
        found = map(self._jump_within, (2 * np.flatnonzero(moves & ~listed)).tolist())
        jumps = [time for time in found if time is not None]
        self.timeline = replace(timeline, breaks=np.union1d(timeline.breaks, jumps))

    def _read(self, time: float) -> np.ndarray:
        self._clock.show(time)
        signals = [self._signals_of(item) for item in self._inputs or ()]
        return np.concatenate([*signals, [evaluate() for evaluate in self._expressions]])

    def _signals_of(self, item: Input) -> np.ndarray:
        """A few values as they are. Many give sums with uneven weights, which any move changes."""
        values, is_shared = values_of(item).ravel(), hasattr(item, "value")
        if is_shared and len(values) <= _SIGNALS:
            return values
        rows = np.append(values, np.zeros(-len(values) % _SIGNALS)).reshape(-1, _SIGNALS)
        sums = _uneven(len(rows)) @ rows
        return sums if is_shared else summed(self._clock.problem.comm, sums)

    def _jump_within(self, first: int) -> float | None:
        """Bisect between three readings for as long as one half holds nearly all the change."""
        times, signals = self._times[first : first + 3], self._signals[first : first + 3]
        (low, middle, high), (before, between, after) = times, signals
        while high - low > 1e-8 * (times[2] - times[0]) and low < middle < high:
            left, right = np.abs(between - before), np.abs(after - between)
            uneven = np.abs(left - right) - 0.8 * (left + right)
            if uneven.max(initial=0) < 1e-5:
                return None
            if left[uneven.argmax()] > right[uneven.argmax()]:
                high, after = middle, between
            else:
                low, before = middle, between
            between = _finite(self._read(middle := (low + high) / 2)) / self._ranges
        stops = self.timeline.stops
        nearest = float(stops[np.abs(stops - middle).argmin()])
        return nearest if abs(nearest - middle) < 1e-6 * np.diff(stops).min() else middle

    def are_seen(self, start: float, end: float) -> bool:
        """Whether the signals keep close to a straight line during a step."""
        signals = self._signals[bisect_left(self._times, start) : bisect_left(self._times, end)]
        if len(signals) < 3:
            return True
        line = np.linspace(signals[0], signals[-1], len(signals))
        return bool(np.abs(signals - line).max(initial=0) <= _HIDDEN)


@lru_cache(maxsize=8)
def _uneven(count: int) -> np.ndarray:
    return 0.5 + uniform(np.arange(count))


def _finite(signals: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(signals), signals, 0)


def _expressions_in_time(clock: Clock) -> list[Callable[[], float]]:
    """Each scalar subexpression and condition that holds the time and is uniform in space."""
    time, found = clock.problem.time, {}
    plain = ufl.classes.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    for form in clock.problem.forms() if time is not None else ():
        for node in (
            n for term in form.integrals() for n in unique_pre_traversal(term.integrand())
        ):
            leaves = list(traverse_unique_terminals(node))
            if any(leaf is time for leaf in leaves) and all(isinstance(n, plain) for n in leaves):
                if isinstance(node, ufl.classes.Condition):
                    found[node] = evaluator(ufl.conditional(node, 1.0, 0.0))
                elif not node.ufl_shape and not node.ufl_free_indices:
                    found[node] = evaluator(node)
    return list(found.values())
