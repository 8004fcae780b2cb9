"""Taking steps of given lengths, or of the solver's choice."""

import math
from typing import Protocol, cast

import numpy as np

from ..problem.events import Events
from ..problem.timeline import SLACK, Timeline
from ..support.errors import DivergenceError
from ..systems.measure import Measure
from ..systems.system import System
from .base import Context, Estimating, Integrator, Scheme, State

# Factors are kept for up to this many step lengths, and for about this many entries.
_MOST_KEPT, _ENTRIES_KEPT = 32, 3e8
_MOST_CUTS, _MOST_HALVINGS = 14, 40
# The time that follows a step damps its error, but is not trusted for more than this factor.
_MOST_DAMPING = 10
# The local error allowed at first, over the tolerance. What is kept has half these steps.
_THRESHOLD = 4


class Integrators:
    """A system's integrators, by scheme and step length."""

    def __init__(self, system: System, context: Context) -> None:
        self.system, self._context = system, context
        self._kept: list[tuple[Scheme, float, Integrator]] = []
        entries = 3 * system.mass.entries if system.mass.is_dense else 16 * system.mass.entries
        self._room = int(np.clip(_ENTRIES_KEPT / entries, 2, _MOST_KEPT))

    @property
    def is_forced(self) -> bool:
        """Whether the step is known to be unstable."""
        return self._context.above_limit

    def __call__(self, scheme: Scheme, dt: float, state: State) -> Integrator:
        """The integrator for a step from this state."""
        for place, (kind, length, _) in enumerate(self._kept):
            if abs(length - dt) <= 1e-9 * dt and (kind is scheme or kind == scheme):
                self._kept.insert(0, self._kept.pop(place))
                return self._kept[0][2]
        del self._kept[self._room - 1 :]
        self.system.clock.set(state.time, later=True)
        self._kept.insert(0, (scheme, dt, scheme.start(self.system, dt, state, self._context)))
        return self._kept[0][2]

    def step(
        self, scheme: Scheme, state: State, time: float, dt: float, guess: np.ndarray | None = None
    ) -> State:
        """One step."""
        after = self(scheme, dt, state).step(state, time, guess)
        if not after.motion < 1e200:
            raise DivergenceError("The solution overflowed or became NaN")
        return after

    def cutting(
        self,
        scheme: Scheme,
        state: State,
        time: float,
        dt: float,
        cuts: int = _MOST_CUTS,
        guess: np.ndarray | None = None,
    ) -> list[State]:
        """One step or, if Newton's method fails, the shorter ones that it takes to get there.

        Raises:
            DivergenceError: With the states that were reached as its `solution`.
        """
        try:
            return [self.step(scheme, state, time, dt, guess)]
        except DivergenceError as error:
            if cuts == 0 or self.is_forced:
                error.solution = []
                raise
            cause = error.args
        states: list[State] = []
        for end in (time - dt / 2, time):
            try:
                states += self.cutting(
                    scheme, states[-1] if states else state, end, dt / 2, cuts - 1
                )
            except DivergenceError as error:
                # How the step that was asked for failed says more than how its least part did.
                error.args, error.solution = cause, states + error.solution
                raise
        if cuts < _MOST_CUTS:
            return states
        # The step that was asked for may well converge from where the short ones have led.
        try:
            whole = self.step(scheme, state, time, dt, states[-1].x - state.x)
        except DivergenceError:
            return states
        near = self.system.norm(whole.x - states[-1].x) < self.system.norm(states[-1].x - state.x)
        return [whole] if near else states


class Pace(Protocol):
    """What decides the lengths of the steps.

    Attributes:
        rejected: Steps that it has tried and given up.
    """

    timeline: Timeline
    rejected: int

    def advance(
        self, steps: Integrators, scheme: Scheme, state: State, limit: float
    ) -> list[State]:
        """The next step, or the parts of it. It ends at `limit` or before."""


class GivenSteps:
    """The user's steps.

    Attributes:
        cuts: Whether a step whose Newton iteration fails may be cut.
        chosen: The lengths that a caller has chosen instead, by the time that they start at.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self.rejected, self.cuts = timeline, 0, True
        self.chosen: dict[float, float] = {}

    def following(self, time: float) -> tuple[float, float]:
        """The end and the length of the step from a time."""
        if time in self.chosen:
            return self.timeline.landing(time + self.chosen[time]), self.chosen[time]
        return self.timeline.following(time)

    def advance(
        self, steps: Integrators, scheme: Scheme, state: State, limit: float
    ) -> list[State]:
        """The next step, or the parts of it."""
        time, dt = self.following(state.time)
        states = steps.cutting(scheme, state, time, dt, _MOST_CUTS if self.cuts else 0)
        self.rejected += len(states) > 1
        return states


class ChosenSteps:
    """Steps that keep a local error below a threshold, which the check of a window corrects.

    Each interval between stops is divided into steps of 2^-k of it, so that factors serve again.

    Attributes:
        threshold: For the local error, in the measure.
        measure: That of the system being stepped.
        peaks: The largest sizes seen, in rejected steps too, which look further ahead.
    """

    measure: Measure
    _scales: np.ndarray | None

    def __init__(
        self, timeline: Timeline, events: Events | None, tol: float, order: int, every_step: bool
    ) -> None:
        self.timeline, self._events, self._every_step = timeline, events, every_step
        self.threshold, self.rejected = _THRESHOLD * tol, 0
        self.peaks, self._lowest = np.zeros(0), 1e-3 * tol ** (2 / order)
        self._breaks = set(timeline.breaks.tolist())
        self._wish: tuple[float, float] = (math.nan, math.inf)
        self._opening, self._length, self._tightenings = math.inf, (math.nan, 0.0), 0

    def begin(self, measure: Measure, peaks: np.ndarray) -> None:
        """Start a window, from a state up to which the sizes have reached these."""
        self.measure, self.peaks, self._scales = measure, peaks, None

    def tighten(self, factor: float) -> bool:
        """Lower the threshold if it can be, and the longest step: a local error can be blind."""
        before, self.threshold = self.threshold, max(self.threshold * factor, self._lowest)
        self._tightenings += 1
        return self.threshold < before

    def relax(self, tol: float) -> None:
        """Raise the threshold again."""
        self.threshold, self._tightenings = min(2 * self.threshold, 2 * _THRESHOLD * tol), 0

    def advance(
        self, steps: Integrators, scheme: Scheme, state: State, limit: float
    ) -> list[State]:
        """The next step."""
        first, last = self.timeline.segment(state.time)
        last = min(last, limit)
        opens = state.dt == math.inf or (state.time == first and first in self._breaks)
        wish = self._wish[1] if self._wish[0] == state.time else state.dt
        # At the start only a long trial step shows the size of what is to come. Without one, each
        # repetition would measure its steps against a smaller change, and shorten them again.
        opening = math.inf if state.dt == math.inf else self._opening
        wish = min(opening, (last - first) / 2) if opens else wish
        wish = min(wish, (last - first) / 2 ** min(self._tightenings, 6))
        failure = DivergenceError("The steps that the tolerance asks for have shrunk to nothing")
        while wish > (last - first) * 2.0**-_MOST_HALVINGS + 64 * math.ulp(state.time):
            dt = self._rung(state, first, last, wish)
            time = last if state.time + dt * (1 + SLACK) >= last else state.time + dt
            if self._events is not None and not self._events.are_seen(state.time, time):
                wish = dt / 2
                continue
            try:
                after = steps.step(scheme, state, time, dt)
                error = self._error(cast(Estimating, steps(scheme, dt, state)), state, after, last)
            except DivergenceError as cause:
                failure, error = cause, 16.0
            wish = dt * min(max(0.9 / math.sqrt(error + 1e-9), 1 / 8), 4)
            if error <= 1:
                self._wish = time, max(wish, dt)
                self._opening = min(self._wish[1], 2 * dt) if opens else self._opening
                return [after]
            self.rejected += 1
        failure.solution = []
        raise failure

    def _rung(self, state: State, first: float, last: float, wish: float) -> float:
        """The longest step on the ladder that is within the wish and divides what is left."""
        left = last - state.time
        length = self._length[1] if self._length[0] == last else last - first
        dt = length / 2 ** max(math.ceil(math.log2(length / min(wish, left)) - 1e-3), 0)
        shortest = min(dt, state.dt)
        while abs(left / dt - round(left / dt)) > 1e-3:
            if (dt := dt / 2) < shortest / 2:
                self._length = last, left
                return self._rung(state, first, last, wish)
        return dt

    def _error(self, integrator: Estimating, before: State, after: State, stop: float) -> float:
        """The local error over the threshold, less what decays before it is judged."""
        local = integrator.local_error(before, after)
        norms = self.measure.norms(local[None])[0]
        sizes = self.measure.sizes(after.x[None])[0]
        peaks, scales = np.maximum(self.peaks, sizes), self._scales
        if scales is None or peaks.tobytes() != self.peaks.tobytes():
            scales = self.measure.scales(peaks)
        if not math.isfinite(sum(norms.tolist() + scales.tolist())):
            return 16.0
        errors = (norms / scales).tolist()
        if max(errors) > self.threshold / 16 and not self._every_step and stop > after.time:
            # A step leaves 1 / (1 + rate length) of an error that decays at that rate.
            rates = norms / (self.measure.norms(integrator.damped(local)[None])[0] + 1e-300) - 1
            steps = (stop - after.time) / (after.share * after.dt)
            errors = [
                error / min(max(1 + rate * steps, 1), _MOST_DAMPING)
                for error, rate in zip(errors, rates.tolist(), strict=True)
            ]
        error = max(errors) / self.threshold
        if error <= 1:
            self.peaks, self._scales = peaks, scales
        else:
            # It still shows the solution's size, less its error. One that grows from rest like a
            # power of t has no other scale, and its first step is as far off at any length.
            self.peaks, self._scales = np.maximum(self.peaks, sizes * (1 - max(errors))), None
        return error
