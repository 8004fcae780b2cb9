"""Tables with one cell a row, and perhaps with its position."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .files import choose_name, distinct

_AXES = {
    **dict.fromkeys(("x", "easting", "east", "lon", "longitude"), "x"),
    **dict.fromkeys(("y", "northing", "north", "lat", "latitude"), "y"),
    **{axis: axis for axis in "zij"},
}
COORDINATES = set(_AXES)
_COLUMN_NAMES = {*COORDINATES, "kx", "ky", "kz", "permx", "permy", "permz", "poro", "id", "index"}
_SPACING_TOLERANCE = 0.05


def lists_cells(header: Sequence[str]) -> bool:
    """Tell whether column names describe one cell a row, and so no matrix."""
    return len(header) > 1 and any(name.lower() in _COLUMN_NAMES for name in header)


def named_column(path: Path, header: list[str], matrix: np.ndarray, name: str | None) -> np.ndarray:
    """Return the column that `name` picks: on a grid if others give positions, else as a list."""
    columns = dict(zip(distinct(header), matrix.T, strict=True))
    places = [key for key in columns if key.lower() in _AXES and key != name]
    # GIS tools call the value z, and geostatisticians call any variable so.
    if (len(places) == len(columns) and places[-1].lower() not in ("x", "y")) or len(columns) == 1:
        places = places[:-1]
    axes = {_AXES[key.lower()]: columns[key] for key in places}
    values = columns[choose_name(path, name, [key for key in columns if key not in places])]
    if len(axes) < 2:
        return values
    if set(axes) not in ({"x", "y"}, {"x", "y", "z"}):
        raise InputError(f"{path}: name the columns of positions x, y and z, or remove them.")
    return on_grid(path, [axes[axis] for axis in sorted(axes)], values)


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
        along = np.ascontiguousarray(along)
        ticks.append(np.unique(along))
        order = order * len(ticks[-1]) + np.searchsorted(ticks[-1], along)
    return ticks[::-1], order
