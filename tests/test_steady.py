"""Steady states against stock DOLFINx, and problems that have none or many."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import channels, model, side, square
from judge import matrices, stock_states
from ufl import dx, grad, inner

import pecem_fenicsx as pecem

both_spaces = pytest.mark.parametrize("is_fine", [False, True], ids=["multiscale", "fine"])


def space_of(m, is_fine):
    return m.V if is_fine else m.space()


def energy_error(m, solution, true):
    energy, error = matrices(m.V, m.kappa)[0], solution.u.x.array - true
    return np.sqrt(abs(error @ energy @ error) / (true @ energy @ true))


def rough(m, level, size):
    m.u.x.array[:] = level + size * np.random.default_rng(0).uniform(-1, 1, len(m.u.x.array))


@both_spaces
def test_a_wild_guess_does_not_loosen_the_tolerance(is_fine):
    m = model(growth=0.0, bcs=[])
    m.bcs.append(side(m.V, 0, 1.0))
    terms = {"F": m.F, "G": -m.source * m.u * dx, "bcs": m.bcs}
    true = stock_states(m.u, [0, 1e12], **terms)[-1]
    rough(m, 1e4, 1e4)
    guess = m.u.x.array.copy()
    solution = pecem.solve_steady(
        pecem.Problem(m.u, **terms), space_of(m, is_fine), tol=1e-3, observe={"out": m.bcs[0]}
    )
    assert energy_error(m, solution, true) < 1e-3
    assert len(solution.times) == len(solution.errors) == len(solution.step_times) == 1
    put_in = fem.assemble_scalar(fem.form(m.source * dx))
    assert solution.observed["out"] == pytest.approx([-put_in], rel=1e-6)
    assert np.array_equal(m.u.x.array, guess)


def test_a_far_guess_does_not_hide_the_error_of_a_reading():
    m = model(bcs=[])
    terms = {"F": m.F + m.u**2 * ufl.ds, "G": -m.source * m.u * dx}
    problem, observe = pecem.Problem(m.u, **terms), {"at": (0.3, 0.6)}
    true = pecem.solve_steady(problem, m.V, observe=observe).observed["at"]
    m.u.x.array[:] = 1e5
    found = pecem.solve_steady(problem, m.space(), observe=observe, tol=1e-3).observed["at"]
    assert found == pytest.approx(true, rel=1e-3)


@both_spaces
def test_a_p_laplacian_from_zero_where_its_jacobian_vanishes(is_fine):
    m = model(values=channels(100))
    F = m.kappa * inner(grad(m.u), grad(m.u)) ** 2 / 4 * dx
    terms = {"F": F, "G": -m.source * m.u * dx, "bcs": m.bcs}
    solution = pecem.solve_steady(pecem.Problem(m.u, **terms), space_of(m, is_fine))
    m.u.x.array[:] = solution.u.x.array
    assert energy_error(m, solution, stock_states(m.u, [0, 1e12], **terms)[-1]) < 1e-2


@both_spaces
def test_kirchhoffs_solution_from_a_rough_guess(is_fine):
    m = model(values=np.ones((1, 1)), bcs=[])
    m.bcs += [side(m.V, 0, 0.0), side(m.V, 1, 3.0)]
    rough(m, 0.0, 4.0)
    problem = m.conductive(ufl.exp(m.u), G=None)
    solution = pecem.solve_steady(problem, space_of(m, is_fine), observe={"half": (0.5, 0.5)})
    assert solution.observed["half"] == pytest.approx([np.log((1 + np.exp(3)) / 2)], rel=5e-3)


@both_spaces
@pytest.mark.parametrize("source", [0.0, 1.0], ids=["many", "none"])
def test_a_closed_box_is_refused(is_fine, source):
    m = model(bcs=[])
    problem = m.problem(G=-fem.Constant(m.V.mesh, source) * m.u * dx)
    with pytest.raises(pecem.InputError, match="no single steady state"):
        pecem.solve_steady(problem, space_of(m, is_fine))


@both_spaces
def test_a_sealed_pocket_is_refused_and_dead_cells_are_not(is_fine):
    values = np.ones((24, 24))
    values[7:16, 7:16] = 0
    m = model(values=values, source=lambda x: 1.0 * (x[0] < 0.2))
    problem = m.problem(G=-m.source * m.u * dx)
    true = stock_states(m.u, [0, 1e9], F=m.F, G=-m.source * m.u * dx, bcs=m.bcs)[-1]
    assert energy_error(m, pecem.solve_steady(problem, space_of(m, is_fine)), true) < 1e-2
    values[10:13, 10:13] = 1
    m = model(values=values, source=lambda x: 1.0 * (x[0] < 0.2))
    with pytest.raises(pecem.InputError, match="sealed off"):
        pecem.solve_steady(m.problem(G=-m.source * m.u * dx), space_of(m, is_fine))


def test_bratus_problem_has_a_steady_state_only_below_its_fold():
    m = model(square(12), np.ones((1, 1)))
    heat = fem.Constant(m.V.mesh, 6.0)
    problem = m.problem(G=-heat * ufl.exp(m.u) * dx)
    found = pecem.solve_steady(problem, m.space(blocks=(2, 2)), observe={"top": (0.5, 0.5)})
    assert found.observed["top"] == pytest.approx([0.797], rel=0.02)
    heat.value = 8.0
    with pytest.raises(pecem.DivergenceError, match="There may be none"):
        pecem.solve_steady(problem, m.V)


def test_the_data_are_those_of_the_initial_time_in_any_units():
    m = model(values=np.full((1, 1), 1e-18), bcs=[])
    t, head = fem.Constant(m.V.mesh, 2.0), fem.Constant(m.V.mesh, 0.0)
    m.bcs += [side(m.V, 0, head), side(m.V, 1, 0.0)]
    problem = m.problem(
        G=-1e-18 * t * m.u * dx, time=t, update=lambda time: setattr(head, "value", 3 * time)
    )
    solution = pecem.solve_steady(problem, m.space(), observe={"half": (0.5, 0.5)})
    assert solution.observed["half"] == pytest.approx([3 + 2 / 8], rel=1e-3)
    assert solution.at(2.0).x.array.max() == pytest.approx(6)
    assert (t.value, head.value) == (2, 0)
