"""Forward models of drawn linear problems, judged by SciPy's steps on stock DOLFINx's matrices."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu

import pecem_fenicsx as pecem

ELEMENTS = [
    ("quadrilateral", 1, 96),
    ("triangle", 1, 80),
    ("triangle", 2, 36),
    ("hexahedron", 1, 16),
]
WELLS, ZONES, GAMMA = 3, 8, 1 - 0.5**0.5


def smooth(random, shape, width):
    field = gaussian_filter(random.normal(size=shape), width)
    return field / field.std()


def rock(random, shape):
    """Log-normal; or with channels or barriers."""
    logs = random.choice([0.5, 1.5, 3]) * smooth(random, shape, random.choice([0.7, 2]))
    for _ in range(random.choice([0, 0, 5])):
        at, (first, last) = random.integers(shape[0]), np.sort(random.integers(shape[0], size=2))
        np.moveaxis(logs, random.integers(len(shape)), 0)[at, first:last] += random.choice([-9, 9])
    return np.exp(logs)


class DrawnModel:
    """Wells, rain, a river and a start, any of which may be missing; all drawn from one seed."""

    def __init__(self, seed, comm=MPI.COMM_SELF):
        self.random = random = np.random.default_rng([5, seed])
        cell, degree, cells = ELEMENTS[random.choice(4, p=[0.5, 0.2, 0.15, 0.15])]
        dim, kind = 2 + (cell == "hexahedron"), mesh.CellType[cell]
        create = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
        domain = create(comm, *[cells] * dim, kind)
        self.V = V = fem.functionspace(domain, ("Lagrange", degree))
        self.u, self.zones = u, _ = fem.Function(V), (ZONES,) * dim
        self.kappa = pecem.cell_field(domain, rock(random, (cells // (3 - degree),) * dim))
        self.shift = pecem.zone_field(domain, np.arange(ZONES**dim).reshape(self.zones))
        self.logs, self.head = fem.Constant(domain, np.zeros(2)), fem.Constant(domain, 0.0)
        self.rates = fem.Constant(domain, np.zeros(WELLS + 1))
        wells = np.full((cells,) * dim, -1)
        wells.flat[random.choice(wells.size, WELLS, replace=False)] = range(WELLS)
        self.sources = [pecem.cell_field(domain, wells.size * (wells == n)) for n in range(WELLS)]
        self.sources.append(pecem.cell_field(domain, 1 + smooth(random, self.zones, 1)))
        river = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(self.head, river, V)] * int(random.integers(2))
        u.interpolate(lambda x: random.choice([0, 0, 0, 1]) * np.cos(3 * x[0] + 5 * x[1] ** 2))
        self.leak = fem.Constant(domain, random.choice([0.0, 0.0, 10.0]))
        self.points = V.tabulate_dof_coordinates()[:, :dim]
        nodes = random.integers(cells + 1, size=(random.choice([1, 4, 12]), dim))
        self.gauges = {f"gauge {n}": tuple(at / cells) for n, at in enumerate(nodes)}
        self._draw_time()

    def _draw_time(self):
        random = self.random
        end, count = 10 ** random.uniform(-2.7, 0), random.choice([1, 3, 3, 12])
        self.tol, self.kind = (
            random.choice([3e-3, 1e-2, 1e-2, 3e-2]),
            random.choice(["step", "step", "periods", "wave"]),
        )
        self.dt = end / 24 if random.random() < 0.4 else None
        is_even = self.dt or random.random() < 0.3
        shares = np.arange(count, 0, -1) / count if is_even else np.geomspace(1, 0.01, count)
        self.times = end * shares[::-1]
        self.breaks = end * np.array([1, 2, 3]) / 4 if self.kind == "periods" else np.zeros(0)
        self.amounts = random.normal(size=(4, WELLS + 2)) * (random.random(WELLS + 2) < 0.4)
        self.amounts[:, 0] = random.normal(size=4)

    def update(self, time):
        amounts = self.amounts[self.breaks.searchsorted(time)]
        if self.kind == "wave":
            amounts = amounts * np.sin(time / self.times[-1] * (4 + 2 * np.arange(WELLS + 2)))
        self.rates.value, self.head.value = amounts[:-1], amounts[-1]

    def model(self, is_fine=False, **changes):
        u, flux = self.u, ufl.exp(self.shift) * self.kappa * ufl.grad(self.u)
        self.update(0.0)
        problem = pecem.Problem(
            u,
            F=(ufl.inner(flux, ufl.grad(u)) + self.leak * ufl.exp(self.logs[1]) * u**2)
            / 2
            * ufl.dx,
            G=-ufl.dot(self.rates, ufl.as_vector(self.sources)) * u * ufl.dx,
            capacity=ufl.exp(self.logs[0]),
            bcs=self.bcs,
            update=None if self.kind == "step" else self.update,
        )
        blocks = (3, 3, 2)[: self.points.shape[1]]
        space = (
            self.V
            if is_fine
            else pecem.build_space(self.V, self.kappa, blocks=blocks, bcs=self.bcs)
        )
        options = {"times": self.times, "dt": self.dt, "breaks": self.breaks, "tol": self.tol}
        return pecem.ForwardModel(
            problem,
            space,
            parameters=[self.shift, self.logs],
            observe=self.gauges,
            **options | changes,
        )

    def member(self, is_unlike=False):
        random = self.random
        shifts = (
            random.choice([-4.0, 0.0, 5.0], self.zones)
            if is_unlike
            else smooth(random, self.zones, 1.5)
        )
        return np.append(shifts, random.normal(0, 0.3, 2))

    def states(self, theta):
        """The start and each step's state, and which are read. The steps are given, or many."""
        trial, test = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.shift.value = theta[:-2]
        flux = ufl.inner(self.kappa * ufl.grad(trial), ufl.grad(test))
        forms = flux, ufl.exp(self.shift) * flux, trial * test
        self.energy, A, self.mass = (
            fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy().copy() for form in forms
        )
        M, A = np.exp(theta[-2]) * self.mass, A + self.leak.value * np.exp(theta[-1]) * self.mass
        loads = [
            fem.assemble_vector(fem.form(q * test * ufl.dx)).array.copy() for q in self.sources
        ]
        is_held, solvers = np.isclose(self.points[:, 0], 0) & bool(self.bcs), {}

        def stage(base, time, length):
            if (key := f"{length:.9e}") not in solvers:
                K = (M + length * A).tocsr()
                solvers[key] = (
                    K,
                    splu(
                        K[~is_held][:, ~is_held].tocsc(),
                        "MMD_AT_PLUS_A",
                        0,
                        options={"SymmetricMode": True},
                    ),
                )
            self.update(time * (1 - 1e-12))
            (K, factors), u = solvers[key], self.head.value * is_held
            u[~is_held] = factors.solve(
                (M @ base + length * self.rates.value @ np.array(loads) - K @ u)[~is_held]
            )
            return u

        states, read = [u := self.u.x.array.copy()], []
        ends = (
            np.unique(np.round(np.r_[0, self.times, self.breaks] / self.times[-1], 12))
            * self.times[-1]
        )
        for first, last in pairwise(ends):
            count = (
                round((last - first) / self.dt)
                if self.dt
                else int(24 + 240 * (last - first) / ends[-1])
            )
            for before, after in pairwise(np.linspace(first, last, count + 1)):
                if self.dt:
                    u = stage(u, after, after - before)
                else:
                    inner = stage(u, before + (length := GAMMA * (after - before)), length)
                    u = stage(u + (1 - GAMMA) / GAMMA * (inner - u), after, length)
                states.append(u)
            read += [len(states) - 1] * int(np.isclose(self.times, last, 1e-9, 0).any())
        self.update(0.0)
        return np.array(states), read

    def errors(self, model, theta):
        """Those of a call's states and of its gauges, and the one that it states, over tol."""
        readings, (true, read) = model(theta), self.states(theta)
        found = np.array([model.solution.at(time).x.array.copy() for time in self.times])
        level = (self.mass @ true[0]).sum() / self.mass.sum()

        def norms(rows):
            return np.sqrt(
                abs(np.array([np.vecdot(rows @ m, rows) for m in (self.energy, self.mass)]))
            )

        scales = np.minimum(
            *(np.maximum.accumulate(norms(true - c), axis=1) for c in (level, true[0]))
        )
        at = [
            np.linalg.norm(self.points - point, axis=1).argmin() for point in self.gauges.values()
        ]
        changes = abs(true[read] - true[0])
        signals = np.maximum(changes[:, at].max(axis=0), 1e-3 * changes.max())
        errors = (
            norms(found - true[read]) / scales[:, read],
            abs(readings - true[read][:, at]) / signals,
        )
        return np.array([own.max() for own in (*errors, model.solution.errors)]) / self.tol

    def jacobian_error(self, model, theta):
        """Over tol, against the fine space's with a third of that."""
        true = self.model(is_fine=True, tol=self.tol / 3).jacobian(theta)
        return np.linalg.norm(model.jacobian(theta) - true) / np.linalg.norm(true) / self.tol
