"""The benchmarks' judges are right: a wrong reference would make every figure wrong."""

import importlib
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from judge import OPTIONS

pytestmark = pytest.mark.slow


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    names = "coupled", "members", "modal", "norms", "problems", "rival", "sample", "stock"
    names += ("workloads",)
    return SimpleNamespace(**{name: importlib.import_module(name) for name in names})


def test_the_reference_without_time_error_meets_an_exact_solution(bench):
    """(u^2)_t = 3 t^2 from u = 1 gives u = sqrt(1 + t^3)."""
    s = bench.sample.Sample(MPI.COMM_SELF, np.ones((3, 3)))
    s.u.x.array[:] = 1
    posed = s.pose([0.5, 2], None, F=s.F, G=-3 * s.t**2 * s.u * ufl.dx, storage=s.u**2)
    measure, stages = bench.norms.Measure(s.u, s.kappa), bench.stock.Stages(posed)
    coarse, fine = (
        bench.stock.march(stages.sdirk2, bench.stock.graded(posed, pieces), posed, measure)[0]
        for pieces in (8, 16)
    )
    assert abs(fine + (fine - coarse) / 3 - np.sqrt([[1.125], [9]])).max() < 1e-7


def test_the_measure_ignores_an_offset_and_remembers_the_largest_size(bench):
    s = bench.sample.Sample(MPI.COMM_SELF, np.full((4, 4), 9.0))
    s.u.x.array[:] = 2e7
    measure, x = bench.norms.Measure(s.u, s.kappa), s.V.tabulate_dof_coordinates()[:, 0]
    references = [2e7 + 4 * x, 2e7 + x]
    scales = measure.saved_scales(references)
    assert scales[1] == pytest.approx([12, 4 / 3**0.5], rel=1e-6)
    errors = measure.errors([2e7 + 5 * x, 2e7 + x + 1], references, scales)
    assert errors == pytest.approx([1 / 4, 3**0.5 / 4], rel=1e-6)


def test_a_background_flow_does_not_hide_a_change(bench):
    s = bench.sample.Sample(MPI.COMM_SELF, np.ones((4, 4)))
    x, y, _ = s.V.tabulate_dof_coordinates().T
    s.u.x.array[:] = background = 100 * x
    scales = s.measure().saved_scales([background, background + y])
    assert scales[0] == pytest.approx([1e-3, 1e-3 / 12**0.5])
    assert scales[1] == pytest.approx([1, 1 / 3**0.5])


def test_the_rival_is_of_second_order_and_tends_to_the_modal_answer(bench):
    values = 30 * bench.problems.lognormal((22, 12))
    s = bench.sample.Sample(MPI.COMM_SELF, values, (1200, 2200), cells=(60, 220))
    race = bench.workloads.with_wells(s, 3)
    modes = bench.modal.converged_modes(race, 1e-6)
    coefficients = bench.modal.response(modes, race.rates, 0.05)
    exact, scales = coefficients @ modes["vectors"], bench.modal.scales(modes, coefficients)
    measure = bench.norms.Measure(s.u, s.kappa)
    assert scales == pytest.approx(measure.saved_scales(exact), rel=1e-6)
    errors = [
        measure.errors(bench.rival.Rival(race, steps).states(), exact, scales).max()
        for steps in (8, 16)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    foretold = bench.modal.response(modes, race.rates, 0.05, steps=8)
    assert bench.modal.errors(modes, foretold, coefficients).max() == pytest.approx(errors[0], 0.02)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("with_cholmod", [False, True])
def test_the_rival_solves_the_equation_that_we_are_given(
    bench, monkeypatch, nonlinear, with_cholmod
):
    if not with_cholmod:
        monkeypatch.setattr(bench.rival, "cholmod", None)
    race = bench.workloads.smooth(MPI.COMM_SELF, 20, nonlinear=nonlinear)
    race.choose(2)
    measure = bench.norms.Measure(race.posed.sample.u, race.posed.sample.kappa)
    exact, scales, _ = bench.stock.without_time_error(race.posed, measure)
    assert measure.errors(bench.rival.Rival(race, 32).states(), exact, scales).max() < 1e-4


def stock_sdirk2(posed, gamma):
    """One step a period, from the terms that our solver is given."""
    s, terms, h = posed.sample, posed.terms, gamma * posed.times[0]
    stored = terms.get("storage")
    if stored is None:
        product = ufl.elem_mult if s.u.ufl_shape else ufl.outer
        stored = ufl.inner(product(ufl.as_ufl(terms["capacity"]), s.u), s.v) * ufl.dx
    force = ufl.derivative(terms["F"] + terms.get("G", 0), s.u, s.v) + terms.get("f", 0)
    # The equation is linear, so one Newton step from the base solves a stage.
    jacobian = ufl.derivative(stored + h * force, s.u)
    direct = {name: value for name, value in OPTIONS.items() if not name.startswith("snes")}
    stage = LinearProblem(
        jacobian,
        -h * force,
        u=fem.Function(s.V),
        bcs=s.bcs,
        petsc_options_prefix="stage_",
        petsc_options=direct,
    )
    for end in posed.times:
        terms["update"](end)
        s.u.x.array[:] += (1 - gamma) / gamma * stage.solve().x.array
        s.u.x.array[:] += stage.solve().x.array
        yield s.u.x.array.copy()


@pytest.mark.usefixtures("public_data")
@pytest.mark.parametrize("name", ["wells", "rain", "switching", "dual_porosity", "biot"])
def test_the_rival_of_a_zoned_race_solves_the_equation_that_we_are_given(bench, name):
    on_layer = hasattr(bench.workloads, name)
    workload = getattr(bench.workloads if on_layer else bench.coupled, name)
    race = workload(MPI.COMM_SELF, 1 if on_layer else 100, periods=3)
    race.choose(1)
    measure, states = race.posed.sample.measure(), list(bench.rival.Rival(race, 1).states())
    expected = list(stock_sdirk2(race.posed, bench.stock.GAMMA))
    scales = measure.saved_scales(expected)
    assert scales.min() > 0
    assert measure.errors(states, expected, scales).max() < 1e-6


@pytest.mark.usefixtures("public_data")
def test_the_rival_of_the_ensemble_keeps_its_mass_and_has_exact_derivatives(bench):
    test = bench.members.WellTest(MPI.COMM_SELF, 1, zones=(3, 4))
    solver = bench.members.Members(test)
    theta, direction = np.random.default_rng(0).normal(size=(2, 12))

    def readings(step):
        solver.set(theta + step * direction)
        return solver.readings()[0]

    slope = (readings(1e-4) - readings(-1e-4)) / 2e-4
    solver.set(theta)
    assert solver.jacobian() @ direction == pytest.approx(slope, abs=1e-6 * abs(slope).max())
    stored = [(solver.M @ state).sum() for state in solver.states(solver.load)]
    assert stored == pytest.approx(200 * np.array(bench.members.TIMES))
    points = test.sample.V.tabulate_dof_coordinates()[:, :2]
    assert solver.probes @ points == pytest.approx(test.gauges)
