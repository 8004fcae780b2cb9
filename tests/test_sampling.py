"""A few weighted cells stand for all, or the run notices."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import PLAIN, model, square
from pecem_fenicsx.control.sampling.nnls import sparse_weights
from pecem_fenicsx.control.sampling.sampler import Sampler
from pecem_fenicsx.systems.recycling import RecycledProduct

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.inputs import Snapshot
from pecem_fenicsx.systems.elements import Elements

TIMES = {"t_end": 0.04, "dt": 4e-4}


@pytest.fixture(scope="module")
def setting():
    return model(square(72))


@pytest.fixture(scope="module")
def space(setting):
    return setting.space(blocks=(3, 3))


def problem_of(kind, setting):
    u, v = setting.u, ufl.TestFunction(setting.V)
    if kind == "conductivity":
        return setting.conductive(1 + u**2)
    if kind == "p-laplacian":
        return setting.problem(
            F=setting.kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) ** 1.5 / 3 * ufl.dx
        )
    if kind == "oscillating":
        a1 = fem.Function(setting.kappa.function_space)
        a1.interpolate(lambda x: 2 * np.cos(20 * np.pi * x[0]) * np.cos(20 * np.pi * x[1]))
        return setting.problem(G=None, g=-(1 + ufl.cos(a1 * u) + setting.source) * v * ufl.dx)
    t = fem.Constant(setting.V.mesh, 0.0)
    late = ufl.conditional(t > 0.02, setting.source, 0)
    return setting.conductive(1 + u**2, G=-late * u * ufl.dx, time=t)


@pytest.mark.parametrize("kind", ["conductivity", "oscillating", "switched on"])
def test_sampling_hardly_moves_the_solution(kind, setting, space):
    problem = problem_of(kind, setting)
    sampled, full = (pecem.solve(problem, space, **TIMES, sampling=s) for s in ("auto", None))
    assert 0 < sampled.stats.sampled_cells < 72**2 / 3
    assert setting.error(sampled, full) < 1e-4
    if problem.has_energy:
        assert sampled.energy == pytest.approx(full.energy, abs=1e-4 * np.ptp(full.energy))


def test_a_sampled_p_laplacian_keeps_its_tolerance(setting, space):
    solution, error = setting.compare(problem_of("p-laplacian", setting), space, **TIMES)
    assert 0 < solution.stats.sampled_cells < 72**2 / 3
    assert solution.stats.fine_steps == 0
    assert error < 0.01
    assert 0.5 < solution.estimate_error() / error < 2


@pytest.mark.parametrize("tol", [1e-3, None])
def test_a_poor_rule_is_retrained_and_its_steps_repeated(setting, space, tol, monkeypatch):
    problem, fit = problem_of("conductivity", setting), Sampler.fit
    # Unchecked runs are alike only if they add no functions of their own.
    options = TIMES | {"tol": tol, "correct_source": tol is not None, "save_at": [0.03]}
    full = pecem.solve(problem, space, sampling=None, **options)

    def poorly_at_first(self, space, samples, start, *aims):
        fit(self, space, samples, start, *(aims if self.fittings else (0.03, 1)))

    monkeypatch.setattr(Sampler, "fit", poorly_at_first)
    sampled = pecem.solve(problem, space, **options)
    assert sampled.stats.retrainings > 0
    assert len(sampled.speed) == 101
    assert pecem.relative_errors(sampled.at(0.03), full.at(0.03), setting.kappa)[1] < (tol or 1e-4)


def test_steps_assemble_only_the_rule(setting, space, monkeypatch):
    sizes, vectors = [], Elements.vectors

    def counted(self, values, *arguments):
        sizes.append(len(values))
        return vectors(self, values, *arguments)

    monkeypatch.setattr(Elements, "vectors", counted)
    pecem.solve(setting.problem(), space, t_end=0.04, dt=1e-4)
    assert np.count_nonzero(np.array(sizes) < space.pieces.size / 4) > 400
    assert sizes.count(space.pieces.size) < 50


def test_a_sweep_reuses_projections_and_is_never_stale(space, setting, monkeypatch):
    problem = setting.problem()
    pecem.solve(problem, space, **TIMES)
    monkeypatch.setattr(space.projections, "project", lambda _: pytest.fail("projected again"))
    try:
        for setting.growth.value in (3.0, 25.0):
            assert setting.compare(problem, space, **TIMES)[1] < 0.005
    finally:
        setting.growth.value = 10.0


def test_weights_are_few_positive_and_fit():
    random = np.random.default_rng(0)
    columns = random.random((40, 8)) @ random.random((8, 200))
    target = columns.sum(axis=1)
    weights = sparse_weights(columns, target, 1e-6, np.ones(200))
    assert weights.min() >= 0
    assert np.count_nonzero(weights) <= 8
    assert np.linalg.norm(columns @ weights - target) <= 1e-6


def test_recycled_products_are_right_and_few():
    matrix = np.random.default_rng(0).normal(size=(30, 60))
    direct, sketched = RecycledProduct(60, 30), RecycledProduct(60, 30)
    for time in np.linspace(0, 1, 300):
        x = np.exp(-time * np.arange(60))
        expected = pytest.approx(matrix @ x, abs=1e-7)
        assert direct(x, 1e-9, matrix.dot) == expected
        assert sketched.by_sketch(x, 1e-9, partial(matrix.dot, x)) == expected
    assert max(direct.applied, sketched.applied) < 60


def test_rounding_does_not_grow_once_the_states_span_everything():
    rng = np.random.default_rng(0)
    matrix, product = rng.normal(size=(30, 12)), RecycledProduct(12, 30)
    for x in 1 + 1e-9 * rng.normal(size=(12, 12)):
        product(x, 1e-12, matrix.dot)
    x = rng.normal(size=12)
    assert product(x, 1e-12, matrix.dot) == pytest.approx(matrix @ x, abs=1e-12)
    assert product.applied == 12


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_recycling_does_not_move_the_solution(offset, monkeypatch):
    setting = model(square(36), bcs=[])
    setting.u.x.array[:] = offset
    u, space = setting.u - offset, setting.space(blocks=(6, 6))
    problem = setting.conductive(2 + ufl.sin(3 * u), G=-setting.source * setting.u * ufl.dx)
    options = {"t_end": 0.04, "dt": 1e-4, **PLAIN}
    recycled = pecem.solve(problem, space, **options)
    monkeypatch.setattr(RecycledProduct, "_recall", lambda *_: None)
    assert setting.error(recycled, pecem.solve(problem, space, **options)) < (
        1e-5 if offset else 1e-7
    )


def test_one_changed_entry_of_a_large_function_is_noticed():
    setting = model(square(150))
    snapshot, values = Snapshot(setting.problem()), setting.kappa.x.array
    for place in (0, 12_345, -1):
        assert snapshot.changed() == []
        values[place] *= 1 + 1e-6
        assert snapshot.changed() == [setting.kappa]
        snapshot.restore()


def test_only_functions_that_may_change_are_read_at_each_step(monkeypatch):
    setting, read, differs = model(), [], Snapshot._differs
    stepper = pecem.Stepper(setting.problem(changing=[setting.source]), setting.space(), 1e-4)
    stepper.advance()
    monkeypatch.setattr(
        Snapshot, "_differs", lambda self, n: read.append(self.inputs[n]) or differs(self, n)
    )
    stepper.advance()
    assert [item for item in read if isinstance(item, fem.Function)] == [setting.source]
    setting.kappa.x.array[:] *= 2
    with pytest.raises(pecem.InputError, match="`changing` does not list"):
        for _ in range(100):
            stepper.advance()
    with pytest.raises(pecem.InputError, match="changing must be a list"):
        setting.problem(changing=setting.kappa)
