"""Small problems that many tests share. They reuse a few forms, to spare the compiler."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import pecem_fenicsx as pecem
from pecem_fenicsx.problem.clock import Clock
from pecem_fenicsx.reduction.policy import Remedy
from pecem_fenicsx.run import run
from pecem_fenicsx.support.sharing import Dofs
from pecem_fenicsx.systems.equations import Equations
from pecem_fenicsx.systems.fine import FineSpace
from pecem_fenicsx.systems.system import System
from pecem_fenicsx.systems.terms import Assembled, FineTerms


def square(cells=24, cell_type="quadrilateral", degree=1, side=1.0, comm=MPI.COMM_WORLD):
    corners, kind = [(0, 0), (side, side)], mesh.CellType[cell_type]
    domain = mesh.create_rectangle(comm, corners, (cells, cells), kind)
    return fem.functionspace(domain, ("Lagrange", degree))


def walls(V, value=0.0):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return [
        fem.dirichletbc(value, dofs)
        if isinstance(value, fem.Function)
        else fem.dirichletbc(value, dofs, V)
    ]


def side(V, x, value):
    dofs = fem.locate_dofs_geometrical(V, lambda points: np.isclose(points[0], x))
    return fem.dirichletbc(value, dofs, V)


def channels(contrast=1e4):
    values = np.ones((24, 24))
    values[8, 2:21] = values[3:20, 15] = values[19, 4:10] = contrast
    return values


def sines(x):
    return 20 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def diffusion(kappa, u):
    return ufl.inner(kappa * ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx


@dataclass
class Model:
    """u_t = div(kappa grad u) + growth (u^3 - u) + source; a constant switches the reaction."""

    V: fem.FunctionSpace
    kappa: fem.Function
    source: fem.Function
    growth: fem.Constant
    u: fem.Function
    bcs: list

    @property
    def F(self):
        return diffusion(self.kappa, self.u)

    @property
    def G(self):
        return (self.growth * (self.u**2 / 2 - self.u**4 / 4) - self.source * self.u) * ufl.dx

    def problem(self, **changes):
        return pecem.Problem(self.u, **{"F": self.F, "G": self.G, "bcs": self.bcs} | changes)

    def conductive(self, alpha, **changes):
        """With f = -div(kappa alpha grad u)."""
        flux = self.kappa * alpha * ufl.inner(ufl.grad(self.u), ufl.grad(ufl.TestFunction(self.V)))
        return self.problem(F=None, f=flux * ufl.dx, **changes)

    def space(self, **options):
        return pecem.build_space(
            self.V, self.kappa, **{"blocks": (4, 4), "bcs": self.bcs} | options
        )

    def error(self, solution, reference):
        return pecem.relative_errors(solution.u, reference.u, self.kappa)[1]

    def compare(self, problem=None, space=None, t_end=0.02, dt=5e-4, fine=False, **options):
        """The multiscale solution, and its energy error. Only `fine` allows fine steps."""
        problem = problem or self.problem()
        solution = pecem.solve(problem, space or self.space(), t_end=t_end, dt=dt, **options)
        assert fine or solution.stats.fine_steps == 0
        return solution, self.error(solution, pecem.solve(problem, self.V, t_end=t_end, dt=dt))


def model(V=None, values=None, source=sines, growth=10.0, bcs=None):
    V = V or square()
    kappa = pecem.cell_field(V.mesh, channels() if values is None else values)
    load = fem.Function(kappa.function_space)
    load.interpolate(source)
    bcs = walls(V) if bcs is None else bcs
    return Model(V, kappa, load, fem.Constant(V.mesh, growth), fem.Function(V), bcs)


def equations_of(problem, varying=()):
    clock = Clock(problem, 0.0)
    clock.admit(list(varying))
    return Equations(clock)


def fine_system(equations):
    terms = FineTerms(equations, Assembled(Dofs(equations.V), [], None))
    return System(terms, FineSpace(terms))


def columns(space):
    """R as an array, at this rank's dofs."""
    return space.functions.prolong(np.eye(space.dim))


def step_fine_once(monkeypatch, steps):
    """Answer the next window that fails its check with so many fine steps."""
    remedies, go_fine, first = run.remedies, run.Account.go_fine, [[Remedy.STEP_FINE]]

    def briefly(account, *arguments):
        go_fine(account, *arguments)
        account.steps_fine = steps

    monkeypatch.setattr(run, "remedies", lambda *given: first.pop() if first else remedies(*given))
    monkeypatch.setattr(run.Account, "go_fine", briefly)


# For tests whose step is meant to be too long for most of V_H2, or whose patches too small.
promotes = pytest.mark.filterwarnings("ignore:.* V_H2 functions are too stiff for dt")
truncates = pytest.mark.filterwarnings("ignore:With layers=.* truncation alone")

PLAIN = {"correct_source": False, "sampling": None}


def free_communicators():
    taken = []
    try:
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)
