"""Drawn members of a medium, on a mesh so fine that a forward model halves its parts."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers import channels, side, square
from judge import stock_states
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem

GAUGES = {"near": (0.5, 0.5), "far": (0.125, 0.875)}
STEPS, READ = np.linspace(0, 0.02, 6), [1, 5]


class Realisations:
    """A well in a "closed" box; or beside a "river", from a sloping start; or that, "steady"."""

    def __init__(self, kind, comm=MPI.COMM_WORLD):
        self.V = V = square(72, comm=comm)
        self.u = u = fem.Function(V)
        self.kappa, self.kind = pecem.cell_field(V.mesh, channels(1e3)), kind
        self.shift = pecem.zone_field(V.mesh, np.arange(144).reshape(12, 12))
        self.head = fem.Constant(V.mesh, 0.0)
        self.bcs = [] if kind == "closed" else [side(V, 0, self.head)]
        if self.bcs:
            u.interpolate(lambda x: x[0] * x[1])
        flux = ufl.exp(self.shift) * self.kappa * ufl.grad(u)
        self.terms = {
            "F": ufl.inner(flux, ufl.grad(u)) / 2 * ufl.dx,
            "G": -9 * pecem.point_source(V, (0.7, 0.45)) * u * ufl.dP,
            "bcs": self.bcs,
        }

    def member(self, number):
        random = np.random.default_rng(number)
        noise = gaussian_filter(random.normal(size=(12, 12)), 3).ravel()
        return np.append(0.5 * noise / noise.std(), random.normal(size=len(self.bcs)))

    def model(self, observe=GAUGES, is_fine=False):
        self.problem = pecem.Problem(self.u, **self.terms)
        self.space = pecem.build_space(self.V, self.kappa, blocks=(2, 3), bcs=self.bcs)
        parameters = [self.shift, *[self.head] * len(self.bcs)]
        steps = {} if self.kind == "steady" else {"times": STEPS[READ], "dt": STEPS[1]}
        space = self.V if is_fine else self.space
        return pecem.ForwardModel(
            self.problem, space, parameters=parameters, observe=observe, **steps
        )

    def set(self, theta):
        self.shift.value, self.head.value = theta[:144], theta[-1]

    def error(self, theta, readings):
        """The largest, over a gauge's largest change, against stock DOLFINx on one process."""
        self.set(theta)
        steps, read = ([0, 1e12], [1]) if self.kind == "steady" else (STEPS, READ)
        points = self.V.tabulate_dof_coordinates()[:, :2]
        at = [np.linalg.norm(points - point, axis=1).argmin() for point in GAUGES.values()]
        true = stock_states(self.u, steps, **self.terms)[:, at]
        start = theta[-1] if self.kind == "steady" else true[0]
        return (abs(readings - true[read]) / abs(true[read] - start).max(axis=0)).max()
