"""The checked arguments of a run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from ..problem.checks import positive_number
from ..problem.problem import Problem
from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import Scheme
from ..schemes.partially_explicit import PartiallyExplicit
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.parallel import require


def check_pair(problem: Any, space: Any) -> None:
    """Refuse a problem and a space that do not go together, and an initial state with NaN."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    if not isinstance(space, MultiscaleSpace | fem.FunctionSpace):
        raise InputError(
            f"space must come from build_space, or be the space of u, not {type(space).__name__}."
        )
    V = space.V if isinstance(space, MultiscaleSpace) else space
    require(
        problem.comm,
        V.mesh is problem.V.mesh and V.ufl_element() == problem.V.ufl_element(),
        "The space has another mesh or element than u. Use, or build on, u.function_space.",
    )
    finite = np.isfinite(problem.u.x.array).all()
    require(problem.comm, finite, "The initial state u holds NaN or infinity. Set its values.")


def chosen_scheme(scheme: Any, space: Any) -> Scheme:
    """The scheme, or the default for the space."""
    fine = isinstance(space, fem.FunctionSpace)
    if scheme is None:
        return BackwardEuler() if fine else PartiallyExplicit()
    if isinstance(scheme, type) or not isinstance(scheme, Scheme):
        raise InputError(f"scheme must be a value such as BackwardEuler(), not {scheme!r}.")
    if fine and isinstance(scheme, PartiallyExplicit):
        raise InputError(
            "PartiallyExplicit needs a multiscale space. Pass one from build_space, or use "
            "BackwardEuler() on the fine space."
        )
    return scheme


def check_choices(sampling: Any, iteration: Any, petsc_options: Any) -> None:
    """Refuse options that do not exist."""
    if sampling not in ("auto", True, False, None):
        raise InputError(f'sampling must be "auto", True or None, not {sampling!r}.')
    if iteration not in ("newton", "picard"):
        raise InputError(f'iteration must be "newton" or "picard", not {iteration!r}.')
    if not isinstance(petsc_options, Mapping | None):
        raise InputError('petsc_options must be a dict, such as {"snes_rtol": 1e-10}.')


@dataclass(frozen=True)
class Clock:
    """The uniform steps of a run.

    Attributes:
        steps: How many there are, if the end is known.
    """

    start: float
    dt: float
    steps: int | None
    end: float = math.inf

    @classmethod
    def of(cls, problem: Problem, dt: Any, t_end: Any) -> "Clock":
        """From the problem's time on. The step shrinks, if need be, to land on the end."""
        start = 0.0 if problem.time is None else float(problem.time.value)
        dt = positive_number("dt", dt)
        if t_end is None:
            return cls(start, dt, None)
        if not isinstance(t_end, Real) or not start < float(t_end) < math.inf:
            raise InputError(
                f"t_end must be a finite number after the initial time {start:g}, not {t_end!r}."
            )
        span = float(t_end) - start
        steps = max(math.ceil(span / dt - 1e-6), 1)
        exact = abs(steps * dt - span) <= 1e-12 * span
        return cls(start, dt if exact else span / steps, steps, float(t_end))

    def time(self, step: int) -> float:
        """The time after so many steps."""
        return self.end if step == self.steps else self.start + step * self.dt

    def save_times(self, save_at: Any) -> np.ndarray:
        """The times to save at, ascending; by default, the start."""
        try:
            times = np.unique(np.asarray([self.start] if save_at is None else save_at, float))
        except (TypeError, ValueError):
            raise InputError(f"save_at must be a list of times, not {save_at!r}.") from None
        slack = 1e-6 * self.dt
        if not ((self.start - slack <= times) & (times <= self.end + slack)).all():
            raise InputError(
                f"save_at must lie between the initial time {self.start:g} and t_end = "
                f"{self.end:g}, but runs from {times[0]:g} to {times[-1]:g}."
            )
        return times
