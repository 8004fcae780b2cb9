"""A cell field of an XDMF mesh as an array, where the cells fill a regular grid."""

import numpy as np

from ...support.errors import InputError
from .cells import mesh_arrays
from .columns import on_grid
from .files import choose_name
from .source import Source
from .xdmf import read_xdmf

_ROUNDING = 1e-6


def read_xdmf_field(source: Source) -> np.ndarray:
    """Return the field that `name` picks; the simplices of one grid cell must share a value."""
    path = source.path
    mesh = mesh_arrays(path, read_xdmf(source, with_tags=False))
    name = choose_name(path, source.name, list(mesh.fields))
    corners = mesh.points[mesh.cells] - mesh.points.min(axis=0)
    lower, sizes = corners.min(axis=1), np.ptp(corners, axis=1)
    with np.errstate(all="ignore"):
        places = lower / sizes.mean(axis=0)
        regular = np.allclose(sizes, sizes[0], rtol=1e3 * _ROUNDING, atol=0) and np.allclose(
            places, places.round(), rtol=_ROUNDING, atol=1e-3
        )
    if regular:
        rows = np.unique(np.column_stack([places.round(), mesh.fields[name]]), axis=0)
        if len(rows) == np.prod(rows[:, :-1].max(axis=0) + 1):
            return on_grid(path, list(rows.T[:-1]), rows[:, -1])
    raise InputError(
        f"{path} is a mesh, and {name} is no array on a regular grid. Use "
        f"read_mesh(path).fields[{name!r}]."
    )
