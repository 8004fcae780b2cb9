"""What makes affine steps cheap changes no result."""

from collections import Counter

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from helpers import model, side, square
from petsc4py import PETSc

import pecem_fenicsx as pecem
from pecem_fenicsx.support.linalg import Matrix

ENDS = 0.002 * np.arange(1, 7)
TIMES = {"t_end": ENDS[-1], "save_at": ENDS, "breaks": ENDS}


@pytest.fixture(scope="module")
def setting():
    V = square()
    return model(V, bcs=[side(V, 0.0, 1.0)])


def rain(setting, as_zones=True, look=lambda time, field: None):
    """A source that takes new values on every cell in every period."""
    mesh, rates = setting.V.mesh, 100 * np.random.default_rng(0).normal(size=(6, 576))
    labels = np.arange(576).reshape(24, 24)
    zones = pecem.zone_field(mesh, labels)
    field = zones if as_zones else fem.Function(zones.function_space)

    def update(time):
        rate = rates[ENDS[:-1].searchsorted(time)]
        if as_zones:
            field.value = rate
        else:
            field.x.array[:] = rate[zones.labels]
        look(time, field)

    return setting.problem(G=-field * setting.u * ufl.dx, update=update), field


@pytest.mark.parametrize("switches", [False, True])
def test_linear_stages_agree_with_those_of_snes(setting, switches, monkeypatch):
    t, u = fem.Constant(setting.V.mesh, 0.0), setting.u
    leak = ufl.conditional(t > ENDS[2], 300, 0) if switches else 300
    G = (leak * u**2 / 2 - ufl.sin(400 * t) * setting.source * u) * ufl.dx
    problem, space = setting.problem(G=G, time=t), setting.space()
    expected = pecem.solve(problem, space, **TIMES, petsc_options={"snes_type": "ksponly"})
    monkeypatch.delattr("pecem_fenicsx.schemes.implicit.configured")
    solution = pecem.solve(problem, space, **TIMES)
    assert solution.step_times == pytest.approx(expected.step_times)
    assert solution.stats.iterations == expected.stats.iterations
    assert solution.energy == pytest.approx(expected.energy, rel=1e-6)
    assert setting.error(solution, expected) < 1e-6


def test_a_raster_of_zones_is_its_function_and_each_time_is_read_once(setting):
    calls, options = Counter(), TIMES | {"dt": 5e-4, "scheme": pecem.SDIRK2(), "tol": 1e-3}
    problem = rain(setting, look=lambda time, _: calls.update([time]))[0]
    solution = pecem.solve(problem, setting.space(), **options)
    expected = pecem.solve(rain(setting, as_zones=False)[0], setting.V, **options)
    assert setting.error(solution, expected) < 1e-3
    assert solution.stats.rejected >= 24
    assert sum(count == 1 for count in calls.values()) > 40


def test_a_zone_field_has_its_cells_for_whoever_looks(setting):
    problem, field = rain(setting)
    pecem.solve(problem, setting.V, **TIMES, dt=2e-3)
    assert not field.core.x.array.any()
    field.value = np.arange(576)
    cells = field.x.array
    assert np.array_equal(cells, field.labels)
    field.value[:] = 2
    assert (cells == 2).all()

    misses = []

    def look(_, field):
        misses.append(fem.assemble_scalar(total) - field.value.mean())

    problem, field = rain(setting, look=look)
    total = fem.form(field * ufl.dx)
    pecem.solve(problem, setting.V, **TIMES, dt=2e-3)
    assert np.abs(misses).max() < 1e-10


def test_points_keep_their_places_among_forms_and_in_later_runs(setting):
    problem, space = rain(setting)[0], setting.space()
    nodes, mean = setting.V.tabulate_dof_coordinates()[:, :2], setting.u * ufl.dx
    for a, b, c in [(40, 300, 77), (77, 41, 40)]:
        observe = {"a": nodes[a], "b": nodes[b], "mean": mean, "c": nodes[c]}
        solution = pecem.solve(problem, space, t_end=2e-3, dt=1e-3, observe=observe)
        total = fem.assemble_scalar(fem.form(solution.u * ufl.dx))
        expected = np.insert(solution.u.x.array[[a, b, c]], 2, total)
        assert [solution.observed[name][-1] for name in observe] == pytest.approx(expected)


def test_a_matrix_knows_whether_it_is_diagonal():
    def sparse(rows):
        return Matrix.from_rows(scipy.sparse.csr_array(np.array(rows, float)), MPI.COMM_SELF)

    x, matrix = np.array([1.0, 2.0]), sparse([[2, 0], [0, 4]])
    assert matrix.is_symmetric()
    assert matrix.inverse()(x) == pytest.approx([0.5, 0.5])
    matrix.add_to_diagonal(x)
    assert matrix @ x == pytest.approx([3, 12])
    matrix.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.assign(swap := sparse([[0, 1], [3, 0]]))
    assert matrix @ x == pytest.approx([2, 3])
    assert swap @ x == pytest.approx([2, 3])
    assert swap.as_dense().inverse()(x) == pytest.approx([2 / 3, 1])
    assert sparse([[2, 0], [0, 0]]).inverse() is None
