"""Making a zone field from cell tags or from an array of labels."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..problem.zones import ZoneField
from ..support.parallel import require
from .grids import cell_field


def zone_field(
    mesh: Mesh, labels: MeshTags | fem.Function | ArrayLike, value: ArrayLike = 0.0
) -> ZoneField:
    """A DG0 function with one number a zone, which `value` reads and sets as a Constant's does.

    Args:
        mesh: The mesh.
        labels: The zones, numbered from 0: cell tags, an integer array that is laid on the mesh
            as by `cell_field`, or a DG0 function. Cells with the label -1, or with no tag, hold
            zero.
        value: The first values: one number, or one for each zone.
    """
    comm, cellwise, count = mesh.comm, fem.functionspace(mesh, ("DG", 0)), 0
    dofs = cellwise.dofmap.list[:, 0]
    if isinstance(labels, MeshTags):
        ours = labels.dim == mesh.topology.dim and labels.topology is mesh._cpp_object.topology
        require(comm, ours, "labels must tag the cells of this mesh, not facets or another mesh.")
        laid = fem.Function(cellwise)
        laid.x.array[:] = -1
        laid.x.array[dofs[labels.indices]] = labels.values
        laid.x.scatter_forward()
    elif isinstance(labels, fem.Function):
        laid, space = labels, labels.function_space
        ours = space.mesh is mesh and space.ufl_element() == cellwise.ufl_element()
        require(comm, ours, "A function of labels must be a DG0 function on this mesh.")
    else:
        # A zone that no cell's midpoint falls in keeps its place among the values.
        laid, count = cell_field(mesh, labels), int(np.asarray(labels).max()) + 1
    of_cell = laid.x.array[dofs]
    whole = (of_cell == np.round(of_cell)) & (of_cell >= -1)
    require(comm, whole.all(), "labels must be whole numbers from 0 on, or -1 for no zone.")
    count = comm.allreduce(max(count, int(of_cell.max(initial=-1)) + 1), op=max)
    require(comm, count, "labels mark no zone. Number the zones from 0.")
    field = ZoneField(mesh, of_cell.astype(np.int32), count)
    field.value = value
    return field
