"""XDMF meshes as DOLFINx and meshio write them.

meshio reads only files with one grid, and DOLFINx's reader needs each grid's name and fails on
single ranks, so the XML is walked here.
"""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...support.errors import InputError
from .cells import DIMENSIONS, CellBlock, MeshFile, kind_of
from .files import choose_name, optional_module, read_text, reading, require_file, require_size

_KINDS = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_MESHIO_TAGS = "gmsh:physical"


def read_xdmf(path: Path, name: str | None) -> MeshFile:
    """Return the first grid, with the tags in it and in the grids that share its points."""
    with reading(path, "an XDMF mesh"):
        root = ElementTree.fromstring(read_text(path).lstrip())
        first = next((g for g in root.iter("Grid") if g.find("Geometry") is not None), None)
        if first is None:
            raise InputError(f"{path} has no grid with a Geometry. Write the mesh to it.")
        points = _data(path, first.findall("Geometry")[0])
        if points.ndim != 2 or points.shape[1] not in (2, 3):
            raise InputError(f"{path}: the Geometry is not of type XY or XYZ. Export it as such.")
        grids = [first] + [
            grid
            for grid in root.findall("Domain/Grid[Topology]")
            if grid is not first and _shares_points(grid, first)
        ]
        blocks, attributes = [], []
        for grid in grids:
            cells = _cells(path, grid.findall("Topology")[0])
            blocks += [CellBlock(kind, nodes, np.zeros(len(nodes), int)) for kind, nodes in cells]
            attributes += _attributes(path, grid, cells)
        return MeshFile(points, _tagged(path, blocks, attributes, name), _names(first))


def _shares_points(grid: Element, first: Element) -> bool:
    own = grid.find("Geometry/DataItem")
    if own is not None:
        return "Reference" in own.attrib or own.text == first.findtext("Geometry/DataItem")
    pointers = " ".join(child.get("xpointer", "") for child in grid)
    return "@Name" not in pointers or f"'{first.get('Name')}'" in pointers


def _data(path: Path, parent: Element) -> np.ndarray:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage not in ("XML", "HDF") or "Reference" in item.attrib:
        raise InputError(
            f"{path}: the {parent.tag} is a reference or raw binary data. Export the mesh with "
            "its data in HDF5 or in the XML."
        )
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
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


def _attributes(
    path: Path, grid: Element, cells: list[tuple[str, np.ndarray]]
) -> list[tuple[str, CellBlock]]:
    """Return a tagged copy of the cells for each attribute that is one whole number a cell."""
    found = []
    ends = np.cumsum([len(nodes) for _, nodes in cells])
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values = _data(path, attribute).ravel()
        if len(values) == ends[-1] and ((values % 1 == 0) & (np.abs(values) < 2**31)).all():
            parts = np.split(values.astype(int), ends[:-1])
            for (kind, nodes), tags in zip(cells, parts, strict=True):
                found.append((attribute.get("Name", ""), CellBlock(kind, nodes, tags)))
    return found


def _tagged(
    path: Path, blocks: list[CellBlock], attributes: list[tuple[str, CellBlock]], name: str | None
) -> list[CellBlock]:
    """Return the mesh's cells, and one attribute each for its cells and its facets."""
    labels = list(dict.fromkeys(label for label, _ in attributes))
    if name is not None:
        choose_name(path, name, labels)
    top = max(DIMENSIONS[block.kind] for block in blocks)
    chosen = [block for block in blocks if DIMENSIONS[block.kind] == top]
    for dimension in (top, top - 1):
        fitting = [item for item in attributes if DIMENSIONS[item[1].kind] == dimension]
        candidates = list(dict.fromkeys(label for label, _ in fitting))
        if candidates:
            wanted = next((key for key in (name, _MESHIO_TAGS) if key in candidates), None)
            wanted = choose_name(path, wanted, candidates)
            chosen += [block for label, block in fitting if label == wanted]
    return chosen


def _names(grid: Element) -> dict[str, tuple[int, int]]:
    """Return the group names that meshio keeps from a Gmsh file."""
    text = (grid.findtext("Information") or "").strip()
    groups = ElementTree.fromstring(text) if text.startswith("<main") else Element("main")
    return {item.attrib["key"]: (int(item.text or 0), int(item.attrib["dim"])) for item in groups}
