"""What the map from the reference cell has in common on all cells of a mesh."""

from typing import NamedTuple
from weakref import WeakKeyDictionary
from zlib import crc32

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ...support.parallel import anywhere, summed

_ROUNDING = 4e-15
_CELLS_A_BATCH = 20_000


class CellMaps(NamedTuple):
    """The structure of the maps x(X).

    Attributes:
        affine: Whether dx/dX is constant in each cell.
        couples: Which entries [j, i] of dX/dx are not zero everywhere.
    """

    affine: bool
    couples: np.ndarray


_KNOWN: WeakKeyDictionary[Mesh, tuple[int, CellMaps]] = WeakKeyDictionary()


def cell_maps(mesh: Mesh) -> CellMaps:
    """Those of a mesh, which are kept until its nodes move. Collective."""
    nodes = crc32(mesh.geometry.x.data)
    if anywhere(mesh.comm, mesh not in _KNOWN or _KNOWN[mesh][0] != nodes):
        _KNOWN[mesh] = nodes, _fitted(mesh)
    return _KNOWN[mesh][1]


def _fitted(mesh: Mesh) -> CellMaps:
    """Fit an affine map to each cell, and see which of its terms are above rounding."""
    nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear, tdim = np.column_stack([np.ones(len(nodes)), nodes]), nodes.shape[1]
    slopes, bends = np.linalg.pinv(linear)[1:], np.linalg.svd(linear)[0].T[1 + tdim :]
    terms, cells = np.vstack([slopes, bends]), mesh.geometry.dofmaps[0]
    present = np.zeros((len(terms), mesh.geometry.dim), np.int8)
    for axis, x in enumerate(mesh.geometry.x.T[: mesh.geometry.dim].copy()):
        floor = _ROUNDING * np.abs(x).max(initial=0)
        for start in range(0, len(cells), _CELLS_A_BATCH):
            sizes = np.abs(terms @ x.take(cells[start : start + _CELLS_A_BATCH].T))
            present[:, axis] |= sizes.max(axis=1) > floor
    present = summed(mesh.comm, present, MPI.MAX) > 0
    affine, pattern = not present[tdim:].any(), present[:tdim]
    # Boxes along the axes: only then does the inverse have the pattern of the matrix.
    aligned = affine and (pattern.sum(axis=0) <= 1).all() and (pattern.sum(axis=1) == 1).all()
    return CellMaps(affine, pattern if aligned else np.ones_like(pattern))
