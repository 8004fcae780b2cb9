"""Writes u = t + x + 2 y on the unit square or cube, with kappa = 1 left of x = 1/2 and 3 right.

Arguments: the folder, then names of the form CELL-DEGREE.SUFFIX.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from pecem_fenicsx.run.results import write_series

TIMES = (0.0, 0.1, 1 / 3)


def exact(time, x):
    return time + x[0] + 2 * x[1]


def mirrored_box(cell):
    """With ghosts, and with cells that are all left-handed, but for half of the prisms."""
    options = {"cell_type": mesh.CellType[cell], "ghost_mode": mesh.GhostMode.shared_facet}
    if cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3, **options)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 3, 2, **options)
    domain.geometry.x[:, 0] = 1 - domain.geometry.x[:, 0]
    return domain


def write(path):
    cell, degree = path.stem.split("-")
    V = fem.functionspace(mirrored_box(cell), ("Lagrange", int(degree)))
    u = fem.Function(V)

    def frames():
        for time in TIMES:
            u.interpolate(lambda x, time=time: exact(time, x))
            yield time, u

    write_series(path, V, frames(), {"kappa": lambda x: np.where(x[0] < 0.5, 1.0, 3.0)})
    return path


if __name__ == "__main__":
    for name in sys.argv[2:]:
        write(Path(sys.argv[1], name))
