"""ESRI ASCII grids, and those of GRASS: keys and values, then the rows from north to south."""

import re

import numpy as np

from ...support.errors import InputError
from .files import require_count, require_size
from .rows import rows_from
from .source import BLANKS, Line, Source

_ALIASES = {"cols": "ncols", "rows": "nrows", "null": "nodata", "nodata_value": "nodata"}
_ENTRY = re.compile(rf"[{BLANKS}]*([a-z_]+)[{BLANKS}:=]+([^\s#!;|]+)", re.IGNORECASE)
_ROW = re.compile(rf"[{BLANKS}]*([+\-\u2212]?\.?\d|[+-]?nan\b|\*)", re.IGNORECASE)


def is_esri(source: Source) -> bool:
    """Tell whether the header has the numbers of rows and columns, and a place on the map."""
    keys = _header(source)[0].keys()
    placed = any(key.startswith(("xll", "cellsize", "north", "nodata")) for key in keys)
    return placed and {"ncols", "nrows"} <= keys


def read_esri(source: Source) -> np.ndarray:
    """Return the grid with its southern row first, masked where it has no data."""
    source.require_no_name("an ESRI grid")
    path, (header, first) = source.path, _header(source)
    shape = tuple(_number(source, header, key) for key in ("nrows", "ncols"))
    if any(length < 1 or length % 1 for length in shape):
        raise InputError(f"{path}: ncols and nrows must be whole numbers above 0. Correct them.")
    ny, nx = map(int, shape)
    require_size(path, (ny, nx))
    if first is None:
        raise InputError(f"{path} has a header, but no values. Check that the file is complete.")
    rows = rows_from(source, first, width=nx)
    require_count(path, rows.size, ny * nx)
    if nx != ny and len(rows.widths) == nx and nx > 1 < ny and (rows.widths == ny).all():
        raise InputError(
            f"{path} has {nx} rows of {ny} values, but ncols is {nx} and nrows {ny}. Swap the two."
        )
    values = rows.values().reshape(ny, nx)[::-1]
    marker = _number(source, header, "nodata") if header.get("nodata", "*") != "*" else -9999
    absent = is_marker(values, marker)
    if "multiplier" in header:
        values = values * _number(source, header, "multiplier")
    return np.ma.masked_array(values, absent)


def is_marker(values: np.ndarray, marker: float) -> np.ndarray:
    """Tell which cells of a raster have no data."""
    absent = np.isnan(values) | (values == marker)
    if 1e30 < abs(marker) < np.inf:
        # Writers round the largest float differently in the header and in the data.
        absent |= np.abs(values / np.float64(marker) - 1) < 1e-5
    return absent


def _header(source: Source) -> tuple[dict[str, str], Line | None]:
    header: dict[str, str] = {}
    for line in source.first_lines:
        if _ROW.match(line.text):
            return header, line
        if entry := _ENTRY.match(line.text):
            header[_ALIASES.get(entry[1].lower(), entry[1].lower())] = entry[2].strip(BLANKS)
    return header, None


def _number(source: Source, header: dict[str, str], key: str) -> float:
    try:
        return float(header[key].replace(",", ".").replace("\u2212", "-"))
    except (KeyError, ValueError):
        raise InputError(f"{source.path}: the header needs a number for {key}. Add it.") from None
