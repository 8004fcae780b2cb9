"""Problems of any size on which a fixed small space does badly. Each takes a communicator."""

import numpy as np
import ufl
from problems import lognormal, spot
from sample import Sample
from ufl import dx, exp, grad, inner, pi, sin
from workloads import spe10

from pecem_fenicsx.cases.catalogue import medium


def square(comm, values, cells, side=1):
    return Sample(comm, values, (side, side), cells=(cells, cells))


def kpp_front(comm, cells):
    s = square(comm, 1e-3 * medium("simple", 1e2), cells)
    s.u.interpolate(lambda x: spot(x, (0.05, 0.05), 2e-3**0.5))
    return s.pose([0.5, 1, 2], 0.01, F=s.F, G=-5 * (s.u**2 / 2 - s.u**3 / 3) * dx)


def sharp_kpp_front(comm, cells):
    s = square(comm, 1e-3 * medium("simple", 1e2), cells)
    s.u.interpolate(lambda x: spot(x, (0.05, 0.05), 2e-3**0.5))
    return s.pose([0.25, 0.5, 1], 0.005, F=s.F, G=-15 * (s.u**2 / 2 - s.u**3 / 3) * dx)


def laser(comm, cells):
    s = square(comm, 1e-2 * medium("simple", 1e4), cells)
    s.hold(0.0)
    beam = exp(-((s.x[0] - 0.1 - 0.8 * s.t) ** 2 + (s.x[1] - 0.52) ** 2) / 4e-4)
    return s.pose([0.25, 0.5, 1], 0.005, F=s.F, G=-beam * s.u * dx(degree=4), time=s.t)


def steep_wetting(comm, cells):
    s = square(comm, 1e-2 * medium("simple", 1e2), cells)
    s.u.interpolate(lambda x: 1.0 * np.isclose(x[0], 0))
    s.hold(1.0)
    return s.pose([0.005, 0.02, 0.05], 5e-4, f=s.flux(exp(5 * s.u)) * dx(degree=2))


def forchheimer_flow(comm, cells, values=None):
    s = square(comm, medium("simple", 1e3) if values is None else values, cells)
    s.u.interpolate(lambda x: 1 - x[0])
    s.hold(1.0)
    s.hold(0.0, at=1.0)
    slope = ufl.sqrt(inner(grad(s.u), grad(s.u)) + 1e-12)
    f = s.flux(2 / (1 + ufl.sqrt(1 + 0.4 * s.kappa * slope))) * dx(degree=2)
    return s.pose([0.004, 0.01, 0.02, 0.04], 2e-4, f=f)


def forchheimer_complex(comm, cells):
    return forchheimer_flow(comm, cells, medium("complex", 1e3))


def forchheimer_lognormal(comm, cells):
    return forchheimer_flow(comm, cells, lognormal((100, 100)))


def p_laplace(comm, cells):
    """The case `p-laplacian`, whose stiffness vanishes with the gradient."""
    s = square(comm, medium("simple", 1e4), cells)
    for axis, at in np.ndindex(2, 2):
        s.hold(0.0, axis, at)
    source = s.by_cell(lambda x: 2 * np.pi**2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    F = s.kappa * inner(grad(s.u), grad(s.u)) ** 1.5 / 3 * dx(degree=4)
    return s.pose([0.005, 0.01, 0.025, 0.05], 2.5e-4, F=F, G=-source * s.u * dx)


def regular_p_laplace(comm, cells):
    """As in the demo: p = 3, regularised."""
    s = square(comm, medium("simple", 1e4), cells)
    for axis, at in np.ndindex(2, 2):
        s.hold(0.0, axis, at)
    F = s.kappa * (1 + inner(grad(s.u), grad(s.u))) ** 1.5 / 3 * dx(degree=2)
    G = -20 * sin(pi * s.x[0]) * sin(pi * s.x[1]) * s.u * dx(degree=2)
    return s.pose([0.004, 0.01, 0.02, 0.04], 2e-4, F=F, G=G)


def lenses(comm, cells):
    """The column and the sand of `demos/infiltration.py`, with lenses a hundred times tighter."""
    s = square(comm, 0.00944 / medium("simple", 1e2)[:80, :80], cells, side=40)
    s.u.interpolate(lambda x: np.where(np.isclose(x[1], 40), -20.7, -61.5))
    s.hold(-20.7, axis=1, at=40)
    s.hold(-61.5, axis=1)
    water = 0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(s.u) ** 3.96)
    conductivity = s.kappa * 1.175e6 / (1.175e6 + abs(s.u) ** 4.74)
    f = conductivity * inner(grad(s.u + s.x[1]), grad(s.v)) * dx(degree=2)
    return s.pose([36, 90, 180, 360], 1.8, f=f, storage=water)


def across_spe10(comm, layers):
    """Flow from left to right through the lowest layers of SPE10, with kz."""
    kx, kz = (field[-layers:] for field in spe10())
    s = Sample(comm, (kx, kx, kz), (1200, 2200, 2 * layers))
    s.hold(1.0)
    s.hold(0.0, at=1200)
    return s.pose([2000], 20.0, F=s.F)


FRONTS = [kpp_front, sharp_kpp_front, laser, steep_wetting]
NONLINEAR = [forchheimer_flow, p_laplace, regular_p_laplace, lenses]
FORCHHEIMER = [forchheimer_flow, forchheimer_complex, forchheimer_lognormal]
HARD = {pose.__name__: pose for pose in [*FRONTS, *NONLINEAR, *FORCHHEIMER, across_spe10]}
