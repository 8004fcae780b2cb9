"""Making a window, and making it again with half its steps."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from ..support.errors import BlowUpError, DivergenceError, UnstableStepError
from .base import Scheme, Split, State
from .diagnosis import blows_up
from .stepping import ChosenSteps, Integrators, Pace
from .window import Window


def march(
    steps: Integrators,
    pace: Pace,
    scheme_now: Callable[[], Scheme],
    start: State,
    until: float,
    is_full: Callable[[Window], bool],
) -> Window:
    """Step up to a time, until the window is full, or until a step fails."""
    # Chosen steps are all taken again by `halved`, whose states are the ones to be kept.
    window, is_kept = Window(steps.system, start), not isinstance(pace, ChosenSteps)
    stops, foreseen = pace.timeline.stops, start.time
    try:
        with np.errstate(all="ignore"):
            while window.end.time < until and not (window.states and is_full(window)):
                if window.end.time >= foreseen:
                    # Steps land on these. The window may end soon, so few are read at first.
                    coming = stops[(window.end.time < stops) & (stops < until)]
                    steps.system.foresee(coming := coming[: len(window.states) + 1])
                    foreseen = coming.max() if len(coming) else math.inf
                scheme = scheme_now()
                try:
                    states = pace.advance(steps, scheme, window.end, until)
                except DivergenceError as error:
                    _add(window, error.solution or [], is_kept)
                    raise
                integrator = (
                    None if scheme.is_implicit else steps(scheme, states[-1].dt, states[-1])
                )
                _add(
                    window,
                    states,
                    is_kept,
                    cast(Split, integrator) if hasattr(integrator, "gamma") else None,
                )
                _watch_for_blow_up(window, steps)
    except (BlowUpError, DivergenceError, UnstableStepError) as error:
        window.failure = error.with_traceback(None)
    return window


def halved(window: Window, steps: Integrators, scheme: Scheme, start: State) -> Window:
    """The states at the same times, from two steps for each one. It ends where a step fails."""
    finer, state = Window(window.system, start), start
    try:
        with np.errstate(all="ignore"):
            for after in window.states:
                for time in (after.time - after.dt / 2, after.time):
                    state = steps.cutting(
                        scheme, state, time, after.dt / 2, guess=after.increment / 2
                    )[-1]
                _add(finer, [state], True)
    except DivergenceError as error:
        finer.failure = error.with_traceback(None)
    return finer


def _add(
    window: Window, states: list[State], with_energy: bool, split: Split | None = None
) -> None:
    system, window.split = window.system, split or window.split
    for state in states:
        if with_energy and system.equations.has_energy:
            system.terms.go_to(state.time)
            if not math.isfinite(potential := system.energy(state.x)):
                raise DivergenceError("The energy overflowed or became NaN")
            window.potentials.append(potential)
        window.states.append(state)
        window.splits.append(split is not None and split.is_split)


def _watch_for_blow_up(window: Window, steps: Integrators) -> None:
    """Given steps can pass over a blow-up, with increments that grow ever faster."""
    last = [state.motion / state.dt**2 for state in window.states[-3:]]
    surges = len(last) == 3 and last[2] > 4 * last[1] > 16 * last[0] > 0
    if surges and not steps.is_forced and ends_in_blow_up(window):
        window.keep(len(window.states) - 1)
        raise BlowUpError("The solution grew without bound")


def ends_in_blow_up(window: Window) -> bool:
    """Whether the equation has no solution a few steps past the window."""
    states = [window.start, *window.states[-30:]][-30:]
    speeds = [state.motion / state.dt**2 for state in states]
    calm = [n for n in range(1, len(states)) if speeds[n] < 1.5 * speeds[n - 1]]
    start = states[max(calm, default=0)]
    dt = max((state.dt for state in states if state.dt < math.inf), default=0.0)
    with np.errstate(all="ignore"):
        return dt > 0 and blows_up(window.system, start, window.end.time + 3 * dt, dt)
