"""The error of chosen steps, and errors carried through fine steps, from a second run beside them.

With half the steps, a scheme of order p has 2^-p of the error. So the error is the distance between
the two runs over 1 - 2^-p, whatever is stiff or nonlinear on the way.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ..schemes.base import Estimating, Scheme
from ..support.errors import DivergenceError
from .stepping import Integrators
from .window import Window


def shadow_errors(
    window: Window, steps: Integrators, scheme: Scheme, halve: bool, carried: np.ndarray | None
) -> np.ndarray:
    """The error after each step, in coefficients."""
    system = window.system
    is_linear = system.is_linear("fg") and system.equations.stores_linearly
    if carried is not None and is_linear and not halve and scheme.order == 1:
        return _carried_linearly(window, steps, scheme, carried)
    share, errors = 1 - 2.0**-scheme.order if halve else 1.0, []
    state = window.start
    if carried is not None:
        state = replace(state, x=state.x + share * carried)
    try:
        with np.errstate(all="ignore"):
            for after in window.states:
                dt = after.dt / 2 if halve else after.dt
                for time in [after.time - dt, after.time] if halve else [after.time]:
                    guess = after.increment * (dt / after.dt)
                    state = steps.cutting(scheme, state, time, dt, guess=guess)[-1]
                errors.append((state.x - after.x) / share)
    except DivergenceError:
        # From here on, nothing is known of the solution.
        errors += [after.x for after in window.states[len(errors) :]]
    return np.array(errors)


def _carried_linearly(
    window: Window, steps: Integrators, scheme: Scheme, error: np.ndarray
) -> np.ndarray:
    """(M + dt J) e_(n+1) = M e_n needs no data, and so no second assembly."""
    errors = [error]
    for state in window.states:
        errors.append(cast(Estimating, steps(scheme, state.dt, state)).damped(errors[-1]))
    return np.array(errors[1:])
