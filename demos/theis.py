"""A pumping test in a confined aquifer, against Theis (1935). Lengths are in m, times in days.

    S h_t - div(T grad h) = -Q delta(x - well).

At a distance r the drawdown is Q / (4 pi T) E1(r^2 S / (4 T t)). Neither the well nor the
piezometers lie on nodes, and the boundary is too far to be felt.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import exp1

import pecem_fenicsx as pecem

T, S, Q, well = 400.0, 8e-4, 1200.0, (4.0, -3.0)
piezometers = {f"{r} m": (well[0] + 0.6 * r, well[1] + 0.8 * r) for r in (120, 250, 500)}

corners = [(-2000.0, -2000.0), (2000.0, 2000.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (200, 200), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = pecem.cell_field(domain, np.full((1, 1), T))

h = fem.Function(V)
F = kappa * ufl.inner(ufl.grad(h), ufl.grad(h)) / 2 * ufl.dx
problem = pecem.Problem(h, F=F, G=Q * pecem.point_source(V, well) * h * ufl.dP, capacity=S)
space = pecem.build_space(V, kappa)
solution = pecem.solve(problem, space, t_end=1.0, tol=1e-3, observe=piezometers)

if domain.comm.rank == 0:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes, t, errors = figure.subplots(), solution.step_times[1:], []
    for name, point in piezometers.items():
        r = np.linalg.norm(np.subtract(point, well))
        exact = Q / (4 * np.pi * T) * exp1(r**2 * S / (4 * T * t))
        drawdown = -solution.observed[name][1:]
        errors.append(abs(drawdown - exact).max() / exact[-1])
        axes.semilogx(t, exact, color="grey", linewidth=1)
        axes.semilogx(t, drawdown, ".", label=name)
    print(f"largest error, over the last drawdown: {max(errors):.3g}")
    axes.set(xlabel="days", ylabel="drawdown (m)", xlim=(1e-3, 1), title="Lines: Theis")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/theis.png")
