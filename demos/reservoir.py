"""The whole of SPE10 model 2, with five wells through every layer, written for ParaView.

    c u_t - div(kappa grad u) = sum_i rate_i(t) well_i,    no flux through the boundary.

    mpirun -n 2 python reservoir.py FILE [LAYERS]

FILE holds kx and kz, as SPE10's spe_perm.dat does; LAYERS is how many layers it has, 85 by
default. The rates change twenty times. Open results/reservoir.pvd, in which z is the depth.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

if len(sys.argv) < 2:
    sys.exit(__doc__)
layers = int(sys.argv[2]) if len(sys.argv) > 2 else 85
fields = [pecem.read_field(sys.argv[1], shape=(layers, 220, 60), name=k) for k in ("kx", "kz")]

corners = np.array([(0.0, 0.0, 0.0), (1200.0, 2200.0, 2.0 * layers)])
domain = mesh.create_box(MPI.COMM_WORLD, corners, (60, 220, layers), mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
kx, kz = (pecem.cell_field(domain, field) for field in fields)
kappa = ufl.diag(ufl.as_vector([kx, kx, kz]))

sites = np.zeros((5, 220, 60))
sites[range(5), [110, 23, 23, 196, 196], [30, 6, 53, 6, 53]] = 1
wells = ufl.as_vector([pecem.cell_field(domain, site) for site in sites])
period, capacity = 0.05, 1e-3
ends = period * np.arange(1, 21)
schedule = np.random.default_rng(0).uniform(size=(len(ends), 5)) * [4, -1, -1, -1, -1]
rates = fem.Constant(domain, schedule[0])


def set_rates(t):
    rates.value = schedule[np.searchsorted(ends[:-1], t)]


u = fem.Function(V)
F = ufl.inner(kappa * ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
G = -ufl.inner(rates, wells) * u * ufl.dx
problem = pecem.Problem(u, F=F, G=G, capacity=capacity, update=set_rates, changing=[])

space = pecem.build_space(V, kappa)
observe = {"injector": (610, 1105, layers), "stored": capacity * u * ufl.dx}
solution = pecem.solve(
    problem, space, t_end=ends[-1], save_at=ends[4::5], breaks=ends, observe=observe
)

solution.write("results/reservoir.pvd", kappa=kappa)
pecem.plot_fields("results/reservoir.png", {"kx": kx, "pressure": solution.u}, log=["kx"])
if domain.comm.rank == 0:
    volumes = period * schedule * 20 * 10 * 2 * layers
    lost = abs(solution.observed["stored"][-1] - volumes.sum()) / volumes[:, 0].sum()
    print(f"fine unknowns: {V.dofmap.index_map.size_global}")
    print(f"unknowns: {solution.stats.unknowns}")
    print(f"largest stated error: {solution.errors.max():.3g}")
    print(f"share of the injection unaccounted for: {lost:.3g}")
