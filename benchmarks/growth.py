"""The build alone, with the default blocks: its time, its memory, and how they grow."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import clocked, data_file, listed, measure, resident_gigabytes, show
from workloads import spe10

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.setups import set_up

HEADER = ["ranks", "functions", "build s", "CPU s", "peak GB, all ranks", "largest rank's"]
HEADER += ["kept GB", "stages on the first rank, s"]


def timed_build(V, kappa, bcs, **options):
    """`kept` is what the processes have grown by, whether or not the allocator could free it."""
    comm, before = V.mesh.comm, resident_gigabytes()
    comm.barrier()
    start = time.process_time()
    space, seconds = clocked(pecem.build_space, V, kappa, bcs=bcs, **options)
    totals = comm.allreduce(np.array([time.process_time() - start, resident_gigabytes() - before]))
    figures = dict(zip(("cpu", "kept"), totals.tolist(), strict=True))
    return figures | {"dim": space.dim, "seconds": seconds, "stages": listed(space.seconds)}


def plane(cells, blocks):
    """A small build goes first, so that no time is the compiler's."""
    for size, counts in ((24, None), (cells, blocks)):
        setup = set_up("paper-4", cells=size, contrast=1e6)
        figures = timed_build(setup.problem.V, setup.kappa, setup.problem.bcs, blocks=counts)
    return figures


def reservoir(layers, walls):
    """The lowest layers of SPE10: sealed, or with u given on two sides."""
    kx, kz = (field[-layers:] for field in spe10())
    for counts in ((6, 6, 6), (60, 220, layers)):
        corners = [(0, 0, 0), (1200, 2200, 2 * layers)]
        domain = mesh.create_box(MPI.COMM_WORLD, corners, counts, mesh.CellType.hexahedron)
        along, down = (pecem.cell_field(domain, field) for field in (kx, kz))
        V = fem.functionspace(domain, ("Lagrange", 1))
        sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 600), 600))
        bcs = [fem.dirichletbc(0.0, sides, V)] if walls else []
        figures = timed_build(V, ufl.as_vector([along, along, down]), bcs)
    return figures


def row(build, ranks, **arguments):
    run = measure(build, ranks, **arguments)
    times, peaks = (run["seconds"], run["cpu"]), (sum(run["gigabytes"]), max(run["gigabytes"]))
    return [ranks, run["dim"], *times, *peaks, run["kept"], run["stages"]]


def scaling(cells=(1000,), layers=(10, 20, 85), ranks=None, blocks=None):
    """The build's time and memory: paper-4 at contrast 1e6, and SPE10 in 3D."""
    rows = ([n, *row(plane, r, cells=n, blocks=blocks)] for n in cells for r in ranks or (1, 2))
    show("The build in 2D", ["cells a side", *HEADER], rows)
    data_file("spe10/all-layers.npz")
    cases = [(n, walls) for n in layers for walls in (False, True) if n == 20 or not walls]
    rows = (
        [n, "two sides" if walls else "none", *row(reservoir, r, layers=n, walls=walls)]
        for n, walls in cases
        for r in ranks or (2,)
    )
    show("The build on SPE10", ["layers", "Dirichlet", *HEADER], rows)
