"""Runs with several fields or dS terms are within the tolerance of stock DOLFINx, on any ranks."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from coupled_cases import CASES, STEPS, biot, dual_porosity
from dolfinx import fem
from several import P1, PAIR, space_of
from several import dual_porosity as dual_form

import pecem_fenicsx as pecem

RANKS = Path(__file__).parent / "ranks"
slow = pytest.mark.slow


@pytest.mark.parametrize("name", CASES)
def test_each_field_is_within_the_tolerance(name):
    case = CASES[name]()
    case.assert_right(case.solve(case.space()))


@pytest.mark.parametrize("make", [dual_porosity, biot])
def test_the_fine_solver_is_stock_dolfinx(make):
    case = make()
    assert case.errors(case.solve(case.u.function_space)).max() < 1e-6


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        (1, 2, ["dual_porosity"]),
        *(pytest.param(2, 3, [name], marks=slow) for name in CASES),
        pytest.param(2, 1, list(CASES), marks=slow),
    ],
)
def test_spaces_and_checkpoints_move_to_other_ranks(mpirun, tmp_path, first, second, names):
    for action, ranks in ("start", first), ("finish", second):
        assert (
            mpirun(ranks, RANKS / "coupled_runs.py", action, tmp_path, *names).stdout.split()
            == names
        )


@pytest.mark.parametrize("make", [dual_porosity, biot])
def test_a_stepper_observes_every_field(make):
    case, point = make(), (0.7, 0.3)
    problem = pecem.Problem(case.u, **case.terms)
    stepper = pecem.Stepper(problem, case.space(), STEPS["dt"], observe={"at": point})
    for _ in range(4):
        stepper.advance()
    case.assert_right(solution := stepper.solution())
    fine = case.solve(problem.V, observe={"at": point}).observed["at"][:5]
    assert fine.shape == (5, len(case.u))
    assert (abs(solution.observed["at"] - fine) <= 0.01 * abs(fine).max(axis=0)).all()


def test_a_sudden_load_is_borne_by_an_incompressible_fluid():
    """Over so short a step nothing drains, and the pressure's diagonal is next to zero."""
    case = biot()
    (d, p), (w, q) = ufl.split(case.u), ufl.TestFunctions(V := case.u.function_space)
    squeeze = ufl.dot(d, ufl.FacetNormal(V.mesh)) * ufl.ds
    terms = {"G": squeeze, "storage": ufl.div(d) * q * ufl.dx, "bcs": case.terms["bcs"][:1]}
    problem = pecem.Problem(case.u, F=case.terms["F"], f=-p * ufl.div(w) * ufl.dx, **terms)
    run = pecem.solve(problem, V, t_end=1e-14, dt=1e-14, observe={"at": (0.5, 0.5)})
    assert run.observed["at"][-1] == pytest.approx([0, 0, 1], abs=1e-6)


def test_the_split_steps_fields_that_all_store():
    case, scheme = dual_porosity(), pecem.PartiallyExplicit(promote=False)
    case.terms["G"] = -case.u[0] * ufl.dx
    solution = case.solve(case.space(), dt=5e-5, t_end=0.01, save_at=[0.01], scheme=scheme)
    assert solution.stats.split_steps == 200
    case.assert_right(solution)


@pytest.mark.parametrize("scheme", [pecem.PartiallyExplicit(), pecem.ForwardEuler()])
def test_a_scheme_that_cannot_step_a_problem_names_one_that_can(scheme):
    case = biot()
    with pytest.raises(pecem.InputError, match=r"no time derivative\. Use BackwardEuler"):
        case.solve(case.space(), scheme=scheme)


def test_the_stable_step_of_dual_porosity_does_not_follow_the_contrast():
    u, limits = fem.Function(V := space_of(PAIR, 24)), []
    for contrast in 1e2, 1e6:
        a = dual_form(V, contrast)
        problem = pecem.Problem(u, f=ufl.action(a, u), capacity=[0.1, 1.0])
        limits.append(pecem.stability(problem, pecem.build_space(V, a, blocks=(4, 4))).dt_limit)
    assert np.isfinite(limits).all() and max(limits) < 2 * min(limits)


def test_a_space_is_refused_for_other_fields(tmp_path):
    def form(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    V = space_of(PAIR, 12)
    pecem.build_space(V, form(V), blocks=(2, 2)).save(path := tmp_path / "space.pecem")
    for other in P1, mixed_element([PAIR, P1]):
        W = fem.functionspace(V.mesh, other)
        with pytest.raises(pecem.StorageError, match="another element"):
            pecem.load_space(path, W, form(W))
    with pytest.raises(pecem.StorageError, match="another kappa"):
        pecem.load_space(path, V, dual_form(V, 1e2))
