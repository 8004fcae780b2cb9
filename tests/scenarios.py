"""Whole scenarios, each drawn from a seed and judged by stock DOLFINx with SciPy's factors.

All share one set of forms, in which what a scenario lacks is zero. The judge has a mesh of its own
on one rank, and states are compared as arrays over the grid's nodes.
"""

import tempfile
from dataclasses import dataclass
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.sparse import diags
from scipy.sparse.linalg import splu

import pecem_fenicsx as pecem

RASTER, WELLS, FRACTURES = 20, 4, 3
# Cells a side. The large mesh has 103,041 dofs.
SMALL, LARGE = (20, 40), 320
GAMMA = 1 - 2**-0.5
# A higher contrast, with a fracture's gain, would make rounding a part of the errors.
MOST_DECADES = 8


def draw_medium(random):
    if random.random() < 0.5:
        noise = gaussian_filter(random.normal(size=(RASTER, RASTER)), random.uniform(0.5, 3, 2))
        return np.exp(random.uniform(0.5, 2.5) * noise / noise.std())
    return np.where(draw_lines(random, 5) >= 0, 10 ** random.uniform(2, 6), 1.0)


def draw_lines(random, count):
    """Labels of straight lines of cells, and -1 elsewhere. The last line is whole."""
    labels = np.full((RASTER, RASTER), -1)
    for number in range(count):
        start, length = random.integers(0, 8), random.integers(8, 13)
        (labels if number % 2 else labels.T)[random.integers(RASTER), start:][:length] = number
    return labels


def draw_schedule(random, periods, strength, gain_decades):
    """By period: the fractures' gains, and what the wells and the rain do."""

    def switched(count, used):
        return (random.random((periods, count)) < 0.6) * (random.random() < used)

    running = 1 - switched(WELLS, 0.5)
    running[0, 0] = 1  # A state that is still at rest would have no scale.
    return SimpleNamespace(
        crack=switched(1, 0.4)[:, 0] * 10 ** random.uniform(1, gain_decades),
        gains=switched(FRACTURES, 0.4) * 10 ** random.uniform(1, gain_decades, FRACTURES),
        indices=switched(WELLS, 0.5) * 10 ** random.uniform(2, 5),
        pressures=strength * random.uniform(-1, 1, (periods, WELLS)),
        rates=strength * random.uniform(-400, 400, (periods, WELLS)) * running,
        rain=strength * switched(1, 0.3)[:, 0] * random.uniform(-5, 5),
    )


def draw(seed, large=False):
    random = np.random.default_rng(seed)
    s = SimpleNamespace(seed=seed, kappa=draw_medium(random), cells=int(random.choice(SMALL)))
    s.cells, s.tol = LARGE if large else s.cells, random.choice([1e-2, 1e-2, 3e-3, 1e-3])
    s.blocks = [None, (2, 2), (4, 4), (5, 3)][random.integers(4)]
    s.crack, s.fractures = draw_lines(random, 1) >= 0, draw_lines(random, FRACTURES)
    s.wells = np.full((RASTER, RASTER), -1)
    s.wells.flat[random.choice(RASTER**2, WELLS, replace=False)] = np.arange(WELLS)
    s.capacity = 10 ** random.uniform(-1, 1)

    s.background = random.choice(["rest", "sealed", "offset", "flow"])
    s.level = {"rest": 0.0, "sealed": 0.0, "offset": 1e4, "flow": 20.0}[s.background]
    s.heads = {"sealed": [], "flow": [10.0, -10.0]}.get(s.background, [0.0])

    s.route = random.choice(["solve", "reuse", "stepper", "checkpoint"])
    s.stepping = random.choice(["equal", "uneven", "chosen"])
    if s.route == "checkpoint" and s.stepping == "uneven":
        s.stepping = "equal"  # A list of steps fixes t_end, which the second run must extend.
    periods, unit = random.integers(3, 7), s.capacity * 10 ** random.uniform(-4, -2)
    s.counts = random.integers(2, 8, periods)
    decades = {"equal": 0, "uneven": 4, "chosen": 1}[s.stepping]
    s.lengths = unit * 10 ** (decades * random.uniform(-0.5, 0.5, periods))
    s.ends = np.cumsum(s.counts * s.lengths)
    s.lists_breaks = random.random() < 0.7
    s.saved = np.flatnonzero(np.append(random.random(periods - 1) < 0.7, True))
    s.gauges = random.integers(1, RASTER, (random.choice([0, 3]), 2)) / RASTER
    strength = 10 ** random.uniform(-2, 1)
    gain_decades = np.clip(MOST_DECADES - np.log10(s.kappa.max() / s.kappa.min()), 2, 6)
    s.schedule, s.earlier = (
        draw_schedule(random, periods, strength, gain_decades) for _ in range(2)
    )
    return s


def described(s):
    return f"{s.route}, {s.stepping} steps, {s.background}, {s.cells} cells, tol {s.tol:g}"


class Grid:
    """The unit square, and each dof's place among the nodes in rows."""

    def __init__(self, comm, s):
        self.mesh = mesh.create_unit_square(comm, s.cells, s.cells, mesh.CellType.quadrilateral)
        self.V, self.cells = fem.functionspace(self.mesh, ("Lagrange", 1)), s.cells
        points = self.V.tabulate_dof_coordinates()
        self.nodes = self.node_at(points)
        self.sides = [np.flatnonzero(np.isclose(points[:, 0], x)).astype(np.int32) for x in (0, 1)]

    def node_at(self, points):
        return np.rint(points[:, :2] * self.cells).astype(int) @ [1, self.cells + 1]

    def by_node(self, u):
        owned, values = self.V.dofmap.index_map.size_local, np.zeros((self.cells + 1) ** 2)
        values[self.nodes[:owned]] = u.x.array[:owned]
        return self.mesh.comm.allreduce(values)


class Stock:
    """Matrices over the nodes, for coefficients on the raster."""

    def __init__(self, s):
        self.grid = grid = Grid(MPI.COMM_SELF, s)
        self.weight = pecem.cell_field(grid.mesh, np.arange(RASTER**2).reshape(RASTER, RASTER))
        self.entries, self.order = self.weight.x.array.astype(int), np.argsort(grid.nodes)
        u, v = ufl.TrialFunction(grid.V), ufl.TestFunction(grid.V)
        integrands = {"stiffness": ufl.inner(ufl.grad(u), ufl.grad(v)), "mass": u * v}
        self.forms = {name: fem.form(self.weight * a * ufl.dx) for name, a in integrands.items()}
        self.energy, self.mass = self.matrix("stiffness", s.kappa), self.matrix("mass", 1.0)
        self.free, self.held = np.ones(grid.nodes.size), np.zeros(grid.nodes.size)
        for side, head in zip(grid.sides, s.heads, strict=False):
            self.free[grid.nodes[side]], self.held[grid.nodes[side]] = 0, head

    def matrix(self, name, raster):
        self.weight.x.array[:] = np.broadcast_to(raster, (RASTER, RASTER)).ravel()[self.entries]
        return fem.assemble_matrix(self.forms[name]).to_scipy()[self.order][:, self.order]

    def solver(self, matrix):
        free = diags(self.free)
        constrained = (free @ matrix @ free + diags(1 - self.free)).tocsc()
        factors = splu(constrained, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        lifted = matrix @ self.held
        return lambda right: factors.solve(self.free * (right - lifted)) + self.held

    def norms(self, x):
        # A constant has no energy, and would cost digits at a high contrast.
        varying = x - x.mean()
        return np.sqrt(np.abs([varying @ self.energy @ varying, x @ self.mass @ x]))


def on_raster(values, labels):
    return np.append(values, 0.0)[labels]


def reference(s):
    """The start, and the state and the scales at each period's end. States are less `s.level`."""
    stock, data = Stock(s), s.schedule

    def diffusion(n):
        gain = data.crack[n] * s.crack + on_raster(data.gains[n], s.fractures)
        return stock.matrix("stiffness", s.kappa * (1 + gain))

    start = u = stock.solver(diffusion(0))(0.0) if s.background == "flow" else stock.held
    M, mean = s.capacity * stock.mass, (stock.mass @ start).sum()
    size, change, states, scales = stock.norms(start - mean), np.zeros(2), [], []
    # With so many SDIRK2 steps a period, the error in time is under a hundredth of `tol`.
    steps = int(3 / s.tol**0.5)
    for n, (count, dt) in enumerate(zip(s.counts, s.lengths, strict=True)):
        A = diffusion(n) + stock.matrix("mass", on_raster(data.indices[n], s.wells))
        inflow = on_raster(data.rates[n] + data.indices[n] * data.pressures[n], s.wells)
        load = stock.matrix("mass", inflow + data.rain[n]) @ np.ones(u.size)
        if chosen := s.stepping == "chosen":
            count, dt = steps, GAMMA * count * dt / steps
        solve = stock.solver(M + dt * A)
        for _ in range(count):
            first = solve(M @ u + dt * load)
            u = solve(M @ (u + (1 / GAMMA - 1) * (first - u)) + dt * load) if chosen else first
            size = np.maximum(size, stock.norms(u - mean))
            change = np.maximum(change, stock.norms(u - start))
        states.append(u)
        scales.append(np.clip(change, 1e-5 * size, size))
    return {"start": start, "states": np.array(states), "scales": np.array(scales)}


class Ours:
    """The scenario as a user would write it. Each route is a method that returns a solution."""

    def __init__(self, comm, s, start):
        self.s, self.data, self.grid = s, s.schedule, Grid(comm, s)
        domain, V = self.grid.mesh, self.grid.V
        self.u = u = fem.Function(V)
        u.x.array[:] = s.level + start[self.grid.nodes]
        kappa, cracked = (pecem.cell_field(domain, values) for values in (s.kappa, 1.0 * s.crack))
        self.crack, self.rain = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
        self.gains = pecem.zone_field(domain, s.fractures)
        self.indices, self.pressures, self.rates = (
            pecem.zone_field(domain, s.wells) for _ in "ipr"
        )
        conductivity = kappa * (1 + self.crack * cracked + self.gains)
        F = conductivity * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
        F += self.indices * (u - self.pressures) ** 2 / 2 * ufl.dx
        sides = zip(self.grid.sides, s.heads, strict=False)
        bcs = [fem.dirichletbc(s.level + head, side, V) for side, head in sides]
        self.terms = {"F": F, "G": -(self.rates + self.rain) * u * ufl.dx, "bcs": bcs}
        self.terms["capacity"] = fem.Constant(domain, s.capacity)
        self.set_period(0)
        self.problem = pecem.Problem(u, **self.terms, update=self.update)
        self.space = pecem.build_space(V, kappa, bcs=bcs, blocks=s.blocks)

    def set_period(self, n):
        data = self.data
        self.crack.value, self.rain.value, self.gains.value = (
            data.crack[n],
            data.rain[n],
            data.gains[n],
        )
        self.indices.value, self.rates.value = data.indices[n], data.rates[n]
        self.pressures.value = self.s.level + data.pressures[n]

    def update(self, t):
        self.set_period(np.searchsorted(self.s.ends[:-1], t * (1 - 1e-12)))

    def options(self, periods=None):
        """Of a run over the first periods."""
        s, ends = self.s, self.s.ends[:periods]
        steps = {"equal": s.lengths[0], "uneven": np.repeat(s.lengths, s.counts), "chosen": None}
        options = {"t_end": ends[-1], "dt": steps[s.stepping], "tol": s.tol}
        options["save_at"] = ends[s.saved[s.saved < len(ends)]]
        options["observe"] = {f"gauge {n}": tuple(at) for n, at in enumerate(s.gauges)} or None
        return options | {"breaks": ends[:-1] if s.lists_breaks else None}

    def solve(self, periods=None, **more):
        return pecem.solve(self.problem, self.space, **self.options(periods), **more)

    def reuse(self):
        self.data = self.s.earlier
        earlier = self.solve()
        self.data = self.s.schedule
        return self.solve(reuse=earlier)

    def checkpoint(self):
        comm = self.grid.mesh.comm
        with tempfile.TemporaryDirectory() as own_folder:
            path = f"{comm.bcast(own_folder)}/run.pecem"
            self.solve(len(self.s.ends) // 2 + 1, checkpoint=path)
            solution = self.solve(checkpoint=path)
            comm.barrier()
        return solution

    def stepper(self):
        """With given steps, the caller's loop changes the data, and `update` is left out."""
        s, options = self.s, self.options()
        if s.stepping == "chosen":
            stepper = pecem.Stepper(self.problem, self.space, **options)
            while stepper.t < s.ends[-1] * (1 - 1e-9):
                stepper.advance()
            return stepper.solution()
        options |= {"dt": s.lengths[0], "t_end": None, "breaks": None}
        stepper = pecem.Stepper(pecem.Problem(self.u, **self.terms), self.space, **options)
        for n in np.repeat(range(len(s.ends)), s.counts):
            self.set_period(n)
            stepper.advance(s.lengths[n])
        return stepper.solution()


@dataclass
class Outcome:
    """The worst error over `tol`, of states and of gauges; the least stated over true error."""

    excess: float
    gauge_excess: float
    honesty: float
    fine_steps: int

    @property
    def holds(self):
        return self.excess <= 2 and self.gauge_excess <= 2 and self.honesty >= 0.5


def nearest(times, wanted):
    return abs(np.asarray(times) - wanted[:, None]).argmin(axis=1)


def gauge_error(s, solution, nodes, true):
    """Each gauge's error is over its largest change, or a thousandth of the largest anywhere."""
    states, steps = true["states"][s.saved], nearest(solution.step_times, s.ends[s.saved])
    changes, errors = abs(states - true["start"]), [0.0]
    for n, node in enumerate(nodes):
        read = np.asarray(solution.observed[f"gauge {n}"])[steps] - s.level
        scale = max(changes[:, node].max(), 1e-3 * changes.max())
        errors.append(abs(read - states[:, node]).max() / scale)
    return np.max(errors)


def play(s, comm=MPI.COMM_WORLD, true=None):
    """Run a scenario, and judge it by `true`, which is its `reference`."""
    true = true or reference(s)
    ours = Ours(comm, s, true["start"])
    solution, stock, times = getattr(ours, s.route)(), Stock(s), s.ends[s.saved]
    states = np.array([ours.grid.by_node(solution.at(time)) - s.level for time in times])
    norms = [stock.norms(error) for error in states - true["states"][s.saved]]
    errors = (norms / true["scales"][s.saved]).max(axis=1)
    stated, matters = solution.errors[nearest(solution.times, times)], errors > s.tol / 10
    gauges = gauge_error(s, solution, ours.grid.node_at(s.gauges), true)
    honesty = np.min(stated[matters] / errors[matters], initial=np.inf)
    figures = errors.max() / s.tol, gauges / s.tol, honesty
    return Outcome(*map(float, figures), solution.stats.fine_steps)
