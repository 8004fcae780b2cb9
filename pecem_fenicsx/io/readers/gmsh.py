"""Gmsh's MSH files, versions 2.2 and 4.1.

meshio reads the nodes and the elements. The groups of version 4.1 are read here, as meshio
fails on a file in which some entities have none, and keeps only the first of several.
"""

import io
import re
import struct
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .cells import DIMENSIONS, CellBlock, MeshFile, kind_of
from .files import optional_module, read_text, reading, require_size

_SECTION_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+ 1 ")
# By Gmsh's number for each supported type of element.
_NODE_COUNTS = {1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 8: 3, 9: 6, 10: 9, 11: 10, 12: 27}
_GROUP_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)


def read_gmsh(path: Path) -> MeshFile:
    """Return the nodes, the cells and the named groups; what is in no group has tag 0."""
    meshio = optional_module("meshio", path)
    with reading(path, "a Gmsh mesh"):
        with path.open("rb") as file:
            binary = bool(_BINARY_HEADER.search(file.read(4096)))
        sections = _sections(path, path.read_bytes() if binary else _tidy_text(path))
        version, _, size_bytes = sections["MeshFormat"].decode("latin-1").split()[:3]
        if version not in ("2", "2.0", "2.1", "2.2", "4.1") or "PartitionedEntities" in sections:
            raise InputError(
                f"{path} is partitioned, or has an unsupported MSH version ({version}). Save it "
                "unpartitioned, as version 4.1 or 2.2."
            )
        size_code = {"4": "I", "8": "Q"}[size_bytes] if binary else None
        for name in ("Nodes", "Elements"):
            _check_counts(path, name, sections[name], version, size_code)
        if not binary:
            _check_elements(path, sections["Elements"], version)
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, "mesh.msh")
            with plain.open("wb") as copy:
                for name in ("MeshFormat", "Nodes", "Elements"):
                    copy.writelines([f"${name}\n".encode(), sections[name]])
                    copy.write(f"$End{name}\n".encode())
            mesh = meshio.gmsh.read(plain)
        groups = _groups(sections["Entities"], size_code) if "Entities" in sections else {}
        blocks = []
        for index, block in enumerate(mesh.cells):
            kind, count = kind_of(block.type), len(block.data)
            if "gmsh:physical" in mesh.cell_data:
                blocks.append(CellBlock(kind, block.data, mesh.cell_data["gmsh:physical"][index]))
            elif count:
                entity = mesh.cell_data["gmsh:geometrical"][index][0] if groups else 0
                for tag in groups.get((DIMENSIONS[kind], entity)) or [0]:
                    blocks.append(CellBlock(kind, block.data, np.full(count, abs(tag))))
    named = _GROUP_NAME.findall(sections.get("PhysicalNames", b"").decode(errors="replace"))
    return MeshFile(mesh.points, blocks, {name: (int(tag), int(dim)) for dim, tag, name in named})


def _tidy_text(path: Path) -> bytes:
    lines = (line.strip() for line in read_text(path).split("\n"))
    return "".join(f"{line}\n" for line in lines if line).encode()


def _sections(path: Path, data: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _SECTION_START.search(data, position):
        name = start[1].decode()
        position = data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise InputError(f"{path} ends inside ${name}. Copy or export the whole file again.")
        sections[name] = data[start.end() : position]
        position += len("$End")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"{path} has no ${name} section. Save it from Gmsh as MSH 4.1 or 2.2.")
    return sections


def _check_counts(path: Path, name: str, body: bytes, version: str, size_code: str | None) -> None:
    """Compare a section with its header, which meshio trusts."""
    if version == "4.1" and size_code:
        header = list(struct.unpack_from(f"=4{size_code}", body))
    else:
        header = [int(word) for word in body[: body.index(b"\n")].split()]
    require_size(f"{path}, ${name}", [max(header)])
    if size_code:
        return
    # Version 4.1 has a line for each block, and two for each node.
    expected = header[0] + (header[1] * (2 if name == "Nodes" else 1) if version == "4.1" else 0)
    found = body.count(b"\n") - 1
    if found != expected:
        raise InputError(
            f"{path}: ${name} has {found:,} lines, but its first line announces {expected:,}. "
            "Correct the count, or export the mesh again."
        )


def _check_elements(path: Path, body: bytes, version: str) -> None:
    """Refuse short rows and nodes below 1, for which meshio would take other nodes."""
    rows = (line.split() for line in body.splitlines()[1:])
    for row in rows:
        if version == "4.1":
            elements = [(row[2], item[0], item[1:]) for item in islice(rows, int(row[3]))]
        else:
            elements = [(row[1], row[0], row[3 + int(row[2]) :])]
        for kind, number, nodes in elements:
            expected = _NODE_COUNTS.get(int(kind), len(nodes))
            if len(nodes) != expected or min(map(int, nodes)) < 1:
                raise InputError(
                    f"{path}: element {int(number)} has a missing node or one too many. "
                    "Correct its line, or export the mesh again."
                )


def _groups(entities: bytes, size_code: str | None) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and number."""
    stream, words = io.BytesIO(entities), iter(entities.split())

    def take(code: str, count: int) -> list[int]:
        if size_code is None:
            return [int(float(next(words))) for _ in range(count)]
        layout = f"={count}{code}"
        return list(struct.unpack(layout, stream.read(struct.calcsize(layout))))

    size = size_code or "Q"
    groups = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (entity,) = take("i", 1)
            take("d", 6 if dimension else 3)  # its bounding box
            groups[dimension, entity] = take("i", *take(size, 1))
            if dimension:
                take("i", *take(size, 1))  # its boundary
    return groups
