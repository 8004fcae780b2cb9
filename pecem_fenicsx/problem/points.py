"""Points anywhere in a mesh: the value of a function there, and a source there."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..support.components import components
from ..support.errors import InputError
from ..support.keys import bounding_box, cell_nodes
from ..support.parallel import require, summed
from .checks import check_space
from .forms.vertices import POINT_SOURCE

# A point may lie outside a cell by this share of the cell's size, beyond rounding.
_SLACK = 1e-9
_ROUNDING = 16 * np.finfo(float).eps


def point_source(V: fem.FunctionSpace, point: ArrayLike) -> fem.Function:
    """A function `d` for which `d * u * ufl.dP` is u(point).

    It holds the weights that interpolate to the point from the vertices of its cell, so
    `d * w(u) * ufl.dP` is the interpolant of w(u) there. Every rank passes the same point.
    If V is a subspace or has several components, `d` is a scalar on their element of least degree.

    Raises:
        InputError: If the point is outside the mesh, or if V has a degree above one and the point
            is not a vertex: `dP` sees no other dofs.
    """
    V = scalar_space(V)
    dofs, weights = point_weights(V, point)
    layout, corners = V.dofmap.dof_layout, range(V.mesh.ufl_cell().num_vertices)
    at_vertex = np.isin(np.arange(len(dofs)), [layout.entity_dofs(0, n) for n in corners])
    require(
        V.mesh.comm,
        np.abs(weights[~at_vertex]).max(initial=0) < 100 * _SLACK,
        f"point_source needs elements of degree 1 for the point {point!r}, which is not a vertex: "
        f"dP sees only vertices, and this space has degree {V.ufl_element().degree}. Use degree "
        "1, or put a vertex of the mesh there.",
    )
    source = fem.Function(V, name=POINT_SOURCE)
    source.x.array[dofs[at_vertex]] = weights[at_vertex] / weights[at_vertex].sum()
    source.x.scatter_reverse(la.InsertMode.add)
    source.x.scatter_forward()
    return source


def scalar_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """V itself or, for a subspace or several components, that of the element of least degree."""
    if isinstance(V, fem.FunctionSpace) and (V.value_shape or len(V.component())):
        elements = (component.element for component in components(V))
        return fem.functionspace(V.mesh, min(elements, key=lambda element: element.degree))
    return V


def point_weights(V: fem.FunctionSpace, point: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Local dofs and weights: `weights @ u.x.array[dofs]`, summed over the ranks, is u(point).

    They are those of one owned cell on one rank, and empty on the others. If u has several
    components, `weights` has a row for each.
    """
    check_space(V)
    mesh = V.mesh
    x = coordinates(mesh, point)
    found = _cells_at(mesh, x)
    # The least centre picks the same cell on any number of ranks.
    centres = {cell: mesh.geometry.x[cell_nodes(mesh)[cell]].mean(axis=0) for cell in found}
    own = min(((centres[cell].tolist(), mesh.comm.rank, cell) for cell in found), default=None)
    claims = [claim for claim in mesh.comm.allgather(own) if claim is not None]
    if not claims:
        lower, sides = (corner[: mesh.geometry.dim] for corner in bounding_box(mesh))
        raise InputError(
            f"The point {_text(x[: mesh.geometry.dim])} is outside the mesh, whose bounding box "
            f"runs from {_text(lower)} to {_text(lower + sides)}. Check its coordinates and units."
        )
    _, rank, cell = min(claims)
    if V.element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
    if rank != mesh.comm.rank:
        return np.zeros(0, np.int32), np.zeros((*V.value_shape, 0))
    parts = components(V)
    weights = np.zeros((len(parts), V.ufl_element().dim))
    for row, part in zip(weights, parts, strict=True):
        row[part.places] = part.element.basix_element.tabulate(0, found[cell][None]).ravel()
        if V.element.needs_dof_transformations:
            V.element.T_apply(row, mesh.topology.get_cell_permutation_info()[[cell]], 1)
    size = V.dofmap.bs
    dofs = (V.dofmap.list[cell, :, None] * size + np.arange(size, dtype=np.int32)).ravel()
    return dofs, weights.reshape(*V.value_shape, -1)


def point_functionals(
    V: fem.FunctionSpace, point: ArrayLike
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`point_weights` for each scalar component of V, on that component's dofs alone."""
    dofs, weights = point_weights(V, point)
    places = [part.places[: len(dofs)] for part in components(V)]
    return [(dofs[own], row[own]) for own, row in zip(places, np.atleast_2d(weights), strict=True)]


def _text(x: np.ndarray) -> str:
    return f"({', '.join(f'{value:.12g}' for value in x)})"


def coordinates(mesh: Mesh, point: ArrayLike) -> np.ndarray:
    """The point with three coordinates, if all ranks were given the same, valid one."""
    try:
        given = np.atleast_1d(np.asarray(point, float))
    except (TypeError, ValueError):
        given = np.zeros(0)
    dim = mesh.geometry.dim
    require(
        mesh.comm,
        given.shape in ((dim,), (3,)) and np.isfinite(given).all() and not given[dim:].any(),
        f"A point of this mesh is {dim} finite numbers, not {point!r}.",
    )
    x = np.pad(given, (0, 3 - len(given)))
    is_shared = np.array_equal(summed(mesh.comm, x.copy(), MPI.MAX), x)
    require(mesh.comm, is_shared, f"The ranks passed different points, among them {point!r}.")
    return x


def _cells_at(mesh: Mesh, x: np.ndarray) -> dict[int, np.ndarray]:
    """The owned cells that hold a point, each with the point's reference coordinates."""
    nodes, cmap, dim = cell_nodes(mesh), mesh.geometry.cmaps[0], mesh.geometry.dim
    near = np.arange(len(nodes))
    for axis in range(dim):
        along = (mesh.geometry.x[:, axis] - x[axis]).take((nodes[near] if axis else nodes).T)
        lower, upper = along.min(axis=0), along.max(axis=0)
        # A curved cell may bulge out of the box of its nodes.
        margin = (upper - lower) * (0.5 if cmap.degree > 1 else _SLACK) + _ROUNDING * abs(x[axis])
        near = near[(lower <= margin) & (upper >= -margin)]
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    reference, found = basix.geometry(mesh.basix_cell()), {}
    for cell in near.tolist():
        # From the point, so that far origins and small cells cost no digits.
        offsets = mesh.geometry.x[nodes[cell]] - x
        size = np.ptp(offsets, axis=0).max()
        X, miss = _pulled_back(shape, offsets / size, reference.mean(axis=0))
        gap = geometry.compute_distance_gjk(*(_in_3d(p) for p in (X[None], reference)))
        if max(miss, float(np.linalg.norm(gap))) <= _SLACK + _ROUNDING * np.abs(x).max() / size:
            found[cell] = X
    return found


def _in_3d(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _pulled_back(
    shape: basix.finite_element.FiniteElement, nodes: np.ndarray, X: np.ndarray
) -> tuple[np.ndarray, float]:
    """Newton's method for sum_i phi_i(X) nodes_i = 0, and what is left of that sum.

    DOLFINx's `pull_back` raises, on one rank, where a point outside a cell has no preimage.
    """
    for _ in range(30):
        position, *slopes = shape.tabulate(1, X[None])[:, 0, :, 0] @ nodes
        step = np.linalg.lstsq(np.transpose(slopes), position)[0]
        X = np.clip(X - step, -1, 2)
        if np.abs(step).max() < 1e-14:
            break
    return X, float(np.linalg.norm(position))
