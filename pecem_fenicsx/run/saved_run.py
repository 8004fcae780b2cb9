"""A run as an archive, and back; docs/output-formats.md describes the format."""

from pathlib import Path

import numpy as np

from ..control.stepping import ChosenSteps
from ..control.window import Position
from ..schemes.base import State
from ..support.archive import Archive, Record, write_archive
from ..support.parallel import shared_errors
from ..systems.projected import ProjectedFrame
from ..systems.system import Frame
from . import format_1
from .identity import Identity
from .record import Entry, Saved
from .run import Run
from .tables import Tables

KIND, VERSION = "checkpoint", 2
_COUNTERS = ("iterations", "jacobians")


class SavedRun:
    """Writes a run to a file, and restores a fresh run of the same problem from it."""

    def __init__(self, run: Run, path: Path) -> None:
        self._run, self._path, self._comm = run, path, run.clock.problem.comm
        self._tables = Tables(run.model)
        self._identity = Identity(run, self._tables, path)

    def write(self) -> None:
        """Replace the file by the run's last accepted state."""
        run, record, position = self._run, self._run.record, self._run.position
        groups: list[tuple[Frame, list[np.ndarray]]] = []

        def placed(frame: Frame, x: np.ndarray) -> list[int]:
            """File a vector with the others that its frame, or one that grew from it, can read."""
            for number, (known, vectors) in enumerate(groups):
                if (later := _later_of(known, frame)) is not None:
                    groups[number] = later, [*vectors, x]
                    return [number, len(vectors)]
            groups.append((frame, [x]))
            return [len(groups) - 1, 0]

        def described(state: State, frame: Frame = position.frame) -> dict[str, object]:
            dt = state.dt if np.isfinite(state.dt) else None
            vectors = [placed(frame, x) for x in (state.x, state.increment)]
            return {"vectors": vectors, "time": state.time, "dt": dt, "motion": state.motion}

        error = (run.origin[0] if run.is_unchecked else position).error()
        header = self._identity.header() | {
            "kind": KIND,
            "version": VERSION,
            "state": described(position.state),
            "peaks": position.peaks.tolist(),
            "error": None if error is None else placed(run.model.fine_frame, error),
            "saved": [[s.time, s.error, placed(s.frame, s.x)] for s in record.saved],
            "marks": [[step, described(state)] for step, state in record.marks.items()],
            "counters": {name: getattr(run.model.context, name) for name in _COUNTERS},
            "rejected": run.rejected + run.pace.rejected,
            "gamma": run.gamma if run.split is None else run.split.gamma(),
            "energy_error": run.energy_error,
            "threshold": run.pace.threshold if isinstance(run.pace, ChosenSteps) else None,
        }
        records: list[Record] = []
        header["frames"] = [
            self._tables.write(f" {number}", *group, records) for number, group in enumerate(groups)
        ]
        history = {
            "entries": np.array(record.entries, float),
            "observed": np.array(record.observed),
        }
        history["space"] = self._identity.space
        if self._comm.rank == 0:
            records.append(Record("history", history))
        write_archive(self._comm, self._path, header, records)

    def restore(self) -> None:
        """Bring the run to the state in the file, or refuse a file of another run."""
        run, archive = self._run, Archive(self._comm, self._path, KIND, VERSION)
        with shared_errors(self._comm):
            (history,) = archive.read("history")
        self._identity.refuse_another(archive.header, history["space"])
        if archive.header["version"] == 1:
            saved = format_1.restore(run, archive, history, self._tables)
        else:
            saved = self._restore(archive, history)
        state = run.position.state
        self._identity.refuse_past(state.time)
        saved.append(Saved(state.time, run.position.frame, state.x, run.record.entries[-1].error))
        run.record.saved = self._identity.wanted_of(saved, min(state.dt, run.settings.outlook))
        marks = run.record.marks
        run.set_origin()
        run.record.marks = marks

    def _restore(self, archive: Archive, history: dict[str, np.ndarray]) -> list[Saved]:
        run, header = self._run, archive.header
        groups = [self._tables.read(archive, f" {n}", f) for n, f in enumerate(header["frames"])]

        def vector(place: list[int]) -> np.ndarray:
            return groups[place[0]][1][place[1]]

        def state(stored: dict) -> State:
            x, increment = map(vector, stored["vectors"])
            return State(x, increment, stored["time"], stored["dt"] or np.inf, stored["motion"])

        frame = groups[header["state"]["vectors"][0][0]][0]
        error = header["error"] and vector(header["error"])
        run.position = Position(
            state(header["state"]), frame, np.array(header["peaks"]), lambda: error
        )
        run.model.install(frame)
        run.record.entries = [Entry(*row) for row in history["entries"].tolist()]
        run.record.observed = list(history["observed"])
        run.record.marks = {step: state(stored) for step, stored in header["marks"]}
        vars(run.model.context).update(header["counters"])
        run.rejected, run.gamma, run.energy_error = (
            header[n] for n in ("rejected", "gamma", "energy_error")
        )
        if isinstance(run.pace, ChosenSteps):
            run.pace.threshold = header["threshold"]
        return [
            Saved(time, groups[at[0]][0], vector(at), error) for time, error, at in header["saved"]
        ]


def _later_of(one: Frame, other: Frame) -> Frame | None:
    """The frame that can read the vectors of both, if either can."""
    if isinstance(one, ProjectedFrame) and isinstance(other, ProjectedFrame):
        return one if one.grew_from(other) else other if other.grew_from(one) else None
    return one if type(one) is type(other) else None
