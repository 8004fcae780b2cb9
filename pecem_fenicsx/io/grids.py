"""Putting an array of cell values on a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..support.errors import InputError
from ..support.parallel import shared_errors

# A midpoint on the border of two entries takes the upper one, whatever the rounding.
_BORDER_TOLERANCE = 1e-9


def cell_field(mesh: Mesh, array: ArrayLike) -> fem.Function:
    """Stretch an array over the mesh's bounding box, and sample it at the cell midpoints.

    Args:
        mesh: Any 2D or 3D mesh. Its cells need not match the array's entries.
        array: Values indexed `[y, x]` or `[z, y, x]`, the same on every rank. Index 0 lies at
            the lowest coordinate. On a 3D mesh, a `[y, x]` array holds for every z.

    Returns:
        A DG0 function, with its ghost values set.

    Raises:
        InputError: The array is empty, not finite, or does not fit the mesh's dimension.
    """
    with shared_errors(mesh.comm):
        values = _checked(array, mesh.geometry.dim)
    points = mesh.geometry.x[:, : values.ndim]
    lower, upper = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, lower, op=MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, upper, op=MPI.MAX)

    counts = np.array(values.shape[::-1])
    midpoints = points[mesh.geometry.dofmaps[0]].mean(axis=1)
    position = (midpoints - lower) / np.where(upper > lower, upper - lower, 1) * counts
    index = np.clip((position + _BORDER_TOLERANCE).astype(int), 0, counts - 1)

    field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    field.x.array[field.function_space.dofmap.list.ravel()] = values[tuple(index.T[::-1])]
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
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"The array is not finite at index {place}. Replace that value.")
    return values
