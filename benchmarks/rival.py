"""The fine solver to beat at equal accuracy: SDIRK2 in plain DOLFINx, on one process.

With h = gamma dt, a stage solves  M (u - base) + h (f(u) + g(guess) - load) = 0,  where base is
u_n, and then u_n + (1 - gamma) / gamma (first stage - u_n). M + h A is set up once.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse
from stock import GAMMA
from workloads import Zones

from pecem_fenicsx import cell_field

try:
    from sksparse import cholmod
except ImportError:
    cholmod = None


def petsc_solver(matrix, options, definite=True):
    """A function that solves with a symmetric SciPy matrix, for a vector or for columns."""
    indices = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data), comm=MPI.COMM_SELF)
    operator.setOption(PETSc.Mat.Option.SPD if definite else PETSc.Mat.Option.SYMMETRIC, True)
    ksp, database = PETSc.KSP().create(MPI.COMM_SELF), PETSc.Options("rival_")
    ksp.setOptionsPrefix("rival_")
    for name, value in options.items():
        database[name] = value
    ksp.setOperators(operator)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    ksp.setUp()
    for name in options:
        del database[name]
    x, b = operator.createVecs()

    def solve(load):
        if load.ndim == 2:
            return np.transpose([solve(column) for column in load.T])
        b.array[:] = load
        ksp.solve(b, x)
        return x.array.copy()

    return solve


def fastest_solver(matrix, dimension, rtol=1e-3):
    """Its name, and a function that solves. Factors are quickest in 2D, and too dear in 3D."""
    if dimension == 3:
        options = {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": rtol}
        return "CG with ICC", petsc_solver(matrix, options)
    if cholmod is not None:
        return "CHOLMOD", cholmod.cholesky(matrix.T)
    package = "cholmod" if PETSc.Sys.hasExternalPackage("suitesparse") else "petsc"
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}
    if package == "petsc":
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        options["pc_factor_mat_ordering_type"] = ordering
    return f"Cholesky of {package}", petsc_solver(matrix, options)


def refactored(solve, matrix):
    """The 2D solver for a new matrix with the same pattern. CHOLMOD keeps its ordering."""
    if solve is None or cholmod is None:
        return fastest_solver(matrix, 2)[1]
    solve.cholesky_inplace(matrix.T)
    return solve


def saddle_point_solver(matrix, scaling):
    """For a matrix that is symmetric, though not definite, once its rows are scaled."""
    symmetric = (sparse.diags(scaling) @ matrix).tocsr().sorted_indices()
    if cholmod is not None:  # Its factorisation is slower than MUMPS's, and its solves faster.
        name = "LDL of CHOLMOD"
        solve = cholmod.cholesky(symmetric.T, mode="simplicial", ordering_method="metis")
    else:
        options = {"ksp_type": "preonly", "pc_type": "cholesky"}
        options["pc_factor_mat_solver_type"] = "mumps"
        name, solve = "LDL of MUMPS", petsc_solver(symmetric, options, definite=False)
    return name, lambda load: solve(scaling * load)


def assembled(form, bcs=()):
    return fem.assemble_matrix(fem.form(form), bcs=list(bcs)).to_scipy()


def membership(s, labels):
    """A sparse matrix with a row for each zone, which is one at its cells."""
    zones = cell_field(s.mesh, labels).x.array.astype(int)
    cells = np.flatnonzero(zones >= 0)
    shape = labels.max() + 1, zones.size
    return sparse.csr_matrix((np.ones(cells.size), (zones[cells], cells)), shape)


def loads_of(s, sources):
    """A sparse matrix with a row for each source."""
    if not isinstance(sources, Zones):
        forms = (fem.form(q * s.v * ufl.dx) for q in sources)
        return sparse.csr_matrix([fem.assemble_vector(form).array.copy() for form in forms])
    loaded = ufl.split(s.v)[-1] if s.V.num_sub_spaces else s.v
    by_cell = assembled(sources.weight * ufl.TrialFunction(s.cell_space) * loaded * ufl.dx)
    return membership(s, sources.labels) @ by_cell.T


def matrices(race):
    """M, A and the sources' loads. The races' Dirichlet values are all zero."""
    s, forms = race.posed.sample, race.forms
    if forms is None:
        trial, capacity = ufl.TrialFunction(s.V), race.posed.terms.get("capacity", 1.0)
        flux = ufl.inner(s.kappa * ufl.grad(trial), ufl.grad(s.v))
        forms = capacity * trial * s.v * ufl.dx, flux * ufl.dx
    return *(assembled(form, s.bcs) for form in forms), loads_of(s, race.sources)


def well_matrices(race):
    """Yields the matrix of the open wells, in each period."""
    s, zones = race.posed.sample, race.sources
    is_open, cells = fem.Function(s.cell_space), membership(s, zones.labels)
    form = fem.form(is_open * zones.weight * ufl.TrialFunction(s.V) * s.v * ufl.dx)
    for opened in race.opened:
        is_open.x.array[:] = opened @ cells
        yield fem.assemble_matrix(form).to_scipy()


class Rival:
    """Takes `steps` equal steps a period. A nonlinear f gets `sweeps` iterations a stage.

    `seconds` counts the steps alone: it is charged nothing for loads, or for a change of matrix.
    """

    def __init__(self, race, steps, sweeps=1):
        s = race.posed.sample
        self.race, self.steps, self.sweeps, self.u = race, steps, sweeps, s.u.x.array
        self.h, self.seconds = GAMMA * race.posed.times[0] / steps, 0.0
        self.M, A, self.loads = matrices(race)
        self.matrix = self.M + self.h * A
        self.iterative = s.mesh.topology.dim == 3
        if (stores := self.M.diagonal() > 0).all():
            self.name, self.solve = fastest_solver(self.matrix, s.mesh.topology.dim)
        else:
            scaling = np.where(stores, -1, 1 / self.h)
            self.name, self.solve = saddle_point_solver(self.matrix, scaling)
        self.fixed = np.concatenate([np.zeros(0, int), *(bc.dof_indices()[0] for bc in s.bcs)])
        terms = [term for term in (race.reaction, race.diffusion) if term is not None]
        self.force = fem.form(sum(terms)) if terms else None

    def _force(self, state):
        self.u[:] = state
        return fem.assemble_vector(self.force).array

    def _solved(self, right):
        right[self.fixed] = 0
        return self.solve(right)

    def stage(self, base, guess, load):
        if self.race.diffusion is not None:
            # The kept Jacobian is that of the initial state, u = 0.
            for _ in range(self.sweeps):
                right = self.M @ (base - guess) + load - self.h * self._force(guess)
                guess = guess + self._solved(right)
            return guess
        right = self.M @ base + load
        if self.force is not None:
            right -= self.h * self._force(guess)
        if self.iterative:
            return guess + self._solved(right - self.matrix @ guess)
        return self._solved(right)

    def states(self, periods=None):
        """Yields the state at the end of each period."""
        u = change = np.zeros_like(self.u)
        # After a jump of the rates a straight line is a poor guess, and only g and f need one.
        reach = 0.0 if self.force is None else 1.0
        wells = None if self.race.opened is None else well_matrices(self.race)
        for rates in self.race.rates[:periods]:
            if wells:
                self.solve = refactored(self.solve, self.matrix + self.h * next(wells))
            load, start = self.h * rates @ self.loads, time.perf_counter()
            for _ in range(self.steps):
                first = self.stage(u, u + reach * GAMMA * change, load)
                rest = (1 - GAMMA) / GAMMA * (first - u)
                second = self.stage(u + rest, first + reach * rest, load)
                u, change = second, second - u
            self.seconds += time.perf_counter() - start
            self.u[:] = 0
            yield u
