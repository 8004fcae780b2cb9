"""Small, varied problems for the table of tolerances. Each takes a communicator."""

import numpy as np
import ufl
from sample import Sample
from scipy.ndimage import gaussian_filter
from ufl import ds, dx, exp, grad, inner, pi, sin

from pecem_fenicsx.cases.catalogue import medium

PROBLEMS = {}


def listed(pose):
    PROBLEMS[pose.__name__] = pose
    return pose


def channels(contrast, name="simple"):
    """One of the cases' media on 50 x 50 cells, with every channel kept."""
    return medium(name, contrast).reshape(50, 2, 50, 2).max(axis=(1, 3))


def lognormal(shape, spread=2.0, seed=0):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return np.exp(spread * noise / noise.std())


def stepwise(constant, breaks, values):
    """An `update` that gives a Constant one value in each period."""

    def update(t):
        constant.value = values[np.searchsorted(breaks, t)]

    return update


def spot(x, centre, width):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width**2)


@listed
def smooth_source(comm):
    s = Sample(comm, channels(1e6, "complex"))
    s.hold(0.0)
    G = -20 * sin(pi * s.x[0]) * sin(pi * s.x[1]) * s.u * dx(degree=4)
    return s.pose([0.002, 0.01, 0.05], 5e-4, F=s.F, G=G)


@listed
def pumping(comm):
    s = Sample(comm, 20 * lognormal((60, 60)), (1200, 600))
    s.hold(0.0)
    G = s.patch((610, 305), (20, 10)) * s.u * dx
    return s.pose([0.01, 0.02, 0.05, 0.2, 1], 0.01, F=s.F, G=G, capacity=1e-3)


@listed
def rate_schedule(comm):
    s = Sample(comm, lognormal((48, 48), seed=1))
    wells = ufl.as_vector([s.patch(at, 0.04) for at in [(0.5, 0.5), (0.125, 0.25), (0.875, 0.75)]])
    rates, ends = s.constant([0, 0, 0]), 0.005 * np.arange(1, 7)
    update = stepwise(rates, ends[:-1], np.random.default_rng(0).uniform(-1e3, 1e3, (6, 3)))
    G = -inner(rates, wells) * s.u * dx
    return s.pose(ends, 5e-4, ends[:-1], F=s.F, G=G, update=update, changing=[])


@listed
def shut_in(comm):
    """A well closes, and the pressure recovers against a cubic leak."""
    s = Sample(comm, channels(1e4))
    s.hold(0.0)
    rate = s.constant(0)
    G = (25 * s.u**4 - rate * s.patch((0.33, 0.45), 0.03) * s.u) * dx(degree=4)
    update = stepwise(rate, [0.02], [1e4, 0])
    return s.pose([0.005, 0.02, 0.021, 0.05], 5e-4, [0.02], F=s.F, G=G, update=update)


@listed
def short_pulse(comm):
    """A source that is on for a hundredth of the run."""
    s = Sample(comm, channels(1e4))
    s.hold(0.0)
    on = ufl.conditional(abs(s.t - 0.02025) < 2.5e-4, 1e3, 0.0)
    G = -(1 + on * s.patch((0.71, 0.29), 0.07)) * s.u * dx
    return s.pose([0.01, 0.021, 0.025, 0.05], 2.5e-4, [0.02, 0.0205], F=s.F, G=G, time=s.t)


@listed
def tide(comm):
    s = Sample(comm, channels(1e4, "complex"))
    level = s.constant(0)
    s.hold(level)

    def update(t):
        level.value = np.sin(2 * np.pi * t / 0.02)

    return s.pose([0.005, 0.01, 0.025, 0.04], 2.5e-4, F=s.F, update=update)


@listed
def travelling_boundary(comm):
    """A wave runs along the boundary, so the boundary values change their shape."""
    s = Sample(comm, lognormal((40, 40), seed=2))
    level = s.u.copy()
    s.hold(level)

    def update(t):
        level.interpolate(lambda x: np.tanh(200 * t) * np.sin(2 * np.pi * (x[1] - 30 * t)))

    return s.pose([0.005, 0.02, 0.04], 2e-4, F=s.F, update=update)


@listed
def jumping_boundary(comm):
    s = Sample(comm, channels(1e3))
    level, breaks = s.constant(0), [0.02, 0.035]
    s.hold(level)
    s.hold(0.0, at=1.0)
    update = stepwise(level, breaks, [1.0, -0.5, 2.0])
    return s.pose([0.002, 0.02, 0.022, 0.035, 0.05], 5e-4, breaks, F=s.F, update=update)


@listed
def large_offset(comm):
    """A signal of about 100 Pa on 20 MPa."""
    s = Sample(comm, channels(1e2, "complex"))
    s.u.x.array[:] = 2e7
    s.hold(2e7)
    G = -1e6 * s.patch((0.33, 0.45), 0.03) * s.u * dx
    return s.pose([0.002, 0.01, 0.05], 5e-4, F=s.F, G=G)


@listed
def stiff_decay(comm):
    s = Sample(comm, channels(1e4))
    s.u.interpolate(lambda x: np.sin(np.pi * x[0] / 2))
    s.hold(0.0)
    return s.pose([1e-4, 3e-4, 1e-3, 5e-3], 1e-4, F=s.F, G=1e4 * s.u**2 * dx)


@listed
def rough_start(comm):
    s = Sample(comm, lognormal((50, 50), seed=3))
    s.u.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.21))
    return s.pose([2e-4, 2e-3, 0.02], 2e-4, F=s.F)


@listed
def robin(comm):
    s = Sample(comm, channels(1e4))
    G = 25 * (s.u - s.x[1]) ** 2 * ds(degree=2)
    return s.pose([0.002, 0.02, 0.1], 1e-3, F=s.F, G=G)


@listed
def tensor(comm):
    """Bedding at 30 degrees, a hundred times more permeable along than across."""
    s = Sample(comm, lognormal((48, 48), 1.5, seed=4))
    along = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    s.kappa = s.kappa * ufl.as_matrix((0.01 * np.eye(2) + 0.99 * np.outer(along, along)).tolist())
    s.hold(0.0)
    return s.pose([0.005, 0.03, 0.1], 1e-3, F=s.F, G=-1e3 * s.patch((0.5, 0.5), 0.04) * s.u * dx)


@listed
def capacity(comm):
    """The storage varies a thousand times, and not where kappa does."""
    s = Sample(comm, channels(1e4))
    stores = s.by_cell(lambda x: np.where(np.sin(9 * x[0]) * np.sin(7 * x[1]) > 0.3, 10, 0.01))
    s.hold(0.0)
    return s.pose([0.002, 0.02, 0.1], 1e-3, F=s.F, G=-10 * s.x[0] * s.u * dx, capacity=stores)


@listed
def triangles(comm):
    s = Sample(comm, channels(1e4, "complex"), simplices=True)
    s.hold(1.0)
    s.hold(0.0, at=1.0)
    s.u.interpolate(lambda x: 1 - x[0])
    return s.pose([0.002, 0.01, 0.05], 5e-4, f=s.flux(1 + s.u**2) * dx(degree=2))


@listed
def degree_two(comm):
    s = Sample(comm, lognormal((30, 30), seed=5), degree=2)
    s.hold(0.0)
    G = (5 * s.u**2 - 500 * s.patch((0.55, 0.45), 0.04) * s.u) * dx
    return s.pose([0.002, 0.01, 0.05], 5e-4, F=s.F, G=G)


@listed
def box_3d(comm):
    values = lognormal((8, 16, 16), seed=6)
    s = Sample(comm, (values, values, values / 100), (1, 1, 0.25))
    s.hold(0.0)
    G = -100 * s.patch((0.53, 0.53), 0.06) * s.u * dx
    return s.pose([0.002, 0.01, 0.05], 5e-4, F=s.F, G=G)


@listed
def advection(comm):
    s = Sample(comm, 0.02 * channels(1e2))
    s.u.interpolate(lambda x: spot(x, (0.25, 0.3), 0.12))
    g = inner(ufl.as_vector([1.0, 0.5]), grad(s.u)) * s.v * dx
    return s.pose([0.05, 0.2, 0.5], 5e-3, F=s.F, g=g)


@listed
def moving_source(comm):
    s = Sample(comm, 0.01 * channels(1e4))
    s.hold(0.0)
    beam = exp(-((s.x[0] - 0.1 - 0.8 * s.t) ** 2 + (s.x[1] - 0.52) ** 2) / 2e-3)
    return s.pose([0.25, 0.5, 1], 0.01, F=s.F, G=-beam * s.u * dx(degree=4), time=s.t)


@listed
def logistic_front(comm):
    s = Sample(comm, 3e-3 * channels(1e2))
    s.u.interpolate(lambda x: spot(x, (0.05, 0.05), 0.08))
    return s.pose([0.5, 1, 2], 0.02, F=s.F, G=-5 * (s.u**2 / 2 - s.u**3 / 3) * dx)


@listed
def allen_cahn(comm):
    s = Sample(comm, 0.01 * channels(1e3))
    s.u.interpolate(lambda x: 0.4 * np.cos(2 * np.pi * x[0]) * np.cos(3 * np.pi * x[1]) + 0.1)
    return s.pose([0.05, 0.2, 0.5], 5e-3, F=s.F, G=2.5 * (s.u**2 - 1) ** 2 * dx(degree=4))


@listed
def wetting_front(comm):
    s = Sample(comm, 0.01 * channels(1e2))
    s.u.interpolate(lambda x: np.exp(-x[0] / 0.04))
    s.hold(1.0)
    return s.pose([0.005, 0.02, 0.05], 5e-4, f=s.flux(exp(4 * s.u)) * dx(degree=2))


@listed
def p_laplacian(comm):
    s = Sample(comm, channels(1e4))
    s.hold(0.0)
    s.hold(0.0, at=1.0)
    F = s.kappa * (1e-2 + inner(grad(s.u), grad(s.u))) ** 1.5 / 3 * dx(degree=2)
    G = -20 * sin(pi * s.x[0]) * sin(pi * s.x[1]) * s.u * dx(degree=2)
    return s.pose([0.005, 0.02, 0.05], 5e-4, F=F, G=G)


@listed
def forchheimer(comm):
    s = Sample(comm, channels(1e3))
    s.u.interpolate(lambda x: 1 - x[0])
    s.hold(1.0)
    s.hold(0.0, at=1.0)
    slope = ufl.sqrt(inner(grad(s.u), grad(s.u)) + 1e-12)
    f = s.flux(2 / (1 + ufl.sqrt(1 + 0.4 * s.kappa * slope))) * dx(degree=2)
    return s.pose([0.002, 0.01, 0.04], 5e-4, f=f)


@listed
def gas_storage(comm):
    s = Sample(comm, channels(1e4, "complex"))
    s.u.x.array[:] = 1.0
    density = s.u * (1 + 0.3 * s.u)
    f, G = s.flux(density) * dx(degree=3), -2e4 * s.patch((0.33, 0.45), 0.03) * s.u * dx
    return s.pose([0.002, 0.02, 0.1], 1e-3, f=f, G=G, storage=density)


@listed
def gardner_soil(comm):
    """Richards' equation with exponential laws: rain on a soil at rest above its water table."""
    s = Sample(comm, lognormal((40, 40), 1.0, seed=7))
    s.u.interpolate(lambda x: -x[1])
    s.hold(0.0, axis=1)
    f = s.kappa * exp(3 * s.u) * inner(grad(s.u + s.x[1]), grad(s.v)) * dx(degree=2)
    G = -ufl.conditional(s.x[1] > 0.999, 0.3, 0.0) * s.u * ds(degree=2)
    return s.pose([0.01, 0.05, 0.2], 2e-3, f=f, G=G, storage=0.05 + 0.35 * exp(3 * s.u))
