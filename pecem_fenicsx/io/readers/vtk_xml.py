"""VTK's XML images (.vti) and rectilinear grids (.vtr), in every encoding but LZ4."""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable
from functools import partial
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...support.errors import InputError
from .files import require_count, require_size
from .numbers import joined, parse_numbers
from .source import Source
from .vtk_grid import Array, chosen_field, not_a_grid, shape_of, step_of

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, most: zlib.decompressobj().decompress(data, most),
    "vtkLZMADataCompressor": lambda data, most: lzma.LZMADecompressor().decompress(data, most),
}


def is_vtk_xml(source: Source) -> bool:
    """Tell by the root element, in any encoding."""
    return b"<VTKFile" in source.head.replace(b"\0", b"")


def read_vtk_xml(source: Source) -> np.ndarray:
    """Return an array on the cells or on the points, joined from its pieces."""
    file = _File(source)
    kind = file.root.get("type", "file")
    if kind not in ("ImageData", "RectilinearGrid"):
        raise not_a_grid(source, kind)
    grid = file.root.findall(kind)[0]
    pieces = grid.findall("Piece")
    extents = np.array([_numbers(piece.attrib["Extent"]) for piece in pieces], int).reshape(
        -1, 3, 2
    )
    extents -= extents[:, :, :1].min(axis=0)
    points = (extents[:, :, 1].max(axis=0) + 1).tolist()
    require_size(source.path, shape_of(points, True))

    def load(place: str, index: int, on_cells: bool, components: int) -> np.ndarray:
        parts = []
        for piece, extent in zip(pieces, extents, strict=True):
            shape = (*shape_of((np.ptp(extent, axis=1) + 1).tolist(), on_cells), components)
            values = file.values(piece.findall(f"{place}/DataArray")[index], math.prod(shape))
            parts.append((extent[::-1, 0], values.reshape(shape)))
        if len(parts) == 1:
            return parts[0][1]
        whole = np.full((*shape_of(points, on_cells), components), np.nan)
        for corner, values in parts:
            whole[tuple(map(slice, corner, corner + values.shape[:3]))] = values
        return whole

    arrays = []
    for place, on_cells in (("CellData", True), ("PointData", False)):
        for index, item in enumerate(pieces[0].findall(f"{place}/DataArray")):
            width = int(item.get("NumberOfComponents", 1))
            loader = partial(load, place, index, on_cells, width)
            arrays.append(Array(item.get("Name", ""), on_cells, width, loader))
    return chosen_field(source, arrays, points, _steps(source, file, grid, points))


class _File:
    """The XML, and the data after it, which need not be valid XML."""

    def __init__(self, source: Source) -> None:
        self._path, data = source.path, source.data()
        appended = _APPENDED.search(data) if b"_" in data else None
        xml = data[: appended.start()] + b"</VTKFile>" if appended else source.text.lstrip()
        if isinstance(xml, str):
            # The XML parser makes a string of every line.
            xml = xml.replace("\n", " ")
        self.root = ElementTree.fromstring(xml)
        self._appended = memoryview(data)[appended.end() if appended else 0 :]
        self._raw = appended is not None and b"raw" in appended[1]
        self._big_endian = self.root.get("byte_order") == "BigEndian"

    def values(self, item: Element, count: int) -> np.ndarray:
        """Return the `count` values of a DataArray."""
        name, storage = item.get("Name", "an array"), item.get("format", "ascii").lower()
        place = f"{self._path}: {name}"
        text = "".join([item.text or "", *(child.tail or "" for child in item)])
        if storage == "ascii":
            runs = parse_numbers(self._path, text, None, name)
            require_count(place, sum(part.size for part in runs), count)
            return joined(runs)
        dtype = self._dtype(item.attrib["type"])
        if storage == "appended":
            stream = _Stream(self._appended[int(item.attrib["offset"]) :], not self._raw)
        else:
            stream = _Stream(memoryview("".join(text.split()).encode()), True)
        data = self._unpacked(stream, place, count * dtype.itemsize)
        require_count(place, len(data), count * dtype.itemsize, "bytes")
        return np.frombuffer(data, dtype)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self._big_endian else "<")

    def _unpacked(self, stream: "_Stream", place: str, size: int) -> bytes:
        header = self._dtype(self.root.get("header_type", "UInt32"))

        def integers(count: int) -> list[int]:
            return np.frombuffer(stream.read(count * header.itemsize), header, count).tolist()

        compressor = self.root.get("compressor")
        if not compressor:
            require_count(place, integers(1)[0], size, "bytes")
            return stream.read(size)
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"{self._path} needs {compressor}. Save it with zlib instead.")
        blocks = []
        for length in integers(integers(3)[0]):
            blocks.append(_DECOMPRESSORS[compressor](stream.read(length), size + 1))
            if (size := size - len(blocks[-1])) < 0:
                break
        return b"".join(blocks)


class _Stream:
    """Raw bytes, or base64 in which a header and its data may be padded apart."""

    def __init__(self, data: memoryview, encoded: bool) -> None:
        self._data, self._encoded, self._rest = data, encoded, b""

    def read(self, size: int) -> bytes:
        while len(self._rest) < size and len(self._data):
            missing = size - len(self._rest)
            length = 4 * math.ceil(missing / 3) if self._encoded else missing
            part, self._data = self._data[:length], self._data[length:]
            self._rest += base64.b64decode(part) if self._encoded else part
        result, self._rest = self._rest[:size], self._rest[size:]
        return result


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


def _steps(source: Source, file: _File, grid: Element, points: list[int]) -> list[float]:
    """Return the direction of each axis."""
    if grid.tag == "RectilinearGrid":
        if len(grid.findall("Piece")) > 1:
            raise not_a_grid(source, "RectilinearGrid in several pieces")
        ticks = enumerate(grid.findall("Piece/Coordinates/DataArray"))
        return [step_of(source, axis, file.values(item, points[axis])) for axis, item in ticks]
    turn = np.reshape(_numbers(grid.get("Direction", "1 0 0 0 1 0 0 0 1")), (3, 3))
    if not np.allclose(turn, np.diag(turn.diagonal()), atol=1e-6):
        raise not_a_grid(source, "image that is turned")
    return list(turn.diagonal() * _numbers(grid.get("Spacing", "1 1 1")))
