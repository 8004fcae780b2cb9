"""With only `blocks` and `dt`, the answer is right, and the estimate says how right."""

import numpy as np
import pytest
import scipy.ndimage
import ufl
from dolfinx import fem
from helpers import PLAIN, model, sines, square

import pecem_fenicsx as pecem
from pecem_fenicsx.support import solvers

CELLS = 40


def random_medium(kind, random):
    contrast, values = 10 ** random.uniform(4, 8), np.ones((CELLS, CELLS))
    smooth = scipy.ndimage.gaussian_filter(random.normal(size=values.shape), random.uniform(1, 3))
    if kind == "log-normal":
        return contrast ** ((smooth - smooth.mean()) / np.ptp(smooth))
    if kind == "blobs":
        return np.where(smooth > np.quantile(smooth, random.uniform(0.6, 0.9)), contrast, 1.0)
    for line in range(8):
        on_edges = kind == "block edges"
        row = 8 * random.integers(1, 5) - random.integers(2) if on_edges else random.integers(CELLS)
        start = random.integers(1, 10) if on_edges else 0
        (values.T if line % 2 else values)[row, start : random.integers(15, CELLS)] = contrast
    return values


def check_random_medium(kind, seed):
    random = np.random.default_rng(seed)
    length, conductivity = (1e3, 1e-12) if seed % 2 else (1.0, 1.0)
    rate = conductivity / length**2
    centre = random.uniform(0.2, 0.8, 2)[:, None]

    def source(x):
        well = (np.abs(x[:2] / length - centre) < 0.02).all(axis=0)
        return rate * (0.5 * sines(x / length) + 300 * well)

    values = conductivity * random_medium(kind, random)
    setting = model(square(CELLS, side=length), values, source, growth=10 * rate)
    times = {"t_end": 0.02 / rate, "dt": 2e-4 / rate}
    solution, error = setting.compare(space=setting.space(blocks=(5, 5)), **times)
    assert error < 0.01
    assert 0.5 < solution.estimate_error() / error < 2


KINDS = ["blobs", "block edges", "touching the boundary", "log-normal"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_random_media(kind, seed):
    check_random_medium(kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 16))
@pytest.mark.parametrize("kind", KINDS)
def test_more_random_media(kind, seed):
    check_random_medium(kind, seed)


def test_a_point_source_is_corrected_for():
    setting = model(source=lambda x: 1e3 * (np.hypot(x[0] - 0.31, x[1] - 0.6) < 0.03))
    plain, plain_error = setting.compare(**PLAIN)
    assert plain_error > 0.1
    assert plain.estimate_error() == pytest.approx(plain_error, rel=0.2)
    assert setting.compare()[1] < 0.01


def test_a_moving_source_is_corrected_for():
    setting = model()
    t, x = fem.Constant(setting.V.mesh, 0.0), ufl.SpatialCoordinate(setting.V.mesh)
    spot = 500 * ufl.exp(-((x[0] - 0.2 - 30 * t) ** 2 + (x[1] - 0.6) ** 2) / 0.002)
    problem = setting.problem(G=-spot * setting.u * ufl.dx(degree=4), time=t)
    implicit = {"dt": 2e-4, "scheme": pecem.BackwardEuler()}
    assert setting.compare(problem, **implicit, **PLAIN)[1] > 0.1
    assert setting.compare(problem, **implicit)[1] < 0.005
    # The source moves a seventh of its width a step, so the split alone would lag by some per cent.
    solution, error = setting.compare(problem, dt=2e-4)
    assert error < 0.005
    assert 0.5 < solution.estimate_error() / error < 2


def test_a_run_too_short_for_diffusion():
    setting = model(source=lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.1))
    times = {"t_end": 2e-6, "dt": 1e-7}
    assert setting.compare(**times, scheme=pecem.BackwardEuler())[1] < 0.02
    solution, error = setting.compare(**times)
    assert 0.5 < solution.estimate_error() / error < 2


def test_the_estimate_belongs_to_the_run_not_to_later_data():
    setting = model()
    solution = pecem.solve(setting.problem(), setting.space(), t_end=0.01, dt=5e-4)
    before = solution.estimate_error()
    setting.source.x.array[:], setting.growth.value = 0, 3
    assert solution.estimate_error() == pytest.approx(before, rel=1e-3)
    assert not setting.source.x.array.any()


def test_nothing_happens_without_a_source():
    setting = model(source=lambda x: 0 * x[0])
    solution = pecem.solve(setting.problem(), setting.space(), t_end=0.02, dt=5e-4, sampling=True)
    assert not solution.u.x.array.any()
    assert solution.estimate_error() == 0


def test_the_estimate_by_multigrid_agrees_with_the_direct_one(monkeypatch):
    setting = model()
    solution = pecem.solve(setting.problem(), setting.space(), t_end=0.01, dt=5e-4, **PLAIN)
    direct = solution.estimate_error()
    monkeypatch.setitem(solvers._LARGEST_DIRECT, 2, 200)
    solution = pecem.solve(setting.problem(), setting.space(), t_end=0.01, dt=5e-4, **PLAIN)
    assert solution.estimate_error() == pytest.approx(direct, rel=0.01)
