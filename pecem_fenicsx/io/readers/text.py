"""Text and CSV fields: a matrix, a list of values, columns, or the SPE10 layout."""

import math

import numpy as np

from ...support.errors import InputError
from .columns import could_be_positions, lists_cells, named_column, on_grid
from .files import ambiguous, choose_name
from .numbers import Runs
from .rows import Rows
from .source import Source
from .table import parse_table

_COMPONENTS = ("kx", "ky", "kz")
# Rows this short, and this many times as many as they are long, are rarely a matrix.
_NARROW, _TALL = 12, 20


def read_table(source: Source) -> np.ndarray:
    """Return the field as a matrix, or as a list that fills `shape`."""
    path, shape, name = source.path, source.shape, source.name
    header, rows = parse_table(source)
    if source.format == "xyz":
        return _by_position(source, _matrix(source, rows))
    if source.format != "matrix" and (name in header or lists_cells(header)):
        matrix = _matrix(source, rows)
        if matrix.shape[1] != len(header):
            raise InputError(
                f"{path}: the rows do not match the header. Give each column one name."
            )
        return named_column(path, header, matrix, name)
    rows = _without_leading_sizes(source, rows)
    if shape is not None and len(rows.widths) == math.prod(shape) and rows.widths.min() > 2:
        matrix = _matrix(source, rows)
        if could_be_positions(matrix.T[:-1][:3]):
            return _by_position(source, matrix)
    if shape is not None and rows.size == len(_COMPONENTS) * math.prod(shape):
        return _component(source, rows)
    if name not in (None, "kx"):
        raise InputError(
            f"{path} has no column {name!r}, and is not three fields of the given shape. "
            "Leave `name` out, or give the `shape` of one field of an SPE10 file."
        )
    if shape is not None:
        # Line breaks mean nothing here, unless they show that `shape` has x first.
        transposed = len(rows.widths) == shape[-1] and (rows.widths == shape[-2]).all()
        return _matrix(source, rows) if transposed else rows.values()
    matrix = _matrix(source, rows)
    if 1 in matrix.shape:
        return matrix.ravel()
    return matrix if source.format == "matrix" else _unless_a_list(source, matrix)


def _unless_a_list(source: Source, matrix: np.ndarray) -> np.ndarray:
    """Refuse a matrix that is more likely a table of positions, or a list wrapped into lines."""
    height, width = matrix.shape
    subject, meanings = f"{height:,} rows of {width} values", {"a matrix": "format='matrix'"}
    narrow = 2 < width <= _NARROW and height >= width
    if narrow and any(could_be_positions(matrix.T[:axes]) for axes in {2, min(3, width - 1)}):
        if source.suffix == ".xyz":
            return _by_position(source, matrix)
        meanings["positions x, y and perhaps z, with a value"] = "format='xyz'"
    elif width <= _NARROW and height > _TALL * width:
        meanings["one list, as in the SPE10 layout"] = "shape=(ny, nx) or (nz, ny, nx)"
        meanings["columns"] = "add a header such as 'x y k'"
    else:
        return matrix
    raise ambiguous(source.path, subject, meanings)


def _by_position(source: Source, matrix: np.ndarray) -> np.ndarray:
    source.require_no_name("a table without a header")
    if matrix.shape[1] not in (3, 4):
        raise InputError(
            f"{source.path} has {matrix.shape[1]} columns, not x, y, perhaps z, and a value. Add a "
            "header such as 'x y kx ky', and set `name`."
        )
    return on_grid(source.path, list(matrix.T[:-1]), matrix[:, -1])


def _without_leading_sizes(source: Source, rows: Rows) -> Rows:
    """Drop a first row that gives the number of the values below it, or the sizes of their grid."""
    path, width = source.path, int(rows.widths[0])
    if width > 3 or len(rows.widths) < 2 or source.format == "matrix":
        return rows
    sizes = rows.runs[0].values[:width]
    if len(sizes) < width or not np.isfinite(sizes).all() or (sizes % 1).any() or sizes.min() < 1:
        return rows
    count, rest = math.prod(int(size) for size in sizes), rows.size - width
    apart = bool((rows.widths[1:-1] != width).all() and rows.widths[1] != width)
    if source.shape is not None:
        cells = math.prod(source.shape)
        if (count == cells and rest in (cells, 3 * cells)) or count == rest == 3 * cells:
            return _below_first_row(rows)
        # A value that stands alone in its row, or occurs nowhere else, is no part of the field.
        alone = count == cells == rows.size and width == 1 and (rows.values() == count).sum() == 1
        if count == cells and (apart or alone):
            raise InputError(
                f"{path}: its first row announces {count:,} values, but {rest:,} follow. Check "
                "that the file is complete; if that row holds values, set format='matrix'."
            )
    elif count == rest and width == 1:
        return _below_first_row(rows)
    elif count == rest and (sizes > 1).sum() > 1:
        if not apart:
            meanings = {"sizes": "give `shape`", "values": "format='matrix'"}
            raise ambiguous(path, "the first row", meanings)
        if sorted(sizes[sizes > 1]) == sorted([len(rows.widths) - 1, rows.widths[1]]):
            return _below_first_row(rows)
        raise InputError(
            f"{path}: its first row gives the sizes {sizes.astype(int).tolist()}, but not their "
            "order. Give shape=(ny, nx) or shape=(nz, ny, nx)."
        )
    return rows


def _below_first_row(rows: Rows) -> Rows:
    return Rows([Runs(rows.values()[rows.widths[0] :], None)], rows.widths[1:], rows.lines[1:])


def _matrix(source: Source, rows: Rows) -> np.ndarray:
    widths = rows.widths
    if np.ptp(widths):
        usual = np.sort(widths)[len(widths) // 2] if len(widths) > 2 else widths[0]
        odd = (widths != usual).argmax()
        raise InputError(
            f"{source.path}, line {rows.lines[odd]}: {widths[odd]} values, where other rows "
            f"have {usual}. Mend the row, or give `shape` if line breaks mean nothing."
        )
    return rows.values().reshape(len(widths), -1)


def _component(source: Source, rows: Rows) -> np.ndarray:
    if (rows.widths == len(_COMPONENTS)).all():
        raise InputError(
            f"{source.path}: three values a row may be three columns, or kx, ky and kz one after "
            "the other. Add a header such as 'kx ky kz' or 'x y k', or write six values a row."
        )
    chosen = choose_name(source.path, source.name or "kx", _COMPONENTS)
    return rows.values().reshape(len(_COMPONENTS), -1)[_COMPONENTS.index(chosen)]
