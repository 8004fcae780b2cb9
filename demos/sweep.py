"""A sweep over a reaction rate, on one space.

    u_t - div(kappa grad u) + r u = s,    no flux through the boundary,    u = 0 at t = 0.

The rate r is a Constant, so neither the space nor the forms are made again. Whatever kappa is,
int u = (1 - exp(-r t)) / r * int s.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
medium = np.ones((60, 60))
medium[16:18, 5:40] = medium[42:44, 20:55] = 1e4
kappa = pecem.cell_field(domain, medium)

u, r = fem.Function(V), fem.Constant(domain, 1.0)
source = 2 * ufl.SpatialCoordinate(domain)[0]  # Its integral is 1.
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
problem = pecem.Problem(u, F=F, G=(r * u**2 / 2 - source * u) * ufl.dx)
space = pecem.build_space(V, kappa, blocks=(5, 5))

t_end, rates, totals = 0.05, np.geomspace(2, 200, 7), []
for rate in rates:
    r.value = rate
    solution = pecem.solve(problem, space, t_end=t_end, dt=5e-4)
    totals.append(domain.comm.allreduce(fem.assemble_scalar(fem.form(solution.u * ufl.dx))))
exact = (1 - np.exp(-rates * t_end)) / rates

if domain.comm.rank == 0:
    print(f"largest error of the integral: {np.abs(totals / exact - 1).max():.3g}")
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.loglog(rates, exact, label="exact")
    axes.loglog(rates, totals, "o", label="multiscale")
    axes.set(xlabel="reaction rate r", ylabel=f"integral of u at t = {t_end}")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/sweep.png")
