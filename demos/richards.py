"""Richards' equation: rain on a soil with two tight lenses. Lengths are in cm, times in s.

    theta(h)_t - div(K(h) grad(h + y)) = 0,

for the pressure head h, with van Genuchten's laws for n = 2. Rain enters through a strip of the
surface and nothing leaves, so the stored water must grow by exactly the rain.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem

corners = [(0.0, 0.0), (100.0, 100.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (60, 60), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
medium = np.full((60, 60), 9e-3)
medium[46:49, 12:32] = medium[34:37, 28:50] = 9e-5
kappa = pecem.cell_field(domain, medium)

h, v = fem.Function(V), ufl.TestFunction(V)
h.x.array[:] = -100.0
suction = 0.0335 * ufl.max_value(-h, 0)
saturation = 1 / ufl.sqrt(1 + suction**2)
theta = 0.102 + 0.266 * saturation
K = kappa * ufl.sqrt(saturation) * (1 - suction * saturation) ** 2

x, y = ufl.SpatialCoordinate(domain)
rain, width, t_end = 3e-4, 40.0, 6 * 3600.0
wetted = ufl.conditional(ufl.And(y > 99.99, abs(x - 50) < width / 2), rain, 0.0)
f = K * ufl.inner(ufl.grad(h + y), ufl.grad(v)) * ufl.dx(degree=2)
problem = pecem.Problem(h, f=f, G=-wetted * h * ufl.ds(degree=2), storage=theta)

space = pecem.build_space(V, kappa)
solution = pecem.solve(problem, space, t_end=t_end, observe={"water": theta * ufl.dx(degree=3)})
fine = pecem.solve(problem, V, t_end=t_end, tol=1e-3)

_, error = pecem.relative_errors(solution.u, fine.u, kappa)
water, fallen = solution.observed["water"], rain * width * solution.step_times
lost = abs(water - water[0] - fallen).max() / fallen[-1]
fields = {"kappa": kappa, "head, multiscale": solution.u, "head, fine": fine.u}
pecem.plot_fields("results/richards.png", fields, log=["kappa"])
if domain.comm.rank == 0:
    print(f"energy error: {error:.3g}")
    print(f"share of the rain unaccounted for: {lost:.3g}")
