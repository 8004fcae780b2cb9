"""A well test with a parameter in every place where one can be."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers import channels, side, square
from ufl import dx, exp, grad, inner

import pecem_fenicsx as pecem

TIMES = (0.01, 0.03)


class WellTest:
    """`kind` is "linear", or names what is nonlinear: the "flux" or the "storage"."""

    def __init__(self, kind="linear", zones=2, comm=MPI.COMM_WORLD):
        self.V = V = square(comm=comm)
        self.u = u = fem.Function(V)
        v = ufl.TestFunction(V)
        self.kappa = pecem.cell_field(V.mesh, channels(100))
        shift = pecem.zone_field(V.mesh, np.arange(zones**2).reshape(zones, zones))
        numbers, head = fem.Constant(V.mesh, np.zeros(3)), fem.Constant(V.mesh, 0.0)
        capacity, rate, law = numbers
        self.bcs = [side(V, 0, head)]
        conductivity = exp(shift) * self.kappa * (1 + law * u**2 if kind == "flux" else 1)
        self.terms = {
            "f": conductivity * inner(grad(u), grad(v)) * dx + law * u * v * ufl.ds,
            "G": -rate * pecem.point_source(V, (0.7, 0.45)) * u * ufl.dP,
            "storage": exp(capacity) * (u + law * u**3 if kind == "storage" else u),
            "bcs": self.bcs,
        }
        self.problem = pecem.Problem(u, **self.terms)
        self.observe = {
            "near": (0.5, 0.5),
            "far": (0.9, 0.8),
            "inflow": self.bcs[0],
            "weighted": exp(shift) * u**2 * dx,
        }
        self.parameters = [shift, numbers, head]
        shifts = np.random.default_rng(0).normal(0, 0.4, zones**2)
        self.theta = np.append(shifts, [0.2, 4.0, 0.8, 0.3])

    def space(self):
        return pecem.build_space(self.V, self.kappa, blocks=(3, 3), bcs=self.bcs)

    def model(self, space=None, **options):
        given = {"parameters": self.parameters, "observe": self.observe, "times": TIMES, "dt": 5e-3}
        return pecem.ForwardModel(self.problem, space or self.V, **given | options)


def differences(function, theta, step=1e-4):
    slopes = [function(theta + h) - function(theta - h) for h in step * np.eye(len(theta))]
    return np.stack(slopes, axis=-1) / (2 * step)


def distance(ours, true):
    return np.linalg.norm(ours - true) / np.linalg.norm(true)
