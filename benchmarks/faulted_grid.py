"""The time and the memory that reading a faulted corner-point grid takes, and a run on it.

    mpiexec -n 2 python benchmarks/faulted_grid.py [NX NY NZ]

The grid is a dome of 100 x 50 x 20 cells by default, on leaning pillars. It has four faults, two
of which zigzag and two of which are scissor faults, layers that pinch out, and an inactive rim.
Three wells pump from it, and one shuts in. Plain DOLFINx judges the run, on the same steps.
"""

import resource
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from norms import Measure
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


def pumped(reservoir, shape, days=(10.0, 20.0, 30.0, 40.0), dt=2.0):
    """The run's seconds, its solution, and its true errors at the saved days."""
    domain, permeability, porosity = reservoir
    V, (_, ny, nx) = fem.functionspace(domain, ("Lagrange", 1)), shape
    kappa, capacity = 0.008527 * permeability, 1e-4 * porosity
    p, v, rates = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, np.zeros(3))
    source = 0
    for number, column in enumerate((nx // 6, nx // 2, 5 * nx // 6)):
        perforated = np.zeros(shape)
        perforated[:, ny // 2, column] = 1e-3
        source += rates[number] * reservoir.cell_field(perforated)

    def update(t):
        rates.value = [-1.0 * (t <= days[1]), 2.0, -1.0]

    F = ufl.inner(kappa * ufl.grad(p), ufl.grad(p)) / 2 * ufl.dx
    problem = pecem.Problem(p, F=F, G=-source * p * ufl.dx, capacity=capacity, update=update)
    start = perf_counter()
    space = pecem.build_space(V, kappa)
    times = {"t_end": days[-1], "dt": dt, "save_at": days, "breaks": days[1:2]}
    solution = pecem.solve(problem, space, scheme=pecem.BackwardEuler(), **times)
    seconds = perf_counter() - start

    old, new, measure, states = fem.Function(V), ufl.TrialFunction(V), Measure(p, kappa), []
    a = (capacity * new * v / dt + ufl.inner(kappa * ufl.grad(new), ufl.grad(v))) * ufl.dx
    options = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-8}
    options |= {"ksp_error_if_not_converged": True, "pc_hypre_boomeramg_strong_threshold": 0.7}
    L = (capacity * old / dt + source) * v * ufl.dx
    step = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="judge_")
    for time in dt * np.arange(1, round(days[-1] / dt) + 1):
        update(time)
        old.x.array[:] = step.solve().x.array
        states += [old.x.array.copy()] * (time in days)
    ours = (solution.at(day).x.array for day in days)
    return seconds, solution, measure.errors(ours, states, measure.saved_scales(states))


def main():
    comm, shape = MPI.COMM_WORLD, tuple(map(int, sys.argv[:0:-1])) or (20, 50, 100)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "faulted.data")
        active = write_deck(path, shape) if comm.rank == 0 else 0
        comm.barrier()
        start = perf_counter()
        reservoir = pecem.read_reservoir(path)
        domain = reservoir.mesh
        seconds = perf_counter() - start
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    if comm.rank == 0:
        print(f"cells: {np.prod(shape)}, of which ACTNUM keeps {active}")
        print(f"tetrahedra: {domain.topology.index_map(3).size_global}")
        print(f"nodes: {domain.topology.index_map(0).size_global}")
        print(f"seconds: {seconds:.1f}")
        print(f"peak memory in GiB, summed over the ranks: {memory:.2f}", flush=True)
    seconds, solution, errors = pumped(reservoir, shape)
    if comm.rank == 0:
        print(f"seconds to build the space and to run: {seconds:.1f}")
        print(f"fine steps: {solution.stats.fine_steps}")
        print(f"largest error: {errors.max():.2e}, stated as {solution.errors.max():.2e}")


if __name__ == "__main__":
    main()
