"""What ties a checkpoint to its run."""

from functools import cached_property
from pathlib import Path

import numpy as np

from ..control.timeline import SLACK
from ..space.saving import mesh_fingerprint, mesh_mismatch
from ..support.errors import StorageError
from . import format_1
from .fingerprint import first_difference, problem_fingerprint, space_fingerprint
from .record import Saved
from .run import Run
from .tables import Tables


class Identity:
    """Describes a run for a checkpoint's index, and refuses the checkpoint of another."""

    def __init__(self, run: Run, tables: Tables, path: Path) -> None:
        self._run, self._keys, self._path = run, tables.dof_keys, path
        self._problem, timeline, settings = run.clock.problem, run.timeline, run.settings
        self._mesh = mesh_fingerprint(self._problem.V, tables.cell_keys)
        times = np.linspace(timeline.start, timeline.end, 8 if self._problem.is_unsteady else 1)
        self._times, coarse = times.tolist(), run.model.multiscale is not None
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
        space = self._run.model.multiscale
        return np.zeros(0) if space is None else space_fingerprint(space)

    def header(self) -> dict[str, object]:
        """Its part of the index."""
        problem = {"times": self._times, "sums": self._sums}
        return {"mesh": self._mesh, "settings": self._settings, "problem": problem}

    def _refusal(self, reason: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._path} {reason}. Resume the original run, or choose another "
            "path to start afresh."
        )

    def refuse_another(self, header: dict, space: np.ndarray) -> None:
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
        scale = 1e-5 * np.abs(space).max(initial=0)
        if space.shape != self.space.shape or not np.allclose(space, self.space, 0, scale):
            raise self._refusal(
                "belongs to another space (a graph partition changes with the number of ranks, "
                "and any space may with the release: keep it with space.save)"
            )

    def refuse_past(self, time: float) -> None:
        """Raise if the run would have to end before this time."""
        if time > self._run.timeline.end:
            raise self._refusal(f"has reached t = {time:g}, which is past t_end")

    def wanted_of(self, saved: list[Saved], dt: float) -> list[Saved]:
        """Of some saved states, the last of them the present one, those of this run's `save_at`."""
        times, wanted, found = np.array([s.time for s in saved]), self._run.record.wanted, []
        for time in wanted[wanted < times[-1] + SLACK * dt].tolist():
            nearest = np.abs(times - time).argmin()
            if abs(times[nearest] - time) > SLACK * dt:
                raise self._refusal(f"has passed t = {time:g} of save_at without saving it")
            found.append(saved[nearest]._replace(time=time))
        return found
