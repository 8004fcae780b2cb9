"""Tabulated forms give what the compiled kernels give, or leave the work to them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from dolfinx import fem, mesh
from helpers import equations_of, fine_system, square

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.forms import tabulated
from pecem_fenicsx.problem.forms.geometry import cell_maps
from pecem_fenicsx.systems.elements import Elements


def moved(V, motion):
    x, y, _ = V.mesh.geometry.x.T.copy()
    V.mesh.geometry.x[:, :2] = np.transpose(motion(x, y))
    return V


def cube(cell_type):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 3, 2, mesh.CellType[cell_type])
    return fem.functionspace(domain, ("Lagrange", 1))


SPACES = {
    "boxes": lambda: moved(square(5), lambda x, y: (1e5 + x**2, 3 * y)),
    "sheared": lambda: moved(square(5), lambda x, y: (x + y / 2, y)),
    "warped": lambda: moved(square(5), lambda x, y: (x + 1e-9 * x * y, y)),
    "cubic triangles": lambda: square(3, "triangle", 3),
    "hexahedra": lambda: cube("hexahedron"),
}


def random_function(V, seed):
    function = fem.Function(V)
    function.x.array[:] = 0.5 + np.random.default_rng(seed).random(len(function.x.array))
    return function


def agrees(equations, kind="force", rel=1e-9):
    """Assert that the elements sum to the fine assembly. Returns whether they were tabulated."""
    V, form = equations.V, equations.rest("fg", kind)
    state, cells = random_function(V, 1).x.array, np.arange(len(V.dofmap.list), dtype=np.int32)
    elements = Elements(equations, cells, V.dofmap.list)
    for time in (0.2, 0.9):
        equations.clock.set(time)
        expected = fine_system(equations).space.load_at(state, form)
        found = np.bincount(V.dofmap.list.T.ravel(), elements.vectors(state, "fg", kind).ravel())
        assert found == pytest.approx(expected, abs=rel * np.abs(expected).max())
    return equations.tabulated(form) is not None


@pytest.mark.parametrize("name", SPACES)
def test_on_any_cells(name, monkeypatch):
    monkeypatch.setattr(tabulated, "_POINTS_A_BATCH", 100)
    V = SPACES[name]()
    u, v, dim = fem.Function(V), ufl.TestFunction(V), V.mesh.geometry.dim
    kappa = random_function(fem.functionspace(V.mesh, ("DG", 0, (dim, dim))), 2)
    flux = (1 + u**2) * kappa * ufl.grad(u)
    f = (ufl.inner(flux, ufl.grad(v)) + random_function(V, 3) * u * u.dx(0) * v) * ufl.dx(degree=3)
    assert agrees(equations_of(pecem.Problem(u, f=f)), rel=1e-8 if name == "boxes" else 1e-12)


def test_cell_maps_are_recognised():
    maps = {name: cell_maps(make().mesh) for name, make in SPACES.items()}
    assert [name for name in maps if not maps[name].affine] == ["warped"]
    assert [int(found.couples.sum()) for found in maps.values()] == [2, 4, 4, 4, 3]


def test_every_function_with_moving_constants_and_subdomains():
    V = square(4)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    t, wind = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, (1.0, 2.0))
    names = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf sign"
    g = sum(n * getattr(ufl, name)(u / 2 + t / 9) for n, name in enumerate(names.split(), 1))
    g += abs(u - 1) + u**1.3 + 2**u + ufl.atan2(u, x[0]) + t * u**2 / (1 + x[1] + u)
    g += ufl.max_value(u, 1) * ufl.min_value(u, t) + ufl.sin(x[0] - t) * u
    either = ufl.Or(ufl.And(u > 1, x[0] <= 0.6), ufl.Not(ufl.And(ufl.ne(u, 1), t >= 0.5)))
    g += ufl.conditional(either, u, ufl.conditional(ufl.eq(x[1], 2), 0, 3 * u))
    g += ufl.conditional(u < 1, u, 2) * ufl.inner(wind, ufl.variable(ufl.grad(u)))
    tags = mesh.meshtags(V.mesh, 2, np.arange(3, 9, dtype=np.int32), 7)
    within = u**3 * v * ufl.dx(7, subdomain_data=tags, degree=1)
    F = ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx
    problem = pecem.Problem(
        u, F=F, g=g * v * ufl.dx(degree=2) + within, time=t, update=wind.value.fill
    )
    assert agrees(equations_of(problem, [wind]))


def test_any_steady_coefficient_or_geometry():
    V = square(3, "triangle")
    u, v, domain = fem.Function(V), ufl.TestFunction(V), V.mesh
    flow = random_function(fem.functionspace(domain, ("RT", 2)), 2)
    pair = random_function(fem.functionspace(domain, mixed_element([V.ufl_element()] * 2)), 3)
    sizes = ufl.CellDiameter, ufl.CellVolume, ufl.Circumradius, ufl.MinCellEdgeLength
    f = u * ufl.inner(flow, ufl.grad(u)) + ufl.div(flow) * u**2 + ufl.split(pair)[1].dx(0) * u**3
    f += sum(ufl.sin(size(domain) * u) for size in sizes) + ufl.bessel_J(1, pair[0]) * ufl.exp(u)
    assert agrees(equations_of(pecem.Problem(u, f=f * v * ufl.dx(degree=3))))


def test_an_energy_and_its_force():
    V = square(4)
    u = fem.Function(V)
    equations = equations_of(
        pecem.Problem(u, F=ufl.inner(ufl.grad(u), ufl.grad(u)) ** 1.5 * ufl.dx)
    )
    assert agrees(equations)
    assert agrees(equations, "energy")


@pytest.mark.parametrize("reason", ["facets", "moving function", "curvature"])
def test_kernels_take_the_other_forms(reason):
    V = square(3)
    u, v, field = fem.Function(V), ufl.TestFunction(V), random_function(V, 2)
    f = {
        "facets": u**3 * v * ufl.ds,
        "moving function": field * u**2 * v * ufl.dx,
        "curvature": u * u.dx(0).dx(1) * v * ufl.dx,
    }[reason]
    assert not agrees(equations_of(pecem.Problem(u, f=f, update=field.x.array.fill), [field]))


def test_kernels_take_over_when_tables_would_be_large(monkeypatch):
    monkeypatch.setattr(tabulated, "_LARGEST_TABLES", 10)
    monkeypatch.setattr(tabulated._Integral, "batches", lambda *_: pytest.fail("tabulated"))
    V = square(4)
    u = fem.Function(V)
    agrees(equations_of(pecem.Problem(u, F=ufl.inner(ufl.grad(u), ufl.grad(u)) ** 1.5 * ufl.dx)))


def test_weights_scale_the_force_and_its_jacobian():
    V = square(4)
    u, v = fem.Function(V), ufl.TestFunction(V)
    f = u**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    cells, weights = np.array([9, 2, 3], np.int32), np.array([1.0, 5.0, 0.25])
    dofs, places = np.unique(V.dofmap.list[cells], return_inverse=True)
    elements = Elements(equations_of(pecem.Problem(u, f=f)), cells, places, weights)
    state, step = np.random.default_rng(0).random((2, len(dofs)))
    change = elements.force(state + 1e-6 * step, "f") - elements.force(state - 1e-6 * step, "f")
    assert elements.jacobian(state, "f", "newton") @ step == pytest.approx(change / 2e-6, abs=1e-7)
