"""The benchmarks' judges are right: a wrong reference would make every figure wrong."""

import importlib
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl

pytestmark = pytest.mark.slow


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    names = "modal", "norms", "problems", "rival", "sample", "stock", "workloads"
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
