"""Resuming from a checkpoint of format 1, which holds no errors and knows no offset."""

import numpy as np
import ufl

from ..control.hindsight import in_hindsight
from ..control.window import Position
from ..problem.forms.rewriting import derivative, for_fingerprint, total
from ..problem.problem import Problem
from ..schemes.base import State
from ..schemes.stability import cosine
from ..support.archive import Archive
from .record import Entry, Saved
from .run import Run
from .tables import Tables


def restore(
    run: Run, archive: Archive, history: dict[str, np.ndarray], tables: Tables
) -> list[Saved]:
    """Bring a run to the file's state. Returns the saved states, with errors from the marks."""
    header, model, timeline = archive.header, run.model, run.timeline
    (steps, motion), dt = header["state"], header["settings"]["dt"]
    about = {"vectors": sum(header["groups"].values()), "offset": 0.0, "replaced": None}
    if "model" in header:
        about |= {"is_lift": header["model"]["is_lift"], "unused": header["model"]["sources"]}
    frame, vectors = tables.read(archive, "", about)
    columns = iter(vectors)
    groups = {name: [next(columns) for _ in range(n)] for name, n in header["groups"].items()}
    times = timeline.start + dt * np.arange(steps + 1)
    times[np.abs(times - timeline.end) < 1e-6 * dt] = timeline.end
    state = State(groups["state"][0], groups["state"][1], float(times[-1]), dt, motion)
    run.position = Position(state, frame)
    model.install(frame)
    vars(model.context).update(
        {name: header["context"][name] for name in ("iterations", "jacobians")}
    )

    pairs = zip(header["marks"], groups["marks"][::2], groups["marks"][1::2], strict=True)
    marks = {step: State(x, change, float(times[step]), dt) for step, x, change in pairs}
    marks[steps], errors = state, np.zeros(steps + 1)
    if run.is_unchecked:
        run.record.marks = marks
    elif model.multiscale is not None and steps:
        start, *later = marks.values()
        known, verdict = in_hindsight(model, start, later, times, None)
        errors[1:] = np.interp(times[1:], known, verdict.stated)
        run.position = Position(state, frame, verdict.peaks[-1], lambda: verdict.error_after(-1))
        run.energy_error = verdict.energy_error(-1)

    motions = np.abs(history["motion"])
    potentials = history["potential"] if len(history["potential"]) else np.zeros(steps + 1)
    lags = motions / (2 * dt) * (header["settings"]["scheme"] == "PartiallyExplicit")
    rows = np.column_stack([times, np.sqrt(motions) / dt, potentials, lags, errors])
    run.record.entries = [Entry(*row) for row in rows.tolist()]
    run.record.observed = [np.zeros(0)] * (steps + 1)
    if lags.any() and times[-1] == timeline.end:
        run.gamma = cosine(model.system, model.system.space.slow & (groups["promoted"][0] == 0))
    pairs_saved = zip(header["saved_times"], groups["saved"], strict=True)
    return [Saved(time, frame, x, float(np.interp(time, times, errors))) for time, x in pairs_saved]


def forces(problem: Problem) -> dict[str, ufl.Form | None]:
    """f and g with the quadrature under which format 1 took its fingerprint of them."""
    given = problem.given.items()
    rewritten = {name: for_fingerprint(form, problem.u) for name, form in given if form is not None}
    energies = {name: total(rewritten.get(name.upper())) for name in "fg"}
    return {
        name: total(None if energy is None else derivative(energy, problem.u), rewritten.get(name))
        for name, energy in energies.items()
    }
