"""A run as its user gets it: a `Solution`, a warning, or an error that says what happened."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..control.hindsight import in_hindsight
from ..control.learnt import Learnt
from ..control.march import ends_in_blow_up
from ..control.stepping import ChosenSteps
from ..control.timeline import SLACK
from ..problem.inputs import Snapshot, preserved
from ..support.errors import (
    BlowUpError,
    DivergenceError,
    PecemError,
    SteppingError,
    UnstableStepError,
)
from ..support.linalg import count
from ..support.parallel import one_thread, warn
from .record import Saved
from .run import Run
from .solution import Errors, Solution
from .summary import Stats


def solution_of(run: Run) -> Solution:
    """The run so far."""
    record, position, model = run.record, run.position, run.model
    state, saved = position.state, list(record.saved)
    slack = SLACK * (run.timeline.dt or min(state.dt, 1e-3 * run.settings.outlook))
    if saved and state.time - saved[-1].time <= slack:
        saved[-1] = saved[-1]._replace(frame=position.frame, x=state.x)
    else:
        saved.append(Saved(state.time, position.frame, state.x, record.entries[-1].error))
    energy = None
    if model.equations.has_energy:
        with run.watch.stage("stability"):
            gamma = run.gamma if run.split is None else run.split.gamma()
        energy = record.column("potential") + gamma * record.column("lag")
    observed = np.reshape(record.observed, (len(record.entries), len(run.observers.names)))
    known = Errors(np.array([entry.error for entry in saved]), run.energy_error)
    return Solution(
        times=np.array([entry.time for entry in saved]),
        step_times=record.column("time"),
        energy=energy,
        speed=record.column("speed"),
        observed=dict(zip(run.observers.names, observed.T.copy(), strict=True)),
        stats=_stats(run),
        options=_options(run),
        _saved=saved,
        _slack=slack,
        _errors=_later(run, saved) if run.is_unchecked and len(record.marks) > 1 else lambda: known,
        _V=model.equations.V,
        _space=model.multiscale,
        _learnt=_learnt(run),
    )


def _later(run: Run, saved: list[Saved]) -> Callable[[], Errors]:
    """The errors of an unchecked run, to be estimated if anyone asks."""
    model, problem, times = run.model, run.clock.problem, run.record.column("time")
    (start, *marks), data, error = run.record.marks.values(), Snapshot(problem), run.origin[0].error

    @cache
    def errors() -> Errors:
        with one_thread(), preserved(problem), np.errstate(all="ignore"):
            data.restore()
            run.clock.forget()
            known, verdict = in_hindsight(model, start, marks, times, error())
        run.clock.forget()
        if verdict.equation is None:
            raise PecemError("The error equation has no solution here. Compare with a fine run.")
        at_saves = np.interp([entry.time for entry in saved], known, verdict.stated)
        at_saves[[entry.time == times[0] for entry in saved]] = 0
        return Errors(at_saves, verdict.energy_error(-1))

    return errors


def _learnt(run: Run) -> Learnt:
    model, pace, remedies = run.model, run.pace, run.remedies
    threshold = pace.threshold / run.tol if isinstance(pace, ChosenSteps) else None
    if model.multiscale is None:
        return Learnt(None, None, threshold, -np.inf)
    frame, rule = model.projected.frame, model.sampler.rule
    return Learnt(frame, rule, threshold, remedies.implicit_until, remedies.needed)


def _stats(run: Run) -> Stats:
    model, context, V = run.model, run.model.context, run.model.equations.V
    space = model.system.space if model.multiscale is None else model.projected
    unknowns = count(space.comm, ~space.fixed)
    rule = None if model.multiscale is None else model.sampler.rule
    lags = not run.settings.scheme.is_implicit and run.split is not None
    return Stats(
        steps=run.record.steps,
        iterations=context.iterations,
        jacobians=context.jacobians,
        unknowns=unknowns,
        corrections=0 if model.multiscale is None else unknowns - model.multiscale.dim,
        promoted=count(space.comm, context.promoted) if lags else 0,
        sampled_cells=0 if rule is None else V.mesh.comm.allreduce(len(rule.cells)),
        retrainings=0 if model.multiscale is None else max(model.sampler.fittings - 1, 0),
        fine_steps=int(run.record.column("on_fine").sum()),
        rejected=run.rejected + run.pace.rejected,
        seconds=dict(run.watch.seconds),
    )


def _options(run: Run) -> dict[str, object]:
    settings, timeline, space, V = (
        run.settings,
        run.timeline,
        run.model.multiscale,
        run.model.equations.V,
    )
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


def warn_of_miss(run: Run, time: float, error: float) -> bool:
    """Say so if an error is above the tolerance. Returns whether it is."""
    if run.settings.tol is None or error <= run.settings.tol:
        return False
    remedy = (
        "Ask for less, or look for what amplifies errors: a blow-up, or an unstable state."
        if run.settings.may_lag_less
        else f"{run.settings.scheme!r} lags behind backward Euler, and may not be made more "
        "implicit: take a smaller dt, or leave the scheme out."
    )
    message = (
        f"tol = {run.settings.tol:g} was not met: the error is about {error:.2g} at t = {time:.6g}."
    )
    warn(run.clock.problem.comm, f"{message} {remedy}")
    return True


def explained(run: Run) -> PecemError:
    """The error that ends a run, with the time reached and the solution so far."""
    window, time = run.ended, run.time
    assert window is not None and window.failure is not None
    cause, forced = window.failure, run.model.context.above_limit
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
    system, state, speeds = run.model.system, run.position.state, run.record.column("speed")[1:]
    if len(speeds) < 4 or system.is_linear("fg") or len(state.x) != len(system.fixed):
        return False
    grows = system.norm(state.x) > system.norm(state.x - state.increment)
    return (
        grows
        and speeds[-1] >= 0.9 * speeds[-4:].max()
        and speeds[-1] > 1e3 * np.median(speeds[: len(speeds) // 4 + 1])
    )


def _advice(run: Run, forced: bool) -> str:
    if forced:
        return "The step is above the stability limit: take a smaller one."
    equations = run.model.equations
    suspects = [*equations.nonlinear, *([] if equations.stores_linearly else ["the storage"])]
    advice = "Far smaller steps fail too. Check that the data are finite then"
    if suspects:
        advice += f", and that the values which u is reaching suit {' and '.join(suspects)}"
    return advice + (", and try without petsc_options." if run.settings.options.values else ".")
