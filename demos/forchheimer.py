"""Forchheimer flow: inertia slows the flow where Darcy's law would make it fast.

    u_t + div q = 0,    (1 + beta |q|) q = -kappa grad u,

with u = 1 on the left, u = 0 on the right and no flux elsewhere. Solved for the flux, the law is

    q = -2 kappa grad u / (1 + sqrt(1 + 4 beta kappa |grad u|)).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
bcs = [fem.dirichletbc(1.0, left, V), fem.dirichletbc(0.0, right, V)]

medium = np.ones((60, 60))
medium[16:18, 6:40] = medium[42:44, 20:54] = 1e3
kappa = pecem.cell_field(domain, medium)

u, v = fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: 1 - x[0])
beta = fem.Constant(domain, 0.1)
# The small number keeps the derivative finite where the gradient vanishes.
slope = ufl.sqrt(ufl.inner(ufl.grad(u), ufl.grad(u)) + 1e-12)
flux = -2 * kappa * ufl.grad(u) / (1 + ufl.sqrt(1 + 4 * beta * kappa * slope))
dx = ufl.dx(degree=2)
problem = pecem.Problem(u, f=-ufl.inner(flux, ufl.grad(v)) * dx, bcs=bcs)

space = pecem.build_space(V, kappa, blocks=(5, 5), bcs=bcs)
# tol is a share of the largest energy norm so far, and the start has far more than the end.
solution = pecem.solve(problem, space, t_end=0.04, dt=5e-4, tol=2e-3)
fine = pecem.solve(problem, V, t_end=0.04, dt=5e-4)
beta.value = 0.0
darcy = pecem.solve(problem, space, t_end=0.04, dt=5e-4)

_, error = pecem.relative_errors(solution.u, fine.u, kappa)
_, effect = pecem.relative_errors(darcy.u, fine.u, kappa)
fields = {"kappa": kappa, "Forchheimer": solution.u, "Darcy": darcy.u}
pecem.plot_fields("results/forchheimer.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"energy error: {error:.3g}")
    print(f"energy error of Darcy's law: {effect:.3g}")
