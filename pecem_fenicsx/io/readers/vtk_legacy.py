"""Legacy VTK files of a structured grid, in ASCII or binary."""

import math
import re
from collections.abc import Callable
from urllib.parse import unquote

import numpy as np

from ...support.errors import InputError
from .files import require_count, require_size
from .numbers import joined, parse_numbers
from .source import Source
from .vtk_grid import Array, chosen_field, not_a_grid, shape_of, step_of

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtktypeint64": "i8", "vtktypeuint64": "u8"},
    **{"vtkidtype": "i4", "vtktypeint32": "i4"},
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_ENCODING = re.compile(
    rb"^[ \t]*(ASCII|BINARY)[ \t\r]*\n(?=\s*DATASET)", re.IGNORECASE | re.MULTILINE
)
_WORD = re.compile(rb"(?<!\S)(?!nan\b|inf\b|infinity\b)[a-z_]", re.IGNORECASE)
_AS_LETTER = bytes(
    ord("a") if chr(byte).isalpha() and byte not in b"eE" else 0 for byte in range(256)
)

Loader = Callable[[], np.ndarray]


def is_legacy_vtk(source: Source) -> bool:
    """Tell by the first line, in any encoding."""
    return bool(re.search(rb"(?i)vtk\W+datafile", source.head[:400].replace(b"\0", b"")))


def read_legacy_vtk(source: Source) -> np.ndarray:
    """Return an array on the cells or on the points."""
    file = _File(source)
    points: list[int] = []
    steps, arrays, on_cells, count = [1.0, 1.0, 1.0], [], False, 0
    while row := file.row():
        key = row[0].upper()
        if key == "DATASET":
            if row[1].upper() not in ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID"):
                raise not_a_grid(source, row[1])
        elif key == "DIMENSIONS":
            points = [int(row[axis]) for axis in (1, 2, 3)]
            require_size(source.path, shape_of(points, True))
        elif key in ("SPACING", "ASPECT_RATIO"):
            steps = [float(word.replace(",", ".")) for word in row[1:4]]
        elif key in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            axis = "XYZ".index(key[0])
            steps[axis] = step_of(source, axis, file.block(key, int(row[1]), row[2])())
        elif key == "POINTS":
            steps = _steps(source, file.block(key, 3 * int(row[1]), row[2])(), points)
        elif key in ("CELL_DATA", "POINT_DATA"):
            on_cells, count = key == "CELL_DATA", int(row[1])
            require_count(f"{source.path}: {key}", count, math.prod(shape_of(points, on_cells)))
        elif key != "ORIGIN":
            found = _attributes(file, row, count)
            arrays += [Array(unquote(name), on_cells, width, load) for name, width, load in found]
    return chosen_field(source, arrays, points, steps)


class _File:
    """A position in the file."""

    def __init__(self, source: Source) -> None:
        self.path = source.path
        binary = (start := _ENCODING.search(source.head)) and start[1].upper() == b"BINARY"
        self.binary = bool(binary)
        self._data = source.data() if binary else source.text.replace("\xa0", " ").encode()
        self._letters = b"" if binary else self._data.translate(_AS_LETTER)
        start = _ENCODING.search(self._data)
        if start is None:
            raise InputError(f"{self.path} has no lines ASCII or BINARY, and DATASET. Add them.")
        self._position = start.end()

    def row(self, only: str = "") -> list[str]:
        """Return the words of the next line, past any metadata; with `only`, if it starts so."""
        line = _LINE.match(self._data, self._position)
        assert line is not None
        if not line[1][: len(only)].upper().startswith(only.encode()):
            return []
        self._position = line.end()
        if line[1].strip().upper() == b"METADATA":
            end = re.compile(rb"\n[ \t\r]*\n|\Z").search(self._data, line.end() - 1)
            self._position = end.end() if end else len(self._data)
            return self.row()
        return self.row() if line[1].startswith(b"#") else line[1].decode(errors="replace").split()

    def block(self, name: str, count: int, kind: str) -> Loader:
        """Pass over `count` values, and return what parses them."""
        require_size(self.path, [count])
        place, data, start = f"{self.path}: {name}", self._data, self._position
        if self.binary:
            dtype = np.dtype(">" + ("u1" if kind == "bit" else _TYPES[kind.lower()]))
            size = (count + 7) // 8 if kind == "bit" else count * dtype.itemsize
            require_count(place, min(len(data) - start, size), size, "bytes")
            self._position += size
            values = np.frombuffer(data, dtype, size // dtype.itemsize, start)
            return lambda: np.unpackbits(values)[:count] if kind == "bit" else values
        end = self._position = self._end_of_numbers()

        def load() -> np.ndarray:
            text = data[start:end].decode(errors="replace")
            runs = parse_numbers(self.path, text, data.count(b"\n", 0, start) + 1, name)
            require_count(place, sum(part.size for part in runs), count)
            return joined(runs)

        return load

    def _end_of_numbers(self) -> int:
        """Return the start of the next line that begins with a word."""
        position = self._position
        while (letter := self._letters.find(b"a", position)) >= 0:
            start = max(self._data.rfind(b"\n", 0, letter) + 1, self._position)
            line = _LINE.match(self._data, start)
            assert line is not None
            if _WORD.match(line[1]) or re.match(rb"\S+ \d+ \d+ [a-z]{3}", line[1]):
                return start
            position = line.end()
        return len(self._data)


def _attributes(file: _File, row: list[str], count: int) -> list[tuple[str, int, Loader]]:
    """Pass over the data of a keyword; return the arrays with their numbers of components."""
    key = row[0].upper()
    if key == "FIELD":
        found = []
        for _ in range(int(row[2])):
            name, components, length, kind = file.row()
            load = file.block(name, int(components) * int(length), kind)
            found += [(name, int(components), load)] if int(length) == count else []
        return found
    if key in ("LOOKUP_TABLE", "COLOR_SCALARS"):
        width = 4 if key == "LOOKUP_TABLE" else count
        load = file.block(row[1], width * int(row[2]), "unsigned_char")
        # Bytes are saved as colours: as they are in a binary file, and over 255 in text.
        as_bytes = load if file.binary else lambda: np.rint(255 * load())
        return [(row[1], int(row[2]), as_bytes)] if key == "COLOR_SCALARS" else []
    if key == "SCALARS":
        file.row(only="LOOKUP_TABLE")
        width, kind = int(row[3]) if row[3:] else 1, row[2]
    elif key == "TEXTURE_COORDINATES":
        width, kind = int(row[2]), row[3]
    elif key in _COMPONENTS:
        width, kind = _COMPONENTS[key], row[2]
    else:
        raise InputError(f"{file.path}: {row[0][:40]!r} is no keyword of a VTK grid. Remove it.")
    return [(row[1], width, file.block(row[1], width * count, kind))]


def _steps(source: Source, coordinates: np.ndarray, points: list[int]) -> list[float]:
    """Return the direction of each axis of a grid given by its points."""
    grid = coordinates.reshape(*points[::-1], 3)
    ticks = [grid[0, 0, :, 0], grid[0, :, 0, 1], grid[:, 0, 0, 2]]
    regular = np.stack(
        np.broadcast_arrays(ticks[0], ticks[1][:, None], ticks[2][:, None, None]), -1
    )
    if not np.allclose(grid, regular, rtol=0, atol=1e-5 * np.ptp(regular, axis=(0, 1, 2)).max()):
        raise not_a_grid(source, "STRUCTURED_GRID that is bent or turned")
    return [step_of(source, axis, along) for axis, along in enumerate(ticks)]
