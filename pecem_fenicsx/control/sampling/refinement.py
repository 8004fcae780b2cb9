"""Rounds of a pilot run and corrections for its fine residuals, until those are small."""

from collections.abc import Callable

import numpy as np

from .enrichment import Enrichment
from .pilot import Sample, thinned

# One round removes most of an error this small; larger ones are followed up.
_EASY_ERROR, _ERROR_GOAL = 0.05, 0.007
# The cheap rounds use the space's own solver; the others factor the fine Jacobian.
_CHEAP_ROUNDS, _MOST_ROUNDS = 2, 5
_LATER_SAMPLES = 12


def correct_residuals(
    enrichment: Enrichment, run_pilot: Callable[[], list[Sample]], start: float, first_samples: int
) -> list[Sample] | None:
    """Grow the space. Returns the last pilot run, if it will do for training a rule."""
    error = roughness = 0.0
    for attempt in range(_MOST_ROUNDS):
        if not (pilot := run_pilot()):
            break
        few = pilot[:1] + thinned(pilot[1:], first_samples - 1)
        samples = few if attempt == 0 else thinned(pilot, _LATER_SAMPLES)
        # The errors of the first steps have most of the run to fade.
        ages = np.minimum([8 * (sample.time - start) / enrichment.span for sample in samples], 1)
        weights = ages ** (0.5 if attempt == 1 else 0.25)
        # Where the cheap rounds did not do, small early states count in full too.
        floor = 0.1 if attempt < _CHEAP_ROUNDS else 0.01
        loads = enrichment.residuals(samples, weights, floor)
        if loads.shape[1] == 0:
            return pilot
        before, roughness = roughness, enrichment.roughness(loads)
        if attempt > 0 and error * roughness <= _ERROR_GOAL * before:
            return pilot
        if attempt >= _CHEAP_ROUNDS:
            loads = enrichment.newton_loads(pilot[-1], loads)
        previous, error = error, enrichment.correct(loads).max(initial=0.0)
        # What is left after this round, if it gains a third as much as the last one did.
        left = error * min(3 * error / previous, 1) if attempt == 1 else error
        if left <= (_EASY_ERROR if attempt == 0 else _ERROR_GOAL):
            break
    # The newest corrections hardly change a reaction, but they do change a flux.
    return None if "f" in enrichment.equations.nonlinear else pilot
