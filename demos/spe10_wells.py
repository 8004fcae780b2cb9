"""Five wells in a layer of SPE10 model 2, at its true size of 1200 x 2200 ft.

    c u_t - div(kappa grad u) = q,    no flux through the boundary.

u is the change of pressure in psi, t is in days and kappa in mD. One well injects in the middle,
and four produce as much near the corners.

    python spe10_wells.py [LAYER]

LAYER holds kx in 220 rows of 60 values. Without it, the script makes a log-normal medium.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem

if len(sys.argv) > 1:
    medium = pecem.read_field(sys.argv[1], shape=(220, 60))
else:
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(220, 60)), (8, 1.5))
    medium = 50 * np.exp(2 * noise / noise.std())

corners = [(0.0, 0.0), (1200.0, 2200.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (60, 220), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = pecem.cell_field(domain, medium)

# Darcy's law in field units; viscosity in cP, compressibility in 1/psi.
darcy, viscosity, porosity, compressibility = 0.00633, 3.0, 0.2, 1e-5
capacity = porosity * compressibility * viscosity / darcy
rates = np.zeros((220, 60))
for row, column, rate in (90, 20, 4), (0, 0, -1), (0, 40, -1), (180, 0, -1), (180, 40, -1):
    site = np.s_[row : row + 40, column : column + 20]  # Drill its most permeable cell.
    rates[site].flat[medium[site].argmax()] = 25 * rate
q = pecem.cell_field(domain, rates)

u = fem.Function(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
problem = pecem.Problem(u, F=F, G=-q * u * ufl.dx, capacity=capacity)

space = pecem.build_space(V, kappa, blocks=(5, 11))
solution = pecem.solve(problem, space, t_end=5.0, dt=0.1)
fine = pecem.solve(problem, V, t_end=5.0, dt=0.1)

_, error = pecem.relative_errors(solution.u, fine.u, kappa)
estimate = solution.estimate_error()
fields = {"kappa (mD)": kappa, "multiscale (psi)": solution.u, "fine (psi)": fine.u}
pecem.plot_fields("results/spe10_wells.png", fields, log=["kappa (mD)"])
if domain.comm.rank == 0:
    print(f"energy error: {error:.3g}")
    print(f"estimated error: {estimate:.3g}")
