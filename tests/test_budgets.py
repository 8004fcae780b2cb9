"""The flow through Dirichlet conditions, and the budget that it closes."""

import numpy as np
import pytest
import ufl
from coupled_cases import biot
from dolfinx import fem
from helpers import diffusion, model, side, square

import pecem_fenicsx as pecem

DT = 1e-3


def aquifer(rain=5.0):
    V = square()
    m = model(
        V, source=lambda x: rain + 0 * x[0], growth=0.0, bcs=[side(V, 0, 1.0), side(V, 1, 0.0)]
    )
    return m, {"left": m.bcs[0], "right": m.bcs[1], "stored": m.u * ufl.dx}


def gap(observed, sources):
    """What the budget lacks in the worst step, over the largest flow."""
    inflow = (observed["left"] + observed["right"] + sources)[1:]
    return abs(np.diff(observed["stored"]) / DT - inflow).max() / abs(observed["left"][1:]).max()


@pytest.mark.parametrize("law", ["linear", "storage", "conductivity", "reaction"])
def test_the_budget_closes_on_both_spaces(law):
    m, observe = aquifer()
    problem = m.problem(G=-m.source * m.u * ufl.dx)
    observe["sources"] = (m.source + m.growth * (m.u**3 - m.u)) * ufl.dx
    if law == "storage":
        problem = m.problem(storage=m.u + m.u**3)
        observe["stored"] = (m.u + m.u**3) * ufl.dx
    elif law == "conductivity":
        problem = m.conductive(1 + m.u**2)
    elif law == "reaction":
        m.growth.value, problem = 30.0, m.problem()
    options = {"t_end": 0.05, "dt": DT, "observe": observe, "save_at": [0.01, 0.03]}
    ours, fine = (pecem.solve(problem, space, **options) for space in (m.space(), m.V))
    assert ours.stats.fine_steps == 0
    for run in ours, fine:
        assert gap(run.observed, run.observed["sources"]) < 1e-5
    for name in "left", "right":
        found, wanted = (run.observed[name][[10, 30, 50]] for run in (ours, fine))
        assert abs(found - wanted).max() < 0.01 * abs(wanted).max()


@pytest.mark.parametrize("multiscale", [False, True])
def test_chosen_steps_give_the_flow_at_that_time(multiscale):
    """A unit step at x = 0 of a slab whose other side is held at 0."""
    V, times = square(48), np.array([0.02, 0.05, 0.2])
    u, bcs = fem.Function(V), [side(V, 0, 1.0), side(V, 1, 0.0)]
    space = pecem.build_space(V, 1.0, blocks=(4, 4), bcs=bcs) if multiscale else V
    problem, observe = pecem.Problem(u, F=diffusion(1, u), bcs=bcs), {"in": bcs[0], "out": bcs[1]}
    run = pecem.solve(problem, space, t_end=0.2, save_at=times, observe=observe, tol=3e-3)
    n = np.arange(1, 50)
    decay = 2 * np.exp(-np.outer(times, (n * np.pi) ** 2))
    for name, exact in ("in", 1 + decay.sum(axis=1)), ("out", -1 - decay @ (-1.0) ** n):
        found = np.interp(times, run.step_times, run.observed[name])
        assert abs(found - exact).max() < 5e-3 * abs(exact).max()


def test_a_head_that_moves_and_a_stepper():
    V = square()
    head = fem.Constant(V.mesh, 0.0)
    m = model(V, source=lambda x: 0 * x[0], growth=0.0, bcs=[side(V, 0, head), side(V, 1, 0.0)])
    observe = {"left": m.bcs[0], "right": m.bcs[1], "stored": m.u * ufl.dx}
    stepper = pecem.Stepper(m.problem(), m.space(), DT, observe=observe)
    for step in range(6):
        head.value = np.sin(step + 1)
        stepper.advance()
    assert gap(stepper.solution().observed, 0) < 1e-5

    def update(time):
        head.value = np.sin(200 * time)

    run = pecem.solve(m.problem(update=update), m.space(), t_end=0.03, dt=DT, observe=observe)
    assert gap(run.observed, 0) < 1e-5


def test_a_dof_of_two_conditions_counts_once():
    m, observe = aquifer()
    floor = fem.locate_dofs_geometrical(m.V, lambda x: np.isclose(x[1], 0))
    m.bcs.append(fem.dirichletbc(0.5, floor, m.V))
    observe["floor"] = m.bcs[-1]
    found = pecem.solve(m.problem(), m.space(), t_end=0.01, dt=DT, observe=observe).observed
    assert gap(found, 5 + found["floor"]) < 1e-5


def test_the_fluid_of_a_poroelastic_body_is_conserved():
    case = biot()
    d, p = ufl.split(case.u)
    observe = {"left": case.terms["bcs"][1], "stored": (0.01 * p + ufl.div(d)) * ufl.dx}
    found = case.solve(case.space(), dt=DT, observe=observe).observed
    assert gap(found | {"right": 0}, -100 / 144) < 1e-5


def test_another_problems_condition_is_refused():
    m, _ = aquifer()
    with pytest.raises(pecem.InputError, match="one of the conditions"):
        pecem.solve(m.problem(), m.V, t_end=DT, dt=DT, observe={"flow": side(m.V, 0, 1.0)})
