"""The infiltration column of Celia, Bouloutas and Zarba (1990), in cm and s.

    theta(h)_t - div(K(h) grad(h + y)) = 0,

in 40 cm of Haverkamp's sand at h = -61.5, whose top is held at h = -20.7 for six minutes. The
answer to meet comes from finite differences on a much finer grid, integrated by SciPy.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import pecem_fenicsx as pecem

height, width, dry, wet, saturated, t_end = 40.0, 1.0, -61.5, -20.7, 0.00944, 360.0


def theta(h):
    return 0.075 + 0.212 * 1.611e6 / (1.611e6 + abs(h) ** 3.96)


def K(h):
    return saturated * 1.175e6 / (1.175e6 + abs(h) ** 4.74)


def by_finite_differences(cells=2000):
    """The heights, the last heads there, and the water that entered less that which left."""
    y, dy = np.linspace(0, height, cells + 1, retstep=True)

    def rates(_, state):
        h = np.r_[dry, state[1:-1], wet]
        down = K((h[1:] + h[:-1]) / 2) * (np.diff(h) / dy + 1)
        slope = (theta(h + 1e-3) - theta(h - 1e-3)) / 2e-3
        return np.r_[down[0], np.diff(down) / dy / slope[1:-1], down[-1]]

    start = np.r_[0, np.full(cells - 1, dry), 0]  # The ends count the water that passes.
    end = solve_ivp(rates, (0, t_end), start, "LSODA", [t_end], rtol=1e-7, lband=1, uband=1).y[:, 0]
    return y, np.r_[dry, end[1:-1], wet], end[-1] - end[0]


corners = [(0.0, 0.0), (width, height)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (5, 200), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], height))
bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
bcs = [fem.dirichletbc(wet, top, V), fem.dirichletbc(dry, bottom, V)]

h, v = fem.Function(V), ufl.TestFunction(V)
h.x.array[:] = dry
h.x.array[top] = wet
flux = -K(h) * ufl.grad(h + ufl.SpatialCoordinate(domain)[1])
f = -ufl.inner(flux, ufl.grad(v)) * ufl.dx(degree=2)
problem = pecem.Problem(h, f=f, storage=theta(h), bcs=bcs)

heights = np.linspace(20.2, 39.8, 50)
observe = {f"{y:.1f} cm": (width / 2, y) for y in heights}
observe["gain"] = (theta(h) - theta(dry)) / width * ufl.dx(degree=3)
kappa = pecem.cell_field(domain, np.full((1, 1), saturated))
space = pecem.build_space(V, kappa, blocks=(1, 20), bcs=bcs)
solution = pecem.solve(problem, space, t_end=t_end, tol=1e-3, observe=observe)
*heads, gain = (solution.observed[name][-1] for name in observe)

if domain.comm.rank == 0:
    y, answer, inflow = by_finite_differences()
    error = abs(heads - np.interp(heights, y, answer)).max() / (wet - dry)
    print(f"largest error of the head, over its range: {error:.3g}")
    print(f"water gained, over the net inflow: {gain / inflow:.5g}")
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(height - y, answer, label="finite differences")
    axes.plot(height - heights, heads, ".", label="multiscale")
    axes.set(xlabel="depth (cm)", ylabel=f"pressure head at {t_end:g} s (cm)")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/infiltration.png")
