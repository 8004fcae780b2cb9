"""A real gas flows from tight rock into a fracture. Pressures are in MPa, lengths in m, t in days.

    (p / Z)_t - div(kappa p / (mu Z) grad p) = 0,

where Z and the relative viscosity mu depend on p. The fracture, at x = 0, is held at 5 MPa. Until
the far end feels it, p depends on x / sqrt(t) alone, and SciPy solves that ordinary equation.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.integrate import solve_bvp

import pecem_fenicsx as pecem

initial, drawn, mobility, width, t_end = 30.0, 5.0, 0.9, 4.0, 30.0


def density(p):
    return p / (1 - 0.012 * p + 0.0004 * p**2)


def viscosity(p):
    return 1 + 0.03 * p


def similarity_solution():
    """The pressure and sqrt(t) times the flux, as functions of x / sqrt(t)."""

    def slopes(eta, state):
        p, flux = state
        rise = flux * viscosity(p) / (mobility * density(p))
        return np.array([rise, -eta / 2 * rise * (density(p + 1e-4) - density(p - 1e-4)) / 2e-4])

    def ends(near, far):
        return np.array([near[0] - drawn, far[0] - initial])

    eta = np.linspace(0, 50, 200)
    guess = [initial - (initial - drawn) * np.exp(-eta / 4), 40 * np.exp(-eta / 4)]
    return solve_bvp(slopes, ends, eta, np.array(guess), tol=1e-6, max_nodes=10_000).sol


corners = [(0.0, 0.0), (200.0, width)]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, (400, 8), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
fracture = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [fem.dirichletbc(drawn, fracture, V)]
kappa = pecem.cell_field(domain, np.full((1, 1), mobility))

p, v = fem.Function(V), ufl.TestFunction(V)
p.x.array[:] = initial
f = kappa * density(p) / viscosity(p) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx(degree=3)
problem = pecem.Problem(p, f=f, storage=density(p), bcs=bcs)

gauges = {f"{x} m": (x, width / 2) for x in (5, 15, 40)}
produced = (density(initial) - density(p)) / width * ufl.dx(degree=3)
space = pecem.build_space(V, kappa, blocks=(20, 1), bcs=bcs)
solution = pecem.solve(problem, space, t_end=t_end, tol=1e-3, observe=gauges | {"gas": produced})

if domain.comm.rank == 0:
    answer, late = similarity_solution(), solution.step_times >= 1
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes, t, errors = figure.subplots(), solution.step_times[late], []
    for name, (x, _) in gauges.items():
        exact, pressure = answer(x / np.sqrt(t))[0], solution.observed[name][late]
        errors.append(abs(pressure - exact).max() / (initial - drawn))
        axes.plot(t, exact, color="grey", linewidth=1)
        axes.plot(t, pressure, ".", label=name)
    print(f"largest error of the pressure, over its range: {max(errors):.3g}")
    exact = 2 * np.sqrt(t_end) * answer(0)[1]
    print(f"gas produced, over the exact amount: {solution.observed['gas'][-1] / exact:.5g}")
    axes.set(xlabel="days", ylabel="pressure (MPa)", title="Lines: the similarity solution")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/real_gas.png")
