"""A run as an archive, and back; docs/output-formats.md describes the format."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..control.sampling.pilot import Sample
from ..schemes.base import State, Watch
from ..space.saving import mesh_fingerprint, mesh_mismatch
from ..support.archive import Archive, Record, write_archive
from ..support.errors import StorageError
from ..support.keys import cell_keys, dof_keys, in_unit_box, scramble
from ..support.parallel import look_up, shared_errors
from ..systems.sampled import Rule
from .fingerprint import first_difference, problem_fingerprint, space_fingerprint
from .models import ProjectedModel
from .run import Run

KIND, VERSION = "checkpoint", 1
_CONTEXT = ("iterations", "jacobians", "implicit_reaction", "above_limit")


class SavedRun:
    """Writes a run to a file, and restores a fresh run of the same problem from it."""

    def __init__(self, run: Run, path: Path) -> None:
        self._run, self._path, self._comm = run, path, run.problem.comm
        V, clock = run.problem.V, run.clock
        self._coarse = isinstance(run.model, ProjectedModel)
        self._cell_keys = cell_keys(V.mesh)
        keys = dof_keys(V, self._cell_keys, in_unit_box(V.mesh, V.tabulate_dof_coordinates()))
        self._dof_keys = keys[: V.dofmap.index_map.size_local]
        self._mesh = mesh_fingerprint(V, self._cell_keys)
        self._times = np.linspace(clock.start, clock.end, 8 if run.problem.is_unsteady else 1)
        self._settings: dict[str, Any] = {
            "dt": clock.dt,
            "initial time": clock.start,
            "multiscale": self._coarse,
        }
        self._settings |= {"scheme": type(run.scheme).__name__, **vars(run.scheme)}
        self._settings |= run.options if self._coarse else {}
        self._problem = self._fingerprint(self._times.tolist())

    def _fingerprint(self, times: list[float]) -> dict[str, Any]:
        return problem_fingerprint(self._run.model.equations, self._dof_keys, times)

    @cached_property
    def _space(self) -> np.ndarray:
        return space_fingerprint(self._run.space) if self._coarse else np.zeros(0)

    def _unknown_keys(self) -> np.ndarray:
        if not self._coarse:
            return self._dof_keys
        space = self._run.model.space
        return scramble(np.arange(space.basis.size))[space.layout.own]

    def _broken_keys(self) -> np.ndarray:
        pieces = self._run.model.enrichment.space.pieces
        blocks = np.repeat(pieces.blocks, [rows.stop - rows.start for rows in pieces.rows])
        return scramble(pieces.keys + blocks.astype(np.uint64))

    def write(self) -> None:
        """Replace the file by the run's present state."""
        run, model, context = self._run, self._run.model, self._run.context
        run.integrator()
        watch = context.watch
        groups = {
            "marks": [vector for mark in run.record.marks for vector in (mark.x, mark.increment)],
            "state": [run.state.x, run.state.increment, run.state.earlier],
            "trusted": [run.trusted.x, run.trusted.increment, run.trusted.earlier],
            "promoted": [np.pad(context.promoted, (0, len(run.state.x) - len(context.promoted)))],
            "probes": [] if watch is None else list(watch.reference),
            "saved": run.record.saved,
            "start": [model.start] if self._coarse else [],
            "samples": [sample.x for sample in model.samples] if self._coarse else [],
        }
        inputs = [id(item) for item in run.problem.inputs()]
        header = {
            "kind": KIND,
            "version": VERSION,
            "mesh": self._mesh,
            "settings": self._settings,
            "problem": {"times": self._times.tolist(), "sums": self._problem},
            "groups": {name: len(vectors) for name, vectors in groups.items()},
            "state": [run.state.step, run.state.motion],
            "trusted": [run.trusted.step, run.trusted.motion],
            "marks": [mark.step for mark in run.record.marks],
            "progress": [*run.outlook, run.failures, run.retrainings],
            "context": {name: getattr(context, name) for name in _CONTEXT},
            "warned": sorted(context.warned),
            "watch": watch and [watch.step, watch.norm, watch.distance],
            "varying": [inputs.index(id(item)) for item in model.equations.varying],
            "saved_times": run.record.wanted[: len(run.record.saved)].tolist(),
        }
        columns = [model.padded(vector) for vectors in groups.values() for vector in vectors]
        records = []
        if model.system.comm.size == self._comm.size or self._comm.rank == 0:
            table = {"keys": self._unknown_keys(), "values": np.column_stack(columns)}
            records.append(Record("unknowns", table))
        history = {name: np.array(getattr(run.record, name)) for name in ("potential", "motion")}
        history["space"] = self._space
        if self._comm.rank == 0:
            records.append(Record("history", history))
        if self._coarse:
            header["model"] = self._describe_model(records)
        write_archive(self._comm, self._path, header, records)

    def _describe_model(self, records: list[Record]) -> dict[str, Any]:
        model = self._run.model
        pieces, sources, rule = model.space.pieces, model.enrichment.sources, model.rule
        values = np.hstack([model.space.basis.extra, sources * pieces.copies[pieces.dofs, None]])
        records.append(Record("functions", {"keys": self._broken_keys(), "values": values}))
        if rule is not None:
            table = {"keys": self._cell_keys[rule.cells], "values": rule.weights}
            records.append(Record("rule", table))
        return {
            "is_lift": model.space.is_lift.tolist(),
            "sources": sources.shape[1],
            "largest": model.enrichment.largest,
            "span": model.enrichment.span,
            "sampling": bool(model.sampling),
            "has_rule": rule is not None,
            "sample_times": [sample.time for sample in model.samples],
        }

    def restore(self) -> None:
        """Bring the run to the state in the file, or refuse a file of another run."""
        run, model = self._run, self._run.model
        archive = Archive(self._comm, self._path, KIND, VERSION)
        header = archive.header
        with shared_errors(self._comm):
            (history,) = archive.read("history")
        self._refuse_another(header, history["space"])
        if self._coarse:
            self._restore_model(archive, header["model"])
        inputs = run.problem.inputs()
        if header["varying"]:
            model.vary([inputs[place] for place in header["varying"]])

        table = archive.table("unknowns", (sum(header["groups"].values()),))
        columns = iter(look_up(self._comm, *table, self._unknown_keys())[0].T.copy())
        groups = {name: [next(columns) for _ in range(n)] for name, n in header["groups"].items()}
        marks = zip(groups["marks"][::2], groups["marks"][1::2], header["marks"], strict=True)
        run.record.marks = [State(x, change, change, step) for x, change, step in marks]
        run.state, run.trusted = (State(*groups[n], *header[n]) for n in ("state", "trusted"))
        first, last, run.failures, run.retrainings = header["progress"]
        run.outlook = (first, last)
        vars(run.context).update(header["context"], warned=set(header["warned"]))
        run.context.promoted = groups["promoted"][0] > 0
        run.context.watch = header["watch"] and Watch(np.array(groups["probes"]), *header["watch"])
        run.record.potential, run.record.motion = (
            history[name].tolist() for name in ("potential", "motion")
        )
        self._restore_saved(np.array(header["saved_times"]), groups["saved"])
        if self._coarse:
            (model.start,) = groups["start"]
            pairs = zip(header["model"]["sample_times"], groups["samples"], strict=True)
            model.samples = [Sample(time, x, np.zeros(len(x))) for time, x in pairs]
        run.problem.set_time(run.time)
        run.integrator()

    def _refusal(self, reason: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._path} {reason}. Resume the original run, or choose another "
            "path to start afresh."
        )

    def _refuse_another(self, header: dict[str, Any], space: np.ndarray) -> None:
        if difference := mesh_mismatch(header["mesh"], self._mesh):
            raise self._refusal(f"belongs to {difference}")
        for name, value in header["settings"].items():
            if (now := self._settings.get(name)) != value:
                raise self._refusal(f"belongs to a run with {name} = {value}, not {now}")
        times, sums = header["problem"]["times"], self._problem
        if times != self._times.tolist():
            sums = self._fingerprint(times)
        if name := first_difference(header["problem"]["sums"], sums):
            raise self._refusal(f"belongs to another problem: its {name} differs")
        scale = 1e-5 * np.abs(space).max(initial=0)
        if space.shape != self._space.shape or not np.allclose(space, self._space, 0, scale):
            raise self._refusal(
                "belongs to another space (a graph partition changes with the number of ranks: "
                "keep such a space with space.save)"
            )
        if header["state"][0] > (self._run.clock.steps or 0):
            reached = self._run.clock.time(header["state"][0])
            raise self._refusal(f"has reached t = {reached:g}, which is past t_end")

    def _restore_model(self, archive: Archive, stored: dict[str, Any]) -> None:
        model, extras = self._run.model, len(stored["is_lift"])
        model.begin(stored["span"])
        pieces = model.space.pieces
        table = archive.table("functions", (extras + stored["sources"],))
        values = look_up(self._comm, *table, self._broken_keys())[0]
        model.begin(stored["span"], values[:, :extras], stored["is_lift"])
        model.enrichment.sources = values[:, extras:] / pieces.copies[pieces.dofs, None]
        model.enrichment.largest, model.sampling = stored["largest"], stored["sampling"]
        if stored["has_rule"]:
            weights, _ = look_up(self._comm, *archive.table("rule"), self._cell_keys)
            model.rule = Rule.from_weights(pieces, weights)
        model.assemble()

    def _restore_saved(self, times: np.ndarray, saved: list[np.ndarray]) -> None:
        run = self._run
        slack = 1e-6 * run.clock.dt
        times, saved = np.append(times, run.time), [*saved, run.state.x]
        for wanted in run.record.wanted[run.record.wanted < run.time + slack]:
            nearest = np.abs(times - wanted).argmin()
            if abs(times[nearest] - wanted) > slack:
                raise self._refusal(f"has passed t = {wanted:g} of save_at without saving it")
            run.record.saved.append(saved[nearest])
