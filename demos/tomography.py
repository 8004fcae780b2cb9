"""Recover the permeability of an SPE10 layer from the gauges of four well tests.

    c u_t - div(kappa grad u) = q,    u = 0 at both ends of the layer.

Four wells inject in turn, and 24 gauges are read at the end of each test. The readings come from
the true layer on the fine space, with noise of 5%. The fit has one log permeability for each of 132
zones, and starts uniform.

    python tomography.py [LAYER]

LAYER holds kx in 220 rows of 60 values. Without it, the script makes a log-normal medium.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.optimize import least_squares

import pecem_fenicsx as pecem

random = np.random.default_rng(0)
if len(sys.argv) > 1:
    truth = np.log(pecem.read_field(sys.argv[1], shape=(220, 60)))
else:
    noise = gaussian_filter(random.normal(size=(220, 60)), (14, 7))
    truth = 3 + 1.5 * noise / noise.std()

corners = [(0.0, 0.0), (1200.0, 2200.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (60, 220), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[1] - 1100), 1100))
bcs = [fem.dirichletbc(0.0, ends, V)]

wells, period = np.full((220, 60), -1), 20.0
wells[[55, 55, 165, 165], [20, 40, 20, 40]] = range(4)
u, rates = fem.Function(V), pecem.zone_field(domain, wells)
xs, ys = np.linspace(150, 1050, 4), np.linspace(200, 2000, 6)
gauges = {f"{x:g}, {y:g}": (x, y) for x in xs for y in ys}


def update(t):
    rates.value = 100.0 * (np.arange(4) == t // period)


def well_tests(log_kappa, space):
    F = ufl.exp(log_kappa) * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
    problem = pecem.Problem(u, F=F, G=-rates * u * ufl.dx, bcs=bcs, capacity=1e-4, update=update)
    times = period * np.arange(1, 5)
    return pecem.ForwardModel(
        problem, space, parameters=[log_kappa], observe=gauges, times=times, dt=period / 3,
        breaks=times, tol=0.03,
    )  # fmt: skip


by_cell = pecem.zone_field(domain, np.arange(truth.size).reshape(truth.shape))
exact = well_tests(by_cell, V)(truth)
# Above a floor, arcsinh is a logarithm: the noise is relative, and the fit is nearer to linear.
floor, deviation = np.median(exact) / 2, 0.05
data = random.normal(np.arcsinh(exact / floor), deviation)

shape, guess = (11, 12), np.full(132, 3.0)
by_zone = pecem.zone_field(domain, np.arange(guess.size).reshape(shape))
space = pecem.build_space(
    V, pecem.cell_field(domain, [[1.0]]), blocks=(4, 8), bcs=bcs, modes=1, extra_modes=0
)
model = well_tests(by_zone, space)

# The prior: a zone is within about 2 of the guess, and within about 1 of its neighbours.
units = np.eye(guess.size).reshape(*shape, -1)
steps = (np.diff(units, axis=axis).reshape(-1, guess.size) for axis in (0, 1))
prior = np.vstack([np.eye(guess.size) / 2, *steps])


def misfits(theta):
    return np.append((np.arcsinh(model(theta) / floor) - data) / deviation, prior @ (theta - guess))


def jacobian(theta):
    slopes = model.jacobian(theta) / (deviation * np.hypot(model(theta), floor))[..., None]
    return np.vstack([slopes.reshape(-1, theta.size), prior])


start = misfits(guess)
fit = least_squares(misfits, guess, jacobian, ftol=0.05, max_nfev=8)

averaged = truth.reshape(shape[0], 20, shape[1], 5).mean(axis=(1, 3))
logs = {"truth": truth, "truth by zone": averaged, "recovered": fit.x.reshape(shape)}
fields = {f"{name} (mD)": pecem.cell_field(domain, np.exp(own)) for name, own in logs.items()}
pecem.plot_fields("results/tomography.png", fields, log=list(fields))
if domain.comm.rank == 0:
    for label, own in ("at the start", start), ("of the fit", fit.fun):
        print(f"misfit {label}, in deviations: {np.sqrt(np.mean(own[: data.size] ** 2)):.3g}")
    print(f"correlation with the truth by zone: {np.corrcoef(fit.x, averaged.ravel())[0, 1]:.3g}")
