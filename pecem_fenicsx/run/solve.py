"""`solve` and `stability`: a problem and a space, put to work."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import numpy as np
from petsc4py import PETSc

from ..problem.inputs import preserved
from ..problem.problem import Problem
from ..problem.timeline import Timeline
from ..reduction.settings import DEFAULT_TOL, Sampling, Settings, Space
from ..schemes.backward_euler import BackwardEuler
from ..schemes.base import Scheme
from ..schemes.partially_explicit import PartiallyExplicit
from ..schemes.stability import Splitting, Stability
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError, PecemWarning
from ..support.parallel import lasting, one_thread
from ..support.solvers import Options
from .arguments import check_pair, initial_time, learnt_from, settings_for
from .checkpoints import Checkpoints
from .observers import Observed
from .outcome import explained, solution_of, warn_of_miss
from .run import Learnt, Run
from .saved_run import stored_offset, stored_run
from .solution import Solution


def solve(
    problem: Problem,
    space: Space,
    *,
    t_end: float,
    dt: float | Sequence[float] | None = None,
    tol: float | None = DEFAULT_TOL,
    scheme: Scheme | None = None,
    save_at: Sequence[float] | None = None,
    breaks: Sequence[float] | None = None,
    observe: Observed | None = None,
    reuse: Solution | None = None,
    correct_source: bool = True,
    sampling: Sampling = "auto",
    iteration: Literal["newton", "picard"] = "newton",
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int | None = None,
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve from the problem's initial state and time to `t_end`, leaving both as they were.

    Args:
        problem: The equation.
        space: From `build_space`; or the space of u, for the fine solver.
        t_end: The final time.
        dt: The step, shortened if need be to land on `t_end` and the breaks; or a list of steps.
            By default the solver chooses them.
        tol: The relative error allowed at each saved time, and at the last: against fine backward
            Euler if `dt` is given, else against the fine solution with no error in time. None
            turns control off, and so does `correct_source=False` unless `tol` is given.
        scheme: By default `SDIRK2()`. With `dt` it is `PartiallyExplicit()`, or `BackwardEuler()`
            on the fine space and for a storage that is not linear or that some field lacks.
        save_at: Times for `Solution.at`, besides `t_end`. By default, the initial time.
        breaks: Times at which the data jump. Steps land on them, and read data only between them.
        observe: Points, forms and Dirichlet conditions by name, for `Solution.observed`.
        reuse: An earlier solution on this space, whose added functions and factors to start from.
        correct_source: Without control, whether to add at the start the few functions that this
            problem needs.
        sampling: Whether to assemble nonlinear terms on a few cells: "auto" where that pays,
            True always, None never.
        iteration: "newton", or "picard" to hold alpha(u) fixed in the Jacobian of f.
        checkpoint: A file to save the run to as it goes, and to resume from if it exists.
        checkpoint_every: Steps between checkpoints. By default they take at most 5% of the time.
        petsc_options: Options for the SNES of the steps, its KSP and its PC. Those that start
            with "global_" are for the KSP of the checks.
        petsc_options_prefix: Their prefix in PETSc's database, and so on the command line.
        progress: Whether to show a progress bar; by default, on a terminal only.

    Raises:
        BlowUpError: If the solution of the equation grows without bound.
        DivergenceError: If a step fails. Both errors carry the `time` and the `solution` so far.
    """
    check_pair(problem, space)
    if t_end is None:
        raise InputError("t_end must be a number. For a run with no set end, use Stepper.")
    settings = settings_for(
        problem, space, Timeline.checked(initial_time(problem), t_end, dt, save_at, breaks),
        tol=tol, scheme=scheme, correct_source=correct_source, sampling=sampling,
        iteration=iteration, options=Options.checked(petsc_options, petsc_options_prefix),
    )  # fmt: skip
    with tidy(problem, settings.options), preserved(problem):
        stored = stored_run(problem.comm, checkpoint)
        learnt = learnt_from(reuse, space) or (
            None if stored else warmed_up(problem, space, settings)
        )
        run = Run(
            problem,
            space,
            settings,
            observe,
            learnt,
            progress,
            stored_offset(stored) if stored else None,
        )
        finish(run, Checkpoints(run, checkpoint, checkpoint_every, stored))
        solution = solution_of(run)
    warn_of_miss(run)
    return solution


def warmed_up(problem: Problem, space: Space, settings: Settings) -> Learnt | None:
    """For a run that adds functions but has no control: what a dozen large steps teach."""
    if (
        settings.tol is not None
        or not settings.correct_source
        or not isinstance(space, MultiscaleSpace)
    ):
        return None
    timeline = settings.timeline
    end, least = timeline.start + settings.outlook, timeline.following(timeline.start)[1]
    # Transients are fast at first.
    marks = (
        timeline.start
        + np.unique(np.ceil(settings.outlook / least * 1.5 ** -np.arange(1.0, 14))) * least
    )
    strides = Timeline(
        timeline.start,
        end,
        settings.outlook,
        marks[marks < end],
        marks=marks[marks < end - least / 2],
    )
    with preserved(problem), warnings.catch_warnings(action="ignore", category=PecemWarning):
        scheme = PartiallyExplicit() if not settings.scheme.is_implicit else settings.scheme
        run = Run(
            problem,
            space,
            replace(
                settings, timeline=strides, tol=DEFAULT_TOL / 10, scheme=scheme, every_step=False
            ),
        )
        assert run.reductor is not None
        run.splits, run.reductor.keeps_paper = False, True
        run.begin()
        while run.time < end and run.model is run.reductor and run.ended is None:
            checked = run.next_window(end)
            run.accept(checked, range(len(checked.window.states)))
        run.reductor.leave()
    return replace(run.learnt, splits=True)


def finish(run: Run, checkpoints: Checkpoints) -> None:
    """Take a run to its end."""
    start, end = run.timeline.start, run.timeline.end
    with checkpoints, run.watch.meter("steps") as show:

        def is_due(step: int, time: float) -> bool:
            show((time - start) / (end - start))
            return checkpoints.is_due(step)

        if not checkpoints.resume():
            run.begin()
        while run.time < end:
            checkpoints.offer()
            checked = run.next_window(end, is_due)
            run.accept(checked, range(len(checked.window.states)))
            if run.ended is not None:
                raise explained(run)


def stability(problem: Problem, space: Space) -> Stability:
    """The stability figures of the unpromoted split, for the Jacobian of f at the initial state."""
    check_pair(problem, space)
    if problem.stored is not None or not problem.stores_every_field:
        raise InputError(
            "stability is for the split, which takes only a linear storage in every field."
        )
    start = initial_time(problem)
    with tidy(problem, Options()), preserved(problem):
        instant = Timeline(start, float(np.nextafter(start, np.inf)), 1.0)
        run = Run(problem, space, Settings(instant, BackwardEuler()))
        run.begin()
        system = run.model.project().system
        return Splitting(system, system.jacobian(run.position.state.x, "f")).report(
            system.space.slow
        )


@contextmanager
def tidy(problem: Problem, options: Options) -> Iterator[None]:
    """For a body that works with PETSc, which reads some of its options only as it solves."""
    PETSc.garbage_cleanup(lasting(problem.comm))
    with one_thread(), options.applied():
        yield
