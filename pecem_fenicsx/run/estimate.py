"""The error estimate, from the fine residuals of a few states and one fine factorisation.

The error obeys the linear equation c e_t + J e = -r. Once diffusion has had time to act, that is
J e = -r(T). But slow regions remember earlier residuals, so the equation is taken in eight strides.
What a scheme adds by lagging terms lies in the coarse space, and is followed there.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..control.norms import norms
from ..problem.inputs import Snapshot, preserved
from ..schemes.base import Integrator, State
from ..support.linalg import LinearSolver
from ..support.parallel import one_thread
from ..systems.error_equation import ErrorEquation
from ..systems.fine import FineSpace
from ..systems.system import System
from .settings import Clock

_STRIDES = 8


class Ending(NamedTuple):
    """What the estimate needs of a run on a multiscale space.

    Attributes:
        marks: Some states, from the first to the last, in the space of the system.
        by_hand: Whether a caller has changed the data, so that their past is gone.
    """

    system: System
    integrator: Integrator
    kappa: Any
    data: Snapshot
    initial_field: fem.Function
    marks: list[State]
    clock: Clock
    by_hand: bool


def estimate_error(ending: Ending, field: Callable[[np.ndarray], fem.Function]) -> float:
    """The relative error in the energy norm. `field` turns coefficients into a function."""
    coarse, (first, *marks), clock = ending.system, ending.marks, ending.clock
    equations, last = coarse.equations, marks[-1]
    if ending.by_hand:
        marks = [last]
    with one_thread(), preserved(equations.problem):
        ending.data.restore()
        fine = FineSpace(equations)
        system, free = fine.system(), ~fine.fixed
        solve_mass = LinearSolver(coarse.mass.on(~coarse.fixed))

        def values(x: np.ndarray) -> np.ndarray:
            return field(x).x.array[: len(free)]

        def residual(state: State) -> np.ndarray:
            """r, without its part in the coarse space."""
            coarse.set_time(clock.time(state.step))
            system.refresh()
            rate = state.increment / clock.dt
            lagged = coarse.mass @ rate + coarse.force(state.x)
            rate[~coarse.fixed] -= solve_mass(lagged[~coarse.fixed])
            return system.mass @ values(rate) + system.force(values(state.x))

        shares = _shares([mark.step for mark in marks])
        loads = np.zeros((len(shares), len(free)))
        for mark, share in zip(marks, shares.T, strict=True):
            loads[share > 0] -= np.outer(share[share > 0], residual(mark))
        u, stride = values(last.x), last.step * clock.dt / len(loads)
        solve = ErrorEquation(system, u, stride)
        error = free * (ending.initial_field.x.array[: len(free)] - values(first.x))
        for load in loads:
            error = solve(system.mass @ error / stride + load)
        error += values(_error_of_lagging(ending))
        size = norms(fine.field(u + error), ending.kappa)[1]
        return norms(fine.field(error), ending.kappa)[1] / size if size > 0 else 0.0


def _shares(steps: list[int]) -> np.ndarray:
    """The weight [stride, mark] of each mark's residual in the mean over each stride."""
    strides = np.array_split(np.arange(1, steps[-1] + 1), min(_STRIDES, steps[-1]))
    # Fast errors follow the present residual, not its mean.
    strides[-1] = strides[-1][-1:]
    hats = np.eye(len(steps))
    return np.array([[np.interp(part, steps, hat).mean() for hat in hats] for part in strides])


def _error_of_lagging(ending: Ending) -> np.ndarray:
    """The distance to backward Euler on the same space."""
    system, marks, dt = ending.system, ending.marks, ending.clock.dt
    last, error = marks[-1], np.zeros(len(system.fixed))
    if (lags := ending.integrator.lags(marks)) is None:
        return error
    solvers: dict[int, ErrorEquation] = {}
    for (before, after), (old, new) in zip(pairwise(marks), pairwise(lags), strict=True):
        steps = after.step - before.step
        if steps not in solvers:
            solvers = {steps: ErrorEquation(system, last.x, steps * dt)}
        error = solvers[steps]((system.mass @ error - (new - old)) / (steps * dt))
    return error
