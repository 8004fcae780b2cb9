"""Resuming from a checkpoint of format 1, which holds no errors and knows no offset."""

import numpy as np
import ufl

from ..problem.forms.rewriting import derivative, for_fingerprint, total
from ..problem.problem import Problem
from ..reduction.estimate import Position
from ..schemes.base import State
from ..schemes.stability import cosine
from ..support.archive import Archive
from ..systems.projected import ProjectedFrame
from .outcome import errors_in_hindsight, in_local_functions
from .record import Entry, Saved
from .run import Run
from .tables import Tables


def restore(
    run: Run, archive: Archive, history: dict[str, np.ndarray], tables: Tables
) -> list[Saved]:
    """Bring a run to the file's state. Returns the saved states, with errors from the marks."""
    header, reductor, timeline = archive.header, run.reductor, run.timeline
    (steps, motion), dt = header["state"], header["settings"]["dt"]
    about = {"vectors": sum(header["groups"].values())}
    if "model" in header:
        about |= {"is_lift": header["model"]["is_lift"], "unused": header["model"]["sources"]}
    frame, vectors = tables.read(archive, "", about)
    columns = iter(vectors)
    groups = {name: [next(columns) for _ in range(n)] for name, n in header["groups"].items()}
    times = timeline.start + dt * np.arange(steps + 1)
    times[np.abs(times - timeline.end) < 1e-6 * dt] = timeline.end
    state = State(groups["state"][0], groups["state"][1], float(times[-1]), dt, motion)
    run.position = Position(state, frame)
    restore_directions(run)
    vars(run.context).update(
        {name: header["context"][name] for name in ("iterations", "jacobians")}
    )
    pairs = zip(header["marks"], groups["marks"][::2], groups["marks"][1::2], strict=True)
    marks = {step: State(x, change, float(times[step]), dt) for step, x, change in pairs}
    marks[steps], errors = state, np.zeros(steps + 1)
    if run.is_unchecked:
        run.record.marks = {step: (mark, frame) for step, mark in marks.items()}
    elif reductor is not None and steps:
        local = [in_local_functions(mark, frame) for mark in marks.values()]
        saves = np.array(header["saved_times"])
        known, stated, run.energy_error, _ = errors_in_hindsight(
            reductor, local, times, saves, None
        )
        errors[1:] = np.interp(times[1:], known, stated)
        # So few marks give the error's size, but not its shape, so it can never be taken off.
        run.position = Position(state, frame, lasting=float(errors[-1]))
    motions = np.abs(history["motion"])
    potentials = history["potential"] if len(history["potential"]) else np.zeros(steps + 1)
    lags = motions / (2 * dt) * (header["settings"]["scheme"] == "PartiallyExplicit")
    rows = np.column_stack(
        [times, np.sqrt(motions) / dt, potentials, lags, errors, 0 * lags, lags > 0]
    )
    run.record.entries = [Entry(*row) for row in rows.tolist()]
    run.record.observed = [np.zeros(0)] * (steps + 1)
    if lags.any() and times[-1] == timeline.end:
        system = run.model.project().system
        promoted = np.flatnonzero(groups["promoted"][0])
        run.gamma = cosine(
            system, system.space.slow & ~np.isin(np.arange(len(system.fixed)), promoted)
        )
    pairs_saved = zip(header["saved_times"], groups["saved"], strict=True)
    return [Saved(time, frame, x, float(np.interp(time, times, errors))) for time, x in pairs_saved]


def restore_directions(run: Run) -> None:
    """Go on with the functions that the frame of the run's position adds to the paper's."""
    if run.reductor is not None and isinstance(frame := run.position.frame, ProjectedFrame):
        added = slice(run.reductor.space.dim, None)
        C, is_lift = frame.directions.C[:, added], frame.directions.fixed[added]
        run.reductor.restore(C[:, is_lift], C[:, ~is_lift], has_paper=True)


def forces(problem: Problem) -> dict[str, ufl.Form | None]:
    """f and g with the quadrature under which format 1 took its fingerprint of them."""
    given = problem.given.items()
    rewritten = {name: for_fingerprint(form, problem.u) for name, form in given if form is not None}
    energies = {name: total(rewritten.get(name.upper())) for name in "fg"}
    return {
        name: total(None if energy is None else derivative(energy, problem.u), rewritten.get(name))
        for name, energy in energies.items()
    }
