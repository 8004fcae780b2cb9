"""Improving the projected system with what a check has found."""

import numpy as np

from ..schemes.base import State
from ..support.progress import Progress
from .model import Model
from .sampling.snapshots import Sample
from .verdict import Verdict
from .window import Window

# Shares of the tolerance. Errors above the first become functions. Rules are fitted to the second
# for a system that has failed, and to the third at first, when far more accuracy comes cheap.
_WORTH_A_FUNCTION, SAMPLING, SAMPLING_AT_FIRST = 1 / 40, 1 / 20, 1 / 500
MANY_SAMPLES = 10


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
        share = SAMPLING_AT_FIRST if model.settings.tol is None else SAMPLING
        samples = corrected_states(model, window, verdict.marks, errors)
        fit_rule(model, samples, window.start, share * tol, MANY_SAMPLES)
    return errors


def corrected_states(
    model: Model, window: Window, marks: np.ndarray, errors: np.ndarray
) -> list[Sample]:
    """The states at the marks, or at all stages, with their errors put right."""
    if not (model.sampler.is_on and model.equations.nonlinear):
        return []
    path = window.path
    return [
        Sample(float(path.times[n]), model.projected.padded(path.xs[n + 1]) + errors[n])
        for n in (marks if len(marks) else range(len(path.times)))
    ]


def fit_rule(model: Model, samples: list[Sample], start: State, aim: float, most: int) -> None:
    """Fit the sampling rule to a spread of the samples."""
    if samples and model.sampler.is_on:
        places = np.unique(np.linspace(len(samples) - 1, 0, most + 1)[:-1].round()).astype(int)
        # A flux's rule can be very dear. Where a check follows, it may fall short of a fine aim.
        is_flux = "f" in model.equations.nonlinear
        limit = max(2 * aim, 2 * SAMPLING * (model.settings.tol or 0) * is_flux)
        model.sampler.fit(model.projected, [samples[n] for n in places], start, aim, limit)
        model.use(model.projected)
