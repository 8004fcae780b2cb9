"""A few large steps over the whole run. They teach as much as a rejected window, for less."""

from collections.abc import Callable

import numpy as np

from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import Context, State
from ..support.progress import Progress
from .check import Checker
from .learning import (
    MANY_SAMPLES,
    SAMPLING,
    SAMPLING_AT_FIRST,
    add_errors,
    corrected_states,
    fit_rule,
)
from .march import march
from .model import Model
from .sampling.snapshots import Sample
from .stepping import GivenSteps, Integrators
from .timeline import Timeline
from .window import Position, Window

# Errors above this share of the tolerance become functions.
_WORTH_A_FUNCTION = 1 / 2000
_FEW_SAMPLES = 6
# A rehearsal gives up early.
_PATIENCE, _MOST_REHEARSALS = 12, 3
# Above this error, a linear error equation means nothing.
_BEYOND_LINEAR = 1.0
# The steps as shares of the run, and how many of each. Transients are fast at first.
_STEADY_DATA = ((1 / 512, 2), (3 / 256, 1), (7 / 128, 2), (1 / 8, 7))
# Where each step needs new factors anyway, the lengths grow evenly.
_STEADY_DATA_FINE = tuple((1.5**n / 256, 1) for n in range(12))
_CHANGING_DATA = ((1 / 512, 2), (7 / 256, 1), (1 / 32, 31))


def rehearse(
    model: Model, start: State, tol: float, heed: Callable[[Window], bool], watch: Progress
) -> None:
    """Add the functions, and fit the rule, that a rehearsal calls for, unless `heed` says no."""
    checker, saves = Checker(model), model.settings.timeline.saves
    most = MANY_SAMPLES if model.equations.is_unsteady else _FEW_SAMPLES
    before = 1.0
    for _ in range(_MOST_REHEARSALS):
        with watch.stage("corrections"), np.errstate(all="ignore"):
            start = start.mapped(model.projected.padded)
            window = _large_steps(model, start, 1e-5)
            if not heed(window):
                return
            model.sampler.forget_states()
            first = (start.time + min([*saves[saves > start.time], window.end.time])) / 2
            judged = [state.time >= first or model.settings.every_step for state in window.states]
            verdict = checker.blank(window, np.zeros(2), np.flatnonzero(judged))
            floor, is_flux = tol * _WORTH_A_FUNCTION, "f" in model.equations.nonlinear
            if model.adds_functions:
                # Dear probes stop at the tolerance, and a flux is better served by a repetition.
                is_dear = not model.solvers.are_cheap
                missed, rounds = 2 * tol if is_dear else floor, 1 if is_dear and is_flux else 3
                checker.estimator.estimate(window, verdict, None, tol, missed, rounds=rounds)
            distance = verdict.worst() if is_flux else 0.0
            exact = _add_fine_states(model, start, tol) if distance > _BEYOND_LINEAR else []
            samples = exact or corrected_states(
                model, window, verdict.marks, add_errors(model, window, verdict, floor)
            )
        # Such a flux shows its true residual only near the true state, so the errors fall by turns.
        is_far, before = distance**2 > tol * before, distance
        with watch.stage("training"):
            aim = tol * (SAMPLING if is_far else SAMPLING_AT_FIRST)
            fit_rule(model, samples, start, aim, len(exact) or most)
        if exact or not is_far or window.failure is not None:
            return


def _large_steps(model: Model, start: State, tolerance: float) -> Window:
    timeline = model.settings.timeline
    span = min(model.settings.outlook, timeline.end - start.time)
    steady = _STEADY_DATA_FINE if model.on_fine else _STEADY_DATA
    plan = _CHANGING_DATA if model.equations.is_unsteady else steady
    lengths = [max(share * span, timeline.dt or 0) for share, count in plan for _ in range(count)]
    times = start.time + np.cumsum(lengths)
    end = min(start.time + span, timeline.end)
    pace = GivenSteps(Timeline(start.time, end, span, marks=times[times < end - lengths[0] / 2]))
    pace.cuts = False
    context = Context(tolerance=tolerance, patience=_PATIENCE)

    def is_full(_: Window) -> bool:
        return context.linearisations > (4 if model.on_fine else 2) * len(times)

    # Fine factors are large, and a rehearsal's lengths only grow.
    steps = Integrators(model.system, context, room=2 if model.on_fine else None)
    window = march(steps, pace, lambda _: BackwardEuler(), start, end, is_full)
    window.jacobians = context.linearisations
    return window


def _add_fine_states(model: Model, start: State, tol: float) -> list[Sample]:
    """Take the large steps on the fine space, and add their states to the small one."""
    model.workshop.forget_linearisation()
    model.on_fine = True
    try:
        start = model.adopt(Position(start, model.projected.frame)).state
        window = _large_steps(model, start, tol / 3)
    finally:
        model.on_fine = False
    return [
        Sample(state.time, model.adopt(Position(state, model.fine_frame)).state.x)
        for state in window.states
    ]
