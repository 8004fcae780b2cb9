"""Vectors and their frames as records, keyed by the geometry so that any ranks can read them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..control.model import Model
from ..support.archive import Archive, Record
from ..support.keys import cell_keys, dof_keys, in_unit_box, scramble
from ..support.parallel import look_up
from ..systems.fine import FineFrame
from ..systems.projected import ProjectedFrame, ProjectedSpace
from ..systems.rows import Rows
from ..systems.system import Frame


class Tables:
    """Writes and reads the vectors of one model.

    Attributes:
        cell_keys: Those of this rank's cells.
        dof_keys: Those of its dofs.
    """

    def __init__(self, model: Model) -> None:
        self._model, V = model, model.equations.V
        self._comm, self.cell_keys = V.mesh.comm, cell_keys(V.mesh)
        keys = dof_keys(V, self.cell_keys, in_unit_box(V.mesh, V.tabulate_dof_coordinates()))
        self.dof_keys = keys[: V.dofmap.index_map.size_local]

    @cached_property
    def _broken_keys(self) -> np.ndarray:
        pieces = self._model.broken.pieces
        blocks = np.repeat(pieces.blocks, [rows.stop - rows.start for rows in pieces.rows])
        return scramble(pieces.keys + blocks.astype(np.uint64))

    def _keys(self, frame: Frame) -> np.ndarray:
        if isinstance(frame, ProjectedFrame):
            return scramble(np.arange(frame.basis.size))[frame.space.layout.own]
        return self.dof_keys

    def write(
        self, suffix: str, frame: Frame, vectors: list[np.ndarray], records: list[Record]
    ) -> dict[str, object]:
        """Add the records of a frame and its vectors. Returns what the index must hold."""
        assert isinstance(frame, FineFrame | ProjectedFrame)
        about: dict[str, object] = {"vectors": len(vectors), "offset": frame.offset}
        is_shared = False
        if isinstance(frame, ProjectedFrame):
            vectors = list(map(ProjectedSpace(self._model.broken, frame).padded, vectors))
            table = {"keys": self._broken_keys, "values": frame.added.array.T}
            records.append(Record(f"functions{suffix}", table))
            about |= {"is_lift": frame.is_lift.tolist(), "replaced": frame.replaced}
            is_shared = frame.space.layout.comm.size < self._comm.size
        if not is_shared or self._comm.rank == 0:
            table = {"keys": self._keys(frame), "values": np.column_stack(vectors)}
            records.append(Record(f"unknowns{suffix}", table))
        return about

    def read(self, archive: Archive, suffix: str, about: dict) -> tuple[Frame, np.ndarray]:
        """A frame and its vectors, one a row. Format 1 has some "unused" functions at the end."""
        frame: Frame = FineFrame(self._model.equations.V, about["offset"])
        if (is_lift := about.get("is_lift")) is not None:
            table = archive.table(f"functions{suffix}", (len(is_lift) + about.get("unused", 0),))
            functions = look_up(self._comm, *table, self._broken_keys)[0].T[: len(is_lift)]
            known, shift = self._model.projected.frame, self._model.level.offset - about["offset"]
            frame = replace(
                known,
                offset=about["offset"],
                held=(known.held[0], known.held[1] + shift),
                added=Rows.none(len(self._broken_keys)).appended(functions),
                is_lift=np.array(is_lift, bool),
                replaced=about["replaced"],
                borders={},
            )
        table = archive.table(f"unknowns{suffix}", (about["vectors"],))
        return frame, look_up(self._comm, *table, self._keys(frame))[0].T.copy()
