"""Results on disk: series for ParaView, tables and summaries."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..problem.checks import as_coefficient
from ..problem.fields import field_names
from ..problem.forms.assembly import CompiledForm
from ..support.components import components
from ..support.errors import InputError
from ..support.paths import writable, writing
from .upright import Upright
from .vtu import VTUSeries
from .writers import Output, XDMFSeries, vtx_series

_SUFFIXES = (".xdmf", ".bp", ".pvd")
# The highest degree of geometry that DOLFINx writes as XDMF.
_XDMF_DEGREES = {
    "interval": 2,
    "triangle": 3,
    "quadrilateral": 3,
    "tetrahedron": 3,
    "hexahedron": 2,
    "prism": 1,
}


def series_path(comm: MPI.Comm, path: str | os.PathLike) -> Path:
    """The file for a series, proven writable. A path with no known suffix is a folder."""
    target = Path(path)
    if target.suffix.lower() in (".vtu", ".vtk", ".h5", ".csv", ".json", ".xmf"):
        raise InputError(f"Cannot write {target}: give a folder, or a .xdmf, .bp or .pvd file.")
    if target.suffix not in _SUFFIXES:
        target /= "solution.xdmf"
    # A .bp file is a folder.
    writable(comm, target / "md.idx" if target.suffix == ".bp" else target)
    if target.suffix == ".xdmf":
        writable(comm, target.with_suffix(".pvd"))
    return target


def cell_means(V: fem.FunctionSpace, name: str, value: Any) -> fem.Function:
    """A coefficient by cell; of a tensor, its diagonal.

    That is its value at the midpoint, or its mean if it has values at quadrature points only.
    """
    mesh, value = V.mesh, as_coefficient(V, name, value)
    value = ufl.diag_vector(value) if value.ufl_shape else value
    cellwise = fem.functionspace(mesh, ("DG", 0, value.ufl_shape))
    field = fem.Function(cellwise, name=name)
    if not any(element.is_quadrature for element in ufl.algorithms.extract_elements(value)):
        field.interpolate(fem.Expression(value, cellwise.element.interpolation_points, mesh.comm))
        return field
    # The volume is one more component, so that it gets the coefficient's own quadrature.
    parts = ufl.as_vector([*value, 1] if value.ufl_shape else [value, 1])
    tested = fem.functionspace(mesh, ("DG", 0, parts.ufl_shape))
    form = CompiledForm(ufl.inner(parts, ufl.TestFunction(tested)) * ufl.dx(mesh), mesh)
    owned = slice(mesh.topology.index_map(mesh.topology.dim).size_local)
    integrals = fem.assemble_vector(form.bind(tested)).array.reshape(-1, len(parts))
    integrals = integrals[tested.dofmap.list[owned, 0]]
    means = field.x.array.reshape(-1, len(parts) - 1)
    means[cellwise.dofmap.list[owned, 0]] = integrals[:, :-1] / integrals[:, -1:]
    field.x.scatter_forward()
    return field


def write_series(
    path: Path,
    V: fem.FunctionSpace,
    frames: Iterable[tuple[float, fem.Function]],
    coefficients: Mapping[str, Any],
) -> None:
    """Write each field at each time, with some coefficients by cell. A form is left out.

    An .xdmf file gets a .pvd beside it, since ParaView's default reader fails on the former.
    """
    mesh, geometry, cell = V.mesh, V.mesh.geometry.cmaps[0], V.mesh.topology.cell_name()
    # VTK takes the shape of a cell from the nodes of u, which it wants equally spaced.
    degree = max(*(part.element.degree for part in components(V)), geometry.degree)
    _check_cells(path, cell, degree, geometry.degree)
    u, upright = _lagrange(V, degree, basix.LagrangeVariant.equispaced), Upright(mesh)
    given = {name: c for name, c in coefficients.items() if not isinstance(c, ufl.Form | None)}
    steady = [cell_means(V, name, c) for name, c in given.items()]
    if path.suffix == ".bp":
        outputs = [Output(partial(vtx_series, path), upright, u, steady)]
    elif path.suffix == ".pvd":
        outputs = [Output(partial(VTUSeries, path, path.parent), upright, u, steady)]
    else:
        pvd = partial(VTUSeries, path.with_suffix(".pvd"), path.with_name(f"{path.stem}_vtu"))
        # XDMF holds values at the nodes of the geometry only, and its wedge is left-handed.
        nodal = _lagrange(V, geometry.degree, basix.LagrangeVariant(geometry.variant))
        turned = Upright(mesh, left_handed=True) if cell == "prism" else upright
        xdmf = partial(XDMFSeries, path)
        outputs = [Output(pvd, upright, u, steady), Output(xdmf, turned, nodal, steady)]
    for time, frame in frames:
        for output in outputs:
            output.write(time, frame)
    # Not on an exception: closing is collective, and Ctrl-C may have reached this rank alone.
    for output in outputs:
        output.writer.close()


def _check_cells(path: Path, cell: str, degree: int, mesh_degree: int) -> None:
    if cell == "pyramid" and degree > 1:
        raise InputError(
            f"Cannot write {path}: VTK has no pyramid of degree {degree}. Use degree 1, or cut the "
            "pyramids into tetrahedra."
        )
    if path.suffix == ".xdmf" and mesh_degree > _XDMF_DEGREES.get(cell, 0):
        raise InputError(
            f"Cannot write {path}: XDMF takes no {cell} mesh of degree {mesh_degree}. Give a file "
            "name that ends in .pvd."
        )


def _lagrange(
    V: fem.FunctionSpace, degree: int, variant: basix.LagrangeVariant
) -> list[fem.Function]:
    """A named function for each field of V, all on the same nodes."""
    # Up to degree 2 the variants agree, and DOLFINx copies values exactly within its default one.
    options = {"lagrange_variant": variant} if degree > 2 else {}
    sizes, fields = np.bincount([part.field for part in components(V)]).tolist(), []
    for name, size in zip(field_names(V), sizes, strict=True):
        shape = (size,) if size > 1 else None
        element = basix.ufl.element("Lagrange", V.mesh.basix_cell(), degree, shape=shape, **options)
        fields.append(fem.Function(fem.functionspace(V.mesh, element), name=name))
    return fields


def write_table(comm: MPI.Comm, path: Path, columns: Mapping[str, np.ndarray | None]) -> None:
    """Write the columns that exist as CSV, in UTF-8."""
    present = {name: values for name, values in columns.items() if values is not None}
    with writing(comm, path):
        if comm.rank == 0:
            with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                file.write(",".join(map(_heading, present)) + "\n")
                np.savetxt(file, np.column_stack(list(present.values())), "%.12g", ",")


def _heading(name: object) -> str:
    """A name as a field of CSV that a spreadsheet takes for text."""
    text = str(name)
    # An apostrophe disarms a formula. One that is there gets another, to keep names distinct.
    if re.match(r"\s*[=+\-@]|['\t\r]", text):
        text = f"'{text}"
    return text if re.fullmatch(r"\w+", text) else '"{}"'.format(text.replace('"', '""'))


def write_summary(comm: MPI.Comm, path: Path, summary: Mapping[str, Any]) -> None:
    """Write strict JSON, in which NaN and the infinities are null."""
    with writing(comm, path):
        if comm.rank == 0:
            path.write_text(json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")


def _plain(value: object) -> object:
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist()) if value.dtype.kind != "c" else str(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | None) else str(value)
