"""How much the equation itself amplifies small errors, as ahead of a reaction front."""

import contextlib

import numpy as np

from ..schemes.spectra import rightmost_eigenvalue
from ..schemes.window import Window
from ..support.errors import PecemError
from ..support.linalg import combine
from ..support.solvers import is_positive_definite

_MOST_DOUBLINGS = 12


def amplification(window: Window, end: float) -> tuple[float, float]:
    """The factor from the window's start to the run's end, and the largest rate on the way.

    Errors are relative, so the solution's own growth is taken off.
    """
    span, equations = window.end.time - window.start.time, window.system.equations
    remaining = max(end - window.end.time, 0.0) if np.isfinite(end) else span
    last, is_constant = len(window.states) - 1, equations.has_constant_jacobian()
    steps = sorted({last} if is_constant else {0, last})
    if not equations.has_definite_mass or not any(
        rates := [_rate(window, n, span + remaining) for n in steps]
    ):
        return 1.0, 0.0
    if len(steps) > 1:
        rates = [
            _rate(window, n, span + remaining)
            for n in np.unique(np.linspace(0, last, 5).astype(int))
        ]
    exponent = np.mean(rates) * span + (rates[-1] * remaining if remaining else 0)
    early, late = (window.system.norm(window.states[n].x) + 1e-150 for n in (last // 8, last))
    exponent -= max(np.log(late / early), 0) * (1 + remaining / span * is_constant)
    return float(np.exp(np.clip(exponent, 0, 100))), max(rates)


def _rate(window: Window, step: int, span: float) -> float:
    """The largest growth rate of the system at a state; zero if that is below 1 / span."""
    system, state = window.system, window.states[step]
    free = ~system.fixed
    system.clock.set(state.time)
    jacobian, mass = system.jacobian(state.x).on(free), system.capacity(state.x).on(free)
    if not (jacobian.is_finite() and mass.is_finite()):
        return np.inf
    symmetric = jacobian.symmetric_part()
    for doublings in range(_MOST_DOUBLINGS):
        bound = 2.0**doublings / span
        if not mass.size or is_positive_definite(combine([(1.0, symmetric), (bound, mass)])):
            break
    if doublings == 0:
        return 0.0
    # A flux that depends on u is not symmetric, and its symmetric part overstates the growth.
    with contextlib.suppress(PecemError):
        bound = rightmost_eigenvalue(
            combine([(-1.0, jacobian)]), mass.as_dense() if jacobian.is_dense else mass, bound
        )
    return max(bound, 0.0)
