"""The error estimate: one fine linear solve with the last residual.

The error obeys c e_t + J e = -r. One backward Euler step over the whole run gives

    (M / T + J) e = M e^0 / T - r(T),

which is J e = -r once diffusion has had time to act, and stays right when it has not. What a
scheme adds by lagging terms lies in the coarse space and lasts, so it is followed there.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..inputs import Snapshot, preserved
from ..norms import norms
from ..parallel import one_thread
from ..schemes.base import Integrator, State
from ..systems.error_equation import ErrorEquation
from ..systems.fine import FineSpace
from ..systems.system import System


class Ending(NamedTuple):
    """What the estimate needs of a run on a multiscale space.

    Attributes:
        marks: Some states, from the first to the last, in the space of the system.
    """

    system: System
    integrator: Integrator
    kappa: Any
    data: Snapshot
    initial_field: fem.Function
    marks: list[State]
    dt: float


def estimate_error(ending: Ending, field: Any) -> float:
    """The relative error in the energy norm. `field` turns coefficients into a function."""
    equations, last, dt = ending.system.equations, ending.marks[-1], ending.dt
    span = last.step * dt
    with one_thread(), preserved(equations.problem):
        ending.data.restore()
        fine = FineSpace(equations)
        system, free = fine.system(), ~fine.fixed
        u, increment, initial, lasting = (
            field(x).x.array[: len(free)]
            for x in (last.x, last.increment, ending.marks[0].x, _error_of_lagging(ending))
        )
        start = free * (ending.initial_field.x.array[: len(free)] - initial)
        load = system.mass @ (start / span - increment / dt) - system.force(u)
        error = ErrorEquation(system, u, span)(load) + lasting
        size = norms(fine.field(u + error), ending.kappa)[1]
        return norms(fine.field(error), ending.kappa)[1] / size if size > 0 else 0.0


def _error_of_lagging(ending: Ending) -> np.ndarray:
    """The distance to backward Euler on the same space, less what r(T) will show of it."""
    system, marks, dt = ending.system, ending.marks, ending.dt
    system.refresh()
    last, error = marks[-1], np.zeros(len(system.fixed))
    if (lags := ending.integrator.lags(marks)) is None:
        return error
    solvers: dict[int, ErrorEquation] = {}
    for (before, after), (old, new) in zip(pairwise(marks), pairwise(lags), strict=True):
        steps = after.step - before.step
        if steps not in solvers:
            solvers = {steps: ErrorEquation(system, last.x, steps * dt)}
        error = solvers[steps]((system.mass @ error - (new - old)) / (steps * dt))
    residual = system.mass @ last.increment / dt + system.force(last.x)
    return error + ErrorEquation(system, last.x, last.step * dt)(residual)
