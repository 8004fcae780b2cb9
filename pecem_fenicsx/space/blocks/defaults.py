"""The blocks of a mesh when the user names none: of equal size, and round in the medium's metric.

Diffusion covers a length in proportion to the root of kappa along it. So a block is made short
along an axis with little flow.
"""

import numpy as np
from dolfinx.mesh import Mesh

from ...support.keys import bounding_box, on_lattice
from ...support.parallel import summed
from .medium import Medium
from .partition import Partition, cell_boxes, make_partition

_FEWEST_DOFS_ACROSS = 4
_BITS = 14


def default_partition(medium: Medium, degree: int, wanted: int) -> Partition:
    """About so many blocks. The ranks have no say in it."""
    mesh, dim = medium.mesh, medium.mesh.geometry.dim
    (corner, sides), (lower, upper) = bounding_box(mesh), cell_boxes(mesh)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    steps = summed(mesh.comm, (upper - lower).sum(axis=1)) / cells
    across = np.divide(sides, steps, out=np.zeros(3), where=sides > 1e-12 * sides.max())[:dim]
    most = (across * degree / _FEWEST_DOFS_ACROSS + 1e-6).astype(int)
    labels = np.zeros(lower.shape[1], np.int64)
    counts = _counts(sides[:dim] / np.sqrt(medium.typical), most, wanted)
    for axis in np.flatnonzero(counts > 1):
        # The centre of its box keeps a simplex with the others of its square or cube.
        centres = ((lower[axis] + upper[axis]) / 2 - corner[axis]) / sides[axis]
        labels = _split(mesh, labels, int(counts[:axis].prod()), centres, counts[axis])
    return make_partition(mesh, labels, boxes=(lower, upper))


def _counts(lengths: np.ndarray, most: np.ndarray, wanted: int) -> np.ndarray:
    """Cut the longest side once more, until that would lead away from the wanted number."""
    counts = np.ones(len(lengths), int)
    # The tilt settles ties that rounding would.
    lengths = lengths * (1 + 1e-6 * np.arange(len(lengths)))
    while (counts < most).any():
        axis = np.where(counts < most, lengths / counts, 0).argmax()
        if counts.prod() ** 2 * (counts[axis] + 1) > wanted**2 * counts[axis]:
            break
        counts[axis] += 1
    return counts


def _split(
    mesh: Mesh, labels: np.ndarray, groups: int, along: np.ndarray, parts: int
) -> np.ndarray:
    """Cut each group of cells into parts of equal count, by a coordinate from 0 to 1."""
    width = 2**_BITS + 1
    bins = labels * width + on_lattice(along, _BITS)
    cells = summed(mesh.comm, np.bincount(bins, minlength=groups * width)).reshape(groups, width)
    before = 2 * cells.cumsum(axis=1) - cells
    part = before * parts // np.maximum(2 * cells.sum(axis=1, keepdims=True), 1)
    return labels * parts + part.ravel()[bins]
