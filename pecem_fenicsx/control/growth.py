"""How much the equation itself amplifies small errors, as ahead of a reaction front."""

import contextlib

import numpy as np

from ..schemes.spectra import rightmost_eigenvalue
from ..support.errors import PecemError
from ..support.linalg import combine
from ..support.solvers import is_positive_definite
from .window import Window

# Where errors grow by more than this, those that matter are too small to be found.
MOST_GROWTH = 100
_MOST_DOUBLINGS = 12


def amplification(window: Window, scales: np.ndarray, end: float) -> float:
    """The factor from the window's start to the run's end, less the solution's own growth."""
    span, states = window.end.time - window.start.time, window.states
    remaining = max(end - window.end.time, 0.0) if np.isfinite(end) else span
    ends = {len(states) - 1} if window.system.is_linear("fg") else {0, len(states) - 1}
    rates = [_rate(window, n, span + remaining) for n in sorted(ends)]
    if not any(rates):
        return 1.0
    places = np.unique(np.linspace(0, len(states) - 1, 5).astype(int))
    rates = [_rate(window, n, span + remaining) for n in places] if len(ends) > 1 else rates
    exponent = np.mean(rates) * span + rates[-1] * remaining
    own = np.log(scales[-1, 1] / scales[len(scales) // 8, 1])
    own *= 1 + remaining / span * window.system.is_linear("fg")
    return float(np.exp(np.clip(exponent - own, 0, 100)))


def _rate(window: Window, step: int, span: float) -> float:
    """The largest growth rate of the system at a state; zero if that is below 1 / span."""
    system, state = window.system, window.states[step]
    free = ~system.fixed
    system.clock.set(state.time)
    jacobian, mass = system.jacobian(state.x).on(free), system.capacity(state.x).on(free)
    symmetric = jacobian.symmetric_part()
    for doublings in range(_MOST_DOUBLINGS):
        bound = 2.0**doublings / span
        if is_positive_definite(combine([(1.0, symmetric), (bound, mass)])):
            break
    if doublings == 0:
        return 0.0
    # A flux that depends on u is not symmetric, and its symmetric part overstates the growth.
    with contextlib.suppress(PecemError):
        bound = rightmost_eigenvalue(combine([(-1.0, jacobian)]), mass, bound)
    return max(bound, 0.0)
