"""What a later run may take from an earlier one's probes and factors, judged by stock DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import channels, diffusion, model, side, square
from judge import judged, stock_states, true_errors

import pecem_fenicsx as pecem
from pecem_fenicsx.reduction.levels import FineLevel

PERIODS, PERIOD = 60, 1e-3
ENDS = PERIOD * np.arange(1, PERIODS + 1)
TIMES = {"t_end": ENDS[-1], "dt": PERIOD, "save_at": ENDS, "scheme": pecem.BackwardEuler()}


class Field:
    """Three wells and a river's level, which follow the columns of `data` period by period."""

    def __init__(self):
        V, labels = square(), np.full((24, 24), -1)
        labels[4, 7], labels[8, 12], labels[21, 20] = range(3)
        rates, level = pecem.zone_field(V.mesh, labels), fem.Constant(V.mesh, 0.0)
        self.factor = fem.Constant(V.mesh, 1.0)
        self.setting = setting = model(V, bcs=[side(V, 0, level)])
        self.space, self.data = setting.space(), np.zeros((PERIODS, 4))

        def update(time):
            row = self.data[max(int(np.ceil(time / PERIOD - 1e-6)) - 1, 0)]
            rates.value, level.value = 1e3 * row[:3], 1e-3 * row[3] * (time > 0)

        F, G = diffusion(self.factor * setting.kappa, setting.u), -rates * setting.u * ufl.dx
        self.terms = {"F": F, "G": G, "bcs": setting.bcs, "update": update}

    def run(self, data, reuse=None):
        self.data[:] = data
        setting, problem = self.setting, pecem.Problem(self.setting.u, **self.terms)
        solution = pecem.solve(problem, self.space, reuse=reuse, **TIMES)
        states = stock_states(setting.u, solution.step_times, **self.terms)
        errors = true_errors(solution, setting.kappa, solution.step_times, states)
        assert solution.stats.fine_steps == 0 and max(*errors, *solution.errors) <= 1e-2
        # A certificate gives a bound, so the stated error may be far above the true one.
        assert (2 * solution.errors >= errors)[errors > 1e-3].all()
        return solution


def drawn(seed, active=(1, 1, 1, 1)):
    return np.random.default_rng(seed).uniform(0.5, 1, (PERIODS, 4)) * active


@pytest.mark.parametrize("active", [(1, 1, 1, 0), (1, 1, 1, 1)], ids=["wells", "and a river"])
def test_a_like_schedule_takes_no_fine_solve(active):
    field = Field()
    first = field.run(drawn(0, active))
    assert first.stats.fine_solves > 0
    assert field.run(drawn(1, active), first).stats.fine_solves == 0


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (drawn(0, (1, 1, 0, 0)), drawn(1, (1, 1, 0.05, 0))),
        (drawn(0, (1, 1, 1, 0)), drawn(1, (1, 1, 1, 100))),
        (drawn(0)[:, :1] * (1, 1, 1, 0), drawn(1)[:, :1] * (1, -1, 0, 0)),
        (drawn(0, (1, 1, 1e-5, 0)), drawn(1, (0, 0, 1e-5, 0))),
    ],
    ids=["a silent well", "a still river", "wells in step", "a drowned well"],
)
def test_what_the_first_run_left_untried_is_checked(first, later):
    field = Field()
    assert field.run(later, field.run(first)).stats.fine_solves > 0


def test_steady_rates_after_rates_that_swing():
    field = Field()
    swings = drawn(0, (1, 1, 1, 0)) * (-1) ** np.arange(PERIODS)[:, None]
    field.run([1, -1, 1, 0], field.run(swings))


@pytest.mark.parametrize("changed", ["operator", "start"])
def test_another_problem_is_checked(changed):
    field = Field()
    first = field.run(drawn(0))
    if changed == "operator":
        field.factor.value = 0.02
    else:
        field.setting.u.interpolate(lambda x: 0.01 * x[0] * np.sin(9 * x[1]))
    assert field.run(drawn(0), first).stats.fine_solves > 0


def barrier():
    shifts = np.zeros((24, 24))
    shifts[:, 10] = -9
    return shifts


@pytest.mark.parametrize(
    ("shifts", "keeps_factors"),
    [
        (np.linspace(-2, 2, 24) * np.ones((24, 1)), True),
        (np.full((24, 24), 4.0), True),
        (np.random.default_rng(0).normal(0, 2, (24, 24)), False),
        (barrier(), False),
        (-1.5 * barrier(), False),
        (-np.log(channels()), False),
    ],
    ids=["a trend", "stiffer", "rough", "a thin barrier", "a crack", "the channels close"],
)
def test_another_permeability_is_judged_rightly(shifts, keeps_factors, monkeypatch):
    setting = model(source=lambda x: 1e3 * (np.hypot(x[0] - 0.31, x[1] - 0.6) < 0.04))
    shift = pecem.zone_field(setting.V.mesh, np.arange(24 * 24).reshape(24, 24))
    F = diffusion(ufl.exp(shift) * setting.kappa, setting.u)
    terms = {"F": F, "G": -setting.source * setting.u * ufl.dx, "bcs": setting.bcs}
    times = {"t_end": 0.05, "dt": 5e-3, "save_at": [5e-3], "scheme": pecem.BackwardEuler()}
    space = setting.space(modes=1, extra_modes=0)
    first = judged(setting, terms, space, **times)
    if keeps_factors:
        monkeypatch.setattr(FineLevel, "factor", lambda *_: pytest.fail("It factored anew."))
    shift.value = shifts.ravel()
    # The factors of another permeability give a bound.
    judged(setting, terms, space, reuse=first, overstated=3 if keeps_factors else 2, **times)


def test_a_conductance_that_falls_along_one_axis_only():
    setting = model(source=lambda x: 1e3 * (np.hypot(x[0] - 0.31, x[1] - 0.6) < 0.04))
    along_y = fem.Constant(setting.V.mesh, 1.0)
    F = diffusion(ufl.diag(ufl.as_vector([1, along_y])) * setting.kappa, setting.u)
    terms = {"F": F, "G": -setting.source * setting.u * ufl.dx, "bcs": setting.bcs}
    times = {"t_end": 0.5, "dt": 0.1, "save_at": [0.1], "scheme": pecem.BackwardEuler()}
    space = setting.space()
    first = judged(setting, terms, space, **times)
    along_y.value = 1e-3
    judged(setting, terms, space, reuse=first, **times)


@pytest.mark.parametrize("axis", [(0, 1), (0.6, 0.8), (1, 1)])
def test_a_nonlinear_conductance_that_falls_along_one_axis_only(axis):
    setting = model(source=lambda x: 1e3 * (np.hypot(x[0] - 0.31, x[1] - 0.6) < 0.04))
    u, loss, axis = setting.u, fem.Constant(setting.V.mesh, 0.0), axis / np.linalg.norm(axis)
    tensor = ufl.Identity(2) - loss * ufl.as_matrix(np.outer(axis, axis).tolist())
    flux = setting.kappa * ufl.exp(1e-2 * u) * tensor * ufl.grad(u)
    f = ufl.inner(flux, ufl.grad(ufl.TestFunction(setting.V))) * ufl.dx
    terms = {"f": f, "G": -setting.source * u * ufl.dx, "bcs": setting.bcs}
    times = {"t_end": 0.5, "dt": 0.1, "save_at": [0.1], "scheme": pecem.BackwardEuler()}
    space = setting.space()
    first = judged(setting, terms, space, **times)
    loss.value = 0.999
    judged(setting, terms, space, reuse=first, **times)


def test_a_projection_grows_with_its_basis():
    space, random = model().space(), np.random.default_rng(0)
    energy = space.products.energy
    for basis in space.basis.copy(), space.basis.copy():
        for chosen in slice(100), slice(None):
            functions = np.zeros((energy.dofs.size, 2))
            functions[chosen] = random.normal(size=functions[chosen].shape)
            basis.absorb(functions)
            Q, projected = basis.prolong(np.eye(basis.size)), basis.projection(energy)
            assert projected.sparse().toarray() == pytest.approx(Q.T @ (energy @ Q), abs=1e-12)
