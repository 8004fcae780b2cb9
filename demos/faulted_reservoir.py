"""A reservoir with two faults and a shale that pinches out, and wells that shut in.

    porosity c p_t - div(kappa grad p) = sum_i open_i(t) index well_i (p_i - p),

with no flux through the boundary. p is the change in pressure, in bar, and t is in days. Each well
is held at its pressure p_i while it is open. The script writes the deck that it then reads.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem

comm, deck = MPI.COMM_WORLD, Path("results/faulted_reservoir.data")
shape = nz, ny, nx = 6, 12, 36
x, y = np.meshgrid(np.linspace(0, 1800, nx + 1), np.linspace(0, 600, ny + 1))


def at_corners(nodes):
    return nodes.repeat(2, axis=-1).repeat(2, axis=-2)[..., 1:-1, 1:-1]


def write_deck():
    heights = np.full((nz, ny + 1, nx + 1), 5.0)
    heights[2] = np.clip((1500 - x) / 100, 0, 6)
    top = 2000 + 12 * (x / 900 - 1) ** 2
    depths = at_corners(top + np.insert(heights, 0, 0, axis=0).cumsum(axis=0))
    # The second is a scissor fault: its throw changes sign from south to north.
    for column, throw in ((12, 12 + 0 * y), (24, (y - 450) / 12)):
        depths += at_corners(throw) * (np.arange(2 * nx) >= 2 * column)
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), (0.5, 2, 3))
    permeability = 30 * np.exp(0.8 * noise / noise.std())
    permeability[2] = 1e-3
    arrays = {
        "COORD": np.stack([x, y, 0 * x + 2000, x + 150, y, 0 * x + 2100], axis=-1),
        "ZCORN": depths.repeat(2, axis=0)[1:-1],
        "PERMX": permeability,
        "PORO": np.where(permeability > 1e-3, 0.2, 0.05),
    }
    text = f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\nMETRIC\nGRID\nPINCH\n/\n"
    for keyword, values in arrays.items():
        text += "\n".join([keyword, *(f"{value:.3f}" for value in values.ravel()), "/\n"])
    deck.parent.mkdir(exist_ok=True)
    deck.write_text(text + "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n")


if comm.rank == 0:
    write_deck()
reservoir = pecem.read_reservoir(deck)
domain, permeability, porosity = reservoir
V = fem.functionspace(domain, ("Lagrange", 1))
kappa = 0.008527 * permeability  # From mD to m^2 / (bar day), for a fluid of 1 cP.
capacity = 1e-4 * porosity

# Each well's column I, its layers, its pressure, and the day on which it shuts in.
wells = {
    "west producer": (4, slice(0, 2), -60.0, 30.0),
    "injector": (18, slice(3, 6), 40.0, 60.0),
    "east producer": (31, slice(0, 2), -40.0, 45.0),
}
is_open, row = fem.Constant(domain, np.ones(len(wells))), 3
p = fem.Function(V)
G, observe = 0, {}
for number, (name, (column, layers, pressure, _)) in enumerate(wells.items()):
    perforated = np.zeros(shape)
    perforated[layers, row, column] = 1
    cells = reservoir.cell_field(perforated)
    index = 2e-4 * is_open[number] * cells
    G += index * (p - pressure) ** 2 / 2 * ufl.dx
    volume = comm.allreduce(fem.assemble_scalar(fem.form(cells * ufl.dx)))
    observe[name] = cells * p / volume * ufl.dx
shut_in = np.array([well[-1] for well in wells.values()])


def shut_wells(t):
    is_open.value = 1.0 * (t <= shut_in)


F = ufl.inner(kappa * ufl.grad(p), ufl.grad(p)) / 2 * ufl.dx
problem = pecem.Problem(p, F=F, G=G, capacity=capacity, update=shut_wells, changing=[])
days = np.arange(5.0, 91, 5)
options = {"t_end": days[-1], "save_at": days, "breaks": sorted(shut_in), "observe": observe}
solution = pecem.solve(problem, pecem.build_space(V, kappa), **options)
fine = pecem.solve(problem, V, tol=1e-3, **options)
error = pecem.relative_errors(solution.at(30.0), fine.at(30.0), kappa)[1]

# The section is made of the facets on the southern side of the wells' row.
nodes, points = V.dofmap.list, V.tabulate_dof_coordinates()
on_section = np.isclose(points[nodes, 1], y[row, 0])
cut = (on_section.sum(axis=1) == 3) & (points[nodes, 1].mean(axis=1) > y[row, 0])
triangles = nodes[cut][on_section[cut]].reshape(-1, 3)
kx = reservoir.cell_field(pecem.read_field(deck))
parts = points[triangles], kx.x.array[cut], solution.at(30.0).x.array[triangles]
corners, rock, pressures = (np.concatenate(comm.allgather(part)) for part in parts)

if comm.rank == 0:
    print(f"fine unknowns: {V.dofmap.index_map.size_global}")
    print(f"unknowns: {solution.stats.unknowns}")
    print(f"largest stated error: {solution.errors.max():.3g}")
    print(f"energy error on day 30: {error:.3g}")
    figure = Figure(figsize=(8, 7.5), layout="constrained")
    above, middle, below = figure.subplots(3)
    section = *corners.reshape(-1, 3)[:, ::2].T, np.arange(pressures.size).reshape(-1, 3)
    shown = above.tripcolor(*section, facecolors=rock, norm="log", cmap="cividis")
    figure.colorbar(shown, label="permeability (mD)")
    colours = {"cmap": "RdBu_r", "vmin": -abs(pressures).max(), "vmax": abs(pressures).max()}
    shown = middle.tripcolor(*section, pressures.ravel(), shading="gouraud", **colours)
    figure.colorbar(shown, label="p on day 30 (bar)")
    for axes in above, middle:
        axes.set(xlabel="x (m)", ylabel="depth (m)", facecolor="0.85")
        axes.invert_yaxis()
    for name, day in zip(wells, shut_in, strict=True):
        (line,) = below.plot(solution.step_times, solution.observed[name], label=name)
        below.plot(days, np.interp(days, fine.step_times, fine.observed[name]), "k.", markersize=3)
        below.axvline(day, color=line.get_color(), linestyle=":")
    below.set(
        xlabel="day (dotted: shut-in; points: fine mesh)", ylabel="p in the well's cells (bar)"
    )
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig("results/faulted_reservoir.png")
