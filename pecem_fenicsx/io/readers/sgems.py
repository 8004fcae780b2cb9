"""The binary Cartesian grids of SGeMS, which are big-endian Qt streams."""

import struct

import numpy as np

from ...support.errors import InputError
from .files import choose_name, require_count, require_size
from .gslib import without_gaps
from .source import Source

MAGIC = b"\xb2\x11\x17\x5d"


def read_sgems(source: Source) -> np.ndarray:
    """Return one property of the grid."""
    with source.open() as file:

        def take(layout: str) -> tuple[int, ...]:
            return struct.unpack(f">{layout}", file.read(struct.calcsize(f">{layout}")))

        def string() -> str:
            return file.read(min(take("I")[0], 2**16)).rstrip(b"\0").decode("latin-1")

        file.seek(len(MAGIC))
        if (kind := string()) != "Cgrid":
            raise InputError(
                f"{source.path} is an SGeMS object of type {kind[:40]!r}, not a Cartesian grid. "
                "Export it in the GSLIB format."
            )
        string()  # the grid's name
        _, nx, ny, nz, *_, count = take("4I6fI")  # between them: the cell's size and the origin
        require_size(source.path, (nz, ny, nx))
        names = [string() for _ in range(count)]
        start, size = file.tell(), 4 * nx * ny * nz
        # Newer versions append regions and groups.
        require_count(
            source.path, min(file.seek(0, 2) - start, count * size), count * size, "bytes"
        )
        file.seek(start + size * names.index(choose_name(source.path, source.name, names)))
        values = np.frombuffer(file.read(size), ">f4")
    return without_gaps(values.reshape((nz, ny, nx) if nz > 1 else (ny, nx)))
