"""What ties a checkpoint to its run."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ..problem.timeline import SLACK
from ..space.saving import mesh_fingerprint, mesh_mismatch
from ..support.errors import StorageError
from ..support.keys import uniform
from . import format_1
from .fingerprint import (
    DataHistory,
    first_difference,
    literals,
    problem_fingerprint,
    space_fingerprint,
)
from .record import Saved
from .run import Run
from .tables import Tables


class Identity:
    """Describes a run for a checkpoint's index, and refuses the checkpoint of another."""

    def __init__(self, run: Run, tables: Tables, path: Path) -> None:
        self._run, self._keys, self._path = run, tables.dof_keys[: run.full.dofs.owned], path
        self._problem, timeline, settings = run.clock.problem, run.timeline, run.settings
        self._mesh = mesh_fingerprint(self._problem.V, tables.cell_keys)
        times = np.linspace(timeline.start, timeline.end, 8 if self._problem.is_unsteady else 1)
        self._times, coarse = times.tolist(), run.space is not None
        dt: object = (
            "a list"
            if len(timeline.marks)
            else timeline.dt and timeline.following(timeline.start)[1]
        )
        self._settings = {"dt": dt, "initial time": timeline.start, "multiscale": coarse}
        self._settings |= {"scheme": type(settings.scheme).__name__, **vars(settings.scheme)}
        self._settings["observe"] = run.observers.names
        if coarse or dt is None:
            self._settings["tol"] = settings.tol
        if coarse:
            self._settings |= {
                "correct_source": settings.correct_source,
                "sampling": settings.sampling,
            }
        self._data = DataHistory(run.clock)
        self._read, self._readings = np.zeros(0), self._data.at([])
        self._gauges = run.observers.of_field(run.full.dofs.function(uniform(self._keys)))
        self._sums = self._fingerprint(self._times)

    def _fingerprint(self, times: list[float], version: int = 2) -> dict[str, list[list[float]]]:
        problem = self._problem
        forces = format_1.forces(problem) if version == 1 else {p: problem.force(p) for p in "fg"}
        sums = problem_fingerprint(problem, forces, self._keys, times)
        self._run.clock.forget()
        return sums

    @cached_property
    def space(self) -> np.ndarray:
        """The fingerprint of the multiscale space, if there is one."""
        space = self._run.space
        return np.zeros(0) if space is None else space_fingerprint(space)

    def header(self) -> dict[str, object]:
        """Its part of the index."""
        problem = {"times": self._times, "sums": self._sums, "literals": literals(self._problem)}
        return {"mesh": self._mesh, "settings": self._settings, "problem": problem}

    def history(self) -> dict[str, np.ndarray]:
        """Its arrays: the space, the gauges, and the stops and data of the steps so far."""
        ends = self._run.record.column("time")
        times = np.column_stack([(ends[:-1] + ends[1:]) / 2, ends[1:]]).ravel()
        # A restart may have taken back steps that were read before.
        kept = min(len(times), len(self._read))
        kept = int(np.append(times[:kept] == self._read[:kept], False).argmin())
        self._readings = np.concatenate(
            [self._readings[:kept], self._data.at(times[kept:].tolist())]
        )
        self._read, stops = times, self._stops(ends[-1])
        return {"space": self.space, "gauges": self._gauges, "stops": stops, "data": self._readings}

    def _stops(self, time: float) -> np.ndarray:
        """Where a list of steps has landed before a time."""
        marks = self._run.timeline.marks
        return marks[marks < time - self._run.timeline.rounding(time)]

    def _refusal(self, reason: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._path} {reason}. Resume the original run, or choose another "
            "path to start afresh."
        )

    def refuse_another(self, header: dict, history: dict[str, np.ndarray]) -> None:
        """Raise unless the index is that of this run."""
        if difference := mesh_mismatch(header["mesh"], self._mesh):
            raise self._refusal(f"belongs to {difference}")
        for name, value in (
            header["settings"] | {"observe": header["settings"].get("observe", [])}
        ).items():
            if (now := self._settings.get(name)) != value:
                raise self._refusal(f"belongs to a run with {name} = {value}, not {now}")
        times, sums = header["problem"]["times"], self._sums
        if times != self._times or header["version"] == 1:
            sums = self._fingerprint(times, header["version"])
        if name := first_difference(header["problem"]["sums"], sums):
            raise self._refusal(f"belongs to another problem: its {name} differs")
        if header["problem"].get("literals", literals(self._problem)) != literals(self._problem):
            raise self._refusal("belongs to another problem: a number in its forms differs")
        gauges, space = history.get("gauges", self._gauges), history["space"]
        if gauges.shape != self._gauges.shape or not np.allclose(gauges, self._gauges, 1e-8, 0):
            raise self._refusal(
                "belongs to a run that observes other points or forms under these names"
            )
        scale = 1e-5 * np.abs(space).max(initial=0)
        if space.shape != self.space.shape or not np.allclose(space, self.space, 0, scale):
            raise self._refusal(
                "belongs to another space (a graph partition changes with the number of ranks, "
                "and any space may with the release: keep it with space.save)"
            )

    def refuse_another_past(self, version: int, history: dict[str, np.ndarray]) -> None:
        """Raise unless this run would have taken the steps that have just been restored."""
        run, timeline, time = self._run, self._run.timeline, self._run.time
        if time > timeline.end + timeline.rounding(timeline.end):
            raise self._refusal(f"has reached t = {time:g}, which is past t_end")
        ends = run.record.column("time")
        stops = np.append(self._stops(time), timeline.breaks[timeline.breaks < time])
        gaps = np.abs(
            ends[
                ends.searchsorted(stops - SLACK * np.diff(ends).min(initial=1)).clip(
                    max=len(ends) - 1
                )
            ]
            - stops
        )
        if len(missed := stops[gaps > SLACK * np.diff(ends).max(initial=0)]):
            raise self._refusal(f"has other steps or breaks: none ends at t = {missed.min():g}")
        if version < 3:
            return self._refuse_other_gauges()
        stored, ours = history["data"], self.history()
        if len(history["stops"]) != len(ours["stops"]):
            raise self._refusal("has another list of steps")
        if stored.shape != ours["data"].shape:
            raise self._refusal("belongs to another problem: it has other constants or functions")
        differs = (np.abs(stored - ours["data"])[..., 0] > 1e-10 * stored[..., 1]).any(axis=1)
        if differs.any():
            raise self._refusal(
                "belongs to another problem: its data differ "
                f"at t = {self._read[differs.argmax()]:g}"
            )

    def _refuse_other_gauges(self) -> None:
        """Format 2 did not describe them, but they must read at its last state what it recorded."""
        run = self._run
        if run.observers.names:
            run.clock.survey([run.time])
            ours = run.observers.of_field(run.position.frame.field(run.position.state.x))
            stored = np.array(run.record.observed)
            if (
                stored.shape[1:] != ours.shape
                or (np.abs(ours - stored[-1]) > 1e-4 * np.abs(stored).max(axis=0)).any()
            ):
                raise self._refusal(
                    "belongs to a run that observes other points or forms under these names"
                )

    def wanted_of(self, saved: list[Saved]) -> list[Saved]:
        """Of some saved states, the last of them the present one, those of this run's `save_at`."""
        timeline, times, found = self._run.timeline, np.array([s.time for s in saved]), []
        for time in timeline.saves[
            timeline.saves - timeline.rounding(timeline.saves) <= times[-1]
        ].tolist():
            nearest = np.abs(times - time).argmin()
            if abs(times[nearest] - time) > timeline.rounding(time):
                raise self._refusal(f"has passed t = {time:g} of save_at without saving it")
            found.append(saved[nearest]._replace(time=time))
        return found
