"""Gmsh's MSH files, versions 2.2 and 4.1, as text or binary.

meshio is not used: it fails on parametric nodes and on entities without a group, as SaveAll writes
them, and keeps only the first of several groups.
"""

import re

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import to_type

from ...support.errors import InputError
from .cells import DIMENSIONS, CellBlock, MeshFile
from .files import listed, part_names, require_count, require_size
from .numbers import joined, parse_numbers
from .source import Source

_SECTION_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+ 1 ")
_GROUP_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)
_ENTITIES = ("point", "curve", "surface", "volume")
# For each kind of element, Gmsh's numbers for its types, with their numbers of nodes.
_KINDS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (kind, nodes) for kind, codes in _KINDS.items() for code, nodes in codes.items()}


class _Section:
    """The numbers of a section, taken in order as ints (i), sizes (n) or doubles (d)."""

    def __init__(self, source: Source, name: str, body: bytes, size_bytes: int | None) -> None:
        self.place, self.binary = f"{source.path}: ${name}", size_bytes is not None
        self._types = {"i": "=i4", "n": f"=u{size_bytes}", "d": "=f8"}
        self._body, self._position = body, 0
        if not self.binary:
            self._numbers = joined(parse_numbers(self.place, body.decode(errors="replace")))

    def take(self, code: str, count: int) -> np.ndarray:
        start, length = self._position, len(self._body if self.binary else self._numbers)
        self._position += count * (np.dtype(self._types[code]).itemsize if self.binary else 1)
        if not start <= self._position <= length:
            raise InputError(
                f"{self.place} has less than its counts announce. Export the mesh again."
            )
        if self.binary:
            values = np.frombuffer(self._body, self._types[code], count, start)
        else:
            values = self._numbers[start : self._position]
        if (
            code != "d"
            and not self.binary
            and (np.nan_to_num(values, nan=0.5, posinf=0.5, neginf=0.5) % 1).any()
        ):
            raise InputError(f"{self.place} lacks a number, or has one too many. Export it again.")
        return values if code == "d" else values.astype(np.int64)

    def one(self, code: str) -> int:
        return int(self.take(code, 1)[0])

    def count(self) -> int:
        """Take the count that starts a section of version 2; it is text in binary files too."""
        if self.binary:
            self._position = self._body.index(b"\n") + 1
        count = int(self._body[: self._position]) if self.binary else self.one("n")
        require_size(self.place, [count])
        return count

    def finish(self) -> None:
        if (
            self._body[self._position :].strip()
            if self.binary
            else self._numbers[self._position :].size
        ):
            raise InputError(
                f"{self.place} has more than its counts announce. Export the mesh again."
            )


def read_gmsh(source: Source) -> MeshFile:
    """Return the nodes, the cells and the named groups; what is in no group has tag 0."""
    path, binary = source.path, bool(_BINARY_HEADER.search(source.head))
    bodies = _bodies(source, source.data() if binary else source.text.encode())
    version, _, size_bytes = bodies["MeshFormat"].decode("latin-1").split()[:3]
    if version not in ("2", "2.0", "2.1", "2.2", "4.1") or "PartitionedEntities" in bodies:
        raise InputError(
            f"{path} is partitioned, or has an unsupported MSH version ({version}). Save it "
            "unpartitioned, as version 4.1 or 2.2."
        )

    def section(name: str) -> _Section:
        return _Section(source, name, bodies[name], int(size_bytes) if binary else None)

    if version == "4.1":
        numbers, points = _nodes_4(section("Nodes"))
        blocks = _elements_4(
            section("Elements"), _groups(section("Entities")) if "Entities" in bodies else {}
        )
    else:
        parametric = "Nodes" not in bodies
        numbers, points = _nodes_2(
            section("ParametricNodes" if parametric else "Nodes"), parametric
        )
        blocks = (
            _binary_elements_2(section("Elements"))
            if binary
            else _elements_2(source, bodies["Elements"])
        )
    order = np.argsort(numbers)
    if not len(order) or not np.diff(numbers[order]).all():
        raise InputError(f"{path} has no nodes, or two with one number. Export the mesh again.")
    for index, block in enumerate(blocks):
        found = order[np.searchsorted(numbers, block.nodes, sorter=order).clip(max=len(order) - 1)]
        blocks[index] = block._replace(
            nodes=_in_vtk_order(block.kind, np.where(numbers[found] == block.nodes, found, -1))
        )
    named = _GROUP_NAME.findall(bodies.get("PhysicalNames", b"").decode(errors="replace"))
    if named and not any(block.tags.any() for block in blocks):
        source.notes.append(
            "it names groups, but no cell is in one. With SaveAll, only MSH 4.1 keeps them"
        )
    lowest = max((DIMENSIONS[block.kind] for block in blocks), default=0) - 1
    groups = [(name, int(tag), int(dim)) for dim, tag, name in named if int(dim) >= lowest]
    return MeshFile(points, blocks, _names(source, groups))


def _names(source: Source, groups: list[tuple[str, int, int]]) -> dict[str, tuple[int, int]]:
    """Return each name's tag and dimension; groups that share a name get one of their own too."""
    names = {name: (tag, dim) for name, tag, dim in groups}
    for shared in dict.fromkeys(name for name, tag, _ in groups if tag != names[name][0]):
        alike = [(tag, dim) for name, tag, dim in groups if name == shared]
        own = dict(zip(part_names(shared, len(alike)), alike, strict=True))
        choices = [f"{key!r} for {_ENTITIES[dim]} {tag}" for key, (tag, dim) in own.items()]
        source.notes.append(
            f"{len(alike)} groups are named {shared!r}, and that name gives the last one's tag. "
            f"Rename them, or use {listed(choices)}"
        )
        names |= own
    return names


def _bodies(source: Source, data: bytes) -> dict[str, bytes]:
    path, bodies, position = source.path, {}, 0
    while start := _SECTION_START.search(data, position):
        name = start[1].decode()
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise InputError(f"{path} ends inside ${name}. Copy or export the whole file again.")
        bodies[name] = data[start.end() : position]
        position += len("$End")
    for name in (
        "MeshFormat",
        "ParametricNodes" if "ParametricNodes" in bodies else "Nodes",
        "Elements",
    ):
        if name not in bodies:
            raise InputError(f"{path} has no ${name} section. Save it from Gmsh as MSH 4.1 or 2.2.")
    return bodies


def _type(place: str, code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"{place} has elements of type {code}. Mesh it with order 1 or 2.")
    return _TYPES[code]


def _in_vtk_order(kind: str, nodes: np.ndarray) -> np.ndarray:
    if (kind, nodes.shape[1]) not in (("tetrahedron", 10), ("hexahedron", 27)):
        return nodes
    cell = to_type(kind), nodes.shape[1]
    return nodes[:, cell_perm_gmsh(*cell)][:, np.argsort(cell_perm_vtk(*cell))]


def _groups(section: _Section) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and number."""
    groups = {}
    for dimension, count in enumerate(section.take("n", 4)):
        for _ in range(count):
            entity = section.one("i")
            section.take("d", 6 if dimension else 3)  # its bounding box
            groups[dimension, entity] = section.take("i", section.one("n")).tolist()
            if dimension:
                section.take("i", section.one("n"))  # its boundary
    return groups


def _nodes_4(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    blocks, total, _, _ = section.take("n", 4).tolist()
    require_size(section.place, [total])
    numbers, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(blocks):
        (dimension, _, parametric), count = section.take("i", 3).tolist(), section.one("n")
        numbers.append(section.take("n", count))
        width = 3 + dimension * parametric
        points.append(section.take("d", count * width).reshape(count, width)[:, :3])
    section.finish()
    require_count(section.place, sum(map(len, numbers)), total, "nodes")
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> list[CellBlock]:
    count, total, _, _ = section.take("n", 4).tolist()
    require_size(section.place, [total])
    blocks = []
    for _ in range(count):
        (_, entity, code), length = section.take("i", 3).tolist(), section.one("n")
        kind, width = _type(section.place, code)
        nodes = section.take("n", length * (1 + width)).reshape(length, 1 + width)[:, 1:]
        for tag in groups.get((DIMENSIONS[kind], entity)) or [0]:
            blocks.append(CellBlock(kind, nodes, np.full(length, abs(tag))))
    section.finish()
    return blocks


def _nodes_2(section: _Section, parametric: bool) -> tuple[np.ndarray, np.ndarray]:
    count = section.count()
    if parametric:
        rows = []
        for _ in range(count):
            rows.append([section.one("i"), *section.take("d", 3)])
            dimension, _ = section.take("i", 2).tolist()
            section.take("d", dimension % 3)  # a node in a volume has no parameters
        table = np.reshape(rows, (count, 4))
    elif section.binary:
        words = section.take("i", 7 * count).astype(np.int32).reshape(count, 7)
        table = np.column_stack([words[:, 0], words[:, 1:].copy().view(float)])
    else:
        table = section.take("d", 4 * count).reshape(count, 4)
    section.finish()
    return table[:, 0], table[:, 1:]


def _binary_elements_2(section: _Section) -> list[CellBlock]:
    left = section.count()
    rows: dict[tuple[int, int], list[np.ndarray]] = {}
    while left > 0:
        code, count, tags = section.take("i", 3).tolist()
        width = 1 + tags + _type(section.place, code)[1]
        rows.setdefault((code, tags), []).append(
            section.take("i", count * width).reshape(count, width)
        )
        left -= count
    section.finish()
    return [_block_2(*key, np.concatenate(parts)[:, 1:]) for key, parts in rows.items()]


def _elements_2(source: Source, body: bytes) -> list[CellBlock]:
    place = f"{source.path}: $Elements"
    first, *lines = (line for line in body.splitlines() if line.strip())
    require_size(place, [int(first)])
    require_count(place, len(lines), int(first), "lines")
    rows: dict[tuple[int, int], list[list[int]]] = {}
    for line in lines:
        number, code, tags, *rest = map(int, line.split())
        if len(rest) != tags + _type(place, code)[1]:
            raise InputError(
                f"{source.path}: element {number} has a missing node or one too many. "
                "Correct its line, or export the mesh again."
            )
        rows.setdefault((code, tags), []).append(rest)
    return [_block_2(*key, np.array(part)) for key, part in rows.items()]


def _block_2(code: int, tags: int, rows: np.ndarray) -> CellBlock:
    """Return cells from rows of tags and then nodes; the first tag is the group."""
    return CellBlock(_TYPES[code][0], rows[:, tags:], rows[:, 0] * (tags > 0))
