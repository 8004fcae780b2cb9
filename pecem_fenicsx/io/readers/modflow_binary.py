"""MODFLOW's binary arrays, heads and drawdowns: each layer follows a header with its sizes.

FloPy's HeadFile is not used: it reads neither integer arrays, such as IDOMAIN, nor streams.
"""

import re
from itertools import groupby

import numpy as np

from ...support.errors import InputError
from .files import choose_name, distinct, listed, require_size
from .source import Source

# Single or double precision, as a stream or between Fortran's marks of a record's length.
_HEADERS = [
    np.dtype(
        [
            ("before", "<i4", marks),
            ("step", "<i4", 2),
            ("times", real, 2),
            ("text", "V16"),
            ("sizes", "<i4", 2),
            ("layer", "<i4"),
            ("after", "<i4", marks),
        ]
    )
    for real in ("<f8", "<f4")
    for marks in ((0,), (1,))
]
_TEXT = re.compile(rb"[ -~]+\0*")
# What MODFLOW writes in inactive and dry cells.
_NO_VALUE = 1e30
# No real array lies wholly below this, but small integers do when they are taken for reals.
_TINY = 1e-37


def is_modflow_binary(source: Source) -> bool:
    """Tell whether the file starts with the header of an array."""
    return _header_type(source.head) is not None


def read_modflow_binary(source: Source) -> np.ndarray:
    """Return the layers of one variable at one time, in the file's order."""
    records = _records(source)
    steps = [list(group) for _, group in groupby(records, lambda record: _label(record[0]))]
    names = distinct([_label(step[0][0])[0] or "array" for step in steps])
    step = steps[names.index(choose_name(source.path, source.name, names))]
    layers = [int(header["layer"]) for header, _ in step]
    if len(set(layers)) > 1 and layers != list(range(1, len(layers) + 1)):
        source.notes.append(f"it holds only the layers {listed(layers)}, in that order")
    values = np.stack([values for _, values in step])
    # MODFLOW 6 takes a whole grid as one row, too.
    if values.shape[1] == 1 and (source.shape is not None or len(values) == 1):
        values = values.ravel()
    elif len(values) == 1:
        values = values[0]
    return np.ma.masked_array(values, np.isclose(np.abs(values), _NO_VALUE))


def _label(header: np.void) -> tuple[str, list[int], list[float]]:
    text = header["text"].tobytes().decode().strip(" \0")
    return text, header["step"].tolist(), header["times"].tolist()


def _header_type(data: bytes, start: int = 0) -> np.dtype | None:
    for kind in _HEADERS:
        if start + kind.itemsize <= len(data):
            header = np.frombuffer(data, kind, 1, start)[0]
            # Text has no zero bytes, but small whole numbers do.
            small = 0 <= header["step"].min() <= header["step"].max() < 2**24
            marked = (header["before"] == kind.itemsize - 8).all()
            named = _TEXT.fullmatch(header["text"].tobytes())
            if small and marked and named and 0 < header["sizes"].min() < 2**25:
                return kind
    return None


def _records(source: Source) -> list[tuple[np.void, np.ndarray]]:
    data, records, position = source.data(), [], 0
    while position < len(data):
        if (kind := _header_type(data, position)) is None:
            raise _damaged(source)
        header = np.frombuffer(data, kind, 1, position)[0]
        columns, rows = header["sizes"].tolist()
        require_size(source.path, (rows, columns))
        mark = header["before"].nbytes
        start = position + kind.itemsize + mark
        # The header does not tell the type, so take the one after which the file goes on rightly.
        for dtype in kind["times"].base, np.dtype("<f4"), np.dtype("<f8"):
            position = start + rows * columns * dtype.itemsize + mark
            if position == len(data) or _header_type(data, position) == kind:
                break
        else:
            raise _damaged(source)
        values = np.frombuffer(data, dtype, rows * columns, start).reshape(rows, columns)
        if dtype.itemsize == 4 and not (np.abs(values) > _TINY).any():
            values = values.view("<i4")
        records.append((header, values))
    return records


def _damaged(source: Source) -> InputError:
    return InputError(
        f"{source.path} does not hold the arrays that its headers announce. Check that it is "
        "complete; budget files are not read."
    )
