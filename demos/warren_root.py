"""A well test in a fractured reservoir, against Warren and Root (1963).

    omega p_t - div(grad p) + lambda (p - m) = 2 pi delta(x),
    (1 - omega) m_t         - lambda (p - m) = 0.

p and m are the drawdowns in the fractures and in the matrix, and lengths are in radii of the well.
The mesh is a quarter of the field. Its cells grow away from the well, and the first is still twenty
radii wide, so the well's own drawdown comes from its index.
"""

from math import comb, factorial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import k0

import pecem_fenicsx as pecem

omega, exchange, well, rate = 0.02, 1e-6, (0.0, 0.0), 2 * np.pi / 4
first, last = 1e2, 1e8

domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64, mesh.CellType.quadrilateral)
domain.geometry.x[:] = 200 * np.sinh(6.4 * domain.geometry.x)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u = fem.Function(V)
p, m = u
F = (ufl.grad(p) ** 2 + exchange * (p - m) ** 2) / 2 * ufl.dx
G = -rate * pecem.point_source(V, well) * p * ufl.dP
problem = pecem.Problem(u, F=F, G=G, capacity=[omega, 1 - omega])
space = pecem.build_space(V, ufl.derivative(ufl.derivative(F, u), u), blocks=9)
solution = pecem.solve(
    problem, space, t_end=last, breaks=np.geomspace(first, last, 25)[:-1], observe={"well": well}
)

shown = solution.step_times >= first
times, at_node = solution.step_times[shown], solution.observed["well"][shown, 0]
drawdown = at_node + rate / pecem.well_index(V, well, radius=1.0)


def exact(t, half=6):
    """Stehfest's inverse of the Laplace transform K0(sqrt(s f(s))) / s."""
    total = 0.0
    for n in range(1, 2 * half + 1):
        terms = range((n + 1) // 2, min(n, half) + 1)
        weight = sum(
            k ** (half + 1) * comb(half, k) * comb(2 * k, k) * comb(k, n - k) for k in terms
        )
        s = n * np.log(2) / t
        f = omega + (1 - omega) * exchange / ((1 - omega) * s + exchange)
        total += (-1) ** (n + half) * weight / factorial(half) * k0(np.sqrt(s * f)) / n
    return total


if domain.comm.rank == 0:
    print(f"largest relative error of the drawdown: {abs(drawdown / exact(times) - 1).max():.3g}")
    print(f"fine steps: {solution.stats.fine_steps}")
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes, t = figure.subplots(), np.geomspace(first, last, 200)
    axes.semilogx(t, exact(t), color="grey", linewidth=1, label="Warren and Root")
    axes.semilogx(times, drawdown, ".", label="multiscale")
    axes.set(xlabel="dimensionless time", ylabel="drawdown in the well")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/warren_root.png")
