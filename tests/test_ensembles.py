"""What a forward model keeps of members with other operators, against stock DOLFINx."""

import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from drawn_models import DrawnModel
from judge import stock_states, true_errors
from realisations import GAUGES, READ, STEPS, Realisations
from wells import distance

import pecem_fenicsx as pecem


def kept(model):
    return model._learnt.knowledge.directions.basis


@pytest.mark.parametrize("kind", ["closed", "river", "steady"])
def test_members_are_within_tol_and_take_ever_fewer_fine_solves(kind):
    test, solves, errors = Realisations(kind), [], []
    model = test.model()
    for theta in map(test.member, range(24)):
        readings = model(theta)
        solves.append(model.solution.stats.fine_solves)
        errors += [test.error(theta, readings)] if len(solves) % 4 == 2 else []
    assert max(errors) < 1e-2
    assert np.median(solves[-7:]) < 0.7 * np.median(solves[:7])
    assert kind == "steady" or len(kept(model).parts.rank) > 3 * len(test.space.basis.parts.rank)


@pytest.mark.parametrize("way", ["reuse", "space", "saved", "unchecked"])
def test_the_solution_of_a_late_member_starts_other_runs(way, tmp_path):
    model = (test := Realisations("river")).model()
    for number in range(3):
        model(theta := test.member(number))
    test.set(theta)
    space, options = model.solution.space, {}
    if way == "saved":
        space.save(tmp_path / "space")
        space = pecem.load_space(tmp_path / "space", test.V, test.kappa, bcs=test.bcs)
    elif way == "reuse":
        space, options = test.space, {"reuse": model.solution}
    elif way == "unchecked":
        options = {"tol": None, "scheme": pecem.BackwardEuler()}
    steps = {"t_end": STEPS[-1], "dt": STEPS[1], "save_at": STEPS[READ]}
    solution = pecem.solve(test.problem, space, **steps, **options)
    states = stock_states(test.u, STEPS, **test.terms)
    assert true_errors(solution, test.kappa, STEPS, states).max() < 1e-2


@pytest.mark.parametrize("growth", [0.0, 200.0])
def test_the_derivatives_of_a_far_gauge_alone_meet_differences(growth):
    test, far = Realisations("closed"), {"far": GAUGES["far"]}
    test.terms["G"] -= fem.Constant(test.V.mesh, growth) * test.u**2 / 2 * ufl.dx
    model, fine = test.model(far), test.model(far, is_fine=True)
    for number in range(3):
        model(theta := test.member(number))
    found, true = model.jacobian(theta), fine.jacobian(theta)
    along = true[-1, 0] / np.linalg.norm(true[-1, 0])
    slope = (fine(theta + 1e-4 * along) - fine(theta - 1e-4 * along)) / 2e-4
    assert distance(true @ along, slope) < 1e-6
    assert distance(found, true) < 3e-2


@pytest.mark.parametrize("seed", [5, 13, 19, 27, 35, 55, 70])
def test_a_drawn_member_and_an_unlike_one_are_within_tol(seed):
    """13 has far gauges, 55 fills all its local functions at first, and 70 ramps up from rest."""
    model = (drawn := DrawnModel(seed)).model()
    for theta in drawn.member(), drawn.member(is_unlike=True):
        assert drawn.errors(model, theta).max() < 1
    assert drawn.jacobian_error(model, theta) < 3


def test_two_ranks_meet_stock_dolfinx(mpirun):
    errors = json.loads(mpirun(2, Path(__file__).parent / "ranks" / "ensemble.py").stdout)
    assert len(errors) == 6
    assert max(errors) < 1e-2
