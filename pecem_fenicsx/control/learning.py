"""Improving the projected system with what a check has found."""

from collections.abc import Callable

import numpy as np

from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import Context, State
from ..support.progress import Progress
from .check import Checker
from .march import march
from .model import Model
from .sampling.snapshots import Sample
from .stepping import GivenSteps, Integrators
from .timeline import Timeline
from .verdict import Verdict
from .window import Window

# Shares of the tolerance. Errors above these become functions, and rules are fitted to these:
# one for a system that has failed, and one for a first fit, where far more accuracy comes cheap.
_WORTH_A_FUNCTION, _WORTH_ONE_AT_FIRST = 1 / 40, 1 / 2000
_SAMPLING, _SAMPLING_AT_FIRST = 1 / 20, 1 / 500
_FEW_SAMPLES, _MANY_SAMPLES = 6, 10
# A rehearsal gives up early, and is repeated while its error is above the last.
_PATIENCE, _MOST_REHEARSALS, _FAR = 12, 3, 0.05
# The steps of a rehearsal as shares of the run, and how many of each. Transients are fast at first.
_STEADY_DATA = ((1 / 512, 2), (3 / 256, 1), (7 / 128, 2), (1 / 8, 7))
_CHANGING_DATA = ((1 / 512, 2), (7 / 256, 1), (1 / 32, 31))


def add_errors(model: Model, window: Window, verdict: Verdict, floor: float) -> np.ndarray:
    """Add the estimated errors to the space. Returns them there, one for each stage."""
    equation = verdict.equation
    if equation is None or equation.errors.shape[1] == 0:
        return np.zeros((len(window.path.times), len(model.projected.fixed)))
    top = equation.scales[-1]
    enrichment = model.enrichment(float(top[0] / top[1]) ** 2)
    gram = equation.basis.combined(enrichment.metric)
    weights = (top / equation.scales).max(axis=1, keepdims=True).clip(max=1e6) / top[0]
    arguments = equation.basis.rows.array, gram, equation.errors * weights
    amounts, directions = enrichment.add_errors(*arguments, floor)
    if enrichment.space is not model.projected:
        model.workshop.basis = None
    model.use(enrichment.space)
    return (amounts / weights) @ directions


def learn(
    model: Model, window: Window, verdict: Verdict, tol: float, watch: Progress
) -> np.ndarray:
    """Add functions, and fit the sampling rule. Returns the errors as `add_errors` does."""
    with watch.stage("corrections"):
        errors = add_errors(model, window, verdict, tol * _WORTH_A_FUNCTION)
    with watch.stage("training"):
        share = _SAMPLING_AT_FIRST if model.settings.tol is None else _SAMPLING
        _fit_rule(model, window, verdict.marks, errors, share * tol, _MANY_SAMPLES)
    return errors


def _fit_rule(
    model: Model, window: Window, marks: np.ndarray, errors: np.ndarray, aim: float, most: int
) -> None:
    """Fit it to some of the marks, with their errors put right."""
    if model.sampler.is_on and model.equations.nonlinear:
        path, space = window.path, model.projected
        stages = marks if len(marks) else np.arange(len(path.times))
        places = np.unique(np.linspace(len(stages) - 1, 0, most + 1)[:-1].round()).astype(int)
        samples = [
            Sample(float(path.times[n]), space.padded(path.xs[n + 1]) + errors[n])
            for n in stages[places]
        ]
        # A flux's rule can be very dear. Where a check follows, it may fall short of a fine aim.
        is_flux = "f" in model.equations.nonlinear
        limit = max(2 * aim, 2 * _SAMPLING * (model.settings.tol or 0) * is_flux)
        model.sampler.fit(space, samples, window.start, aim, limit)
        model.use(space)


def _rehearsal(model: Model, start: State) -> Window:
    """A few large steps over the whole run. They teach as much as a rejected window, for less."""
    timeline = model.settings.timeline
    span = min(model.settings.outlook, timeline.end - start.time)
    plan = _CHANGING_DATA if model.equations.is_unsteady else _STEADY_DATA
    lengths = [max(share * span, timeline.dt or 0) for share, count in plan for _ in range(count)]
    times = start.time + np.cumsum(lengths)
    end = min(start.time + span, timeline.end)
    pace = GivenSteps(Timeline(start.time, end, span, marks=times[times < end - lengths[0] / 2]))
    pace.cuts = False
    context = Context(tolerance=1e-5, patience=_PATIENCE)

    def is_full(_: Window) -> bool:
        return context.linearisations > 2 * len(times)

    steps = Integrators(model.system, context)
    window = march(steps, pace, lambda _: BackwardEuler(), start, end, is_full)
    window.jacobians = context.linearisations
    return window


def rehearse(
    model: Model, start: State, tol: float, heed: Callable[[Window], bool], watch: Progress
) -> None:
    """Add the functions, and fit the rule, that a rehearsal calls for, unless `heed` says no."""
    checker, saves = Checker(model), model.settings.timeline.saves
    for _ in range(_MOST_REHEARSALS):
        with watch.stage("corrections"), np.errstate(all="ignore"):
            window = _rehearsal(model, start.mapped(model.projected.padded))
            if not heed(window):
                return
            model.sampler.forget_states()
            first = (start.time + min([*saves[saves > start.time], window.end.time])) / 2
            judged = [state.time >= first or model.settings.every_step for state in window.states]
            verdict = checker.blank(window, np.zeros(2), np.flatnonzero(judged))
            floor, rounds = tol * _WORTH_ONE_AT_FIRST, 3 if model.solvers.are_cheap else 1
            if model.adds_functions:
                checker.estimator.estimate(window, verdict, None, tol, floor, rounds=rounds)
            errors = add_errors(model, window, verdict, floor)
        # A flux that is not linear shows its true residual only near the true state.
        is_far = "f" in model.equations.nonlinear and verdict.worst() > _FAR
        with watch.stage("training"):
            most = _MANY_SAMPLES if model.equations.is_unsteady else _FEW_SAMPLES
            aim = tol * (_SAMPLING if is_far else _SAMPLING_AT_FIRST)
            _fit_rule(model, window, verdict.marks, errors, aim, most)
        if not is_far or window.failure is not None:
            return
