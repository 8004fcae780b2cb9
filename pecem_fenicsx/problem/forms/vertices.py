"""Integrals over vertices, `dP`, as a part of the cells that hold them."""

from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ...support.components import components
from ...support.errors import InputError
from ...support.keys import cell_keys
from ...support.parallel import Directory

# The name of the functions that `point_source` makes.
POINT_SOURCE = "point_source"
# Where this rank's vertices stand in the list of all cells' corners. Each well asks anew.
_places: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()


def vertices_once(mesh: Mesh, chosen: np.ndarray | None = None) -> np.ndarray:
    """Rows (owned cell, its corner) in which all ranks together list each vertex once.

    A vertex goes to its cell of least key. So a sampled cell stands for the same terms on any
    number of ranks.

    Args:
        mesh: The mesh.
        chosen: Rows (any cell, its corner) of the vertices that count; by default all do.
    """
    topology, corners = mesh.topology, mesh.ufl_cell().num_vertices
    vertices, index_map = topology.connectivity(topology.dim, 0).array, topology.index_map(0)
    if mesh not in _places:
        keys = np.repeat(cell_keys(mesh), corners)
        places = np.flatnonzero(_is_least(vertices[: len(keys)], keys))
        homes = Directory(mesh.comm, index_map.local_to_global(vertices[places]).astype(np.uint64))
        _places[mesh] = places[homes.reply(_is_least(homes.keys, homes.send(keys[places])))]
    places = _places[mesh]
    if chosen is not None:
        counts = la.vector(index_map)
        counts.array[:] = 0
        np.add.at(counts.array, vertices[corners * chosen[:, 0] + chosen[:, 1]], 1)
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        places = np.repeat(places, counts.array[vertices[places]].astype(int))
    return np.column_stack(np.divmod(places, corners))


def _is_least(groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A mask with one entry of each group: that of least key."""
    order, mask = np.lexsort((keys, groups)), np.zeros(len(keys), bool)
    mask[order[np.unique(groups[order], return_index=True)[1]]] = True
    return mask


def check_point_terms(form: ufl.Form, u: ufl.Coefficient) -> None:
    """Refuse what has no one value at a vertex, and a point source that would not act as one."""
    for term in form.integrals():
        is_vertex = term.integral_type() == "vertex"
        for field in extract_coefficients(term):
            if getattr(field, "name", None) != POINT_SOURCE:
                continue
            if not is_vertex:
                raise InputError("A point_source is integrated over dx, ds or dS. Use ufl.dP.")
            if field.ufl_element() not in [part.element for part in components(u.function_space)]:
                raise InputError("A point_source belongs to another space. Make it on that of u.")
        if is_vertex and any(map(_jumps, unique_pre_traversal(term.integrand()))):
            raise InputError(
                "A dP integral holds a gradient, a cell's geometry or a discontinuous function, "
                "which has no single value at a vertex. Use a Constant with its value at the "
                "point, or interpolate it into a continuous space."
            )


def _jumps(node: classes.Expr) -> bool:
    if isinstance(node, classes.Coefficient):
        return node.ufl_element().is_quadrature or node.ufl_element() not in ufl.H1
    is_geometry = isinstance(node, classes.GeometricQuantity | classes.Grad)
    return is_geometry and not isinstance(node, classes.SpatialCoordinate)
