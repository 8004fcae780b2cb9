"""Flow from left to right through a fracture network.

    u_t - div(kappa grad u) = 0,    u = 1 on the left, u = 0 on the right, no flux elsewhere,

with kappa = 1e4 in the fractures and 1 in the rock.

    python fractures.py [MESH]

MESH is a Gmsh or XDMF mesh of the unit square, whose fracture cells have tags above 0. Without it,
the script draws a network on a grid.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

if len(sys.argv) > 1:
    domain, tags, _, _ = pecem.read_mesh(sys.argv[1])
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.x.array[tags.indices] = np.where(tags.values > 0, 1e4, 1.0)
else:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60)
    medium = np.ones((60, 60))
    for start, end in np.random.default_rng(1).uniform(3, 57, size=(7, 2, 2)):
        rows, columns = np.linspace(start, end, 500).astype(int).T
        medium[rows, columns] = 1e4
    kappa = pecem.cell_field(domain, medium)

V = fem.functionspace(domain, ("Lagrange", 1))
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
right = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1))
bcs = [fem.dirichletbc(1.0, left, V), fem.dirichletbc(0.0, right, V)]

u = fem.Function(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
problem = pecem.Problem(u, F=F, bcs=bcs)

# A single count partitions the mesh's graph, which suits any mesh.
space = pecem.build_space(V, kappa, blocks=25, bcs=bcs)
solution = pecem.solve(problem, space, t_end=0.05, dt=5e-4)
fine = pecem.solve(problem, V, t_end=0.05, dt=5e-4)

_, error = pecem.relative_errors(solution.u, fine.u, kappa)
estimate = solution.estimate_error()
fields = {"kappa": kappa, "multiscale": solution.u, "fine": fine.u}
pecem.plot_fields("results/fractures.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"energy error: {error:.3g}")
    print(f"estimated error: {estimate:.3g}")
