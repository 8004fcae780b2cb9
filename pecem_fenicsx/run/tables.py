"""Vectors and their frames as records, keyed by the geometry so that any ranks can read them."""

from functools import cached_property
from typing import cast

import numpy as np

from ..problem.fields import dof_coordinates
from ..reduction.reductor import Reductor
from ..space.basis.basis import Basis
from ..space.basis.directions import Directions
from ..space.basis.storing import basis_records, stored_functions
from ..support.archive import Archive, Record
from ..support.keys import cell_keys, dof_keys, in_unit_box, scramble
from ..support.parallel import look_up
from ..systems.projected import ProjectedFrame
from ..systems.system import Frame
from .run import Run

# A frame, and some vectors in it, one a row.
type Group = tuple[Frame, np.ndarray]


class Tables:
    """Writes and reads the vectors of one run. They are grouped by basis, or else are fine.

    Attributes:
        cell_keys: Those of this rank's cells.
        dof_keys: Those of its local dofs.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._dofs, V = run, run.full.dofs, run.full.dofs.V
        self.cell_keys = cell_keys(V.mesh)
        self.dof_keys = dof_keys(V, self.cell_keys, in_unit_box(V.mesh, dof_coordinates(V)))
        self._groups: dict[Basis | None, list[np.ndarray]] = {}

    def place(self, frame: Frame, x: np.ndarray) -> list[int]:
        """File a vector for writing. Returns its group and its place there."""
        if isinstance(frame, ProjectedFrame):
            return self.place_in(frame.directions.basis, frame.directions.expand(x))
        return self.place_in(None, x)

    def place_in(self, basis: Basis | None, vector: np.ndarray) -> list[int]:
        """The same for coefficients in a basis."""
        self._groups.setdefault(basis, []).append(vector)
        return [list(self._groups).index(basis), len(self._groups[basis]) - 1]

    def records(self) -> tuple[list[dict[str, float]], list[Record]]:
        """The index's entry for each group that has been filed, and this rank's records."""
        groups, self._groups, index, records = self._groups, {}, [], []
        for number, (basis, vectors) in enumerate(groups.items()):
            index.append(
                {
                    "vectors": len(vectors),
                    "offset": self._run.full.offset,
                    "local": basis is not None,
                }
            )
            if basis is None:
                table = {
                    "keys": self.dof_keys[: self._dofs.owned],
                    "values": np.column_stack(vectors),
                }
                records.append(Record(f"unknowns {number}", table))
            else:
                C = np.column_stack([basis.padded(vector) for vector in vectors])
                records += basis_records(f"basis {number}", basis, C, self.dof_keys)
        return index, records

    def read(self, archive: Archive, suffix: str, about: dict) -> Group:
        """A group. The run's basis takes in whatever functions it needs."""
        reductor, count = self._run.reductor, about["vectors"]
        if reductor is not None and about.get("local"):
            sources = stored_functions(archive, f"basis{suffix}", reductor.basis, self.dof_keys)
            return self._frame(reductor.basis.take_in(sources, count).toarray()), np.eye(count)
        frame: Frame = self._run.full.frame
        keys = self.dof_keys[: self._dofs.owned]
        if about.get("is_lift") is not None:
            frame = whole = self._whole_functions(archive, suffix, about)
            keys = scramble(np.arange(whole.directions.size))
        table = archive.table(f"unknowns{suffix}", (count,))
        return frame, look_up(self._dofs.comm, *table, keys)[0].T.copy()

    def _whole_functions(self, archive: Archive, suffix: str, about: dict) -> ProjectedFrame:
        """Formats 1 and 2 add functions that cover the mesh to the paper's. They are cut up."""
        reductor = cast(Reductor, self._run.reductor)
        basis, count, paper = reductor.basis, len(about["is_lift"]), reductor.space.functions
        table = archive.table(f"functions{suffix}", (count + about.get("unused", 0),))
        added = basis.absorb(look_up(self._dofs.comm, *table, self._broken_keys)[0][:, :count])
        C = paper.C if isinstance(paper.C, np.ndarray) else paper.C.toarray()
        frame = self._frame(np.hstack([basis.padded(C), added]))
        frame.directions.fixed[paper.size :] = about["is_lift"]
        return frame

    @cached_property
    def _broken_keys(self) -> np.ndarray:
        reductor = cast(Reductor, self._run.reductor)
        return scramble(
            self.dof_keys + reductor.basis.parts.block[reductor.basis.of_row].astype(np.uint64)
        )

    def _frame(self, C: np.ndarray) -> ProjectedFrame:
        reductor = cast(Reductor, self._run.reductor)
        return ProjectedFrame(
            Directions.of(reductor.basis, C), reductor.frame.offset, reductor.frame.held
        )
