"""Build by each route and print numbers that must not depend on the ranks.

The first run saves its spaces in the folder that it is given, and every run loads those.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from helpers import channels, model, side, square
from test_routes import slab

import pecem_fenicsx as pecem
from pecem_fenicsx.space import plan
from pecem_fenicsx.support import solvers


def figures(space):
    """Its size, the energy of a Galerkin solution, and two sums over its functions."""
    stiffness, mass = space.stiffness_matrix()[:, :], space.mass_matrix()[:, :]
    load = space.functions.restrict(space.products.mass @ space.V.tabulate_dof_coordinates()[:, 0])
    return [space.dim, load @ np.linalg.solve(stiffness, load), np.trace(mass), np.abs(load).sum()]


plan.LARGEST_EXACT = solvers._LARGEST_DIRECT[3] = 0
plane, tiny, flat = model(square(70), channels(1e6)), model(square(2)), slab()
direct, results = {"pc_type": "cholesky"}, {}
for name, (V, kappa, bcs), options in (
    ("reduced", (plane.V, plane.kappa, plane.bcs), {}),
    ("krylov", (plane.V, plane.kappa, plane.bcs), {"blocks": (2, 2), "petsc_options": direct}),
    ("tiny", (tiny.V, tiny.kappa, [side(tiny.V, 0, 0.0)]), {"blocks": 1, "petsc_options": direct}),
    ("rough", (*flat, [side(flat[0], 0, 0.0)]), {}),
):
    space, path = pecem.build_space(V, kappa, bcs=bcs, **options), Path(sys.argv[1]) / name
    results[name] = figures(space)
    if MPI.COMM_WORLD.size == 1:
        space.save(path)
    results[f"{name} loaded"] = figures(pecem.load_space(path, V, kappa, bcs=bcs))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(results))
