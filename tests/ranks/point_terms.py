"""Point sources and dP terms on any number of ranks, against values known in closed form."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import diffusion, square

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.forms.assembly import CompiledForm, LocalSpace
from pecem_fenicsx.problem.points import point_source, point_weights
from pecem_fenicsx.support.keys import owned_cells

comm = MPI.COMM_WORLD
PLACES = [(0.31, 0.77, 0.13), (0.5, 0.5, 0.5), (0.5, 0.3, 0.5), (0.4, 0.4, 0.4), (0, 1, 0)]
PLACES += [(1, 0.123, 0.9)]


def spaces(degree):
    for cell in "triangle", "quadrilateral":
        yield square(4, cell, degree)
    for cell in "tetrahedron", "hexahedron":
        for ghosts in mesh.GhostMode.none, mesh.GhostMode.shared_facet:
            cube = mesh.create_unit_cube(comm, 2, 2, 2, mesh.CellType[cell], ghost_mode=ghosts)
            yield fem.functionspace(cube, ("Lagrange", degree))


def broken_sum(form, V):
    """The sum of a linear form's entries, where each cell has its own dofs."""
    cells, width = owned_cells(V.mesh), V.dofmap.list.shape[1]
    local = LocalSpace(V, cells, np.arange(len(cells) * width).reshape(-1, width))
    return comm.allreduce(local.vector(local.bind(CompiledForm(form, V.mesh))).sum())


def weights_give_polynomials():
    for degree in 1, 2, 3:
        for V in spaces(degree):
            dim, u = V.mesh.geometry.dim, fem.Function(V)
            slope = np.array([1.0, -2.0, 0.7])[:dim]
            u.interpolate(lambda x, a=slope, p=degree: (2 + a @ x[: len(a)]) ** p)
            for place in PLACES:
                dofs, weights = point_weights(V, place[:dim])
                assert comm.allreduce(int(len(dofs) > 0)) == 1
                found = comm.allreduce(weights @ u.x.array[dofs])
                assert found == pytest.approx((2 + slope @ place[:dim]) ** degree, abs=1e-11)


def a_source_counts_once():
    for V in spaces(1):
        dim, u, v = V.mesh.geometry.dim, fem.Function(V), ufl.TestFunction(V)
        u.interpolate(lambda x: 2 + x[0] - 3 * x[1])
        for place in PLACES:
            d, value = point_source(V, place[:dim]), 2 + place[0] - 3 * place[1]
            stock = comm.allreduce(fem.assemble_scalar(fem.form(d * u * ufl.dP)))
            assert [stock, broken_sum(d * u * v * ufl.dP, V)] == pytest.approx([value] * 2, 1e-12)
        left = mesh.locate_entities(V.mesh, 0, lambda x: x[0] < 0.6)
        dP = ufl.Measure("dP", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 0, left, 3))
        assert broken_sum(u * v * dP(3), V) == pytest.approx({2: 11.25, 3: 13.5}[dim], 1e-12)


def wells_on_both_spaces():
    """With no flux through the walls, what the wells give is stored, to rounding."""
    V = square(16)
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    kappa = pecem.cell_field(V.mesh, np.ones((16, 16)))
    corner, edge = point_source(V, (0.5, 0.5)), point_source(V, (0.25, 0.6))
    F, G = diffusion(kappa, u), -(corner + 100 * t * edge) * u * ufl.dP
    space = pecem.build_space(V, kappa, blocks=(4, 4))
    steps = {"t_end": 0.05, "dt": 0.01, "scheme": pecem.BackwardEuler()}
    fine = pecem.solve(pecem.Problem(u, F=F, G=G, time=t), V, **steps).u
    stored = comm.allreduce(fem.assemble_scalar(fem.form(fine * ufl.dx)))
    assert stored == pytest.approx(0.05 + 0.01 * (1 + 2 + 3 + 4 + 5), 1e-8)
    problem = pecem.Problem(u, F=F, G=G, f=corner * (3 * u + 20 * u**3) * v * ufl.dP, time=t)
    fine, coarse = (pecem.solve(problem, where, **steps).u for where in (V, space))
    assert pecem.relative_errors(coarse, fine, kappa)[0] < 0.02


def bad_points_are_named_on_every_rank():
    V = square(4)
    with pytest.raises(pecem.InputError, match=r"\(1.001, 0.5\) is outside"):
        point_source(V, (1.001, 0.5))
    with pytest.raises(pecem.InputError, match="degree 2"):
        point_source(square(4, degree=2), (0.1, 0.1))
    if comm.size > 1:
        with pytest.raises(pecem.InputError, match="different points"):
            point_weights(V, (0.1 * comm.rank, 0.5))


weights_give_polynomials()
a_source_counts_once()
wells_on_both_spaces()
bad_points_are_named_on_every_rank()
