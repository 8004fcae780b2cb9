"""Channels of contrast 1e6 in a cube, on any number of ranks.

    u_t - div(kappa grad u) = 1,    u = 0 on the boundary.

Nothing in the script depends on the number of ranks:

    mpiexec -n 2 python channels_3d.py

The picture shows the slice z = 1/2.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 18, 18, 18, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(2, 3)
boundary = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

medium = np.ones((18, 18, 18))  # Indexed [z, y, x].
medium[9, 3, 2:16] = medium[9, 8:16, 14] = medium[2:16, 14, 3] = 1e6
kappa = pecem.cell_field(domain, medium)

u = fem.Function(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
problem = pecem.Problem(u, F=F, G=-u * ufl.dx, bcs=bcs)

space = pecem.build_space(V, kappa, blocks=(3, 3, 3), bcs=bcs)
solution = pecem.solve(problem, space, t_end=0.05, dt=1e-3)
fine = pecem.solve(problem, V, t_end=0.05, dt=1e-3)

# These calls are collective: every rank makes them, and only the printing is left to rank 0.
_, error = pecem.relative_errors(solution.u, fine.u, kappa)
fields = {"kappa": kappa, "multiscale": solution.u, "fine": fine.u}
pecem.plot_fields("results/channels_3d.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"ranks: {domain.comm.size}")
    print(f"energy error: {error:.3g}")
