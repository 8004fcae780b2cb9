"""A first energy: the Allen-Cahn equation in a medium with channels.

    u_t - div(kappa grad u) + r (u^3 - u) = 0,    no flux through the boundary.

It is the gradient flow of F + G, with F = int kappa |grad u|^2 / 2 and G = int r (u^2 - 1)^2 / 4,
so the energy can only fall.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))

medium = np.ones((60, 60))  # Indexed [y, x].
medium[16:18, 5:40] = medium[42:44, 20:55] = medium[8:30, 52:54] = 1e4
kappa = pecem.cell_field(domain, medium)

u = fem.Function(V)
u.interpolate(lambda x: 0.5 * np.cos(np.pi * x[1]) + 0.2 * np.cos(2 * np.pi * x[0]))
r = 100.0
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
G = r * (u**2 - 1) ** 2 / 4 * ufl.dx
problem = pecem.Problem(u, F=F, G=G)

space = pecem.build_space(V, kappa, blocks=(5, 5))
# tol is a share of the largest energy norm so far, and the start has far more than the end.
solution = pecem.solve(problem, space, t_end=0.05, dt=5e-4, tol=1e-3)
fine = pecem.solve(problem, V, t_end=0.05, dt=5e-4)

_, error = pecem.relative_errors(solution.u, fine.u, kappa)
fields = {"kappa": kappa, "initial state": u, "multiscale": solution.u, "fine": fine.u}
pecem.plot_fields("results/allen_cahn.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"unknowns: {solution.stats.unknowns}")
    print(f"fine unknowns: {fine.stats.unknowns}")
    print(f"energy error: {error:.3g}")
    print(f"largest energy change in a step: {np.diff(solution.energy).max():.3g}")
