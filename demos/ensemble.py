"""The band of uncertainty of a drawdown, from an ensemble of permeabilities.

    c u_t - div(exp(shift) kappa grad u) = -Q delta(x - well),    u = 0 along a river at x = 0.

kappa, with its channels, is known. The shift is a Gaussian field with a deviation of one.

    python ensemble.py [MEMBERS]
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from tqdm import tqdm

import pecem_fenicsx as pecem

members, random = int(sys.argv[1]) if len(sys.argv) > 1 else 40, np.random.default_rng(0)

corners = [(0.0, 0.0), (1000.0, 1000.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (40, 40), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]
medium = np.full((40, 40), 50.0)
medium[12, 4:34] = medium[6:32, 26] = 5000.0
kappa = pecem.cell_field(domain, medium)
shift = pecem.zone_field(domain, np.arange(medium.size).reshape(medium.shape))

u = fem.Function(V)
F = ufl.exp(shift) * kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
G = 500 * pecem.point_source(V, (660, 500)) * u * ufl.dP
problem = pecem.Problem(u, F=F, G=G, bcs=bcs, capacity=1e-3)
days, gauges = np.geomspace(0.3, 100, 8), {"near the channel": (300, 340), "far off": (300, 800)}
given = {"parameters": [shift], "observe": gauges, "times": days}
model = pecem.ForwardModel(
    problem, pecem.build_space(V, kappa, blocks=(4, 4), bcs=bcs, modes=1, extra_modes=0), **given
)

drawdowns, stated = [], 0.0
for _ in tqdm(range(members), "members", disable=domain.comm.rank > 0):
    noise = gaussian_filter(random.normal(size=medium.shape), 4, mode="wrap")
    drawdowns.append(-model(theta := noise / noise.std()))
    stated = max(stated, model.solution.errors.max())
fine = -pecem.ForwardModel(problem, V, tol=1e-3, **given)(theta)

if domain.comm.rank == 0:
    print(f"largest stated error: {stated:.3g}")
    print(f"error of the last member: {(abs(drawdowns[-1] - fine) / fine[-1]).max():.3g}")
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    percentiles = np.percentile(drawdowns, [5, 50, 95], axis=0).transpose(2, 0, 1)
    for name, (low, median, high) in zip(gauges, percentiles, strict=True):
        axes.semilogx(days, median, label=name)
        axes.fill_between(days, low, high, alpha=0.25)
    axes.set(xlabel="days", ylabel="drawdown (m)", title=f"Median and 90% of {members} members")
    axes.legend(loc="upper left")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/ensemble.png")
