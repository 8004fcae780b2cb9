"""The fine solver to beat at equal accuracy: SDIRK2 in plain DOLFINx, on one process.

With h = gamma dt, a stage solves  M (u - base) + h (f(u) + g(guess) - load) = 0,  where base is
u_n, and then u_n + (1 - gamma) / gamma (first stage - u_n). M + h A is set up once.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from stock import GAMMA

try:
    from sksparse import cholmod
except ImportError:
    cholmod = None


def petsc_solver(matrix, options):
    """A function that solves with a symmetric SciPy matrix."""
    indices = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data), comm=MPI.COMM_SELF)
    operator.setOption(PETSc.Mat.Option.SPD, True)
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


def matrices(race):
    """M, A and the sources' loads, a row for each. The races' Dirichlet values are all zero."""
    s, capacity = race.posed.sample, race.posed.terms.get("capacity", 1.0)
    trial = ufl.TrialFunction(s.V)
    forms = capacity * trial * s.v, ufl.inner(s.kappa * ufl.grad(trial), ufl.grad(s.v))
    M, A = (fem.assemble_matrix(fem.form(a * ufl.dx), bcs=s.bcs).to_scipy() for a in forms)
    loads = [fem.assemble_vector(fem.form(q * s.v * ufl.dx)).array.copy() for q in race.sources]
    return M, A, np.array(loads)


class Rival:
    """Takes `steps` equal steps a period. A nonlinear f gets `sweeps` iterations a stage."""

    def __init__(self, race, steps, sweeps=1):
        s = race.posed.sample
        self.race, self.steps, self.sweeps, self.u = race, steps, sweeps, s.u.x.array
        self.h = GAMMA * race.posed.times[0] / steps
        self.M, A, self.loads = matrices(race)
        self.matrix = self.M + self.h * A
        self.iterative = s.mesh.topology.dim == 3
        self.name, self.solve = fastest_solver(self.matrix, s.mesh.topology.dim)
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
        for rates in self.race.rates[:periods]:
            load = self.h * rates @ self.loads
            for _ in range(self.steps):
                first = self.stage(u, u + reach * GAMMA * change, load)
                rest = (1 - GAMMA) / GAMMA * (first - u)
                second = self.stage(u + rest, first + reach * rest, load)
                u, change = second, second - u
            self.u[:] = 0
            yield u
