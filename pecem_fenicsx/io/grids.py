"""Putting an array of cell values on a mesh."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..support.errors import InputError
from ..support.parallel import shared_errors, warn

# A midpoint on the border of two entries takes the upper one, whatever the rounding.
_BORDER_TOLERANCE = 1e-9


class _Layout(NamedTuple):
    """The shape of a model's arrays, each local cell's (z, y, x) in them, and the turned axes."""

    shape: tuple[int, ...]
    entries: np.ndarray
    reversed_axes: tuple[int, ...]


_LAYOUTS: WeakKeyDictionary[Mesh, _Layout] = WeakKeyDictionary()


def cell_field(mesh: Mesh, array: ArrayLike) -> fem.Function:
    """Stretch an array over the mesh's bounding box, and sample it at the cell midpoints.

    Args:
        mesh: Any 2D or 3D mesh. Its cells need not match the array's entries.
        array: Values indexed `[y, x]` or `[z, y, x]`, the same on every rank. Index 0 lies at
            the lowest coordinate. On a 3D mesh, a `[y, x]` array holds for every z.

    Returns:
        A DG0 function, with its ghost values set. If the mesh is a reservoir's and no regular box,
        it comes with a warning: use `Reservoir.cell_field` there.

    Raises:
        InputError: The array is empty, not finite, or does not fit the mesh's dimension.
    """
    with shared_errors(mesh.comm):
        values = _checked(array, mesh.geometry.dim)
        _require_finite(np.isfinite(values))
    if (layout := _LAYOUTS.get(mesh)) is not None:
        stretched = _stretched_index(mesh, layout.shape[-values.ndim :])
        if mesh.comm.allreduce(bool((stretched != layout.entries[-values.ndim :]).any()), MPI.LOR):
            warn(
                mesh.comm,
                "This reservoir is no regular box, so cell_field, which stretches an array over "
                "the bounding box, puts the model's values in the wrong cells. Use "
                "reservoir.cell_field(array).",
            )
    return _function(mesh, values[tuple(_stretched_index(mesh, values.shape))])


def remember_layout(
    mesh: Mesh, shape: tuple[int, ...], origin: np.ndarray, reversed_axes: tuple[int, ...]
) -> None:
    """Keep, as long as the mesh lives, the flat index in a model of each of its local cells."""
    index = np.array(np.unravel_index(origin, shape), dtype=np.int32)
    for axis in reversed_axes:
        index[axis] = shape[axis] - 1 - index[axis]
    _LAYOUTS[mesh] = _Layout(shape, index, reversed_axes)


def model_field(mesh: Mesh, array: ArrayLike) -> fem.Function:
    """Give each cell of a reservoir's mesh the entry of the model's cell that holds it."""
    with shared_errors(mesh.comm):
        if (layout := _LAYOUTS.get(mesh)) is None:
            raise InputError("This mesh does not come from read_reservoir. Use cell_field.")
        values = _checked(array, 3)
        if values.shape not in (layout.shape, layout.shape[1:]):
            raise InputError(
                f"An array of shape {values.shape} does not fit this reservoir. Pass one of shape "
                f"{layout.shape}, indexed [z, y, x], or {layout.shape[1:]} for all layers."
            )
        index = tuple(layout.entries[-values.ndim :])
        valid = np.ones(values.shape, dtype=bool)
        valid[index] = np.isfinite(values[index])
        _require_finite(valid)
    if letters := " and ".join("KJI"[axis] for axis in layout.reversed_axes):
        warn(
            mesh.comm,
            f"The grid's coordinates fall along {letters}, so the array is taken as read_field "
            "returns it from the deck: reversed there. Flip an array that is in the file's order.",
        )
    return _function(mesh, values[index])


def _stretched_index(mesh: Mesh, shape: tuple[int, ...]) -> np.ndarray:
    """Return the entry at each cell's midpoint, indexed [axis, cell]."""
    points = mesh.geometry.x[:, : len(shape)]
    lower, upper = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, lower, op=MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, upper, op=MPI.MAX)

    counts = np.array(shape[::-1])
    midpoints = points[mesh.geometry.dofmaps[0]].mean(axis=1)
    position = (midpoints - lower) / np.where(upper > lower, upper - lower, 1) * counts
    return np.clip((position + _BORDER_TOLERANCE).astype(int), 0, counts - 1).T[::-1]


def _function(mesh: Mesh, values: np.ndarray) -> fem.Function:
    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.x.array[field.function_space.dofmap.list.ravel()] = values
    return field


def _checked(array: ArrayLike, dimension: int) -> np.ndarray:
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError("The array's rows differ in length. Pass a regular array.") from error
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"cell_field needs real numbers, not {values.dtype}. To use a file, pass "
            "read_field(path)."
        )
    if values.ndim == 3 and dimension == 2 and len(values) == 1:
        values = values[0]
    if values.size == 0 or not min(2, dimension) <= values.ndim <= dimension:
        raise InputError(
            f"An array of shape {values.shape} does not fit a {dimension}D mesh. Pass one indexed "
            "[y, x] in 2D (array[k] is one layer of a 3D field) or [z, y, x] in 3D."
        )
    return values


def _require_finite(finite: np.ndarray) -> None:
    if not finite.all():
        place = np.argwhere(~finite)[0].tolist()
        raise InputError(f"The array is not finite at index {place}. Replace that value.")
