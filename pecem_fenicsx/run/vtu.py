"""A .pvd series of binary VTK files, which hold functions and cell fields on one grid.

DOLFINx's `VTKFile` prints the whole mesh as text for every time, which can take longer than the
run. Here the mesh and the steady fields are compressed once.
"""

import base64
import zlib
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

from ..support.paths import writing

# VTK's numbers for a linear cell, and for a Lagrange cell of any degree. Its linear wedge is not
# used: that one alone is left-handed, and some readers then turn it.
_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
    "prism": (73, 73),
    "pyramid": (14, 14),
}
_NUMBER_TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


class VTUSeries:
    """Writes the values that `fields` have at each call of `write`. Collective.

    Args:
        path: The .pvd file.
        folder: Where the files that it lists go: its own folder, or one below.
        fields: Scalar or vector Lagrange functions on the same, equally spaced nodes.
        steady: Functions that are constant on each cell.
    """

    def __init__(
        self,
        path: Path,
        folder: Path,
        fields: Sequence[fem.Function],
        steady: Sequence[fem.Function],
    ) -> None:
        self._path, self._folder, self._fields = path, folder, fields
        self._entries: list[str] = []
        V = fields[0].function_space
        self._comm, topology = V.mesh.comm, V.mesh.topology
        count = topology.index_map(topology.dim).size_local
        order = np.argsort(cell_perm_vtk(topology.cell_type, V.dofmap.list.shape[1]))
        tables = [field.function_space.dofmap.list[:count, order] for field in fields]
        nodes = tables[0]
        # The nodes of ghost cells are left out.
        _, first, cells = np.unique(nodes.ravel(), return_index=True, return_inverse=True)
        self._nodes = [table.ravel()[first] for table in tables]
        kind = _CELL_TYPES[topology.cell_name()][V.ufl_element().degree > 1]
        # From version 2.1 on, Lagrange hexahedra have DOLFINx's order. Some readers know only 1.0.
        self._version = "2.2" if kind == 72 else "1.0"
        points = V.tabulate_dof_coordinates()[self._nodes[0]]
        by_cell = {f.name: _at(f, f.function_space.dofmap.list[:count, 0]) for f in steady}
        structure = {
            "connectivity": cells.astype("<i8"),
            "offsets": np.arange(1, count + 1, dtype="<i8") * nodes.shape[1],
            "types": np.full(count, kind, np.uint8),
        }
        sections = {"Points": {"Points": points}, "Cells": structure, "CellData": by_cell}
        self._sizes = f'NumberOfPoints="{len(points)}" NumberOfCells="{count}"'
        self._grid = "".join(
            _element(tag, "".join(_stored(*item) for item in arrays.items()))
            for tag, arrays in sections.items()
        )
        scalars = [field.name for field in fields if not field.ufl_shape]
        self._shown = f"Scalars={quoteattr(scalars[0])}" if scalars else ""
        self._declarations = (
            _element("PPointData", "".join(_declared(*f) for f in self._values()), self._shown)
            + _element("PCellData", "".join(_declared(*item) for item in by_cell.items()))
            + _element("PPoints", _declared("Points", points))
        )

    def _values(self) -> list[tuple[str, np.ndarray]]:
        return [(f.name, _at(f, nodes)) for f, nodes in zip(self._fields, self._nodes, strict=True)]

    def write(self, time: float) -> None:
        """Add a time: a piece from each rank, and a .pvtu file that joins them."""
        stem, number = self._path.stem, len(self._entries)
        pieces = [f"{stem}_p{rank}_{number:06d}.vtu" for rank in range(self._comm.size)]
        whole = self._folder / f"{stem}{number:06d}.pvtu"
        listed = quoteattr(whole.relative_to(self._path.parent).as_posix())
        self._entries.append(f'<DataSet timestep="{float(time)!r}" part="0" file={listed}/>\n')
        with writing(self._comm, self._folder):
            self._folder.mkdir(exist_ok=True)
            values = "".join(_stored(*item) for item in self._values())
            values = _element("PointData", values, self._shown)
            piece = _element("Piece", values + self._grid, self._sizes)
            _save(self._folder / pieces[self._comm.rank], "UnstructuredGrid", piece, self._version)
            if self._comm.rank == 0:
                sources = "".join(f"<Piece Source={quoteattr(each)}/>\n" for each in pieces)
                _save(whole, "PUnstructuredGrid", self._declarations + sources)

    def close(self) -> None:
        """Write the .pvd file."""
        with writing(self._comm, self._path):
            if self._comm.rank == 0:
                _save(self._path, "Collection", "".join(self._entries))


def _at(field: fem.Function, nodes: np.ndarray) -> np.ndarray:
    """The values at some nodes. A vector is padded to the three components that VTK expects."""
    size = field.function_space.dofmap.bs
    values = field.x.array.reshape(-1, size)[nodes]
    return np.pad(values, [(0, 0), (0, max(3 - size, 0))]) if size > 1 else values[:, 0]


def _element(tag: str, content: str, attributes: str = "") -> str:
    return f"<{tag} {attributes}".rstrip() + f">\n{content}</{tag}>\n"


def _attributes(name: str, values: np.ndarray) -> str:
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return f'type="{_NUMBER_TYPES[values.dtype.str]}" Name={quoteattr(name)}{components}'


def _declared(name: str, values: np.ndarray) -> str:
    return f"<PDataArray {_attributes(name, values)}/>\n"


def _stored(name: str, values: np.ndarray) -> str:
    """VTK's compressed form: the count and the sizes of the blocks, then the blocks."""
    data, size = values.tobytes(), 1 << 20
    blocks = [zlib.compress(data[start : start + size], 1) for start in range(0, len(data), size)]
    header = np.array([len(blocks), size, len(data) % size, *map(len, blocks)], "<u8")
    text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    return f'<DataArray {_attributes(name, values)} format="binary">{text}</DataArray>\n'


def _save(path: Path, kind: str, content: str, version: str = "1.0") -> None:
    attributes = (
        f'type="{kind}" version="{version}" byte_order="LittleEndian" header_type="UInt64" '
        'compressor="vtkZLibDataCompressor"'
    )
    text = _element("VTKFile", _element(kind, content), attributes)
    path.write_text('<?xml version="1.0"?>\n' + text, encoding="utf-8")
