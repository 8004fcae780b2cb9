"""The writers of a series behind one interface."""

from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from dolfinx import fem, io

from .upright import Upright


class Writer(Protocol):
    """A series in one format. `write` stores the values that its functions have at the time."""

    def write(self, time: float, /) -> None: ...

    def close(self) -> None: ...


class Output:
    """Takes each frame into the space of `u`, and onto the turned mesh, for one writer."""

    def __init__(
        self,
        start: Callable[[fem.Function, list[fem.Function]], Writer],
        upright: Upright,
        u: fem.Function,
        steady: list[fem.Function],
    ) -> None:
        self._upright, self._u, self._twin = upright, u, upright.twin(u)
        self.writer = start(self._twin, [upright.twin(field) for field in steady])

    def write(self, time: float, frame: fem.Function) -> None:
        self._u.interpolate(frame)
        self._upright.refresh(self._twin, self._u)
        self.writer.write(time)


def vtx_series(path: Path, u: fem.Function, steady: list[fem.Function]) -> Writer:
    """A .bp series."""
    return io.VTXWriter(u.function_space.mesh.comm, path, [u, *steady])


class XDMFSeries:
    """Writes `u` at each time, and the steady fields at the first."""

    def __init__(self, path: Path, u: fem.Function, steady: list[fem.Function]) -> None:
        mesh = u.function_space.mesh
        self._file, self._u, self._unwritten = io.XDMFFile(mesh.comm, path, "w"), u, steady
        self._file.write_mesh(mesh)

    def write(self, time: float) -> None:
        for field in (*self._unwritten, self._u):
            self._file.write_function(field, time)
        self._unwritten = []

    def close(self) -> None:
        self._file.close()
