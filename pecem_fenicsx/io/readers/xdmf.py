"""XDMF meshes as DOLFINx and meshio write them.

meshio reads only files with one grid, and DOLFINx's reader needs each grid's name and fails on
single ranks, so the XML is walked here.
"""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...support.errors import InputError
from .cells import DIMENSIONS, CellBlock, MeshFile, kind_of
from .files import choose_name, optional_module, part_names, require_file, require_size
from .numbers import joined, parse_numbers
from .source import Source

_KINDS = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_MESHIO_TAGS = "gmsh:physical"


class _Attribute(NamedTuple):
    """One value for each of some cells; `whole` tells that its type holds whole numbers."""

    name: str
    block: CellBlock
    whole: bool


def is_xdmf(source: Source) -> bool:
    """Tell by the root element, in any encoding."""
    return b"<Xdmf" in source.head.replace(b"\0", b"")


def read_xdmf(source: Source, with_tags: bool = True) -> MeshFile:
    """Return the first grid, with the attributes in it and in the grids that share its points."""
    path = source.path
    root = ElementTree.fromstring(source.text.lstrip())
    first = next((g for g in root.iter("Grid") if g.find("Geometry") is not None), None)
    if first is None:
        raise InputError(f"{path} has no grid with a Geometry. Write the mesh to it.")
    points = _data(path, first.findall("Geometry")[0])
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{path}: the Geometry is not of type XY or XYZ. Export it as such.")
    # A series in time stands for its first step.
    grids = [
        grid if grid.find("Grid") is None else grid.findall("Grid")[0]
        for grid in root.findall("Domain/Grid")
    ]
    own = _cells(path, first.findall("Topology")[0])
    blocks, attributes = [], []
    for grid in [first, *(g for g in grids if g is not first and _shares_points(g, first))]:
        topology = None if grid is first else grid.find("Topology")
        cells = (
            own if topology is None or topology.find("DataItem") is None else _cells(path, topology)
        )
        if grid is first or cells is not own:
            blocks += [CellBlock(kind, nodes, np.zeros(len(nodes), int)) for kind, nodes in cells]
        attributes += _attributes(path, grid, cells)
    top = max(DIMENSIONS[block.kind] for block in blocks)
    blocks = [block for block in blocks if DIMENSIONS[block.kind] == top]
    fields: dict[str, list[CellBlock]] = {}
    for name, block, _ in attributes:
        if DIMENSIONS[block.kind] == top:
            fields.setdefault(name, []).append(block)
    if with_tags:
        if source.name is not None:
            choose_name(path, source.name, list(dict.fromkeys(item.name for item in attributes)))
        for dimension in (top, top - 1):
            blocks += _tags(
                source, [a for a in attributes if DIMENSIONS[a.block.kind] == dimension]
            )
    return MeshFile(points, blocks, _names(first), fields)


def _shares_points(grid: Element, first: Element) -> bool:
    own = grid.find("Geometry/DataItem")
    if own is not None:
        return "Reference" in own.attrib or own.text == first.findtext("Geometry/DataItem")
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    return "@Name" not in pointers or f"'{first.get('Name')}'" in pointers.replace('"', "'")


def _data(path: Path, parent: Element) -> np.ndarray:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage not in ("XML", "HDF") or "Reference" in item.attrib:
        raise InputError(
            f"{path}: the {parent.tag} is a reference or raw binary data. Export the mesh with "
            "its data in HDF5 or in the XML."
        )
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    require_size(path, shape[:1])
    if storage == "XML":
        values = joined(parse_numbers(f"{path}: the {parent.tag}", text)).reshape(shape)
        whole = item.get("NumberType", item.get("DataType", "Float")) != "Float"
        return values.astype(int) if whole else values
    file_name, dataset = text.rsplit(":", 1)
    require_file(path.parent / file_name)
    with optional_module("h5py", path).File(path.parent / file_name, "r") as file:
        require_size(path, file[dataset].shape[:1])
        return file[dataset][()].reshape(shape)


def _cells(path: Path, topology: Element) -> list[tuple[str, np.ndarray]]:
    label = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    nodes = _data(path, topology).astype(np.int64)
    if label == "mixed":
        mixed = optional_module("meshio.xdmf.common", path).translate_mixed_cells(nodes.ravel())
        return [(kind_of(block.type), block.data) for block in mixed]
    kind = re.sub(r"_\d+$", "", label)
    kind = _KINDS.get(kind, kind)
    if kind not in DIMENSIONS or nodes.ndim != 2:
        raise InputError(
            f"{path}: the topology {label!r} is not supported. Export an unstructured grid with "
            "one row of nodes for each cell."
        )
    return [(kind, nodes)]


def _attributes(path: Path, grid: Element, cells: list[tuple[str, np.ndarray]]) -> list[_Attribute]:
    """Return each component of each attribute on the cells."""
    found = []
    ends = np.cumsum([len(nodes) for _, nodes in cells])
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values = _data(path, attribute)
        if len(values) != ends[-1] and values.size != ends[-1]:
            continue
        columns = values.reshape(ends[-1], -1).T
        for name, column in zip(
            part_names(attribute.get("Name", ""), len(columns)), columns, strict=True
        ):
            for (kind, nodes), part in zip(cells, np.split(column, ends[:-1]), strict=True):
                found.append(_Attribute(name, CellBlock(kind, nodes, part), part.dtype.kind != "f"))
    return found


def _tags(source: Source, attributes: list[_Attribute]) -> list[CellBlock]:
    """Return the attribute of whole numbers that holds the tags, if there is one."""
    with np.errstate(invalid="ignore"):
        unfit = {
            a.name
            for a in attributes
            if not ((a.block.tags % 1 == 0) & (np.abs(a.block.tags) < 2**31)).all()
        }
    fitting = list(dict.fromkeys(item.name for item in attributes if item.name not in unfit))
    whole = [name for name in fitting if any(a.whole for a in attributes if a.name == name)]
    wanted = next((key for key in (source.name, _MESHIO_TAGS) if key in fitting), None)
    # Floats that happen to be whole are fields, and serve as tags only if nothing else could.
    if wanted is None and (whole or len(fitting) == 1):
        wanted = choose_name(source.path, None, whole or fitting)
    return [a.block._replace(tags=a.block.tags.astype(int)) for a in attributes if a.name == wanted]


def _names(grid: Element) -> dict[str, tuple[int, int]]:
    """Return the group names that meshio keeps from a Gmsh file."""
    text = (grid.findtext("Information") or "").strip()
    groups = ElementTree.fromstring(text) if text.startswith("<main") else Element("main")
    return {item.attrib["key"]: (int(item.text or 0), int(item.attrib["dim"])) for item in groups}
