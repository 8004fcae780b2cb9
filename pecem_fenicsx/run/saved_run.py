"""A run as an archive, and back; docs/output-formats.md describes the format."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..reduction.estimate import Position
from ..schemes.base import State
from ..schemes.stepping import ChosenSteps
from ..support.archive import Archive, Record, write_archive
from ..support.parallel import shared_errors
from ..systems.projected import ProjectedFrame
from ..systems.system import Frame
from . import format_1
from .identity import Identity
from .record import Entry, Saved
from .run import Run
from .tables import Tables

KIND, VERSION = "checkpoint", 3
_COUNTERS = ("iterations", "jacobians")


def stored_run(comm: MPI.Comm, path: str | os.PathLike | None) -> Archive | None:
    """The checkpoint at a path, if there is one."""
    exists = path is not None and comm.bcast(os.path.isfile(path))
    return Archive(comm, path, KIND, VERSION) if path is not None and exists else None


def stored_offset(archive: Archive) -> float:
    """What its run has subtracted from u. Format 1 knows no offset."""
    return archive.header["frames"][0]["offset"] if "frames" in archive.header else 0.0


class SavedRun:
    """Writes a run to a file, and restores a fresh run of the same problem from it."""

    def __init__(self, run: Run, path: Path) -> None:
        self._run, self._path, self._comm = run, path, run.clock.problem.comm
        self._tables = Tables(run)
        self._identity = Identity(run, self._tables, path)

    def write(self) -> None:
        """Replace the file by the run's last accepted state."""
        run = self._run
        record = self._run.record
        position = self._run.position
        tables = self._tables

        def described(state: State, frame: Frame) -> dict[str, object]:
            dt = state.dt if np.isfinite(state.dt) else None
            vectors = [tables.place(frame, x) for x in (state.x, state.increment)]
            return {"vectors": vectors, "time": state.time, "dt": dt, "motion": state.motion}

        header = self._identity.header() | {
            "kind": KIND,
            "version": VERSION,
            "state": described(position.state, position.frame),
            "peaks": position.peaks.tolist(),
            "lead": None if position.lead is None else tables.place(position.frame, position.lead),
            "doubt": position.doubt,
            "lasting": position.lasting,
            "saved": [[s.time, s.error, tables.place(s.frame, s.x)] for s in record.saved],
            "marks": [[step, described(*mark)] for step, mark in record.marks.items()],
            "counters": {name: getattr(run.context, name) for name in _COUNTERS},
            "rejected": run.rejected + run.pace.rejected,
            "gamma": run.gamma if run.split is None else run.split.gamma(),
            "energy_error": float(run.energy_error),
            "threshold": run.pace.threshold if isinstance(run.pace, ChosenSteps) else None,
        }
        if (reductor := run.reductor) is not None:
            error = (run.origin[0] if run.is_unchecked else position).error()
            header["error"] = None if error is None else tables.place_in(reductor.basis, error)
            header["has_paper"] = reductor.has_paper
            for name, columns in zip(
                ("lifts", "learnt"), reductor.knowledge.added(reductor.space), strict=True
            ):
                header[name] = [tables.place_in(reductor.basis, column) for column in columns.T]
        header["frames"], records = tables.records()
        history = {
            "entries": np.array(record.entries, float),
            "observed": np.array(record.observed),
        }
        history |= self._identity.history()
        if self._comm.rank == 0:
            records.append(Record("history", history))
        write_archive(self._comm, self._path, header, records)

    def restore(self, archive: Archive) -> None:
        """Bring the run to the state in the file, or refuse a file of another run."""
        run = self._run
        with shared_errors(self._comm):
            (history,) = archive.read("history")
        self._identity.refuse_another(archive.header, history)
        read = format_1.restore if archive.header["version"] == 1 else _restore
        saved, state = read(run, archive, history, self._tables), run.position.state
        self._identity.refuse_another_past(archive.header["version"], history)
        saved.append(Saved(state.time, run.position.frame, state.x, run.record.entries[-1].error))
        run.record.saved, marks = self._identity.wanted_of(saved), run.record.marks
        run.set_origin()
        run.record.marks = marks
        run.miss = max((0.0 if run.is_unchecked else float(s.error), s.time) for s in saved)


def _restore(
    run: Run, archive: Archive, history: dict[str, np.ndarray], tables: Tables
) -> list[Saved]:
    header, reductor = archive.header, run.reductor
    groups = [tables.read(archive, f" {n}", about) for n, about in enumerate(header["frames"])]

    def vector(place: list[int]) -> np.ndarray:
        return groups[place[0]][1][place[1]]

    def in_basis(places: list[list[int]]) -> np.ndarray:
        assert reductor is not None
        columns = [np.zeros((reductor.basis.size, 0))]
        for place in places:
            if isinstance(frame := groups[place[0]][0], ProjectedFrame):
                columns.append(frame.directions.expand(vector(place)[:, None]))
            else:
                columns.append(
                    reductor.basis.absorb(run.full.dofs.with_ghosts(vector(place)[:, None]))
                )
        return np.hstack([reductor.basis.padded(each) for each in columns])

    def state(stored: dict) -> tuple[State, Frame]:
        x, increment = map(vector, stored["vectors"])
        frame = groups[stored["vectors"][0][0]][0]
        return State(x, increment, stored["time"], stored["dt"] or np.inf, stored["motion"]), frame

    run.position = Position(*state(header["state"]))
    if header["version"] > 2:
        lead = header["lead"] and vector(header["lead"])
        run.position = Position(
            *state(header["state"]),
            np.array(header["peaks"]),
            lead=lead,
            doubt=header["doubt"],
            lasting=header.get("lasting", 0.0),
        )
    else:
        # Format 2 kept the largest norms of u less its mean, which serve for its change too.
        run.position = Position(
            *state(header["state"]),
            np.array([header["peaks"]] * 2) if run.settings.tol else np.zeros(1),
        )
    if reductor is not None:
        error = in_basis([header["error"]])[:, 0] if header["error"] else None
        run.position = replace(run.position, error=lambda: error)
        if header["version"] > 2:
            reductor.restore(
                in_basis(header["lifts"]), in_basis(header["learnt"]), header["has_paper"]
            )
        else:
            format_1.restore_directions(run)
    run.record.entries = [Entry(*row) for row in history["entries"].tolist()]
    if header["version"] == 2:
        run.record.entries = [
            entry._replace(is_split=entry.lag > 0) for entry in run.record.entries
        ]
    run.record.observed = list(history["observed"])
    run.record.marks = {step: state(stored) for step, stored in header["marks"]}
    vars(run.context).update(header["counters"])
    run.rejected, run.gamma, run.energy_error = (
        header[n] for n in ("rejected", "gamma", "energy_error")
    )
    if isinstance(run.pace, ChosenSteps):
        run.pace.threshold = header["threshold"]
    return [Saved(time, groups[at[0]][0], vector(at), error) for time, error, at in header["saved"]]
