"""Fit the pumping test at Oude Korendijk (Kruseman and de Ridder). Lengths are in m, times in days.

    b Ss h_t - div(b k grad h) = -Q delta(x),    with b = 7 and Q = 788.

    python pumping_test.py FOLDER

FOLDER holds piezometer-30.txt and piezometer-90.txt, whose rows are minutes and heads.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import optimize, stats

import pecem_fenicsx as pecem

if len(sys.argv) != 2:
    sys.exit(__doc__)
readings = {r: np.loadtxt(Path(sys.argv[1]) / f"piezometer-{r}.txt") / [1440, 1] for r in (30, 90)}
times = np.unique(np.concatenate([rows[:, 0] for rows in readings.values()]))
heads = np.concatenate([rows[:, 1] for rows in readings.values()])

# The cells grow with the distance from the well, out to 10 km.
corners = [(-1.0, -1.0), (1.0, 1.0)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (100, 100), mesh.CellType.quadrilateral)
domain.geometry.x[:] = 10 * np.sinh(7.6 * domain.geometry.x)
V = fem.functionspace(domain, ("Lagrange", 1))

guess = np.log([30.0, 1e-4])
h, logs = fem.Function(V), fem.Constant(domain, guess)
F = 7 * ufl.exp(logs[0]) * ufl.inner(ufl.grad(h), ufl.grad(h)) / 2 * ufl.dx
G = 788 * pecem.point_source(V, (0, 0)) * h * ufl.dP
problem = pecem.Problem(h, F=F, G=G, capacity=7 * ufl.exp(logs[1]))
space = pecem.build_space(V, pecem.cell_field(domain, [[1.0]]), blocks=(3, 3))
piezometers = {f"{r} m": (r, 0) for r in readings}
model = pecem.ForwardModel(problem, space, parameters=[logs], observe=piezometers, times=times)


def as_read(table):
    """Each piezometer was read at its own times."""
    places = (times.searchsorted(rows[:, 0]) for rows in readings.values())
    return np.concatenate([table[own, n] for n, own in enumerate(places)])


fit = optimize.least_squares(
    lambda x: as_read(model(x)) - heads, guess, lambda x: as_read(model.jacobian(x)), xtol=1e-3
)
freedom = len(heads) - len(guess)
covariance = np.linalg.inv(fit.jac.T @ fit.jac) * (fit.fun @ fit.fun) / freedom
student = stats.t.ppf(0.975, freedom)
margins = student * np.sqrt(covariance.diagonal())
curves, slopes = model(fit.x), model.jacobian(fit.x)
bands = student * np.sqrt(np.vecdot(slopes, slopes @ covariance))

if domain.comm.rank == 0:
    for name, value, margin in zip(("k in m/d", "Ss in 1/m"), fit.x, margins, strict=True):
        for label, side in ("", 0), (", 95% from", -1), (", 95% to", 1):
            print(f"{name}{label}: {np.exp(value + side * margin):.4g}")
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, rows, curve, band in zip(
        piezometers, readings.values(), curves.T, bands.T, strict=True
    ):
        (dots,) = axes.semilogx(1440 * rows[:, 0], -rows[:, 1], ".", label=name)
        axes.plot(1440 * times, -curve, color=dots.get_color(), linewidth=1)
        axes.fill_between(
            1440 * times,
            -curve - band,
            band - curve,
            color=dots.get_color(),
            alpha=0.25,
            linewidth=0,
        )
    axes.set(xlabel="minutes", ylabel="drawdown (m)", title="The fit, with its 95% band")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/pumping_test.png")
