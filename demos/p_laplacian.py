"""The p-Laplacian with p = 3, regularised where the gradient vanishes.

    u_t - div(kappa (1 + |grad u|^2)^(p/2 - 1) grad u) = s,    u = 0 on the boundary.

Its energies are F = int kappa (1 + |grad u|^2)^(p/2) / p and G = -int s u. The space is built from
kappa alone: it knows nothing of p.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

medium = np.ones((60, 60))
medium[16:18, 10:45] = medium[42:44, 15:50] = 1e4
kappa = pecem.cell_field(domain, medium)

u, p = fem.Function(V), 3.0
x, y = ufl.SpatialCoordinate(domain)
source = 20 * ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)
dx = ufl.dx(degree=2)
F = kappa * (1 + ufl.inner(ufl.grad(u), ufl.grad(u))) ** (p / 2) / p * dx
problem = pecem.Problem(u, F=F, G=-source * u * dx, bcs=bcs)

space = pecem.build_space(V, kappa, blocks=(5, 5), bcs=bcs)
solution = pecem.solve(problem, space, t_end=0.04, dt=4e-4)
fine = pecem.solve(problem, V, t_end=0.04, dt=4e-4)

_, error = pecem.relative_errors(solution.u, fine.u, kappa)
estimate = solution.estimate_error()  # It needs no fine run.
fields = {"kappa": kappa, "multiscale": solution.u, "fine": fine.u}
pecem.plot_fields("results/p_laplacian.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"energy error: {error:.3g}")
    print(f"estimated error: {estimate:.3g}")
