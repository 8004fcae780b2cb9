"""What VTK's legacy and XML files share: a structured grid with arrays on its cells or points."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from .columns import require_even
from .files import choose_name, distinct, part_names, require_size
from .source import Source

_MOST_COMPONENTS = 1000


class Array(NamedTuple):
    """An array that is not yet parsed; `load` returns its values, the components fastest."""

    name: str
    on_cells: bool
    components: int
    load: Callable[[], np.ndarray]


def shape_of(points: Sequence[int], on_cells: bool) -> tuple[int, ...]:
    """Return (nz, ny, nx) of an array, from the numbers of points along x, y and z."""
    return tuple(max(count - on_cells, 1) for count in points[::-1])


def chosen_field(
    source: Source, arrays: list[Array], points: Sequence[int], steps: Sequence[float]
) -> np.ndarray:
    """Return the array or component that `name` picks, with each axis running upwards."""
    arrays = [array for array in arrays if not array.name.startswith("vtk")]
    parts = [
        (name, array, component)
        for array in arrays
        for component, name in enumerate(
            part_names(array.name, min(array.components, _MOST_COMPONENTS))
        )
    ]
    names = distinct([name for name, _, _ in parts])
    _, array, component = parts[names.index(choose_name(source.path, source.name, names))]
    shape = shape_of(points, array.on_cells)
    require_size(source.path, [math.prod(shape), array.components])
    field = array.load().reshape(*shape, array.components)[..., component]
    field = np.flip(field, tuple(2 - axis for axis, step in enumerate(steps) if step < 0))
    return field[0] if len(field) == 1 else field


def step_of(source: Source, axis: int, ticks: np.ndarray) -> float:
    """Return the spacing of coordinates, which must be even."""
    require_even(source.path, "xyz"[axis], ticks)
    return float(ticks[-1] - ticks[0])


def not_a_grid(source: Source, kind: str) -> InputError:
    """Return the error for a data set that no array can stand for."""
    return InputError(
        f"{source.path} holds a VTK {kind}, not a regular grid along x, y and z. Resample it to "
        "an image in ParaView, or convert it to XDMF with meshio and use read_mesh."
    )
