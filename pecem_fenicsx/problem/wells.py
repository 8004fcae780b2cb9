"""The index of a well that is far thinner than the cells around it.

A unit rate is drawn from the point, and let in through the rim of a patch of cells around it. The
resistance of the patch is then found twice: by the mesh's elements up to the nodes of the well's
cell, and by boundary elements up to its bore. The index makes up the difference. On a node,

    1 / W = resistance to the bore + skin / angle - resistance to the node.

Between nodes, a `dP` term draws W d_i (u_i - p) from each, with the weights d of `point_source`.
"""

from numbers import Real

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import xlogy

from ..support.errors import InputError
from ..support.keys import cell_nodes
from ..support.parallel import require, shared_errors
from .checks import positive_number
from .forms.assembly import JIT_OPTIONS
from .points import point_weights, scalar_space

# The patch's radius in diameters of the well's cell, and the points on the bore.
_REACH, _BORE_POINTS = 8, 720
# A boundary element's length over its distance from the well.
_GRADING = 0.05


def well_index(V: fem.FunctionSpace, point: ArrayLike, radius: float, skin: float = 0.0) -> float:
    """The W for which a well's rate is W kappa (u(point) - its pressure), in two dimensions.

    It holds for this mesh and element, and for a scalar kappa that is even around the well. A
    boundary within a few cells is taken to be closed, and a well on it gets its share of the bore.

    Args:
        V: The space of the pressure, as for `point_source`.
        point: The well's centre. Every rank passes the same.
        radius: That of its bore.
        skin: Its skin factor, which is positive if the rock around the bore is damaged.

    Raises:
        InputError: If the mesh is not plane, or the cells are too small for a positive index.
    """
    V = scalar_space(V)
    dofs, _ = point_weights(V, point)
    comm, radius = V.mesh.comm, positive_number("radius", radius)
    require(
        comm,
        V.mesh.topology.dim == V.mesh.geometry.dim == 2,
        "well_index needs a plane mesh of two dimensions. In three, spread the well over cells.",
    )
    is_number = isinstance(skin, Real) and np.isfinite(skin)
    require(comm, is_number, f"skin must be a finite number, not {skin!r}.")
    nodes = cell_nodes(V.mesh)[:, : V.mesh.ufl_cell().num_vertices]
    corners = V.mesh.geometry.x[nodes, :2] - np.atleast_1d(np.asarray(point, float))[:2]
    is_own = np.isin(V.dofmap.list[: len(nodes)], dofs).all(axis=1)
    size = comm.allreduce(np.ptp(corners[is_own], axis=1).max(initial=0), op=MPI.MAX)
    near = np.linalg.norm(corners, axis=2).min(axis=1) < _REACH * size
    numbers = V.mesh.geometry.index_map().local_to_global(nodes[near].ravel())
    pieces = comm.gather((numbers.reshape(-1, nodes.shape[1]), corners[near] / size, is_own[near]))
    index = None
    with shared_errors(comm):
        if pieces is not None:
            patch = _patch(V, *map(np.concatenate, zip(*pieces, strict=True)))
            index = _index(patch, radius / size, float(skin))
    return comm.bcast(index)


def _patch(
    V: fem.FunctionSpace, nodes: np.ndarray, corners: np.ndarray, is_own: np.ndarray
) -> fem.FunctionSpace:
    """V's element on those of some cells that are joined by their sides to the well's own."""
    sides = np.sort(nodes[:, V.mesh.ufl_domain().ufl_coordinate_element().reference_topology[1]])
    numbers = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)[1].ravel()
    cells = np.arange(len(nodes)).repeat(sides.shape[1])
    has_side = scipy.sparse.csr_array((np.ones(len(cells)), (cells, numbers)))
    bodies = connected_components(has_side @ has_side.T)[1]
    kept = bodies == bodies[is_own.argmax()]
    _, first, renumbered = np.unique(nodes[kept].ravel(), return_index=True, return_inverse=True)
    shape = ufl.Mesh(element("Lagrange", V.mesh.topology.cell_name(), 1, shape=(2,)))
    x = corners[kept].reshape(-1, 2)[first]
    patch = mesh.create_mesh(MPI.COMM_SELF, renumbered.reshape(-1, nodes.shape[1]), shape, x)
    return fem.functionspace(patch, V.ufl_element())


def _index(V: fem.FunctionSpace, radius: float, skin: float) -> float:
    """For a well at the origin of a patch."""
    reach = float(np.linalg.norm(V.mesh.geometry.x, axis=1).max())
    if radius < reach / 4:
        to_bore, angle = _resistance_to_bore(*_panels(V.mesh, radius), radius, reach)
        to_nodes, weights = _resistances_to_nodes(V, reach)
        wanted = to_bore + skin / angle

        def excess(own: float) -> float:
            rates = np.linalg.solve(to_nodes + np.diag(own / weights), np.ones(len(weights)))
            return 1 / rates.sum() - wanted

        if excess(0) < 0:
            return 1 / brentq(excess, 0, wanted)
    raise InputError(
        "The cells at this well are too small for a well index: u(point) would lie beyond the "
        "well's own pressure. Check the units of radius, use larger cells there, or mesh the bore."
    )


def _resistances_to_nodes(V: fem.FunctionSpace, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of u over the inflow less u_i, for a unit rate from node j; and the nodes' weights.

    Above degree 1, the point itself is the only node.
    """
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    # Radial flow, which is faded out on walls near the well.
    r, outward = ufl.sqrt(x**2), ufl.max_value(ufl.dot(x, ufl.FacetNormal(V.mesh)), 0)
    fade = ufl.min_value(ufl.max_value(4 * r / fem.Constant(V.mesh, reach) - 1, 0), 1)
    forms = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fade * outward / r**2 * v * ufl.ds(degree=6),
    )
    stiffness, inflow = (fem.form(form, jit_options=JIT_OPTIONS) for form in forms)
    A, load = fem.assemble_matrix(stiffness).to_scipy().copy(), fem.assemble_vector(inflow).array
    dofs, weights = point_weights(V, (0.0, 0.0))
    sinks = weights[:, None]
    if V.ufl_element().degree == 1:
        sinks = np.eye(len(dofs))[:, weights > 1e-8]
    loads = np.outer(load / load.sum(), np.ones(sinks.shape[1]))
    loads[dofs] -= sinks
    resistances = loads[1:].T @ splu(A[1:, 1:].tocsc()).solve(loads[1:])
    return resistances, weights[weights > 1e-8] if sinks.shape[1] > 1 else np.ones(1)


def _panels(patch: mesh.Mesh, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of boundary elements as complex numbers, with the patch on their left."""
    patch.topology.create_connectivity(1, 2)
    patch.topology.create_connectivity(2, 2)
    facets, z = mesh.exterior_facet_indices(patch.topology), patch.geometry.x @ [1, 1j, 0]
    a, b = z[mesh.entities_to_geometry(patch, 1, facets)].T
    cells = patch.topology.connectivity(1, 2)
    inside = z[cell_nodes(patch)[cells.array[cells.offsets[facets]]]].mean(axis=1)
    a, b = np.where(((inside - a) / (b - a)).imag > 0, [a, b], [b, a])
    if len(np.unique(((a + b) / 2).round(9))) < len(a):
        raise InputError(
            f"The mesh has a slit within {_REACH} cells of this well, so its index cannot be "
            "found. Use smaller cells around the well."
        )
    while (long := abs(b - a) > _GRADING * np.maximum(abs(a + b) / 2, radius / 10)).any():
        middle = (a + b) / 2
        a, b = np.append(a, middle[long]), np.append(np.where(long, middle, b), b[long])
    return a, b


def _resistance_to_bore(
    a: np.ndarray, b: np.ndarray, radius: float, reach: float
) -> tuple[float, float]:
    """The mean of u over the inflow q less that over the bore; and the bore's angle in the patch.

    With G = log r / 2 pi, Green's identity is c u(x) = G(x) + int u dG/dn - G q ds, where c is 1
    inside the patch, 1/2 on its boundary, and 0 outside. u and q are constant on each panel.
    """
    middle, lengths = (a + b) / 2, abs(b - a)
    inflow = np.clip(4 * abs(middle) / reach - 1, 0, 1) * np.angle(b * a.conj()).clip(0)
    inflow /= inflow.sum()

    def potentials(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At some points: the integral of dG/dn over each panel, and the terms without u."""
        ends = [(end - x[:, None]) * lengths / (b - a) for end in (a, b)]
        angles = np.angle(ends[1] * ends[0].conj())
        first, last = (xlogy(end.real, abs(end)) for end in ends)
        logarithms = last - first - lengths + abs(ends[0].imag * angles)
        known = np.log(abs(x)) - logarithms @ (inflow / lengths)
        return angles / (2 * np.pi), known / (2 * np.pi)

    double, known = potentials(middle)
    np.fill_diagonal(double, 0)
    # Adding the inflow to each row fixes the constant that the fluxes leave open.
    u = np.linalg.solve(np.eye(len(a)) / 2 - double + inflow, known)
    turns = (np.arange(_BORE_POINTS) + 0.5) / _BORE_POINTS
    double, known = potentials(radius * np.exp(2j * np.pi * turns))
    is_inside = double.sum(axis=1) > 0.5
    return float(inflow @ u - (double @ u + known)[is_inside].mean()), 2 * np.pi * is_inside.mean()
