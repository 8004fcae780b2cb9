"""Storage that is not linear, lumping, cells that hold nothing, and what is observed."""

import csv

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import channels, model, promotes, side, square
from judge import judged, stock_states

import pecem_fenicsx as pecem
from pecem_fenicsx.systems.projected import ProjectedFrame


def gas(cells=24):
    setting = model(
        square(cells), bcs=[], source=lambda x: 400.0 * (abs(x[:2] - 0.25) < 1 / 24).all(axis=0)
    )
    setting.u.x.array[:] = 1
    u, v = setting.u, ufl.TestFunction(setting.V)
    density = u * (1 + 0.3 * u)
    f = setting.kappa * density * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return setting, {"f": f, "G": -setting.source * u * ufl.dx, "storage": density}


def test_a_gas_follows_stock_dolfinx():
    setting, terms = gas()
    fine = pecem.solve(pecem.Problem(setting.u, **terms), setting.V, t_end=0.02, dt=2e-3)
    expected = stock_states(setting.u, fine.step_times, **terms)[-1]
    assert fine.u.x.array == pytest.approx(expected, abs=1e-8)
    judged(setting, terms, tol=1e-3, t_end=0.02, dt=2e-3, save_at=[2e-3])


@pytest.mark.parametrize("dt", [5e-3, None])
@pytest.mark.parametrize("where", ["fine", "all cells", "sampled"])
def test_a_closed_box_gains_what_is_injected(where, dt):
    setting, terms = gas(48)
    space = setting.V if where == "fine" else setting.space(blocks=(2, 2))
    options = {"observe": {"mass": terms["storage"] * ufl.dx}, "sampling": where == "sampled"}
    solution = pecem.solve(pecem.Problem(setting.u, **terms), space, t_end=0.05, dt=dt, **options)
    expected = 1.3 + 400 / 144 * solution.step_times
    assert solution.observed["mass"] == pytest.approx(expected, abs=1e-7)
    assert (solution.stats.sampled_cells > 0) == (where == "sampled")
    assert solution.stats.fine_steps == 0


def test_a_soil_that_saturates():
    V = square(16)
    setting = model(V, values=np.ones((1, 1)), bcs=[side(V, 0, 0.5)])
    setting.u.interpolate(lambda x: np.where(x[0] < 1e-9, 0.5, -1))
    u = setting.u
    terms = {
        "F": setting.F,
        "bcs": setting.bcs,
        "storage": ufl.conditional(u < 0, 1 / (1 + u * u), 1),
    }
    solution = judged(setting, terms, setting.space(blocks=(2, 2)), t_end=0.05, dt=2e-3)
    assert (solution.u.x.array > 0).sum() > 2 * 17


def wetted_sand(conductivity, cells):
    """Haverkamp's laws. As they are written, the storage falls again where u > 0."""
    V = square(cells)
    setting = model(V, values=conductivity, bcs=[side(V, 0, -20.7)])
    u, v = setting.u, ufl.TestFunction(V)
    u.x.array[:] = -61.5
    water = 0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(u) ** 3.96)
    share = 1.175e6 / (1.175e6 + abs(u) ** 4.74)
    f = setting.kappa * share * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    return pecem.Problem(u, f=f, storage=water, bcs=setting.bcs), V


def test_a_singular_jacobian_in_the_first_step_does_not_spoil_the_others():
    solution = pecem.solve(*wetted_sand(6e-6 / channels(1e2), 48), t_end=18.0, dt=1.8)
    assert np.diff(solution.step_times) == pytest.approx([1.8] * 10)
    assert solution.u.x.array.max() == pytest.approx(-20.7)


@pytest.mark.parametrize("conductivity", [6e-5, 1e-3])
def test_newton_is_not_thrown_past_saturation_by_a_dry_soil(conductivity):
    solution = pecem.solve(*wetted_sand(conductivity / channels(1e2), 24), t_end=3.6, dt=1.8)
    assert solution.u.x.array.max() == pytest.approx(-20.7)


def test_a_storage_that_falls_at_the_values_reached_is_a_warning():
    V = square(8)
    setting = model(V, values=np.ones((1, 1)), bcs=[side(V, 0, 3.0)])
    problem = setting.problem(G=None, storage=ufl.sin(setting.u))
    with pytest.warns(pecem.PecemWarning, match="storage falls as u rises"):
        pecem.solve(problem, V, t_end=2.0, dt=1.0)


def test_a_linear_storage_is_a_capacity():
    setting = model()
    porosity = pecem.cell_field(setting.V.mesh, [[0.1, 0.3], [0.2, 0.4]])
    first, second = (
        pecem.solve(setting.problem(**choice), setting.space(), t_end=2e-3, dt=1e-4).u.x.array
        for choice in ({"capacity": porosity}, {"storage": porosity * setting.u + 3})
    )
    assert second == pytest.approx(first, abs=1e-9)


def test_what_cannot_be_stored_or_stepped():
    setting, terms = gas()
    problem, t = pecem.Problem(setting.u, **terms), fem.Constant(setting.V.mesh, 0.0)
    for scheme in pecem.PartiallyExplicit(), pecem.ForwardEuler():
        with pytest.raises(pecem.InputError, match=type(scheme).__name__):
            pecem.solve(problem, setting.space(), t_end=1, dt=0.1, scheme=scheme)
    for changes, message in [
        ({"capacity": 1.0}, "not both"),
        ({"storage": setting.u * ufl.dx}, "no dx"),
        ({"storage": setting.kappa}, "depend on u"),
        ({"storage": t * setting.u, "time": t}, "not on the time"),
        ({"storage": -(setting.u**3)}, "slope of storage"),
    ]:
        with pytest.raises(pecem.InputError, match=message):
            pecem.Problem(setting.u, **terms | changes)
    with pytest.raises(pecem.InputError, match="lumped"):
        model(square(4, "triangle", 2)).problem(lumped=True)


def test_lumping_keeps_a_rising_pressure_above_its_start():
    V = square()
    setting = model(V, values=1 / channels(1e6), bcs=[side(V, 0, 1.0)])
    consistent, lumped = (
        pecem.solve(setting.problem(G=None, lumped=choice), V, t_end=1e-4, dt=1e-5).u.x.array.min()
        for choice in (False, True)
    )
    assert consistent < -1e-4
    assert lumped > -1e-12


@pytest.mark.parametrize("fine", [True, False])
@promotes
def test_dead_cells_are_as_a_hole_and_a_sealed_pocket_keeps_its_value(fine):
    V, alive = square(), np.ones((24, 24))
    alive[5:20, 5:20], alive[9:12, 9:12] = 0, 1
    stores = alive.copy()
    stores[9:12, 9:12] = 0
    setting = model(V, values=alive * channels(), bcs=[side(V, 0, 1.0)])
    setting.u.interpolate(lambda x: np.where(x[0] < 1e-9, 1, 0.25))
    problem = setting.problem(G=None, capacity=pecem.cell_field(V.mesh, stores))
    solution = pecem.solve(problem, V if fine else setting.space(), t_end=0.1, dt=0.005, tol=1e-3)
    trace = pecem.cell_field(V.mesh, stores + 1e-9)
    expected = stock_states(
        setting.u, solution.step_times, F=setting.F, bcs=setting.bcs, capacity=trace
    )
    inside = (np.abs(V.tabulate_dof_coordinates()[:, :2] - 12.5 / 24) < 7 / 24).all(axis=1)
    assert solution.u.x.array[~inside] == pytest.approx(expected[-1][~inside], abs=2e-3)
    assert solution.u.x.array[inside] == pytest.approx(0.25, abs=2e-3)


@pytest.mark.parametrize("fine", [True, False])
def test_observations_are_those_of_the_states(fine, tmp_path, monkeypatch):
    setting = model(bcs=[])
    setting.u.x.array[:] = 0.5
    u, normal = setting.u, ufl.FacetNormal(setting.V.mesh)
    forms = {
        '=flux, "out"': (1 + ufl.dot(ufl.grad(u), normal)) * ufl.ds,
        "probe": pecem.point_source(setting.V, (0.31, 0.77)) * u * ufl.dP,
        "square": u**2 * ufl.dx,
        "wet": (u + ufl.conditional(u > 0.52, 1.0, 0.0)) * ufl.dx(degree=2),
    }
    space, times = setting.V if fine else setting.space(), np.arange(11) * 1e-3
    options = {"t_end": 0.01, "dt": 1e-3, "save_at": times}
    observe = forms | {"head": (0.31, 0.77)}
    solution = pecem.solve(setting.problem(), space, observe=observe, **options)
    assert solution.observed["head"] == pytest.approx(solution.observed["probe"], abs=1e-12)
    for step, time in enumerate(times):
        u.x.array[:] = solution.at(time).x.array
        for name, form in forms.items():
            expected = fem.assemble_scalar(fem.form(form))
            assert solution.observed[name][step] == pytest.approx(expected, abs=1e-10)
    solution.write(tmp_path)
    with open(tmp_path / "history.csv", newline="") as file:
        names, *rows = csv.reader(file)
    assert [name.lstrip("'") for name in names[3:]] == list(observe)
    assert float(rows[-1][-1]) == pytest.approx(solution.observed["head"][-1])

    made, field = [], ProjectedFrame.field
    monkeypatch.setattr(ProjectedFrame, "field", lambda *given: made.append(0) or field(*given))
    del observe["square"], observe["wet"]
    pecem.solve(setting.problem(), space, observe=observe, **options)
    assert len(made) <= 2
