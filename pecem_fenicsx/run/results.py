"""Results on disk: series for ParaView, tables and summaries."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io

from ..problem.checks import as_coefficient
from ..support.errors import InputError
from ..support.paths import writable, writing

_SUFFIXES = (".xdmf", ".bp", ".pvd")


def series_path(comm: MPI.Comm, path: str | os.PathLike) -> Path:
    """The file for a series, proven writable. A path with no known suffix is a folder."""
    target = Path(path)
    if target.suffix.lower() in (".vtu", ".vtk", ".h5", ".csv", ".json", ".xmf"):
        raise InputError(f"Cannot write {target}: give a folder, or a .xdmf, .bp or .pvd file.")
    if target.suffix not in _SUFFIXES:
        target /= "solution.xdmf"
    # A .bp file is a folder.
    writable(comm, target / "md.idx" if target.suffix == ".bp" else target)
    return target


def cell_means(V: fem.FunctionSpace, name: str, value: Any) -> fem.Function:
    """A coefficient at the cell midpoints; of a tensor, its diagonal."""
    value = as_coefficient(V, name, value)
    value = ufl.diag_vector(value) if value.ufl_shape else value
    cellwise = fem.functionspace(V.mesh, ("DG", 0, value.ufl_shape))
    field = fem.Function(cellwise, name=name)
    field.interpolate(fem.Expression(value, cellwise.element.interpolation_points, V.mesh.comm))
    return field


def write_series(
    path: Path,
    V: fem.FunctionSpace,
    frames: Iterable[tuple[float, fem.Function]],
    coefficients: Mapping[str, Any],
) -> None:
    """Write u at each time, with some coefficients by cell."""
    mesh = V.mesh
    steady = [cell_means(V, name, c) for name, c in coefficients.items() if c is not None]
    if path.suffix == ".bp":
        u = fem.Function(V, name="u")
        with io.VTXWriter(mesh.comm, path, [u, *steady]) as writer:
            for time, frame in frames:
                u.x.array[:] = frame.x.array
                writer.write(time)
    elif path.suffix == ".pvd":
        with io.VTKFile(mesh.comm, path, "w") as file:
            for time, frame in frames:
                file.write_function([frame, *steady], time)
    else:
        # XDMF holds values at the nodes of the geometry only.
        u = fem.Function(
            fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree)), name="u"
        )
        with io.XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            for number, (time, frame) in enumerate(frames):
                for field in steady if number == 0 else ():
                    file.write_function(field, time)
                u.interpolate(frame)
                file.write_function(u, time)


def write_table(comm: MPI.Comm, path: Path, columns: Mapping[str, np.ndarray | None]) -> None:
    """Write the columns that exist as CSV."""
    present = {name: values for name, values in columns.items() if values is not None}
    with writing(comm, path):
        if comm.rank == 0:
            table = np.column_stack(list(present.values()))
            np.savetxt(path, table, "%.12g", ",", header=",".join(present), comments="")


def write_summary(comm: MPI.Comm, path: Path, summary: Mapping[str, Any]) -> None:
    """Write JSON."""
    with writing(comm, path):
        if comm.rank == 0:
            path.write_text(json.dumps(summary, indent=2, default=str) + "\n")
