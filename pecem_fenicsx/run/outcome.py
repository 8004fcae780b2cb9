"""A run as its user gets it: a `Solution`, a warning, or an error that says what happened."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..problem.inputs import Snapshot, preserved
from ..problem.problem import Problem
from ..reduction.hindsight import in_hindsight
from ..reduction.reductor import Reductor
from ..schemes.base import State
from ..schemes.march import ends_in_blow_up
from ..support.errors import (
    BlowUpError,
    DivergenceError,
    PecemError,
    SteppingError,
    UnstableStepError,
)
from ..support.linalg import count
from ..support.parallel import one_thread, warn
from ..systems.projected import ProjectedFrame
from ..systems.system import Frame
from .record import Saved
from .run import Run
from .solution import Errors, Solution
from .summary import Stats


def solution_of(run: Run) -> Solution:
    """The run so far."""
    record, position, equations = run.record, run.position, run.full.equations
    state, saved = position.state, list(record.saved)
    if saved and state.time - saved[-1].time <= run.timeline.rounding(state.time):
        saved[-1] = saved[-1]._replace(frame=position.frame, x=state.x)
    else:
        saved.append(Saved(state.time, position.frame, state.x, record.entries[-1].error))
    energy = None
    if equations.has_energy:
        with run.watch.stage("stability"):
            gamma = run.gamma if run.split is None else run.split.gamma()
        energy = record.column("potential") + gamma * record.column("lag")
    times = np.array([s.time for s in saved])
    known = Errors(np.array([s.error for s in saved]), run.energy_error)
    if run.reductor is not None:
        run.reductor.leave()
    # The saved states keep these dofs, and MPI has communicators for only so many solutions.
    run.full.dofs.release()
    return Solution(
        times=times,
        step_times=record.column("time"),
        energy=energy,
        speed=record.column("speed"),
        observed=run.observers.by_name(record.observed),
        stats=_stats(run),
        options=_options(run),
        _saved=saved,
        _errors=_later(run, times) if run.is_unchecked and len(record.marks) > 1 else lambda: known,
        _V=equations.V,
        _space=run.space,
        _learnt=run.learnt,
    )


def in_local_functions(state: State, frame: Frame) -> State:
    """A state of a multiscale run, in Q."""
    assert isinstance(frame, ProjectedFrame)
    return state.mapped(frame.directions.expand)


def _later(run: Run, times: np.ndarray) -> Callable[[], Errors]:
    """The errors of an unchecked run, to be estimated if anyone asks. It holds none of the run."""
    problem: Problem = run.clock.problem
    marks = [in_local_functions(*mark) for mark in run.record.marks.values()]
    step_times = run.record.column("time")
    space, learnt, data, error = run.space, run.learnt, Snapshot(problem), run.origin[0].error()
    settings = replace(run.settings, correct_source=True)
    offset = run.full.offset
    start = problem.u.x.array.copy()
    assert space is not None and learnt.knowledge is not None
    learnt = replace(learnt, knowledge=replace(learnt.knowledge, absorbed=0))

    @cache
    def errors() -> Errors:
        now = problem.u.x.array.copy()
        with (
            one_thread(),
            preserved(problem),
            settings.options.applied(),
            np.errstate(all="ignore"),
        ):
            data.restore()
            try:
                problem.u.x.array[:] = start
                reductor = Run(problem, space, settings, learnt=learnt, offset=offset).reductor
            finally:
                problem.u.x.array[:] = now
            assert reductor is not None
            known, stated, last_energy = errors_in_hindsight(
                reductor, marks, step_times, times, error
            )[:3]
        return Errors(
            np.where(times > step_times[0], np.interp(times, known, stated), 0.0), last_energy
        )

    return errors


def errors_in_hindsight(
    reductor: Reductor,
    marks: list[State],
    step_times: np.ndarray,
    saves: np.ndarray,
    error: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray | None]:
    """Some times, the errors then, the last one's relative energy, and that error itself."""
    # An input that changes only after the run has been surveyed must be known before it is read.
    reductor.full.clock.survey(
        step_times[:: len(step_times) // 512 + 1].tolist() + [mark.time for mark in marks]
    )
    reductor.full.renew()
    reductor.renew([])
    try:
        known, estimate, sizes = in_hindsight(reductor, marks, step_times, saves, error)
    except np.linalg.LinAlgError:
        raise PecemError(
            "The error equation has no solution here. Compare with a fine run."
        ) from None
    estimate.is_sure, whole = True, reductor.full.norms.whole_energy
    energy = (
        estimate.errors[-1, whole] * estimate.target.top[whole] / (sizes[-1, 0, whole] + 1e-100)
    )
    return known, estimate.errors.max(axis=1), float(energy), estimate.after(-1)


def _stats(run: Run) -> Stats:
    context, reductor, dofs = run.context, run.reductor, run.full.dofs
    if reductor is None:
        unknowns, added, rule = count(dofs.comm, ~run.full.equations.fixed[: dofs.owned]), 0, None
    else:
        unknowns = int((~reductor.directions.fixed).sum())
        rule = reductor.sampler.rule if reductor.is_sampled else None
        added = unknowns - reductor.space.dim * reductor.has_paper
    lags = not run.settings.scheme.is_implicit and run.split is not None and reductor is not None
    return Stats(
        steps=run.record.steps,
        iterations=context.iterations,
        jacobians=context.jacobians,
        unknowns=unknowns,
        corrections=added,
        promoted=count(reductor.directions.layout.comm, context.promoted)
        if lags and reductor
        else 0,
        sampled_cells=0 if rule is None else dofs.comm.allreduce(len(rule.cells)),
        retrainings=0 if reductor is None else max(reductor.sampler.fittings - 1, 0),
        fine_steps=int(run.record.column("on_fine").sum()),
        rejected=run.rejected + run.pace.rejected,
        seconds=dict(run.watch.seconds),
        split_steps=int(run.record.column("is_split").sum()),
        fine_solves=0 if reductor is None else reductor.greedy.fine.solves,
    )


def _options(run: Run) -> dict[str, object]:
    settings = run.settings
    timeline = run.timeline
    space = run.space
    V = run.full.equations.V
    dt: object = None if timeline.dt is None else timeline.following(timeline.start)[1]
    if len(timeline.marks):
        dt = np.diff([timeline.start, *timeline.marks, timeline.end]).tolist()
    choices = {"correct_source": settings.correct_source, "sampling": settings.sampling}
    return {
        "t_start": timeline.start,
        "t_end": run.time,
        "dt": dt,
        "tol": settings.tol if space is not None or dt is None else None,
        "breaks": timeline.breaks.tolist(),
        "scheme": repr(settings.scheme),
        "iteration": settings.iteration,
        "petsc_options": dict(settings.options.values),
        **({} if space is None else choices),
        "space": "fine" if space is None else space.options,
        "cell_type": V.mesh.topology.cell_name(),
        "cells": V.mesh.topology.index_map(V.mesh.topology.dim).size_global,
        "degree": V.ufl_element().degree,
        "ranks": V.mesh.comm.size,
    }


def warn_of_miss(run: Run) -> bool:
    """Say so if an error has been above the tolerance. Returns whether one has."""
    error, time = run.miss
    if run.settings.tol is None or error <= run.settings.tol:
        return False
    remedy = (
        "Ask for less, or look for what amplifies errors: a blow-up, or an unstable state."
        if run.settings.may_lag_less
        else f"{run.settings.scheme!r} lags behind backward Euler, and may not be made more "
        "implicit: take a smaller dt, or leave the scheme out."
    )
    message = (
        f"tol = {run.settings.tol:g} was not met: the error is about {error:.2g} by t = {time:.6g}."
    )
    warn(run.clock.problem.comm, f"{message} {remedy}")
    return True


def explained(run: Run) -> PecemError:
    """The error that ends a run, with the time reached and the solution so far."""
    window, time = run.ended, run.time
    assert window is not None and window.failure is not None
    cause, forced = window.failure, run.context.above_limit
    error: SteppingError
    if isinstance(cause, UnstableStepError):
        if run.record.steps == 0:
            return cause
        error = DivergenceError(f"At t = {time:.6g} the problem has stiffened: {cause}")
    elif isinstance(cause, BlowUpError) or (
        not forced and (_has_soared(run) or ends_in_blow_up(window))
    ):
        error = BlowUpError(
            f"The solution blows up soon after t = {time:.6g}: it does so with smaller steps too, "
            "so the cause is the equation, not the solver. End the run earlier, or weaken the "
            "source or the reaction."
        )
    else:
        error = DivergenceError(f"{cause} in the step from t = {time:.6g}. {_advice(run, forced)}")
    error.time, error.solution = time, solution_of(run)
    return error


def _has_soared(run: Run) -> bool:
    """Whether the last steps have shrunk while the solution grew ever faster."""
    system = run.model.project().system
    state = run.position.state
    speeds = run.record.column("speed")[1:]
    if len(speeds) < 4 or system.equations.is_linear() or len(state.x) != len(system.fixed):
        return False
    grows = system.norm(state.x) > system.norm(state.x - state.increment)
    # Chosen steps crowd before a blow-up, so the early ones are told by their time.
    times = run.record.column("time")
    early = times[:-1] - times[0] <= (times[-1] - times[0]) / 4
    return (
        grows
        and speeds[-1] >= 0.9 * speeds[-4:].max()
        and speeds[-1] > 1e3 * np.median(speeds[early])
    )


def _advice(run: Run, forced: bool) -> str:
    if forced:
        return "The step is above the stability limit: take a smaller one."
    equations = run.full.equations
    suspects = [*equations.nonlinear, *([] if equations.stores_linearly else ["the storage"])]
    advice = "Far smaller steps fail too. Check that the data are finite then"
    if suspects:
        advice += f", and that the values which u is reaching suit {' and '.join(suspects)}"
    return advice + (", and try without petsc_options." if run.settings.options.values else ".")
