"""A loop of the user's own."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import model, side, square
from judge import assert_honest, stock_states, true_errors

import pecem_fenicsx as pecem

TIMES = np.arange(41) * 1e-4


@pytest.mark.parametrize("through_update", [False, True])
def test_every_step_is_within_tol_whatever_the_loop_changes(through_update):
    V = square()
    level, loop = fem.Constant(V.mesh, 0.0), {"step": 0}
    setting = model(V, bcs=[side(V, 0, level)])
    terms = {"F": setting.F, "G": setting.G, "bcs": setting.bcs}

    def change(step):
        level.value, setting.growth.value = 0.03 * (step >= 7), 10 + 30 * (step >= 15)
        centre = 0.3 + 0.5 * (step >= 22)
        setting.source.interpolate(lambda x: 500.0 * (np.hypot(x[0] - centre, x[1] - 0.7) < 0.05))

    states = stock_states(setting.u, TIMES, **terms, update=lambda t: change(round(t / 1e-4) - 1))
    update = (lambda _: change(loop["step"])) if through_update else None
    problem = pecem.Problem(setting.u, **terms, update=update)
    stepper = pecem.Stepper(problem, setting.space(), 1e-4, save_at=TIMES)
    for loop["step"] in range(40):
        if not through_update:
            change(loop["step"])
        stepper.advance()
    solution = stepper.solution()
    assert_honest(solution, true_errors(solution, setting.kappa, TIMES, states), 1e-2)


@pytest.mark.parametrize("fine", [True, False])
def test_steps_and_states_of_the_callers_choice(fine):
    setting = model(growth=0.0, source=lambda x: 0 * x[0])
    setting.u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    times = np.array([0, 1e-3, 3e-3, 7e-3, 8e-3])
    states = stock_states(setting.u, times, F=setting.F, bcs=setting.bcs)
    stepper = pecem.Stepper(setting.problem(), setting.V if fine else setting.space(), 1e-3)
    for dt in 1e-3, 2e-3, 4e-3, None:
        stepper.advance(dt=dt)
        state = stepper.u
        state.x.array[:] *= -0.5
        stepper.set_state(state)
    assert (stepper.t, stepper.steps) == (pytest.approx(8e-3), 4)
    assert 16 * stepper.u.x.array == pytest.approx(states[-1], abs=1e-10 if fine else 5e-3)


def test_a_write_to_u_is_refused():
    setting = model()
    stepper = pecem.Stepper(setting.problem(), setting.V, 1e-3)
    stepper.u.x.array[:] = 1
    with pytest.raises(pecem.InputError, match="set_state"):
        stepper.advance()
    assert stepper.advance() == 1e-3
    with pytest.raises(pecem.InputError, match="space of u"):
        stepper.set_state(setting.kappa)


def test_a_stepper_chooses_its_steps():
    setting = model()
    t = fem.Constant(setting.V.mesh, 0.0)
    problem = setting.problem(G=-ufl.cos(200 * t) * setting.source * setting.u * ufl.dx, time=t)
    stepper = pecem.Stepper(problem, setting.space(), t_end=0.02)
    assert stepper.advance(dt=0.003) == 0.003
    while stepper.advance() < 0.02:
        assert t.value == stepper.t
    t.value = 0
    expected = pecem.solve(problem, setting.V, t_end=0.02, dt=1e-4, scheme=pecem.SDIRK2())
    assert setting.error(stepper, expected) < 0.015
