"""Mandel's problem (1953): a wet slab is squeezed between stiff plates, and drains at its sides.

    -div(2 mu eps(d) + lambda div(d) I) + grad p = 0,    div(d)_t - div(grad p) = 0.

The drained edges soften and pass their load inwards, so the pressure in the middle rises before it
falls. The mesh is a quarter of the slab. The balance of forces has no time derivative, so the
storage is a weak form.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import brentq
from ufl import div, dx, grad, sym

import pecem_fenicsx as pecem

mu, lame, load, height = 0.4, 0.2, 2.0, 0.25
times = np.geomspace(0.005, 2, 20)
gauges = {f"x = {x}": (x, height / 2) for x in (0.0, 0.5, 0.8)}

corners = [(0, 0), (1, height)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (32, 8), mesh.CellType.quadrilateral)
parts = [element("Q", "quadrilateral", 2, shape=(2,)), element("Q", "quadrilateral", 1)]
V = fem.functionspace(domain, mixed_element(parts))
u = fem.Function(V)
(d, p), (w, q) = ufl.split(u), ufl.TestFunctions(V)


def side(axis, at):
    return mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], at))


held = (V.sub(0).sub(0), side(0, 0)), (V.sub(0).sub(1), side(1, 0)), (V.sub(1), side(0, 1))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 1, facets), W) for W, facets in held]
plate = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, side(1, height), 1))(1)

F = (2 * mu * sym(grad(d)) ** 2 + lame * div(d) ** 2 + grad(p) ** 2) / 2 * dx
F += 1e4 * d[1].dx(0) ** 2 / 2 * plate  # The plate stays level.
terms = {"f": -p * div(w) * dx, "G": load * d[1] * plate, "storage": div(d) * q * dx}
problem = pecem.Problem(u, F=F, bcs=bcs, **terms)
space = pecem.build_space(V, ufl.derivative(ufl.derivative(F, u), u), blocks=(4, 1), bcs=bcs)
solution = pecem.solve(problem, space, t_end=times[-1], save_at=times, observe=gauges)


def exact(x, t):
    """A series over the roots of tan(a) = (lambda + 2 mu) a / mu."""
    modulus, starts = lame + 2 * mu, np.pi * np.arange(100) + 1e-6
    roots = [brentq(lambda a: mu * np.sin(a) - modulus * a * np.cos(a), s, s + 2) for s in starts]
    a, sin, cos = np.array(roots), np.sin(roots), np.cos(roots)
    amplitudes = load * sin * (np.cos(a * x) - cos) / (a - sin * cos)
    return np.exp(-modulus * np.outer(t, a**2)) @ amplitudes


if domain.comm.rank == 0:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes, t, errors = figure.subplots(), np.geomspace(times[0], times[-1], 200), []
    found = {n: np.interp(times, solution.step_times, solution.observed[n][:, 2]) for n in gauges}
    for name, (x, _) in gauges.items():
        errors.append(abs(found[name] - exact(x, times)).max())
        axes.semilogx(t, exact(x, t), color="grey", linewidth=1)
        axes.semilogx(times, found[name], ".", label=name)
    print(f"largest error, over the first pressure: {max(errors) / (load / 2):.3g}")
    print(f"highest pressure, over the first: {found['x = 0.0'].max() / (load / 2):.4g}")
    print(f"fine steps: {solution.stats.fine_steps}")
    axes.set(xlabel="t", ylabel="pressure", title="Lines: Mandel")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/mandel.png")
