"""A mesh's cells turned right side out, for viewers.

DOLFINx takes a cell in either handedness. VTK gives a left-handed one a negative volume, so that
the prisms of `create_box`, which alternate, add up to nothing.
"""

import basix
import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh

from ..support.parallel import anywhere


class Upright:
    """`mesh` is the given one, or a copy on the same ranks whose cells all have one handedness."""

    def __init__(self, given: Mesh, left_handed: bool = False) -> None:
        self.mesh = self._given = given
        if given.topology.dim < 3:
            return
        geometry, domain = given.geometry, given.ufl_domain()
        element = domain.ufl_coordinate_element().basix_element
        nodes = geometry.dofmaps[0][: given.topology.index_map(3).size_local]
        centre = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
        slopes = element.tabulate(1, centre)[1:, 0, :, 0]
        self._inverted = (np.linalg.det(slopes @ geometry.x[nodes]) < 0) != left_handed
        if not anywhere(given.comm, self._inverted.any()):
            return
        numbering = geometry.index_map()
        cells = numbering.local_to_global(self._turned(nodes, element).ravel()).reshape(nodes.shape)
        points = geometry.x[: numbering.size_local].copy()
        # With no partitioner, which only the core allows, each cell stays on its rank.
        core = cpp.mesh.create_mesh(
            given.comm, cells, geometry.cmaps[0]._cpp_object, points, None, 2
        )
        self.mesh = Mesh(core, type(domain)(domain.ufl_coordinate_element()))
        first = given.topology.index_map(3).local_range[0]
        self._origins = self.mesh.topology.original_cell_index - first

    def _turned(
        self, by_cell: np.ndarray, element: basix.finite_element.FiniteElement
    ) -> np.ndarray:
        """Renumber inverted cells' nodes by exchanging the first two reference coordinates."""
        points = element.points
        mirror = np.abs(points[:, None] - points[:, [1, 0, 2]]).sum(axis=2).argmin(axis=0)
        return np.where(self._inverted[:, None], by_cell[:, mirror], by_cell)

    def twin(self, field: fem.Function) -> fem.Function:
        """A Lagrange function of the given mesh, on `mesh`."""
        if self.mesh is self._given:
            return field
        space = fem.functionspace(self.mesh, field.function_space.ufl_element())
        twin = fem.Function(space, name=field.name)
        self.refresh(twin, field)
        return twin

    def refresh(self, twin: fem.Function, field: fem.Function) -> None:
        """Give the twin the field's present values."""
        if twin is field:
            return
        space = field.function_space
        dofs = self._turned(space.dofmap.list[: len(self._inverted)], space.element.basix_element)
        source, target = (each.x.array.reshape(-1, space.dofmap.bs) for each in (field, twin))
        target[twin.function_space.dofmap.list] = source[dofs[self._origins]]
