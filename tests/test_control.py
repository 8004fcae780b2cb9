"""Every saved state is within `tol` of stock DOLFINx, and the stated error is true."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import PLAIN, channels, model, promotes, side, square, step_fine_once
from judge import assert_honest, judged, stock_states, true_errors

import pecem_fenicsx as pecem
from pecem_fenicsx.run import run
from pecem_fenicsx.support import solvers


def well(x, centre=(0.31, 0.6)):
    return 1e3 * (np.hypot(x[0] - centre[0], x[1] - centre[1]) < 0.04)


def scheduled(setting, seed=0, period=5e-4):
    """A well whose rate jumps after every period."""
    rate, rates = fem.Constant(setting.V.mesh, 0.0), np.random.default_rng(seed).uniform(-1, 1, 99)

    def update(time):
        rate.value = rates[int(np.ceil(time / period - 1e-6))]

    G = -rate * setting.source * setting.u * ufl.dx
    return {"F": setting.F, "G": G, "bcs": setting.bcs, "update": update}


def functions_in(solution):
    return solution.space.function_counts().x.array.sum()


SCHEDULE = {"t_end": 5e-3, "dt": 1e-4, "save_at": np.arange(1, 11) * 5e-4}


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_first_steps_of_a_well(tol):
    setting = model(source=well)
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}
    solution = judged(setting, terms, tol=tol, t_end=4e-3, dt=1e-4, save_at=[1e-4, 2e-4, 1e-3])
    assert solution.stats.fine_steps == 0


def test_a_schedule_and_a_later_one_with_a_new_well():
    setting = model(source=well)
    space = setting.space()
    first = judged(setting, scheduled(setting), space, **SCHEDULE)
    again = judged(setting, scheduled(setting, 1), space, reuse=first, **SCHEDULE)
    assert again.stats.rejected == 0
    assert again.stats.corrections == first.stats.corrections > 0
    assert again.stats.fine_solves < first.stats.fine_solves
    setting.source.interpolate(lambda x: well(x, (0.8, 0.15)))
    moved = judged(setting, scheduled(setting, 2), space, reuse=first, **SCHEDULE)
    assert functions_in(moved) > functions_in(first)
    assert moved.stats.fine_steps == 0
    with pytest.raises(pecem.InputError, match="another space"):
        pecem.solve(setting.problem(), setting.V, reuse=first, **SCHEDULE)


def test_a_new_well_that_flows_in_one_period_of_many():
    setting = model(source=well)
    space, terms = setting.space(), scheduled(setting)
    times = {"t_end": 0.04, "dt": 5e-4, "save_at": np.arange(1, 81) * 5e-4}
    first = judged(setting, terms, space, **times)
    t, other = fem.Constant(setting.V.mesh, 0.0), setting.source.copy()
    other.interpolate(lambda x: well(x, (0.8, 0.15)))
    terms["G"] -= ufl.conditional(abs(t - 0.03) < 1e-4, 0.1, 0) * other * setting.u * ufl.dx
    judged(setting, terms | {"time": t}, space, reuse=first, **times)


def test_a_stiffness_that_starts_from_nothing_needs_no_fine_steps():
    setting = model(source=lambda x: 20 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    u = setting.u
    # Plain Newton, which judges, needs a stiffness that is not quite zero.
    F = setting.kappa * (1e-10 + ufl.inner(ufl.grad(u), ufl.grad(u))) ** 1.5 / 3 * ufl.dx(degree=2)
    terms = {"F": F, "G": -setting.source * u * ufl.dx, "bcs": setting.bcs}
    solution = judged(setting, terms, t_end=0.05, dt=5e-4, save_at=[0.005, 0.02])
    assert solution.stats.fine_steps == 0


def test_a_wetting_front_states_its_error():
    V = square()
    setting = model(V, values=1e-2 * channels(1e2), bcs=[side(V, 0, 1.0)])
    setting.u.interpolate(lambda x: 1.0 * np.isclose(x[0], 0))
    flux = ufl.exp(3 * setting.u) * ufl.inner(ufl.grad(setting.u), ufl.grad(ufl.TestFunction(V)))
    terms = {"f": setting.kappa * flux * ufl.dx(degree=2), "bcs": setting.bcs}
    judged(setting, terms, tol=1e-3, t_end=0.05, dt=5e-4, save_at=[0.005, 0.02])


def test_an_offset_changes_nothing():
    V, signals = square(), []
    for offset in (0.0, 2e7):
        setting = model(V, source=well, bcs=[side(V, 0, offset)])
        setting.u.x.array[:] = offset
        problem = setting.problem(G=-setting.source * setting.u * ufl.dx)
        solution = pecem.solve(problem, setting.space(), t_end=4e-3, dt=1e-4, save_at=[3e-4])
        signals.append(solution.at(3e-4).x.array - offset)
    assert signals[1] == pytest.approx(signals[0], abs=1e-6)


@promotes
def test_a_decay_as_fast_as_the_step():
    setting = model(growth=1.5e4, source=lambda x: 0 * x[0])
    setting.u.interpolate(lambda x: 0.1 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}
    assert judged(setting, terms, t_end=1e-3, dt=1e-4, save_at=[1e-4, 3e-4]).stats.fine_steps == 0


def test_a_short_event_in_a_place_of_its_own():
    setting = model()
    t, x = fem.Constant(setting.V.mesh, 0.0), ufl.SpatialCoordinate(setting.V.mesh)
    slug = ufl.conditional(abs(t - 0.00625) < 1.6e-4, 1, 0) * ufl.exp(
        -((x[0] - 50 * t) ** 2 + (x[1] - 0.6) ** 2) / 0.002
    )
    terms = {"F": setting.F, "G": -slug * setting.u * ufl.dx(degree=4), "bcs": setting.bcs}
    judged(setting, terms | {"time": t}, t_end=0.01, dt=1e-4, save_at=[0.006, 0.0064])


def test_a_front_that_amplifies_errors_keeps_its_tolerance():
    setting = model(values=2e-2 * channels(1e2), bcs=[], growth=-20.0)
    setting.u.interpolate(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / 0.02))
    u = setting.u
    terms = {"F": setting.F, "G": setting.growth * (u**2 / 2 - u**3 / 3) * ufl.dx}
    judged(setting, terms, t_end=0.6, dt=0.01, save_at=[0.3], fine=True)


def test_the_small_space_takes_over_again_after_a_failure(monkeypatch):
    setting = model(source=well)
    step_fine_once(monkeypatch, 100)
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}
    solution = judged(setting, terms, t_end=0.05, dt=1e-4, save_at=[1e-4, 0.01, 0.03], fine=True)
    assert 0 < solution.stats.fine_steps < 250


def test_a_chain_of_runs_stops_growing():
    setting, sizes, last = model(source=well), [], None
    space = setting.space()
    for seed in range(12):
        problem = pecem.Problem(setting.u, **scheduled(setting, seed))
        last = pecem.solve(problem, space, reuse=last, **SCHEDULE)
        sizes.append([last.stats.unknowns, functions_in(last)])
    assert sizes[-1] == sizes[5]


def test_a_chain_that_goes_on_from_each_last_state_keeps_its_size():
    setting, sizes, last = model(source=well), [], None
    space = setting.space()
    for seed in range(16):
        problem = pecem.Problem(setting.u, **scheduled(setting, seed))
        last = pecem.solve(problem, space, reuse=last, **SCHEDULE)
        setting.u.x.array[:] = last.u.x.array
        sizes.append(last.stats.unknowns)
    assert sizes[-1] <= sizes[7] + 8


def test_the_space_of_a_solution_holds_what_the_run_learnt(tmp_path):
    setting = model(source=well)
    space, terms = setting.space(), scheduled(setting)
    first, size = judged(setting, terms, space, **SCHEDULE), space.dim
    first.space.save(tmp_path / "learnt")
    loaded = pecem.load_space(tmp_path / "learnt", setting.V, setting.kappa, bcs=setting.bcs)
    assert loaded.dim == first.space.dim > size == space.dim
    states, errors = stock_states(setting.u, first.step_times, **terms), []
    problem, options = pecem.Problem(setting.u, **terms), SCHEDULE | PLAIN
    for where in space, first.space, loaded:
        plain = pecem.solve(problem, where, scheme=pecem.BackwardEuler(), **options)
        errors.append(true_errors(plain, setting.kappa, first.step_times, states).max())
    assert errors[0] > 0.1 > 0.01 > errors[1] == pytest.approx(errors[2], 1e-4)
    assert pecem.solve(problem, setting.V, **SCHEDULE).space is setting.V


def test_split_steps_and_fine_solves_are_counted():
    setting = model()
    problem, space, times = setting.problem(), setting.space(), {"t_end": 0.01, "dt": 1e-4}
    printed, implicit, checked, fine = (
        pecem.solve(problem, where, **times, **options).stats
        for where, options in [
            (space, PLAIN),
            (space, PLAIN | {"scheme": pecem.BackwardEuler()}),
            (space, {}),
            (setting.V, {}),
        ]
    )
    assert [stats.split_steps for stats in (printed, implicit, checked, fine)] == [100, 0, 100, 0]
    assert printed.fine_solves == implicit.fine_solves == fine.fine_solves == 0
    assert 0 < checked.fine_solves < 100


@pytest.mark.parametrize("period", [5e-4, 0.05])
def test_a_schedule_of_many_windows_repeats_few_steps(period, monkeypatch):
    setting = model(source=well)
    problem = pecem.Problem(setting.u, **scheduled(setting, period=period))
    space, ends = setting.space(), np.arange(1, 21) * period
    options = {"t_end": ends[-1], "save_at": ends, "breaks": ends, "tol": 1e-3}
    whole = pecem.solve(problem, space, **options)
    just_past_a_break = whole.step_times.searchsorted(ends[4]) + 1
    monkeypatch.setattr(run, "_LONGEST_WINDOW", just_past_a_break)
    for reuse in None, whole:
        parts = pecem.solve(problem, space, reuse=reuse, **options)
        assert parts.stats.fine_steps == 0
        # A first run learns from its first window, and repeats that once.
        assert parts.stats.rejected - just_past_a_break * (reuse is None) < parts.stats.steps / 4
        states = np.array([setting.u.x.array, *(whole.at(time).x.array for time in ends)])
        assert true_errors(parts, setting.kappa, np.append(0, ends), states).max() < 1e-3


def test_a_tolerance_out_of_reach_is_a_warning_with_the_figure(tmp_path):
    setting = model(source=well)
    terms, forced = scheduled(setting), pecem.PartiallyExplicit(promote=False)
    problem = pecem.Problem(setting.u, **terms)
    with pytest.warns(pecem.PecemWarning, match="tol = 0.001 was not met") as caught:
        solution = pecem.solve(problem, setting.space(), scheme=forced, tol=1e-3, **SCHEDULE)
    states = stock_states(setting.u, solution.step_times, **terms)
    worst = true_errors(solution, setting.kappa, solution.step_times, states).max()
    assert float(str(caught[-1].message).split("about ")[1].split()[0]) == pytest.approx(worst, 0.3)
    solution.write(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["errors"] == pytest.approx(solution.errors)


def test_an_unchecked_run_states_its_errors_when_asked():
    setting = model(source=well)
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}
    times = {"t_end": 0.01, "dt": 1e-4, "save_at": [0, 0.002]}
    solution = pecem.solve(setting.problem(), setting.space(), **times, **PLAIN)
    states = stock_states(setting.u, solution.step_times, **terms)
    errors = true_errors(solution, setting.kappa, solution.step_times, states)
    assert (solution.stats.corrections, solution.options["tol"]) == (0, None)
    assert solution.errors == pytest.approx(errors, rel=0.2)
    assert errors[1] > 0.05
    assert judged(setting, terms, correct_source=False, **times).stats.corrections > 0


def test_checks_by_a_krylov_method(monkeypatch):
    monkeypatch.setitem(solvers._LARGEST_DIRECT, 2, 200)
    V = square()
    setting = model(V, source=well, bcs=[side(V, 0, 0.05)])
    judged(setting, scheduled(setting), tol=1e-3, **SCHEDULE)
    flux = (1 + 20 * setting.u**2) * ufl.inner(ufl.grad(setting.u), ufl.grad(ufl.TestFunction(V)))
    terms = {"f": setting.kappa * flux * ufl.dx, "G": setting.G, "bcs": setting.bcs}
    judged(setting, terms, tol=1e-3, t_end=5e-3, dt=1e-4, save_at=[5e-4])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 20))]
)
def test_random_media_wells_and_tolerances(seed):
    random = np.random.default_rng(seed)
    values, centre = np.exp(random.uniform(1, 4) * random.normal(size=(12, 12))), random.random(2)
    setting = model(values=values, source=lambda x: well(x, 0.1 + 0.8 * centre))
    terms = scheduled(setting, seed) | {
        "capacity": fem.Constant(setting.V.mesh, 10 ** random.uniform(-2, 2))
    }
    problem, tol = pecem.Problem(setting.u, **terms), 10 ** random.uniform(-4, -1)
    solution = pecem.solve(problem, setting.space(), tol=tol, **SCHEDULE)
    assert solution.stats.fine_steps == 0
    states = stock_states(setting.u, solution.step_times, **terms)
    assert_honest(solution, true_errors(solution, setting.kappa, solution.step_times, states), tol)


@pytest.mark.parametrize("by_hand", [False, True])
def test_an_update_that_only_switches_on_is_not_read_ahead_of_its_time(by_hand):
    setting = model(source=well)
    rate = fem.Constant(setting.V.mesh, 0.0)

    def update(time):
        if time > 2.05e-3:
            rate.value = 1.0

    problem = setting.problem(G=-rate * setting.source * setting.u * ufl.dx, update=update)
    options = {"t_end": 4e-3, "dt": 1e-4, "save_at": [2e-3, 2.1e-3]}
    if by_hand:
        stepper = pecem.Stepper(problem, setting.space(), **options)
        while stepper.advance() < 4e-3:
            assert rate.value == (stepper.t > 2.05e-3)
    solution = stepper.solution() if by_hand else pecem.solve(problem, setting.space(), **options)
    assert not solution.at(2e-3).x.array.any()
    assert solution.at(2.1e-3).x.array.max() > 0.01
