"""A valley aquifer with a lake, a river and two wells: its steady state, then a year of pumping.

    Ss h_t - div(K grad h) = recharge + leakance (stage - max(h, bed)) - pumping,

in m and days. The lake holds the head on the western side. The river's loss stops growing once the
head is below its bed. The script writes the grid and the conductivity as a MODFLOW 6 model, and
reads that back, so it needs the extra `modflow`.

    python aquifer.py [PARTS]

Each cell of the map, which is 100 m wide, is divided into PARTS by PARTS; the default is 2.
"""

import sys

from mpi4py import MPI

import flopy
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import pecem_fenicsx as pecem

comm, parts = MPI.COMM_WORLD, int(sys.argv[1]) if len(sys.argv) > 1 else 2
thickness, storativity, lake, dt, t_end = 20.0, 0.02, 30.0, 5.0, 360.0
gauges = {"west": (900, 1300), "by the river": (1700, 900), "east": (2500, 1200)}

# The maps are indexed [row, column], from the north-west as in MODFLOW. Rates are in m a day.
y, x = np.mgrid[1950:0:-100, 50:3000:100]
noise = gaussian_filter(np.random.default_rng(0).normal(size=x.shape), 2)
outcrop = (abs(x - 1200) < 200) & (abs(y - 1500) < 100)
on_river = (abs(y - 750 - 200 * np.sin(x / 450)) < 60) & (x > 600)
maps = {
    "active": (abs(y - 1000) < 1100 - x / 5) & ~outcrop,
    "K": 15 * np.exp(0.7 * noise / noise.std()),
    "recharge": np.where(y > 1000, 5e-4, 2e-4),
    "leakance": 4e-3 * on_river,
    "stage": lake + x / 1000,
    "pumping": 0.15 * (x == 1950) * (y == 1050) + 0.1 * (x == 750) * (y == 1150),
}
maps = {name: np.kron(values, np.ones((parts, parts))) for name, values in maps.items()}
maps["bed"], width = maps["stage"] - 1, 100 / parts

simulation = flopy.mf6.MFSimulation(sim_ws="results/aquifer", verbosity_level=0)
flopy.mf6.ModflowTdis(simulation, nper=2, perioddata=[(1, 1, 1), (t_end, round(t_end / dt), 1)])
flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-7, inner_dvclose=1e-8, inner_maximum=500)
model, (rows, columns) = flopy.mf6.ModflowGwf(simulation, save_flows=True), maps["K"].shape
grid = {"nrow": rows, "ncol": columns, "delr": width, "delc": width, "top": thickness, "botm": 0}
flopy.mf6.ModflowGwfdis(model, idomain=maps["active"][None].astype(int), **grid)
flopy.mf6.ModflowGwfnpf(model, k=maps["K"][None])
if comm.rank == 0:
    simulation.write_simulation(silent=True)

aquifer = pecem.read_reservoir("results/aquifer/mfsim.nam")
V = fem.functionspace(aquifer.mesh, ("Lagrange", 1))
recharge, leakance, pumping = (
    aquifer.cell_field(maps[name] / thickness) for name in ("recharge", "leakance", "pumping")
)
stage, bed = aquifer.cell_field(maps["stage"]), aquifer.cell_field(maps["bed"])
bcs = [fem.dirichletbc(lake, fem.locate_dofs_geometrical(V, lambda p: p[0] < 1e-6), V)]

h, pumps, dx = fem.Function(V), fem.Constant(aquifer.mesh, 0.0), ufl.dx(degree=2)
h.x.array[:] = lake
leak, capacity = leakance * (stage - ufl.max_value(h, bed)), storativity / thickness
F = ufl.inner(aquifer.kappa * ufl.grad(h), ufl.grad(h)) / 2 * dx
g = -(recharge + leak - pumps * pumping) * ufl.TestFunction(V) * dx
problem = pecem.Problem(h, F=F, g=g, bcs=bcs, capacity=capacity)
flows = {
    "recharge": recharge * dx,
    "lake": bcs[0],
    "from the river": ufl.max_value(leak, 0) * dx,
    "to the river": ufl.min_value(leak, 0) * dx,
    "wells": -pumps * pumping * dx,
}
observe = flows | {name: (*point, -thickness / 2) for name, point in gauges.items()}
observe["stored"] = capacity * h * dx

space = pecem.build_space(V, aquifer.kappa, bcs=bcs)
steady = pecem.solve_steady(problem, space, tol=1e-3, observe=observe)
h.x.array[:], pumps.value = steady.u.x.array, 1.0
pumped = pecem.solve(problem, space, t_end=t_end, dt=dt, save_at=[30, 120], observe=observe)

# Flows into the aquifer, in m^3 a day: in the steady state, on day 30, and at the end.
steps = np.array([30, t_end]) // dt
budget = {
    name: np.append(steady.observed[name][-1], pumped.observed[name][steps.astype(int)])
    for name in flows
}
budget["storage"] = np.append(0, -np.diff(pumped.observed["stored"])[steps.astype(int) - 1] / dt)

# The mean head of each cell, as maps.
numbers = aquifer.cell_field(np.arange(rows * columns).reshape(rows, columns))
owned, heads = aquifer.mesh.topology.index_map(3).size_local, np.zeros((2, rows * columns))
for head, run in zip(heads, (steady, pumped), strict=True):
    head[numbers.x.array[:owned].astype(int)] = run.u.x.array[V.dofmap.list[:owned]].mean(axis=1)
heads = np.where(maps["active"], comm.allreduce(heads).reshape(2, rows, columns), np.nan)

if comm.rank == 0:
    table = np.array(list(budget.values()))
    both = np.stack([table.clip(min=0), (-table).clip(min=0)], axis=2).reshape(len(table), -1)
    print(f"{'m^3 a day':16}" + "".join(f"{when:>18}" for when in ("steady", "day 30", "day 360")))
    print(" " * 16 + f"{'in':>9}{'out':>9}" * 3)
    for name, row in zip([*budget, "total"], [*both, both.sum(axis=0)], strict=True):
        print(f"{name:16}" + "".join(f"{abs(flow):9.1f}" for flow in row))
    gaps = abs(table.sum(axis=0)) / table.clip(min=0).sum(axis=0)
    print(f"largest share of the inflow unaccounted for: {gaps.max():.3g}")
    print(f"largest stated error: {pumped.errors.max():.3g}")
    print(f"fine steps: {pumped.stats.fine_steps}")

    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplot_mosaic("ab;cc", height_ratios=(3, 2))
    titles = "steady head (m)", "drawdown after a year (m)"
    for key, title, values in zip("ab", titles, (heads[0], heads[0] - heads[1]), strict=True):
        shown = panels[key].imshow(values, extent=(0, 3000, 0, 2000))
        panels[key].plot(x[on_river], y[on_river], "w.", markersize=3)
        panels[key].set(title=title, facecolor="0.85")
        figure.colorbar(shown, shrink=0.8)
    for name, point in gauges.items():
        (line,) = panels["c"].plot(pumped.step_times, pumped.observed[name], label=name)
        panels["b"].plot(*point, "o", color=line.get_color(), markeredgecolor="white")
    panels["c"].set(xlabel="days of pumping", ylabel="head (m)")
    panels["c"].legend()
    figure.savefig("results/aquifer.png")
