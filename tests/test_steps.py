"""Chosen steps, lists of steps and breaks, against the exact solution in time."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from helpers import model, side, square
from judge import assert_honest, judged, matrices, true_errors
from ranks import stored

import pecem_fenicsx as pecem


def exact_states(setting, times, rates):
    """By the eigenvectors of the fine problem, for a source with one rate an interval."""
    free = np.setdiff1d(range(len(setting.u.x.array)), setting.bcs[0].dof_indices()[0])
    energy, mass = (m.toarray()[np.ix_(free, free)] for m in matrices(setting.V, setting.kappa))
    decays, modes = scipy.linalg.eigh(energy, mass)
    load = fem.assemble_vector(fem.form(setting.source * ufl.TestFunction(setting.V) * ufl.dx))
    steady, amounts = load.array[free] @ modes / decays, 0
    states = np.zeros((len(times), len(setting.u.x.array)))
    for state, dt, rate in zip(states[1:], np.diff(times), rates, strict=True):
        amounts = rate * steady + (amounts - rate * steady) * np.exp(-decays * dt)
        state[free] = modes @ amounts
    return states


@pytest.fixture(scope="module")
def setting():
    return model(source=lambda x: 1e3 * (np.hypot(x[0] - 0.31, x[1] - 0.6) < 0.04))


def pumped(setting, rate, **terms):
    return setting.problem(G=-rate * setting.source * setting.u * ufl.dx, **terms)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("fine", [True, False])
def test_a_well_from_its_first_moments_to_the_steady_state(setting, fine, tol):
    times = np.array([0, 1e-4, 3e-3, 0.02, 50])
    problem = pumped(setting, fem.Constant(setting.V.mesh, 1.0))
    space = setting.V if fine else setting.space()
    solution = pecem.solve(problem, space, t_end=50, tol=tol, save_at=times)
    states = exact_states(setting, times, np.ones(4))
    assert_honest(solution, true_errors(solution, setting.kappa, times, states), tol)
    assert solution.stats.steps < 8 / tol**0.5
    assert solution.stats.fine_steps == 0


@pytest.mark.parametrize("owner", ["left", "right", "unlisted"])
def test_either_side_may_own_a_break(setting, owner):
    times, rates = np.arange(7) * 0.002, np.array([1, -2, 0, 3, 3.5, -1])
    rate = fem.Constant(setting.V.mesh, 0.0)

    def update(time):
        rate.value = rates[
            np.clip(times.searchsorted(time, owner.replace("unlisted", "right")) - 1, 0, 5)
        ]

    breaks = None if owner == "unlisted" else times
    problem = pumped(setting, rate, update=update)
    solution = pecem.solve(
        problem, setting.space(), t_end=0.012, tol=1e-3, save_at=times, breaks=breaks
    )
    states = exact_states(setting, times, rates)
    assert_honest(solution, true_errors(solution, setting.kappa, times, states), 1e-3)


def test_a_short_pulse_that_nobody_listed(setting):
    t, times = fem.Constant(setting.V.mesh, 0.0), np.array([0, 0.0213, 0.0214, 0.03])
    problem = pumped(setting, ufl.conditional(abs(t - 0.02135) < 5e-5, 1.0, 0.0), time=t)
    solution = pecem.solve(problem, setting.V, t_end=0.03, tol=1e-4)
    expected = exact_states(setting, times, [0, 1, 0])[-1]
    assert solution.u.x.array == pytest.approx(expected, abs=0.01 * expected.max())


def test_sdirk2_is_of_second_order(setting):
    problem = pumped(setting, fem.Constant(setting.V.mesh, 1.0))
    expected = exact_states(setting, [0, 0.01], [1])[-1]
    runs = (
        pecem.solve(problem, setting.V, t_end=0.01, dt=dt, scheme=pecem.SDIRK2())
        for dt in (1e-3, 5e-4)
    )
    coarse, fine = (np.abs(run.u.x.array - expected).max() for run in runs)
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_a_list_of_steps_with_a_break(setting):
    steps = 1e-5 * 1.5 ** np.arange(16)
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}
    times = {"t_end": steps.sum(), "dt": steps, "breaks": [0.005], "save_at": steps.cumsum()[::4]}
    solution = judged(setting, terms, **times)
    assert solution.step_times == pytest.approx(np.sort([0, 0.005, *steps.cumsum()]))
    with pytest.raises(pecem.InputError, match="add up"):
        pecem.solve(setting.problem(), setting.V, t_end=1.0, dt=steps)


def test_a_step_that_newton_cannot_take_is_cut():
    V = square(8)
    setting = model(V, values=np.ones((1, 1)), bcs=[side(V, 0, 1.0)])
    problem = setting.conductive(ufl.exp(8 * setting.u), G=None)
    few = {"snes_max_it": 3}
    solution = pecem.solve(problem, V, t_end=1e-3, dt=5e-4, petsc_options=few)
    assert solution.stats.rejected > 0
    same = pecem.solve(problem, V, t_end=1e-3, dt=np.diff(solution.step_times))
    assert solution.u.x.array == pytest.approx(same.u.x.array, abs=1e-6)


@pytest.mark.parametrize("fine", [True, False])
def test_chosen_steps_find_the_time_of_a_blow_up(fine):
    setting = model(square(8), source=lambda x: 0 * x[0], bcs=[])
    setting.u.x.array[:] = 2
    with pytest.raises(pecem.BlowUpError) as failure:
        pecem.solve(setting.problem(), setting.V if fine else setting.space(blocks=(2, 2)), t_end=1)
    assert failure.value.time == pytest.approx(np.log(4 / 3) / 20, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": None}, "Pass tol, or dt"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 5}, "relative error"),
        ({"scheme": pecem.ForwardEuler()}, "ForwardEuler cannot choose"),
        ({"breaks": "daily"}, "breaks must be"),
        ({"dt": [0.5, -0.5, 1]}, "Each step"),
        ({"reuse": 3}, "reuse must be"),
    ],
)
def test_bad_choices(setting, options, message):
    with pytest.raises(pecem.InputError, match=message):
        pecem.solve(setting.problem(), setting.V, t_end=1, **options)


def test_short_windows_do_not_shrink_the_first_steps(tmp_path):
    setting, problem = stored.setting_and_problem()
    options = {"t_end": 1e-3, "save_at": None, "checkpoint": tmp_path / "run"}
    space = setting.space(blocks=(2, 2))
    assert stored.solve(problem, space, "chosen", checkpoint_every=4, **options).stats.steps < 20


def ramp(power, end):
    """A closed box that is filled at the rate (t / end)^power."""
    setting = model()
    u, time = fem.Function(setting.V), fem.Constant(setting.V.mesh, 0.0)
    F = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
    return setting, pecem.Problem(u, F=F, G=-((time / end) ** power) * u * ufl.dx, time=time)


@pytest.mark.parametrize("power", [1, 2, 6])
@pytest.mark.parametrize("end", [1e-6, 1.0])
def test_a_source_that_grows_from_rest_like_a_power_of_the_time(power, end):
    setting, problem = ramp(power, end)
    solution = pecem.solve(problem, setting.V, t_end=end)
    assert np.allclose(solution.u.x.array, end / (power + 1), rtol=1e-2, atol=0)


def test_a_stepper_follows_a_ramp_from_rest():
    setting, problem = ramp(1, 1.0)
    stepper = pecem.Stepper(problem, setting.V, t_end=1.0)
    while stepper.t < 1:
        time = stepper.advance()
        assert np.allclose(stepper.u.x.array, time**2 / 2, rtol=1e-2, atol=0)


def test_a_stepper_holds_the_first_steps_of_a_well_to_their_own_size(setting):
    problem = pumped(setting, fem.Constant(setting.V.mesh, 1.0))
    stepper, times, found = pecem.Stepper(problem, setting.V, t_end=50), [0.0], []
    for _ in range(5):
        times.append(stepper.advance())
        found.append(stepper.u.x.array.copy())
    true, norms = exact_states(setting, times, np.ones(5))[1:], matrices(setting.V, setting.kappa)
    for x, exact in zip(found, true, strict=True):
        assert all((x - exact) @ m @ (x - exact) < 1e-4 * exact @ m @ exact for m in norms)
