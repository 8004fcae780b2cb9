"""Users' own meshes, media and boundary conditions, against the fine solver."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import channels, model, promotes, side, square, walls
from judge import judged

import pecem_fenicsx as pecem


def check(setting, problem=None, space=None, tolerance=0.01, **options):
    solution, error = setting.compare(problem, space, **options)
    assert error < tolerance
    assert error < 1e-5 or 0.5 < solution.estimate_error() / error < 2
    return solution


def cube(cell_type, cells, degree):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells, mesh.CellType[cell_type])
    return fem.functionspace(domain, ("Lagrange", degree))


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("triangle", 2),
        ("hexahedron", 1),
        pytest.param("quadrilateral", 2, marks=pytest.mark.slow),
        pytest.param("tetrahedron", 1, marks=pytest.mark.slow),
        pytest.param("tetrahedron", 2, marks=pytest.mark.slow),
        pytest.param("hexahedron", 2, marks=pytest.mark.slow),
    ],
)
def test_cells_and_degrees(cell_type, degree):
    if cell_type.endswith("hedron"):
        values = np.ones((6, 6, 6))
        values[2, 3, 1:5] = values[1:5, 1, 4] = 1e6
        setting, blocks = model(cube(cell_type, 12 // degree, degree), values), (2, 3, 2)
    else:
        setting, blocks = model(square(24, cell_type, degree)), (5, 3)
    check(setting, space=setting.space(blocks=blocks), sampling=True)


@promotes
def test_stretched_cells_around_a_hole():
    whole = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (1, 0.1)], (32, 32), mesh.CellType.quadrilateral
    )
    outside = mesh.locate_entities(whole, 2, lambda x: np.hypot(x[0] - 0.5, 10 * x[1] - 0.5) > 0.24)
    V = fem.functionspace(mesh.create_submesh(whole, 2, outside)[0], ("Lagrange", 1))
    setting = model(V, bcs=[side(V, 0, 1.0)])
    space = setting.space(blocks=(7, 7))
    assert space.pieces.partition.count < 49
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}
    judged(setting, terms, space, t_end=0.02, dt=5e-4)


@pytest.mark.parametrize("kind", ["graph", "one", "scattered tags", "tiny"])
@promotes
def test_blocks(kind):
    setting = model()
    domain = setting.V.mesh
    cells = np.arange(24**2, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(domain, 2, cells).T
    tags = (4 * x).astype(np.int32) % 2 + 10 * (3 * y).astype(np.int32)
    tags[[5, 300]], tags[77] = 99, -4
    blocks = {"graph": 11, "one": 1, "tiny": (17, 5)}.get(kind) or mesh.meshtags(
        domain, 2, cells, tags
    )
    check(setting, space=setting.space(blocks=blocks))


def test_a_full_tensor_and_a_capacity():
    setting = model()
    porosity = pecem.cell_field(setting.V.mesh, np.random.default_rng(0).uniform(0.05, 0.4, (8, 8)))
    setting.kappa = setting.kappa * ufl.as_matrix([[2, 0.9], [0.9, 0.5]])
    check(setting, setting.problem(capacity=porosity), dt=2e-4)


def test_kappa_in_any_guise_gives_one_space():
    V = square()
    guises = [2.0, lambda x: 2 + 0 * x[0], np.array([2.0, 2.0]), 2 * np.eye(2)]
    first, *others = (pecem.build_space(V, k, blocks=(2, 2)).stiffness_matrix() for k in guises)
    for other in others:
        assert other.getDenseArray() == pytest.approx(first.getDenseArray(), abs=1e-7)


@promotes
def test_flow_from_left_to_right_reaches_the_exact_steady_state():
    V = square()
    layers = 10.0 ** np.random.default_rng(0).uniform(0, 6, (1, 24))
    setting = model(V, layers, bcs=[side(V, 0, 1.0), side(V, 1, 0.0)])
    solution = pecem.solve(setting.problem(G=None), setting.space(), t_end=20, dt=0.5, tol=1e-4)
    resistance = np.append(0, np.cumsum(1 / layers))
    exact = (
        1
        - resistance[np.rint(24 * V.tabulate_dof_coordinates()[:, 0]).astype(int)] / resistance[-1]
    )
    assert solution.u.x.array == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("how", ["time", "update"])
def test_boundary_data_that_change(how):
    V, values = square(), channels()
    values[8, :] = 1e4
    t, data = fem.Constant(V.mesh, 0.0), fem.Function(V)

    def update(time):
        data.interpolate(lambda x: time * np.sin(4 * x[1] - 200 * time))

    setting = model(
        V, values, lambda x: 0 * x[0], bcs=[side(V, 0, t)] if how == "time" else walls(V, data)
    )
    problem = setting.problem(**({"time": t} if how == "time" else {"update": update}))
    check(setting, problem, scheme=pecem.BackwardEuler(), tolerance=0.002, tol=0.002)
    solution = check(setting, problem, dt=1e-4)
    x, y, _ = V.tabulate_dof_coordinates().T
    expected = 0.02 * (1 if how == "time" else np.sin(4 * y[x < 1e-9] - 4))
    assert solution.u.x.array[x < 1e-9] == pytest.approx(expected, abs=1e-8)


def test_flux_and_nonlinear_robin_terms_on_tagged_walls():
    setting = model(bcs=[])
    domain, u = setting.V.mesh, setting.u
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    tags = 1 + np.rint(mesh.compute_midpoints(domain, 1, facets)[:, 0]).astype(np.int32)
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(domain, 1, facets, tags))
    problem = setting.problem(F=setting.F + 5 * (u + 1) ** 4 * ds(2), G=-3 * u * ds(1))
    check(setting, problem, sampling=True)


def test_a_closed_box_keeps_its_content():
    setting = model(bcs=[])
    porosity = pecem.cell_field(setting.V.mesh, np.random.default_rng(0).uniform(0.05, 0.4, (8, 8)))
    setting.u.interpolate(lambda x: np.exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)))
    content = fem.form(porosity * setting.u * ufl.dx)
    before = fem.assemble_scalar(content)
    terms = {"F": setting.F, "capacity": porosity}
    setting.u.x.array[:] = judged(setting, terms, t_end=0.02, dt=1e-4).u.x.array
    assert fem.assemble_scalar(content) == pytest.approx(before, rel=1e-5)


def test_a_stepper_follows_whatever_its_caller_changes():
    V = square()
    level = fem.Constant(V.mesh, 0.0)
    setting, results = model(V, bcs=[side(V, 0, level)]), []
    for space in (V, setting.space()):
        level.value, setting.growth.value, setting.source.x.array[:] = 0, 10, 1
        stepper = pecem.Stepper(setting.problem(), space, 1e-4, sampling=True)
        for step in range(100):
            if step == 10:
                level.value, setting.growth.value = 0.3, 40
            if step == 20:
                setting.source.interpolate(
                    lambda x: 200.0 * (np.hypot(x[0] - 0.8, x[1] - 0.7) < 0.05)
                )
            stepper.advance()
        results.append(stepper)
    assert results[0].u.x.array.max() > 0.3
    assert setting.error(results[1], results[0]) < 0.01


def test_a_pressure_in_pascals_with_a_small_drawdown():
    V = square()
    setting = model(V, bcs=[side(V, 0, 3e7), side(V, 1, 3e7 - 1e4)])
    setting.u.x.array[:] = 3e7
    judged(setting, {"F": setting.F, "bcs": setting.bcs}, t_end=0.02, dt=5e-4)
