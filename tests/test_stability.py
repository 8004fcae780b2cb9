"""The stability limit, promotion, and the ways a run can end badly."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from helpers import PLAIN, Model, channels, model, promotes, sines, truncates

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.setups import PRINTED_SPACE, set_up
from pecem_fenicsx.schemes.spectra import largest_cosine

FORCED = pecem.PartiallyExplicit(promote=False, check_step=False)


def rough_start(seed=0, **options):
    setting = model(source=lambda x: 0 * x[0], growth=0.0, **options)
    setting.u.x.array[:] = np.random.default_rng(seed).normal(size=len(setting.u.x.array))
    return setting


def patched(contrast=1e6):
    values = channels(contrast)
    values[11:19, 5:13] = contrast
    return values


@truncates
def test_the_limit_does_not_depend_on_the_contrast():
    reports = []
    for contrast in (1e2, 1e8):
        setup = set_up("paper-1", contrast=contrast)
        problem = setup.problem
        space = pecem.build_space(
            problem.V, setup.kappa, blocks=(10, 10), bcs=problem.bcs, **PRINTED_SPACE
        )
        reports.append(pecem.stability(problem, space))
    low, high = reports
    assert high.dt_limit == pytest.approx(low.dt_limit, rel=0.1)
    assert high.dt_forward_euler < 2e-6 * low.dt_forward_euler
    assert "dt_limit" in str(low)


@pytest.mark.parametrize(("seed", "layers"), [(0, None), (1, 2), (2, None), (3, 1)])
@truncates
def test_the_limit_is_sharp(seed, layers):
    values = np.exp(seed * np.random.default_rng(seed).normal(size=(24, 24))) * channels(1e2)
    setting = rough_start(seed, values=values)
    problem, space = setting.problem(G=None), setting.space(layers=layers)
    limit = pecem.stability(problem, space).dt_limit
    stable, unstable = (
        pecem.solve(problem, space, t_end=400 * dt, dt=dt, scheme=FORCED, **PLAIN).speed
        for dt in (0.97 * limit, 1.05 * limit)
    )
    assert stable[-1] < 0.1 * stable[1]
    assert unstable[-1] > 10 * unstable[1]


@pytest.mark.parametrize("contrast", [1e2, 1e8])
def test_energy_never_rises_under_the_lemmas_bound(contrast):
    setting = rough_start(values=channels(contrast))
    problem, space = setting.problem(G=None), setting.space()
    dt = pecem.stability(problem, space).dt_lemma
    energy = pecem.solve(problem, space, t_end=200 * dt, dt=dt, scheme=FORCED, **PLAIN).energy
    assert (np.diff(energy) < 0).all()


@pytest.mark.parametrize("scheme", [pecem.PartiallyExplicit(promote=False), pecem.ForwardEuler()])
def test_an_unstable_step_is_refused_with_the_limit(scheme):
    setting = model(values=patched())
    problem, space = setting.problem(), setting.space()
    report = pecem.stability(problem, space)
    limit = report.dt_forward_euler if scheme == pecem.ForwardEuler() else report.dt_limit
    with pytest.raises(pecem.UnstableStepError, match=f"dt_limit = {limit:.4g}"):
        pecem.solve(problem, space, t_end=0.01, dt=1e-4, scheme=scheme, **PLAIN)


def test_a_forced_step_ends_in_divergence_not_in_nan():
    setting = model(values=patched())
    with pytest.raises(pecem.DivergenceError, match="stability limit") as failure:
        pecem.solve(setting.problem(), setting.space(), t_end=0.05, dt=1e-4, scheme=FORCED)
    assert np.isfinite(failure.value.solution.u.x.array).all()


def test_promotion_moves_few_and_costs_no_accuracy():
    setting = model(values=patched())
    space = setting.space()
    split, error = setting.compare(space=space, dt=1e-4, **PLAIN)
    _, implicit_error = setting.compare(space=space, dt=1e-4, scheme=pecem.BackwardEuler(), **PLAIN)
    assert 0 < split.stats.promoted <= 6
    assert error < 1.2 * implicit_error + 5e-4


def test_promoting_most_names_a_step_that_promotes_none():
    setting = model()
    problem, space = setting.problem(), setting.space()
    with pytest.warns(pecem.PecemWarning, match="would keep them all explicit") as caught:
        pecem.solve(problem, space, t_end=0.05, dt=0.01)
    dt = float(str(caught[0].message).split("dt = ")[-1].split()[0])
    assert pecem.solve(problem, space, t_end=5 * dt, dt=dt).stats.promoted == 0


@pytest.mark.parametrize("kind", ["p-laplacian", "conductivity"])
@promotes
def test_a_growing_stiffness_is_followed(kind):
    setting = model(source=lambda x: 15 * sines(x), growth=0.0)
    u, space = setting.u, setting.space()
    slope = ufl.inner(ufl.grad(u), ufl.grad(u))
    problem = (
        setting.conductive(1 + u**2)
        if kind == "conductivity"
        else setting.problem(F=setting.kappa * slope**1.5 / 3 * ufl.dx)
    )
    promoting = pecem.solve(problem, space, t_end=0.02, dt=2e-4, tol=None)
    solution, error = setting.compare(problem, space, dt=2e-4)
    assert promoting.stats.promoted > 0
    assert error < 0.01
    assert setting.error(promoting, solution) < 0.01
    with pytest.raises(pecem.DivergenceError, match="stiffened"):
        pecem.solve(
            problem, space, t_end=0.02, dt=2e-4, scheme=pecem.PartiallyExplicit(promote=False)
        )


@promotes
def test_a_stiff_reaction_becomes_implicit():
    setting = model(growth=1e5)
    with pytest.warns(pecem.PecemWarning, match="g is too stiff"):
        _, error = setting.compare()
    assert error < 0.01


@pytest.mark.parametrize("solver", ["fine", "split", "sampled"])
def test_a_blow_up_is_named_and_timed(solver):
    # With no walls and a uniform start, u' = 10 (u^3 - u) has an exact blow-up time.
    setting = model(source=lambda x: 0 * x[0], bcs=[])
    setting.u.x.array[:] = 2
    space = setting.V if solver == "fine" else setting.space()
    with pytest.raises(pecem.BlowUpError) as failure:
        pecem.solve(setting.problem(), space, t_end=0.05, dt=1e-4, sampling=solver == "sampled")
    assert failure.value.time == pytest.approx(np.log(4 / 3) / 20, rel=0.06)
    assert failure.value.solution.times[-1] == failure.value.time
    assert 5 < failure.value.solution.u.x.array.max() < np.inf


@pytest.mark.slow
def test_a_conductivity_that_grows_tenfold_is_stable_at_the_papers_step():
    setup = set_up("paper-7")
    V, bcs = setup.problem.V, setup.problem.bcs
    setting = Model(V, setup.kappa, setup.source, 0.0, setup.problem.u, bcs)
    problem = setting.conductive(1 + setting.u**2, G=-20 * setup.source * setting.u * ufl.dx)
    solution, error = setting.compare(problem, setting.space(blocks=(10, 10)), **setup.times)
    assert solution.u.x.array.max() > 3
    assert error < 0.01


def test_the_cosine_is_that_of_the_smallest_principal_angle():
    functions = np.random.default_rng(0).normal(size=(40, 12)) * np.logspace(-4, 4, 12)
    first, second = np.arange(12) % 3 == 0, np.arange(12) % 3 == 1
    angles = scipy.linalg.subspace_angles(functions[:, first], functions[:, second])
    cosine = largest_cosine(functions.T @ functions, first, second)
    assert cosine == pytest.approx(np.cos(angles.min()), rel=1e-7)
