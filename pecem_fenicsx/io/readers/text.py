"""Text and CSV fields: a matrix, a list of values, named columns, or the SPE10 layout."""

import math
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .files import choose_name
from .table import COORDINATES, Table, lists_cells, parse_table

_COMPONENTS = ("kx", "ky", "kz")
_SPACING_TOLERANCE = 0.05
_SPE10_WIDTH = 6
_LONGEST_NARROW_MATRIX = 1000


def parse_field(
    path: Path, text: str, shape: tuple[int, ...] | None, name: str | None, decimal: str | None
) -> np.ndarray:
    """Return the field in the text of `path`, as a matrix or as a list that fills `shape`."""
    table = parse_table(path, text, decimal)
    if name in table.header or lists_cells(table.header):
        return _named_column(path, table, name)
    if shape is not None and table.values.size == len(_COMPONENTS) * math.prod(shape):
        return _component(path, table, name)
    if name not in (None, "kx"):
        raise InputError(
            f"{path} has no column {name!r}, and is not three fields of the given shape. "
            "Leave `name` out, or give the `shape` of one field of an SPE10 file."
        )
    if shape is not None:
        # Line breaks mean nothing here, unless they show that `shape` has x first.
        transposed = len(table.widths) == shape[-1] and (table.widths == shape[-2]).all()
        return _matrix(path, table) if transposed else table.values
    matrix = _matrix(path, table)
    if matrix.shape[1] == _SPE10_WIDTH and len(matrix) > _LONGEST_NARROW_MATRIX:
        raise InputError(
            f"{path}: {len(matrix):,} rows of six values look like the SPE10 layout, not a "
            "matrix. Give shape=(nz, ny, nx); the whole SPE10 model is (85, 220, 60)."
        )
    return matrix.ravel() if 1 in matrix.shape else matrix


def _matrix(path: Path, table: Table) -> np.ndarray:
    usual = np.bincount(table.widths).argmax() if len(table.widths) > 2 else table.widths[0]
    odd = np.flatnonzero(table.widths != usual)
    if odd.size:
        raise InputError(
            f"{path}, line {table.lines[odd[0]]}: {table.widths[odd[0]]} values, where other rows "
            f"have {usual}. Mend the row, or give `shape` if line breaks mean nothing."
        )
    return table.values.reshape(-1, usual)


def _named_column(path: Path, table: Table, name: str | None) -> np.ndarray:
    matrix = _matrix(path, table)
    if matrix.shape[1] != len(table.header):
        raise InputError(f"{path}: the rows do not match the header. Give each column one name.")
    columns = dict(zip(table.header, matrix.T, strict=True))
    axes = {key.lower(): columns[key] for key in columns if key.lower() in COORDINATES}
    candidates = [key for key in columns if key.lower() not in COORDINATES]
    values = columns[choose_name(path, name, candidates)]
    if len(axes) < 2:
        return values
    if set(axes) not in ({"x", "y"}, {"x", "y", "z"}):
        raise InputError(f"{path}: name the columns of positions x, y and z, or remove them.")
    ranks = [np.unique(axes[axis], return_inverse=True)[1] for axis in sorted(axes, reverse=True)]
    shape = tuple(int(rank.max()) + 1 for rank in ranks)
    order = np.ravel_multi_index(ranks, shape)
    if math.prod(shape) != len(values) or len(np.unique(order)) != len(values):
        raise InputError(
            f"{path}: the {len(values):,} positions do not fill a grid of shape {shape} once each. "
            "Give one row for each cell of a regular grid."
        )
    for axis, positions in axes.items():
        steps = np.diff(np.unique(positions))
        if not np.allclose(steps, steps[:1], rtol=_SPACING_TOLERANCE, atol=0):
            raise InputError(f"{path}: {axis} is unevenly spaced. Resample it on a regular grid.")
    return values[np.argsort(order)].reshape(shape)


def _component(path: Path, table: Table, name: str | None) -> np.ndarray:
    if (table.widths == len(_COMPONENTS)).all():
        raise InputError(
            f"{path}: three values a row may be three columns, or kx, ky and kz one after the "
            "other. Add a header such as 'kx ky kz' or 'x y k', or write six values a row."
        )
    chosen = choose_name(path, name or "kx", _COMPONENTS)
    return table.values.reshape(len(_COMPONENTS), -1)[_COMPONENTS.index(chosen)]
