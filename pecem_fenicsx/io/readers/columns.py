"""Tables with one cell a row, and perhaps with its position."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .files import choose_name, distinct

_AXIS_NAMES = {
    "x": r"x(_?(coord|loc|pos)\w*)?|east(ing)?|lon(gitude)?",
    "y": r"y(_?(coord|loc|pos)\w*)?|north(ing)?|lat(itude)?",
    "z": r"z(_?(coord|loc|pos)\w*)?",
    **{"x index": "i_index|ix", "y index": "j_index|iy", "z index": "k_index|iz"},
    # These may be x and y, or rows and columns.
    **{"i": "i", "j": "j"},
}
_COLUMN_NAMES = {"kx", "ky", "kz", "permx", "permy", "permz", "poro", "id", "index"}
_SPACING_TOLERANCE = 0.05


def axis_of(name: str) -> str | None:
    """Return the coordinate that a column's name stands for; a unit may follow it."""
    bare = re.sub(r"\s*[(\[].*", "", name.lower())
    return next((axis for axis, names in _AXIS_NAMES.items() if re.fullmatch(names, bare)), None)


def lists_cells(header: Sequence[str]) -> bool:
    """Tell whether column names describe one cell a row, and so no matrix."""
    return len(header) > 1 and any(axis_of(key) or key.lower() in _COLUMN_NAMES for key in header)


def named_column(path: Path, header: list[str], matrix: np.ndarray, name: str | None) -> np.ndarray:
    """Return the column that `name` picks: on a grid if others give positions, else as a list."""
    columns = dict(zip(distinct(header), matrix.T, strict=True))
    places = {key: axis for key in columns if (axis := axis_of(key)) and key != name}
    # GIS tools call the value z, and geostatisticians call any variable so.
    if len(places) == len(columns) and (len(columns) == 1 or [*places.values()][-1] == "z"):
        places.popitem()
    values = columns[choose_name(path, name, [key for key in columns if key not in places])]
    indices = {axis[0]: columns[key] for key, axis in places.items() if "index" in axis}
    axes = indices or {axis: columns[key] for key, axis in places.items()}
    if len(axes) < 2:
        return values
    if not set(axes) <= set("xyz"):
        raise InputError(f"{path}: name the columns of positions x, y and z, or remove them.")
    # A section in x and z is one cell thick in y.
    used = "xyz" if "z" in axes else "xy"
    return on_grid(path, [axes.get(axis, np.zeros(len(values))) for axis in used], values)


def on_grid(path: Path, positions: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Sort values into the regular grid that their positions x, y and perhaps z fill."""
    ticks, order = _lattice(positions)
    shape = tuple(map(len, ticks[::-1]))
    if math.prod(shape) != len(values) or np.bincount(order).max() > 1:
        raise InputError(
            f"{path}: the {len(values):,} positions do not fill a grid of shape {shape} once each. "
            "Give one row for each cell of a regular grid."
        )
    for axis, along in zip("xyz", ticks, strict=False):
        require_even(path, axis, along)
    field = np.empty_like(values)
    field[order] = values
    return field.reshape(shape)


def could_be_positions(positions: np.ndarray) -> bool:
    """Tell whether columns visit most points of a lattice, and none twice."""
    count = len(positions[0])
    if count < 4:
        return False
    ticks, order = _lattice(positions)
    lengths = [len(along) for along in ticks]
    spread = sum(length > 1 for length in lengths) > 1
    return spread and math.prod(lengths) < 1.5 * count and bool(np.bincount(order).max() == 1)


def require_even(path: Path, axis: str, ticks: np.ndarray) -> None:
    """Refuse a grid that an array cannot stand for."""
    steps = np.diff(ticks)
    if not np.allclose(steps, steps[:1], rtol=_SPACING_TOLERANCE, atol=0):
        raise InputError(f"{path}: {axis} is unevenly spaced. Resample it on a regular grid.")


def _lattice(positions: Sequence[np.ndarray] | np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the distinct coordinates on each axis, and each row's place with x fastest."""
    ticks, order = [], np.zeros(len(positions[0]), dtype=int)
    for along in positions[::-1]:
        # Most axes change seldom from row to row, so only the changes are sorted.
        starts = np.flatnonzero(np.append(True, along[1:] != along[:-1]))
        ticks.append(np.unique(changes := along[starts]))
        order *= len(ticks[-1])
        order += np.searchsorted(ticks[-1], changes).repeat(np.diff(starts, append=len(along)))
    return ticks[::-1], order
