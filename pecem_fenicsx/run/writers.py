"""The writers of a series behind one interface."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from dolfinx import fem, io

from ..problem.fields import scalars_of
from .upright import Upright


class Writer(Protocol):
    """A series in one format. `write` stores the values that its functions have at the time."""

    def write(self, time: float, /) -> None: ...

    def close(self) -> None: ...


class Output:
    """Takes each frame into the spaces of `fields`, and onto the turned mesh, for one writer."""

    def __init__(
        self,
        start: Callable[[list[fem.Function], list[fem.Function]], Writer],
        upright: Upright,
        fields: list[fem.Function],
        steady: list[fem.Function],
    ) -> None:
        self._upright, self._fields = upright, fields
        self._twins = [upright.twin(field) for field in fields]
        self.writer = start(self._twins, [upright.twin(field) for field in steady])

    def write(self, time: float, frame: fem.Function) -> None:
        scalars = iter(scalars_of(frame))
        for field, twin in zip(self._fields, self._twins, strict=True):
            for target in scalars_of(field):
                target.interpolate(next(scalars))
            self._upright.refresh(twin, field)
        self.writer.write(time)


def vtx_series(path: Path, fields: list[fem.Function], steady: list[fem.Function]) -> Writer:
    """A .bp series."""
    return io.VTXWriter(fields[0].function_space.mesh.comm, path, [*fields, *steady])


class XDMFSeries:
    """Writes `fields` at each time, and the steady ones at the first."""

    def __init__(self, path: Path, fields: list[fem.Function], steady: list[fem.Function]) -> None:
        mesh = fields[0].function_space.mesh
        self._fields, self._unwritten = fields, steady
        self._file = io.XDMFFile(mesh.comm, path, "w")
        self._file.write_mesh(mesh)

    def write(self, time: float) -> None:
        for field in (*self._unwritten, *self._fields):
            self._file.write_function(field, time)
        self._unwritten = []

    def close(self) -> None:
        self._file.close()
