"""The checked choices of a run."""

from dataclasses import dataclass, field
from typing import Literal

from dolfinx import fem

from ..problem.checks import positive_number
from ..problem.problem import Problem
from ..problem.timeline import Timeline
from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import Scheme
from ..schemes.partially_explicit import PartiallyExplicit
from ..schemes.sdirk2 import SDIRK2
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.solvers import Options

type Space = MultiscaleSpace | fem.FunctionSpace
type Sampling = Literal["auto", True] | None


class _Unspoken(float):
    """A default that can be told from the same number, given."""


DEFAULT_TOL = _Unspoken(1e-2)


@dataclass(frozen=True)
class Settings:
    """How a run is to go.

    Attributes:
        tol: None if the error is not controlled.
        every_step: Whether a caller sees every step, so that each must be within `tol`.
        is_query: Whether it is a forward model's, which reads only the saved times.
        is_member: Whether the next run on its space will have other matrices.
    """

    timeline: Timeline
    scheme: Scheme
    tol: float | None = None
    correct_source: bool = False
    sampling: Sampling = None
    iteration: str = "newton"
    options: Options = field(default_factory=Options)
    every_step: bool = False
    is_query: bool = False
    is_member: bool = False

    def __post_init__(self) -> None:
        if self.sampling not in ("auto", True, False, None):
            raise InputError(f'sampling must be "auto", True or None, not {self.sampling!r}.')
        if self.iteration not in ("newton", "picard"):
            raise InputError(f'iteration must be "newton" or "picard", not {self.iteration!r}.')

    @property
    def chooses_steps(self) -> bool:
        """Whether the solver chooses the steps."""
        return self.timeline.dt is None

    @property
    def adds_functions(self) -> bool:
        """Whether the space grows. The method as printed knows neither that nor an offset."""
        return self.correct_source or self.tol is not None

    @property
    def implicit_scheme(self) -> Scheme:
        """The scheme if it lags nothing, else backward Euler."""
        return self.scheme if self.scheme.is_implicit else BackwardEuler()

    @property
    def may_lag_less(self) -> bool:
        """Whether the scheme lets the run take more implicitly than it would."""
        return self.scheme.is_implicit or getattr(self.scheme, "promote", False)

    @property
    def outlook(self) -> float:
        """The length of the run or, if that is not known, of some hundred steps."""
        span = self.timeline.end - self.timeline.start
        return span if span < float("inf") else self.memory

    @property
    def memory(self) -> float:
        """The time for which an error in the force is taken to act."""
        timeline = self.timeline
        return timeline.end - timeline.start if timeline.dt is None else 512 * timeline.dt


def chosen_tol(tol: object, correct_source: bool, timeline: Timeline) -> float | None:
    """The tolerance. The method as printed has none unless it is given one."""
    if tol is None and timeline.dt is None:
        raise InputError("Steps cannot be chosen with tol=None. Pass tol, or dt.")
    if tol is None or (tol is DEFAULT_TOL and not correct_source and timeline.dt is not None):
        return None
    if (value := positive_number("tol", tol)) >= 1:
        raise InputError(f"tol is a relative error, such as 1e-2 for one per cent, not {tol!r}.")
    return value


def chosen_scheme(scheme: object, problem: Problem, space: Space, timeline: Timeline) -> Scheme:
    """The scheme, or the default for the problem, the space and the steps."""
    fine = isinstance(space, fem.FunctionSpace)
    linear = problem.stored is None and problem.stores_every_field
    if scheme is None and timeline.dt is None:
        return SDIRK2()
    if scheme is None:
        return PartiallyExplicit() if linear and not fine else BackwardEuler()
    if isinstance(scheme, type) or not isinstance(scheme, Scheme):
        raise InputError(f"scheme must be a value such as BackwardEuler(), not {scheme!r}.")
    name = type(scheme).__name__
    if fine and isinstance(scheme, PartiallyExplicit):
        raise InputError(
            "PartiallyExplicit needs a multiscale space. Pass one from build_space, or use "
            "BackwardEuler() on the fine space."
        )
    if not (scheme.is_implicit or linear):
        raise InputError(
            f"{name} cannot take a storage that is not linear in u, or that leaves an equation "
            "with no time derivative. Use BackwardEuler() or SDIRK2(), or leave the scheme out."
        )
    if not scheme.is_implicit and timeline.dt is None:
        raise InputError(f"{name} cannot choose its steps. Pass dt, or leave the scheme out.")
    return scheme
