"""The largest stable step against the contrast of thin channels.

    u_t - div(kappa grad u) = 0,    u = 0 on the boundary.

Forward Euler's step falls as 1 / contrast. That of the partially explicit scheme, as the paper
prints it, does not fall, and the paper's lemma bounds it from below.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import pecem_fenicsx as pecem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 50, 50, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]
channels = np.zeros((50, 50), dtype=bool)
channels[14, 4:46] = channels[35, 4:46] = channels[19:31, 24] = True

u, contrasts, reports = fem.Function(V), np.logspace(2, 8, 4), []
for contrast in contrasts:
    kappa = pecem.cell_field(domain, np.where(channels, contrast, 1.0))
    F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
    space = pecem.build_space(V, kappa, blocks=(5, 5), bcs=bcs, modes=3, extra_modes=3, layers=5)
    reports.append(pecem.stability(pecem.Problem(u, F=F, bcs=bcs), space))
split, lemma, euler = np.array([(s.dt_limit, s.dt_lemma, s.dt_forward_euler) for s in reports]).T

if domain.comm.rank == 0:
    print(f"fall of forward Euler's step: {euler[0] / euler[-1]:.3g}")
    print(f"spread of the split scheme's step: {split.max() / split.min():.3g}")
    print(f"smallest ratio of step to bound: {(split / lemma).min():.3g}")
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.loglog(contrasts, split, "o-", label="partially explicit, as printed")
    axes.loglog(contrasts, lemma, "--", label="the lemma's bound")
    axes.loglog(contrasts, euler, "s-", label="forward Euler")
    axes.set(xlabel="contrast", ylabel="largest stable step")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/stable_step.png")
