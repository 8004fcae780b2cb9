"""Fifty schedules of well rates on one layer of SPE10, and the spread of the injector's pressure.

    c u_t - div(kappa grad u) = sum_i rate_i(t) well_i,    no flux through the boundary.

The space is built once, and each run starts from what the one before it learnt.

    python schedules.py [LAYER]

LAYER holds kx in 220 rows of 60 values. Without it, the script makes a log-normal medium.
"""

import sys
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem

random = np.random.default_rng(0)
if len(sys.argv) > 1:
    medium = pecem.read_field(sys.argv[1], shape=(220, 60))
else:
    noise = gaussian_filter(random.normal(size=(220, 60)), (8, 1.5))
    medium = 50 * np.exp(2 * noise / noise.std())

corners = [(0.0, 0.0), (1200.0, 2200.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (60, 220), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = pecem.cell_field(domain, medium)

sites = np.zeros((5, 220, 60))
sites[range(5), [110, 23, 23, 196, 196], [30, 6, 53, 6, 53]] = 1
wells = ufl.as_vector([pecem.cell_field(domain, site) for site in sites])
ends = 0.05 * np.arange(1, 41)
rates, schedule = fem.Constant(domain, np.zeros(5)), np.zeros((len(ends), 5))


def set_rates(t):
    rates.value = schedule[np.searchsorted(ends[:-1], t)]


u = fem.Function(V)
F = kappa * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
G = -ufl.inner(rates, wells) * u * ufl.dx
problem = pecem.Problem(u, F=F, G=G, capacity=1e-3, update=set_rates, changing=[])
space = pecem.build_space(V, kappa)
options = {"t_end": ends[-1], "save_at": ends, "breaks": ends, "observe": {"well": (610, 1105)}}


def at_the_ends(solution):
    return np.interp(ends, solution.step_times, solution.observed["well"])


solution, pressures, seconds, stated = None, [], [], 0.0
for _ in range(50):
    schedule[:] = random.uniform(size=schedule.shape) * [4, -1, -1, -1, -1]
    start = perf_counter()
    solution = pecem.solve(problem, space, reuse=solution, **options)
    seconds.append(perf_counter() - start)
    pressures.append(at_the_ends(solution))
    stated = max(stated, solution.errors.max())
fine = at_the_ends(pecem.solve(problem, V, tol=1e-3, **options))

if domain.comm.rank == 0:
    print(f"largest stated error: {stated:.3g}")
    print(f"error of the last run at the well: {abs(pressures[-1] - fine).max() / fine.max():.3g}")
    print(f"seconds of the first run: {seconds[0]:.3g}")
    print(f"seconds of a later run: {np.median(seconds[1:]):.3g}")
    low, middle, high = np.percentile(pressures, [10, 50, 90], axis=0)
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(ends, np.transpose(pressures), color="grey", linewidth=0.3, alpha=0.5)
    axes.fill_between(ends, low, high, alpha=0.3, label="10th to 90th percentile")
    axes.plot(ends, middle, label="median")
    axes.set(xlabel="time", ylabel="pressure at the injector")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/schedules.png")
