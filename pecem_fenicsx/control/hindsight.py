"""The error of steps that were not checked, from the few of their states that were kept."""

from dataclasses import replace

import numpy as np

from ..schemes.base import State
from .check import Checker
from .model import Model
from .residuals import MarkedResiduals
from .verdict import Verdict
from .window import Path, Window

_MOST_STRIDES = 256


def is_mark(step: int, steps: int) -> bool:
    """Whether a run of so many steps keeps this one: the first few, then at most 16 evenly."""
    return step % (1 << max(steps.bit_length() - 4, 0)) == 0 or step.bit_count() == 1 or step == 3


def in_hindsight(
    model: Model, start: State, marks: list[State], step_times: np.ndarray, error: np.ndarray | None
) -> tuple[np.ndarray, Verdict]:
    """Some times that end with the last mark, and the verdict on them.

    Args:
        model: The run's model, whose frame the states are in or have grown from.
        start: The state before the steps.
        marks: Some later states. Between them, the residual is taken to be linear in time.
        step_times: The times of all states.
        error: The fine error of the start.
    """
    space, known = model.projected, np.array([mark.time for mark in marks])
    start, *marks = (state.mapped(space.padded) for state in (start, *marks))
    later = step_times[(start.time < step_times) & (step_times <= known[-1])]
    times = np.union1d(later[:: len(later) // _MOST_STRIDES + 1], known)
    shares = np.transpose([np.interp(times, known, hat) for hat in np.eye(len(marks))])
    lengths = np.diff(times, prepend=start.time)
    xs = shares @ np.array([mark.x for mark in marks])
    states = [
        replace(start, x=x, time=t, dt=dt) for x, t, dt in zip(xs, times, lengths, strict=True)
    ]
    window = Window(model.system, start, [replace(s, share=1.0, reach=1.0) for s in states])

    # Each mark is a step of backward Euler from the state before it.
    pairs = np.array([x for mark in marks for x in (mark.x - mark.increment, mark.x)])
    twice = np.repeat([known, [mark.dt for mark in marks]], 2, axis=1)[:, 1:]
    single = Path(start.time, twice[0], twice[1], np.ones(twice.shape[1]), pairs, np.zeros(0, int))
    residuals = MarkedResiduals.of(space, model.joiner, single, 2 * np.arange(len(marks)), shares)

    checker, saves = Checker(model), model.settings.timeline.saves
    judged = np.union1d(
        times.searchsorted(saves[saves > start.time]).clip(max=len(times) - 1), [len(times) - 1]
    )
    verdict = checker.blank(window, np.zeros(2), judged)
    checker.estimator.estimate(window, verdict, error, 1.0, 0.0, residuals, rounds=1)
    size = 2 * max(verdict.norms[-1].max(), 1e-7)
    checker.estimator.estimate(
        window, verdict, error, max(size, 2 * verdict.worst()), size / 12, residuals
    )
    # As far as the probes got, the estimate stands: there is no window to shorten.
    verdict.is_sure = verdict.equation is not None
    return times, verdict
