"""A Richards-type equation: the conductivity depends on u.

    u_t - div(kappa exp(u) grad u) = 0,    no flux through the boundary.

It has no energy, so it is stated as a weak form. A wet patch spreads, and int u is conserved.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))

medium = np.ones((60, 60))
medium[10:45, 16:18] = medium[20:52, 42:44] = 1e4
kappa = pecem.cell_field(domain, medium)

u, v = fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.exp(-10 * ((x[0] - 0.5) ** 2 + (x[1] - 1) ** 2)))
f = kappa * ufl.exp(u) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
problem = pecem.Problem(u, f=f)

space = pecem.build_space(V, kappa, blocks=(5, 5))
solution = pecem.solve(problem, space, t_end=0.02, dt=2.5e-4)
fine = pecem.solve(problem, V, t_end=0.02, dt=2.5e-4)


def water(state):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(state * ufl.dx)))


_, error = pecem.relative_errors(solution.u, fine.u, kappa)
change = water(solution.u) / water(u) - 1
fields = {"kappa": kappa, "initial state": u, "multiscale": solution.u, "fine": fine.u}
pecem.plot_fields("results/richards.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"energy error: {error:.3g}")
    print(f"relative change of water: {change:.3g}")
