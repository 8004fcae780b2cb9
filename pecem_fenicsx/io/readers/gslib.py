"""GSLIB (Geo-EAS) files, which SGeMS exports too.

A title, the number of variables, a line with the name of each, and then one cell a row: x fastest,
then y upwards, then z, then the realization. The grid's size may stand in the title or after the
number of variables.
"""

import math
import re
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from .columns import named_column
from .files import choose_name, part_names, require_count, require_size
from .numbers import NUMBER
from .rows import Rows, rows_from, without_comments
from .source import BLANKS, COMMENT_MARKS, Line, Source, words

# What GSLIB's programs, SGeMS and DeeSse write in a cell without a value.
NO_VALUE = (-99.0, -999.0, -9999.0, -99999.0, -9999999.0, -9966699.0, -1e21)

_MOST_TITLES = 40
_SIZES_IN_TITLE = re.compile(r"(?<![\w.])(\d+) ?x ?(\d+)(?: ?x ?(\d+))?(?![\w.])", re.IGNORECASE)
_PETREL_UNITS = re.compile(r" unit\d+ scale\d+")
_SIZE_BY_NAME = re.compile(r"\bn([xyz])\s*[=:]?\s*(\d+)\b", re.IGNORECASE)


class _Header(NamedTuple):
    titles: list[str]
    counts: list[str]
    names: list[str]
    first_row: Line


def is_gslib(source: Source) -> bool:
    """Tell whether a count is followed by that many names, and then by numbers."""
    return _header(source) is not None


def read_gslib(source: Source) -> np.ndarray:
    """Return one variable: on its grid, or as a list if the file does not tell the grid."""
    path, header = source.path, _header(source)
    if header is None:
        raise InputError(
            f"{path} has no GSLIB header: a title, the number of variables, and their names. "
            "Check that it is complete, or leave `format` out."
        )
    grid = _stated_grid(header)
    require_size(path, grid or [0])
    width = len(header.names)
    rows = rows_from(source, header.first_row, width=width)
    _require_whole_rows(source, rows, width)
    cells = rows.size // width
    grid = grid or _grid_in_words(header.titles, cells)
    if len(header.counts) == 11 and grid and header.counts[10].isdigit():
        require_count(path, cells, math.prod(grid) * int(header.counts[10]), "rows")
    if source.shape is not None and cells == math.prod(source.shape):
        size = cells
    else:
        size = math.prod(grid or source.shape or [cells])
    if grid and cells % math.prod(grid):
        require_count(path, cells, math.prod(grid), "rows")
    matrix, name = rows.values().reshape(cells, width), source.name
    if cells > size and cells % size == 0:
        parts = [part for key in header.names for part in part_names(key, cells // size)]
        name, _, realization = choose_name(path, name, parts).rpartition(":")
        matrix = matrix[int(realization) * size :][:size]
    field = without_gaps(named_column(path, header.names, matrix, name))
    if field.ndim == 1 and grid and field.size == math.prod(grid):
        field = field.reshape(grid)
    return field[0] if field.ndim == 3 and len(field) == 1 else field


def without_gaps(values: np.ndarray) -> np.ndarray:
    """Mask the cells that have no value."""
    if values.min(initial=0) >= 0:
        return values
    return np.ma.masked_where(np.isnan(values) | np.isin(values, NO_VALUE), values)


def _require_whole_rows(source: Source, rows: Rows, width: int) -> None:
    """Refuse a row with a value too few or too many, which would shift every later one."""
    odd = np.flatnonzero(rows.widths != width)
    if width == 1 or not odd.size:
        return
    # A long row may be wrapped, but each cell starts on a new line.
    if np.count_nonzero(rows.widths.cumsum() % width == 0) * width != rows.size:
        raise InputError(
            f"{source.path}, line {rows.lines[odd[0]]}: {rows.widths[odd[0]]} values, but the "
            f"header names {width} variables. Mend the row, and check that the file is complete."
        )


def _header(source: Source) -> _Header | None:
    rows = source.first_lines
    plain = [row for row in rows if not row.text.lstrip(BLANKS).startswith(COMMENT_MARKS)]
    for index, row in enumerate(plain[:_MOST_TITLES]):
        counts = _leading_numbers(row.text)
        if not counts or not counts[0].isdigit() or int(counts[0]) == 0:
            continue
        *names, first = plain[index + 1 : index + 2 + int(counts[0])] or [row]
        if len(names) == int(counts[0]) and _is_data(first) and not any(map(_is_data, names)):
            titles = [title.text for title in rows if title.number < row.number]
            return _Header(
                titles,
                counts,
                [_PETREL_UNITS.sub("", name.text).strip(BLANKS) for name in names],
                first,
            )
    return None


def _is_data(row: Line) -> bool:
    first = words(without_comments(row.text[:200]).replace("\u2212", "-"), 2)
    return all(NUMBER.fullmatch(word.rpartition("*")[2]) for word in first)


def _leading_numbers(line: str) -> list[str]:
    return list(takewhile(NUMBER.fullmatch, words(line, 12)))


def _stated_grid(header: _Header) -> tuple[int, ...]:
    """Return (nz, ny, nx) where the header leaves no doubt that it states them, else nothing."""
    title = "\n".join(header.titles)
    named = {axis.lower(): size for axis, size in _SIZE_BY_NAME.findall(title)}
    last = header.titles[-1] if header.titles else ""
    leading = _leading_numbers(last)
    candidates = [
        header.counts[1:4],
        leading[:3] if len(leading) > 2 or leading == words(last) else [],
        [named.get(axis, "1" * (axis == "z")) for axis in "xyz"],
        *(re.findall(r"\((\d+) ?x ?(\d+) ?x ?(\d+)\)", title)[-1:]),
    ]
    for sizes in candidates:
        if len(sizes) > 1 and all(size.isdigit() and int(size) for size in sizes):
            return (1, *map(int, sizes[::-1]))[-3:]
    return ()


def _grid_in_words(titles: list[str], cells: int) -> tuple[int, ...]:
    """Return sizes such as 250x100 from a free title, if they fit the data."""
    for sizes in _SIZES_IN_TITLE.findall(" ".join(titles)):
        grid = tuple(int(size or 1) for size in sizes[::-1])
        if math.prod(grid) == cells:
            return grid
    return ()
