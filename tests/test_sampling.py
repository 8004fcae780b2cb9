"""A few weighted cells stand for all, or the run notices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import PLAIN, model, square

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.inputs import Snapshot
from pecem_fenicsx.reduction.quadrature.nnls import sparse_weights
from pecem_fenicsx.reduction.quadrature.sampler import Sampler
from pecem_fenicsx.space.basis.strips import LocalRows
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


@pytest.mark.parametrize("kind", ["conductivity", "p-laplacian", "oscillating", "switched on"])
def test_sampling_hardly_moves_the_solution(kind, setting, space):
    problem = problem_of(kind, setting)
    # Under control, the two runs would learn different functions.
    sampled, full = (
        pecem.solve(problem, space, **TIMES, tol=None, correct_source=False, sampling=s)
        for s in ("auto", None)
    )
    assert 0 < sampled.stats.sampled_cells < 72**2 / 3
    assert setting.error(sampled, full) < 1e-4
    if problem.has_energy:
        assert sampled.energy == pytest.approx(full.energy, abs=1e-4 * np.ptp(full.energy))


@pytest.mark.parametrize("kind", ["conductivity", "p-laplacian", "oscillating", "switched on"])
def test_a_sampled_run_keeps_its_tolerance(kind, setting, space):
    solution, error = setting.compare(problem_of(kind, setting), space, **TIMES)
    assert 0 < solution.stats.sampled_cells < 72**2 / 3
    assert error < 0.01
    assert 0.5 < solution.estimate_error() / error < 2


@pytest.mark.parametrize("tol", [1e-3, None])
def test_a_poor_rule_is_retrained_and_its_steps_repeated(setting, space, tol, monkeypatch):
    problem, fit = problem_of("conductivity", setting), Sampler.fit
    # Unchecked runs are alike only if they add no functions of their own.
    options = TIMES | {"tol": tol, "correct_source": tol is not None, "save_at": [0.03]}
    full = pecem.solve(problem, space, sampling=None, **options)

    def poorly_at_first(self, *arguments):
        fit(self, *arguments[:-2], *(arguments[-2:] if self.fittings else (0.03, 1)))

    monkeypatch.setattr(Sampler, "fit", poorly_at_first)
    sampled = pecem.solve(problem, space, **options)
    assert sampled.stats.retrainings > 0
    assert sampled.stats.fine_steps == 0
    assert len(sampled.speed) == 101
    assert pecem.relative_errors(sampled.at(0.03), full.at(0.03), setting.kappa)[1] < (tol or 1e-4)


def test_steps_assemble_only_the_rule(setting, space, monkeypatch):
    sizes, vectors = [], Elements.vectors

    def counted(self, values, *arguments):
        sizes.append(len(values))
        return vectors(self, values, *arguments)

    monkeypatch.setattr(Elements, "vectors", counted)
    pecem.solve(setting.problem(), space, t_end=0.04, dt=1e-4)
    assert np.count_nonzero(np.array(sizes) < 72**2 / 4) > 400
    assert sizes.count(73**2) < 400 / 5


def test_a_sweep_reuses_projections_and_is_never_stale(space, setting, monkeypatch):
    problem, project = setting.problem(), LocalRows.project

    def projected_once(rows, entries, known):
        assert entries is not space.products.energy.entries
        assert entries is not space.products.mass.entries
        return project(rows, entries, known)

    pecem.solve(problem, space, **TIMES, **PLAIN)
    try:
        for setting.growth.value in (3.0, 25.0):
            with monkeypatch.context() as patch:
                patch.setattr(LocalRows, "project", projected_once)
                pecem.solve(problem, space, **TIMES, **PLAIN)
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


def test_an_offset_does_not_move_a_sampled_solution():
    V, changes = square(72), []
    for offset in 0.0, 1e4:
        setting = model(V, bcs=[])
        setting.u.x.array[:] = offset
        alpha = 2 + ufl.sin(3 * (setting.u - fem.Constant(V.mesh, offset)))
        problem = setting.conductive(alpha, G=-setting.source * setting.u * ufl.dx)
        solution = pecem.solve(problem, setting.space(blocks=(3, 3)), **TIMES)
        assert solution.stats.sampled_cells > 0
        changes.append(solution.u.x.array - offset)
    assert changes[1] == pytest.approx(changes[0], abs=1e-4 * np.ptp(changes[0]))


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
