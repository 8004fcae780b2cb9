"""The fields of an unknown, by unrolled dof.

A *field* is a top-level subspace of a mixed space, a component of a vector, or a scalar unknown.
"""

import numpy as np
from dolfinx import fem

from ..support.components import cell_dofs, components


def owned_size(V: fem.FunctionSpace) -> int:
    """The number of unrolled dofs that this rank owns. They come before its ghosts."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def local_size(V: fem.FunctionSpace) -> int:
    """That with the ghosts: the length of `u.x.array`."""
    return owned_size(V) + V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs


def global_size(V: fem.FunctionSpace) -> int:
    """That of all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def global_dofs(V: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """The global numbers of some local dofs."""
    size = V.dofmap.index_map_bs
    return V.dofmap.index_map.local_to_global(dofs // size) * size + dofs % size


def component_numbers(V: fem.FunctionSpace) -> np.ndarray:
    """The scalar component of each local dof."""
    numbers, dofs = np.zeros(local_size(V), np.int32), cell_dofs(V)
    for number, component in enumerate(components(V)[1:], 1):
        numbers[dofs[:, component.places]] = number
    return numbers


def field_numbers(V: fem.FunctionSpace) -> np.ndarray:
    """The field of each local dof."""
    return np.array([each.field for each in components(V)], np.int32)[component_numbers(V)]


def field_names(V: fem.FunctionSpace) -> list[str]:
    """A name for each field: u, or u_0, u_1 and so on."""
    count = components(V)[-1].field + 1
    return ["u"] if count == 1 else [f"u_{number}" for number in range(count)]


def scalars_of(u: fem.Function) -> list[fem.Function]:
    """Its scalar components, as views of its values."""
    parts = (u.sub(number) for number in range(u.ufl_element().num_sub_elements))
    return [scalar for part in parts for scalar in scalars_of(part)] or [u]


def dof_coordinates(V: fem.FunctionSpace) -> np.ndarray:
    """x, y and z of each local dof."""
    if not V.ufl_element().is_mixed:
        return np.repeat(V.tabulate_dof_coordinates(), V.dofmap.index_map_bs, axis=0)
    points, dofs, parts = np.zeros((local_size(V), 3)), cell_dofs(V), components(V)
    for element in dict.fromkeys(part.element for part in parts):
        scalar = fem.functionspace(V.mesh, element)
        by_cell = scalar.tabulate_dof_coordinates()[scalar.dofmap.list]
        for part in parts:
            if part.element == element:
                points[dofs[:, part.places]] = by_cell
    return points
