"""`solve`, `Stepper` and `stability`: a problem and a space, put to work."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from dolfinx import fem
from petsc4py import PETSc

from ..problem.inputs import preserved
from ..problem.problem import Problem
from ..schemes.base import Scheme
from ..schemes.stability import Splitting, Stability
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.parallel import lasting, one_thread
from ..support.progress import Progress
from .checkpoints import Checkpoints
from .models import make_model
from .run import Run
from .settings import Clock, check_pair
from .solution import Solution


def solve(
    problem: Problem,
    space: MultiscaleSpace | fem.FunctionSpace,
    *,
    t_end: float,
    dt: float,
    scheme: Scheme | None = None,
    save_at: Sequence[float] | None = None,
    correct_source: bool = True,
    sampling: Literal["auto", True] | None = "auto",
    iteration: Literal["newton", "picard"] = "newton",
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve from the problem's initial state and time to `t_end`, leaving both as they were.

    Args:
        problem: The equation.
        space: From `build_space`; or the space of u, for the fine solver.
        t_end: The final time.
        dt: The step. It is shortened, if need be, so that equal steps land on `t_end`.
        scheme: By default `PartiallyExplicit()`, or `BackwardEuler()` on the fine space.
        save_at: Times for `Solution.at`, besides `t_end`. By default, the initial time.
        correct_source: Whether to add the few functions that this problem's sources need.
        sampling: Whether to assemble nonlinear terms on a few cells: "auto" where that pays,
            True always, None never.
        iteration: "newton", or "picard" to hold alpha(u) fixed in the Jacobian of f.
        checkpoint: A file to save the run to as it goes, and to resume from if it exists.
        checkpoint_every: Steps between checkpoints. By default they take 5% of the time.
        petsc_options: Options for the SNES of the implicit part, its KSP and its PC.
        progress: Whether to show a progress bar; by default, on a terminal only.

    Raises:
        BlowUpError: If the solution of the equation grows without bound.
        DivergenceError: If a step fails. Both errors carry the `time` and the `solution` so far.
    """
    check_pair(problem, space)
    if t_end is None:
        raise InputError("t_end must be a number. For a run with no set end, use Stepper.")
    clock = Clock.of(problem, dt, t_end)
    options = (scheme, save_at, correct_source, sampling, iteration, petsc_options, progress)
    with _tidy(problem):
        run = Run(problem, space, clock, *options)
        with Checkpoints(run, checkpoint, checkpoint_every) as checkpoints:
            if not checkpoints.resume():
                run.begin()
            for _ in run.watch.over(range(run.state.step, clock.steps or 0), "steps"):
                checkpoints.offer()
                run.advance()
        return run.solution()


def stability(problem: Problem, space: MultiscaleSpace | fem.FunctionSpace) -> Stability:
    """The stability figures of the unpromoted split, for the Jacobian of f at the initial state."""
    check_pair(problem, space)
    with _tidy(problem):
        problem.set_time(Clock.of(problem, 1.0, None).start)
        model = make_model(problem, space, False, None, Progress(problem.comm, False))
        x = model.initial_state(span=1.0)
        return Splitting(model.system, model.system.jacobian(x, "f")).report(model.space.slow)


@contextmanager
def _tidy(problem: Problem) -> Iterator[None]:
    PETSc.garbage_cleanup(lasting(problem.comm))
    with one_thread(), preserved(problem):
        yield


class Stepper:
    """A run that the caller advances, for a loop of their own.

    Constants, functions and boundary values may be changed between steps. The arguments are those
    of `solve`; `t_end` is optional, and tells the stepper how far to prepare for changing data.
    """

    def __init__(
        self,
        problem: Problem,
        space: MultiscaleSpace | fem.FunctionSpace,
        dt: float,
        *,
        t_end: float | None = None,
        scheme: Scheme | None = None,
        save_at: Sequence[float] | None = None,
        correct_source: bool = True,
        sampling: Literal["auto", True] | None = "auto",
        iteration: Literal["newton", "picard"] = "newton",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_pair(problem, space)
        options = (scheme, save_at, correct_source, sampling, iteration, petsc_options, False)
        PETSc.garbage_cleanup(lasting(problem.comm))
        with one_thread():
            self._run = Run(problem, space, Clock.of(problem, dt, t_end), *options)
            self._run.begin()

    def advance(self) -> float:
        """Take one step. Returns the new time, to which the problem's `time` is set too."""
        with one_thread():
            self._run.advance(by_caller=True)
        return self.t

    @property
    def t(self) -> float:
        """The present time."""
        return self._run.time

    @property
    def dt(self) -> float:
        """The step."""
        return self._run.clock.dt

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._run.state.step

    @property
    def u(self) -> fem.Function:
        """The present state as a new fine function. Collective."""
        return self._run.model.reconstruction()(self._run.state.x)

    def solution(self) -> Solution:
        """The run so far. Collective."""
        return self._run.solution()
