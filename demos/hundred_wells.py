"""A hundred wells, each with a new rate in each of twenty periods.

    u_t - div(kappa grad u) = the rate of the well in that cell,

with no flux through the boundary. One zone field holds all the rates. The run adds local functions
to the blocks that need them, and the picture shows how many each has in the end.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem

wells, periods, period, shape = 100, 20, 2e-3, (60, 60)
random = np.random.default_rng(0)
noise = gaussian_filter(random.normal(size=shape), (1.5, 5))
medium = np.exp(2 * noise / noise.std())
labels = np.full(shape, -1)
labels.flat[random.choice(np.flatnonzero(medium > 1), wells, replace=False)] = range(wells)
schedule = random.uniform(-1e4, 1e4, (periods, wells))
ends = period * np.arange(1, periods + 1)

domain = mesh.create_unit_square(MPI.COMM_WORLD, 120, 120, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa, rates = pecem.cell_field(domain, medium), pecem.zone_field(domain, labels)


def set_rates(t):
    rates.value = schedule[ends[:-1].searchsorted(t)]


u = fem.Function(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
problem = pecem.Problem(u, F=F, G=-rates * u * ufl.dx, update=set_rates, changing=[])
options = {"t_end": ends[-1], "save_at": ends, "breaks": ends[:-1]}
solution = pecem.solve(problem, pecem.build_space(V, kappa, blocks=(6, 6)), **options)
fine = pecem.solve(problem, V, dt=period / 8, scheme=pecem.SDIRK2(), **options)
error = pecem.relative_errors(solution.u, fine.u, kappa)[1]

counts = solution.space.function_counts()
fields = {"kappa": kappa, "pressure": solution.u, "functions on each block": counts}
pecem.plot_fields("results/hundred_wells.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"fine unknowns: {V.dofmap.index_map.size_global}")
    print(f"unknowns: {solution.stats.unknowns}")
    print(f"fine solves: {solution.stats.fine_solves}")
    print(f"fine steps: {solution.stats.fine_steps}")
    print(f"largest stated error: {solution.errors.max():.3g}")
    print(f"energy error: {error:.3g}")
