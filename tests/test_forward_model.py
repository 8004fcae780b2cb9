"""Readings against stock DOLFINx, and derivatives against Taylor's theorem and the fine space."""

import gc
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from helpers import side, square
from judge import stock_states
from scipy.optimize import least_squares, minimize
from ufl import dx, exp, grad, inner
from wells import TIMES, WellTest, differences, distance

import pecem_fenicsx as pecem
from pecem_fenicsx.queries.derivatives import Derivatives
from pecem_fenicsx.run.checkpoints import Checkpoints
from pecem_fenicsx.run.run import Run
from pecem_fenicsx.run.solve import finish
from pecem_fenicsx.space.basis.basis import Basis

KINDS = ["linear", "flux", "storage"]
STEADY = {"times": None, "dt": None}


def assert_second_order(function, jacobian, theta):
    direction, value = np.random.default_rng(1).normal(size=len(theta)), function(theta)
    rests = [
        np.linalg.norm(function(theta + h * direction) - value - h * jacobian @ direction)
        for h in (1e-2, 1e-3)
    ]
    assert np.log10(rests[0] / rests[1]) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_taylor_on_the_fine_space(kind):
    test = WellTest(kind)
    model = test.model()
    assert_second_order(model, model.jacobian(test.theta), test.theta)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scheme", [pecem.BackwardEuler(), pecem.SDIRK2()], ids=repr)
def test_taylor_on_a_multiscale_space_that_is_held_fixed(kind, scheme):
    test = WellTest(kind)
    space = test.space()
    model = test.model(space)
    settings = replace(model._settings, tol=None, sampling=None, scheme=scheme, is_member=False)

    def readings(theta, with_slopes=False):
        with model._at(theta):
            run = Run(test.problem, space, settings, test.observe)
            finish(run, Checkpoints(run))
            if not with_slopes:
                return model._readings(run).ravel()
            each = scipy.sparse.eye_array(8, format="csr")
            slopes = Derivatives(run, model._parameters, model._sides, each, None)
            steps = run.model.project()
            path = slopes.stepped(steps, run.origin[0].state, run.record.column("time"))
            return slopes.along(steps.system, path)

    assert_second_order(readings, readings(test.theta, with_slopes=True), test.theta)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{"times": (0.01, 0.02, 0.03)}, STEADY], ids=["run", "steady"])
def test_tangents_and_adjoints_agree(kind, options):
    test = WellTest(kind)
    more = {f"point {n}": (0.2, n / 6) for n in range(6)}
    model = test.model(observe=test.observe | more, **options)
    jacobian = model.jacobian(test.theta)
    assert jacobian.shape == (*model(test.theta).shape, 8) and jacobian[..., 0].size > 8
    weights = np.random.default_rng(0).normal(size=jacobian.shape[:-1])
    expected = np.tensordot(weights, jacobian, weights.ndim)
    assert distance(model.gradient(test.theta, weights), expected) < 1e-8


@pytest.mark.parametrize("zones", [1, 24], ids=["tangents", "adjoints"])
@pytest.mark.parametrize("options", [{}, {"dt": None}, STEADY], ids=["given", "chosen", "steady"])
def test_a_multiscale_jacobian_is_near_the_fine_one(zones, options):
    test = WellTest(zones=zones)
    options = options | {"observe": test.observe | {"third": (0.3, 0.1), "fourth": (0.6, 0.9)}}
    model, fine = test.model(test.space(), **options), test.model(tol=1e-3, **options)
    assert distance(model.jacobian(test.theta), fine.jacobian(test.theta)) < 0.03
    assert model.solution.stats.fine_steps == 0


@pytest.mark.parametrize("kind", ["flux", "storage"])
@pytest.mark.parametrize(
    "options",
    [pytest.param({"dt": None}, marks=pytest.mark.slow), STEADY],
    ids=["chosen", "steady"],
)
def test_a_nonlinear_jacobian_is_near_differences(kind, options):
    test = WellTest(kind)
    direction = np.random.default_rng(1).normal(size=8)
    fine = test.model(**options | ({"dt": 2.5e-4} if options != STEADY else {}))
    true = differences(lambda h: fine(test.theta + h * direction), np.zeros(1))[..., 0]
    assert (
        distance(test.model(test.space(), **options).jacobian(test.theta) @ direction, true) < 0.03
    )


def test_two_coupled_fields_with_a_fracture_and_a_schedule():
    domain = square(8).mesh
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    z, c = pecem.zone_field(domain, [[0, 1], [-1, 2]]), fem.Constant(domain, 0.0)
    F = exp(z) * inner(grad(u), grad(u)) * dx + ufl.avg(z) ** 2 * ufl.avg(u[0]) ** 2 * ufl.dS
    source = ufl.sin(c * t) * ufl.SpatialCoordinate(domain)[0] ** 2
    f = (c * u[0].dx(0) + u[1]) * v[1] * dx - source * v[0] * dx
    problem = pecem.Problem(u, F=F, f=f, time=t, capacity=ufl.as_vector([exp(z), 1.0]))
    model = pecem.ForwardModel(
        problem, V, parameters=[z, c], observe={"a": (0.2, 0.3)}, times=[0.2, 0.5], dt=0.1
    )
    theta = np.array([0.5, -0.4, 0.3, 2.0])
    assert distance(model.jacobian(theta), differences(model, theta)) < 1e-6


def test_an_unlike_member_after_a_failure_is_within_tol_and_learning_ends():
    test, random = WellTest(zones=3), np.random.default_rng(0)
    model = test.model(test.space(), observe={"a": (0.5, 0.5), "b": (0.75, 0.25)})
    sizes, solves = [], []
    for _ in range(12):
        model(test.theta + np.append(random.normal(0, 0.1, 9), np.zeros(4)))
        sizes.append(model._learnt.knowledge.directions.basis.size)
        solves.append(model.solution.stats.fine_solves)
    assert sizes[-1] <= 1.05 * sizes[5] and solves[-1] <= solves[0]
    with pytest.raises(pecem.PecemError, match="NaN or infinite"):
        model(np.full(13, 800.0))
    theta = np.append(random.choice([-4.0, 0.0, 6.0], 9), test.theta[9:])
    found = model(theta)
    assert not any(item.value.any() for item in test.parameters)
    for item, values in zip(test.parameters, (theta[:9], theta[9:12], theta[12]), strict=True):
        item.value = values
    states = stock_states(test.u, np.linspace(0, 0.03, 7), **test.terms)[[2, 6]]
    points = test.V.tabulate_dof_coordinates()[:, :2]
    true = states[
        :, [np.linalg.norm(points - p, axis=1).argmin() for p in ((0.5, 0.5), (0.75, 0.25))]
    ]
    assert (abs(found - true) <= 0.01 * abs(true).max(axis=0)).all()


@pytest.mark.parametrize("is_fine", [False, True], ids=["multiscale", "fine"])
def test_the_derivative_in_a_source_that_the_chosen_steps_have_not_felt(is_fine):
    V = square(8)
    u, t, amplitude = fem.Function(V), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    F, G = inner(grad(u), grad(u)) / 2 * dx, -amplitude * ufl.cos(20 * t) * u * dx
    space = V if is_fine else pecem.build_space(V, pecem.cell_field(V.mesh, [[1]]), blocks=(2, 2))
    problem, observe = pecem.Problem(u, F=F, G=G, time=t), {"a": (0.2, 0.3)}
    model = pecem.ForwardModel(problem, space, parameters=[amplitude], observe=observe, times=[1])
    assert model.jacobian([0]).item() == pytest.approx(np.sin(20) / 20, rel=0.03)


def test_a_model_that_has_learnt_too_much_starts_anew(monkeypatch):
    test, sizes = WellTest(), []
    model = test.model(test.space(), observe={"a": (0.5, 0.5)}, tol=1e-3)
    monkeypatch.setattr("pecem_fenicsx.queries.forward_model._MOST_LEARNT", 0)
    for theta in test.theta, np.append([3, -3, -3, 3], test.theta[4:]), test.theta:
        model(theta)
        sizes.append(model._learnt.knowledge.directions.basis.size)
    assert sizes[2] == sizes[0]


def rod(**changes):
    V = square(8)
    u, logs, rate = fem.Function(V), fem.Constant(V.mesh, np.zeros(2)), fem.Constant(V.mesh, 1.0)
    F, G = exp(logs[0]) * inner(grad(u), grad(u)) / 2 * dx, -rate * u * dx
    update = changes.pop("update", None)
    problem = pecem.Problem(
        u, F=F, G=G, capacity=exp(logs[1]), bcs=[side(V, 0, 0.0)],
        update=update and (lambda _: update(logs, rate)),
    )  # fmt: skip
    given = {"parameters": [logs], "observe": {"end": (1, 0.5)}, "times": (0.2, 2.0), "dt": 0.2}
    return pecem.ForwardModel(problem, V, **given | changes), rate


def test_scipys_optimisers_take_it_as_it_is():
    model, truth = rod()[0], np.array([0.4, -0.3])
    data = model(truth)
    fit = least_squares(
        lambda x: (model(x) - data).ravel(), [0, 0], lambda x: model.jacobian(x).reshape(-1, 2)
    )
    assert fit.x == pytest.approx(truth, abs=1e-5)
    fit = minimize(
        lambda x: np.sum((model(x) - data) ** 2),
        [0, 0],
        jac=lambda x: model.gradient(x, 2 * (model(x) - data)),
    )
    assert fit.x == pytest.approx(truth, abs=1e-3)


def test_a_change_of_other_data_is_seen():
    model, rate = rod()
    before = model([0, 0])
    rate.value = 2.0
    assert model([0, 0]) == pytest.approx(2 * before)


@pytest.mark.parametrize(
    ("changes", "call", "message"),
    [
        ({}, lambda m: m([0.0]), "the 2 values"),
        ({}, lambda m: m([0, np.nan]), "no NaN"),
        ({}, lambda m: m.gradient([0, 0], np.ones(3)), "shape of the readings"),
        ({"times": TIMES[::-1]}, None, "ascends"),
        ({"times": None}, None, "takes no dt"),
        ({"observe": {}}, None, "what to read"),
        ({"parameters": [1.0]}, None, "Constants and zone fields"),
        ({"parameters": [fem.Constant(square(2).mesh, 1.0)]}, None, "in none of"),
        ({"update": lambda logs, _: logs.value.fill(1)}, lambda m: m([0, 0]), "update sets"),
        (
            {"update": lambda logs, rate: rate.value.fill(logs.value[0])},
            lambda m: m.jacobian([1, 0]),
            "computes other data",
        ),
    ],
)
def test_bad_input(changes, call, message):
    with pytest.raises(pecem.InputError, match=message):
        call(rod(**changes)[0])


@pytest.mark.parametrize("kind", ["linear", "flux"])
def test_past_calls_are_freed_without_the_garbage_collector(kind):
    """It counts objects and not bytes, so it would let a few large bases fill the memory."""
    test, counts = WellTest(kind), []
    model = test.model(test.space())
    gc.disable()
    try:
        for share in np.linspace(0.2, 1, 5):
            model(share * test.theta)
            counts.append(sum(type(item) is Basis for item in gc.get_objects()))
    finally:
        gc.enable()
    assert max(counts[2:]) <= counts[1]


@pytest.mark.parametrize("case", ["linear", pytest.param("flux", marks=pytest.mark.slow)])
def test_two_ranks_meet_the_fine_results_of_one(mpirun, case):
    errors = json.loads(mpirun(2, Path(__file__).parent / "ranks" / "queries.py", case).stdout)
    assert len(errors) == 15
    assert {name: error for name, error in errors.items() if not error < 1} == {}
