"""Unknowns with several fields, and terms on interior facets, for the tests to share."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, la, mesh
from helpers import channels

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.fields import component_numbers, dof_coordinates

P1 = element("Lagrange", "quadrilateral", 1)
PAIR = element("Lagrange", "quadrilateral", 1, shape=(2,))
BIOT = mixed_element([element("Lagrange", "quadrilateral", 2, shape=(2,)), P1])


def space_of(unknown, cells=6, comm=MPI.COMM_WORLD, **options):
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral, **options)
    return fem.functionspace(domain, unknown)


def planes(V):
    """Component c is c + x + 2 y."""
    u = fem.Function(V)
    u.x.array[:] = component_numbers(V) + dof_coordinates(V) @ [1, 2, 0]
    return u


def zero_on(part, where):
    facets = mesh.locate_entities_boundary(part.mesh, 1, where)
    collapsed = part.collapse()[0]
    dofs = fem.locate_dofs_topological((part, collapsed), 1, facets)
    return fem.dirichletbc(fem.Function(collapsed), dofs, part)


def left(x):
    return np.isclose(x[0], 0)


def on_line(domain, x, kind="dS"):
    facets = mesh.locate_entities(domain, 1, lambda points: np.isclose(points[0], x))
    return ufl.Measure(kind, domain, subdomain_data=mesh.meshtags(domain, 1, facets, 7))


def dual_porosity(V, contrast):
    """Fractures with channels, a slow matrix, and the exchange between them."""
    (p, m), (q, n) = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa = pecem.cell_field(V.mesh, channels(contrast))
    flow = kappa * ufl.dot(ufl.grad(p), ufl.grad(q)) + 0.01 * ufl.dot(ufl.grad(m), ufl.grad(n))
    return (flow + 50 * (p - m) * (q - n)) * ufl.dx


def assembled(form):
    """The owned entries of a linear form, compiled by anyone."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]
