"""The time and the memory that reading a faulted corner-point grid takes.

    python benchmarks/faulted_grid.py [NX NY NZ]

The grid is a dome of 100 x 50 x 20 cells by default, on leaning pillars. It has four faults, two
of which zigzag and two of which are scissor faults, layers that pinch out, and an inactive rim.
"""

import resource
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem


def write_deck(path, shape=(20, 50, 100), seed=0):
    """Write a field of 5,000 x 2,500 x 40 m with (nz, ny, nx) cells; return the active count."""
    nz, ny, nx = shape
    random = np.random.default_rng(seed)

    def smooth(sizes, lengths):
        noise = gaussian_filter(random.normal(size=sizes), lengths)
        return noise / noise.std()

    def at_corners(nodes):
        return nodes.repeat(2, axis=-1).repeat(2, axis=-2)[..., 1:-1, 1:-1]

    x, y = np.meshgrid(np.linspace(0, 1, nx + 1), np.linspace(0, 1, ny + 1))
    plan = np.stack([5000 * x, 2500 * y, 0 * x + 2000], axis=-1)
    lean = np.stack([30 * np.sin(5 * x + y), 20 * np.cos(4 * y + x), 0 * x + 100], axis=-1)
    heights = (40 / nz * (1 + 0.6 * smooth((nz, ny + 1, nx + 1), (0, ny / 8, nx / 16)))).clip(0)
    dome = 2000 + 120 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)
    surfaces = at_corners(dome + np.insert(heights, 0, 0, axis=0).cumsum(axis=0))

    u, v = np.meshgrid((np.arange(nx) + 0.5) / nx, (np.arange(ny) + 0.5) / ny)
    faults = [
        (u > 0.25, 9 + 0 * x),
        (u > 0.45 + 0.2 * v, 30 * (y - 0.4)),
        (u > 0.8, 24 * (0.5 - y)),
        (v > 0.7 - 0.3 * u, 14 * np.sin(np.pi * x)),
    ]
    for dropped, throw in faults:
        surfaces += np.kron(dropped, np.ones((2, 2))) * at_corners(throw)

    active = np.broadcast_to((2 * u - 1) ** 8 + (2 * v - 1) ** 8 < 1.3, shape)
    arrays = {
        "COORD": np.stack([plan, plan + lean], axis=2).round(3),
        "ZCORN": surfaces.repeat(2, axis=0)[1:-1].round(3),
        "ACTNUM": active.astype(int),
        "PERMX": (100 * np.exp(1.5 * smooth(shape, (0.5, ny / 25, nx / 25)))).round(3),
        "PORO": (0.2 + 0.02 * smooth(shape, 2)).round(3),
    }
    with Path(path).open("w") as file:
        file.write(f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\nMETRIC\nGRID\nPINCH\n/\n")
        for keyword, values in arrays.items():
            file.write(f"{keyword}\n")
            np.savetxt(file, values.reshape(-1, values.shape[-1]), "%.10g")
            file.write("/\n")
        file.write("COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n")
    return int(active.sum())


def main():
    comm, shape = MPI.COMM_WORLD, tuple(map(int, sys.argv[:0:-1])) or (20, 50, 100)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "faulted.data")
        active = write_deck(path, shape) if comm.rank == 0 else 0
        comm.barrier()
        start = perf_counter()
        domain = pecem.read_reservoir(path).mesh
        seconds = perf_counter() - start
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    if comm.rank == 0:
        print(f"cells: {np.prod(shape)}, of which ACTNUM keeps {active}")
        print(f"tetrahedra: {domain.topology.index_map(3).size_global}")
        print(f"nodes: {domain.topology.index_map(0).size_global}")
        print(f"seconds: {seconds:.1f}")
        print(f"peak memory in GiB, summed over the ranks: {memory:.2f}")


if __name__ == "__main__":
    main()
