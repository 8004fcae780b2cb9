"""Flow through fractures that have no width: they are facets of the mesh, and enter by `dS`.

    F(u) = 1/2 int |grad u|^2 dx + 1/2 int_fractures T (du/ds)^2 ds,

with u = 1 on the left, u = 0 on the right, and no flux elsewhere. T is a fracture's permeability
times its aperture. The space is built from F's own bilinear form, so it knows the fractures.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import pecem_fenicsx as pecem

T, cells = 100.0, 60
# The ends x0, y0, x1, y1 of each fracture. The mesh has sides in all their directions.
fractures = np.array(
    [[0, 6, 9, 6], [3, 2, 12, 11], [7, 1, 7, 9], [2, 17, 11, 8], [5, 16, 15, 16],
     [13, 19, 13, 13], [14, 9, 20, 9], [12, 2, 18, 8], [16, 3, 16, 14]]
).reshape(-1, 2, 2) / 20  # fmt: skip

domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, diagonal=mesh.DiagonalType.crossed)


def facets_between(a, b):
    def is_on(x):
        detour = sum(np.linalg.norm(x[:2].T - end, axis=1) for end in (a, b))
        return detour < np.linalg.norm(b - a) + 1e-9

    return mesh.locate_entities(domain, 1, is_on)


facets = np.unique(np.concatenate([facets_between(*ends) for ends in fractures]))
dS = ufl.Measure("dS", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
V = fem.functionspace(domain, ("Lagrange", 1))
left, right = (fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1))
bcs = [fem.dirichletbc(1.0, left, V), fem.dirichletbc(0.0, right, V)]

u = fem.Function(V)
slope = ufl.dot(ufl.grad(u), ufl.perp(ufl.FacetNormal(domain)))("+")
F = ufl.grad(u) ** 2 / 2 * ufl.dx + T * slope**2 / 2 * dS(1)
problem = pecem.Problem(u, F=F, bcs=bcs)
space = pecem.build_space(V, ufl.derivative(ufl.derivative(F, u), u), bcs=bcs)
times = [0.005, 0.1]
options = {"t_end": times[-1], "dt": 1e-3, "save_at": times, "observe": {"out": bcs[1]}}
solution, fine = (pecem.solve(problem, where, **options) for where in (space, V))

error = max(pecem.relative_errors(solution.at(t), fine.at(t), 1.0)[1] for t in times)
owned = V.dofmap.list[: domain.topology.index_map(2).size_local]
parts = V.tabulate_dof_coordinates()[owned], *(solution.at(t).x.array[owned] for t in times)
corners, *states = (np.concatenate(domain.comm.allgather(part)) for part in parts)

if domain.comm.rank == 0:
    outflow, fine_outflow = (-run.observed["out"][-1] for run in (solution, fine))
    print(f"energy error: {error:.3g}")
    print(f"outflow: {outflow:.4g}")
    print(f"outflow on the fine mesh: {fine_outflow:.4g}")
    print(f"fine steps: {solution.stats.fine_steps}")
    figure = Figure(figsize=(8, 3.7), layout="constrained")
    triangles = *corners.reshape(-1, 3)[:, :2].T, np.arange(states[0].size).reshape(-1, 3)
    for axes, t, state in zip(figure.subplots(1, 2), times, states, strict=True):
        shown = axes.tripcolor(*triangles, state.ravel(), shading="gouraud", vmin=0, vmax=1)
        axes.plot(*fractures.T, color="white", linewidth=1)
        axes.set(title=f"t = {t}", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(shown, label="u")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/fracture_network.png")
