"""A fine solver in plain DOLFINx that takes the paper's steps, for cases with a cubic reaction.

It uses the compiler flags and the quadrature of the multiscale runs, and products for powers.
"""

import time

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

DIRECT_SOLVERS = {
    "mumps": {"pc_factor_mat_solver_type": "mumps"},
    "petsc": {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "metisnd"},
}


def forces(setup, u):
    """The weak forms of f and g."""
    v, dx = ufl.TestFunction(u.function_space), ufl.dx(degree=4)
    flux = setup.kappa * ufl.inner(ufl.grad(u), ufl.grad(v))
    f = flux * ufl.dx if setup.case.diffusion == "linear" else (1 + u * u) * flux * dx
    return f, -(10 * u * (u * u - 1) + setup.source) * v * dx


class Tuned:
    """One Cholesky factorisation for the whole run.

    With linear f, g is explicit and a step is one assembly and one solve. With nonlinear f, the
    first Jacobian is kept, and each step iterates from an extrapolated guess to our tolerance.
    """

    def __init__(self, setup, solver):
        V, self.dt = setup.problem.V, setup.times["dt"]
        self.u, self.old, dt = fem.Function(V), fem.Function(V), fem.Constant(V.mesh, self.dt)
        self.linear, self.bcs = setup.case.diffusion == "linear", setup.problem.bcs
        self.increments = [0.0, 0.0]
        f, g = forces(setup, self.u)
        v = ufl.TestFunction(V)
        inertia = (self.u - self.old) / dt * v * ufl.dx(degree=4)
        implicit = inertia + f if self.linear else inertia + f + g
        self.form = fem.form(
            self.u / dt * v * ufl.dx(degree=4) - g if self.linear else inertia + f + g
        )
        matrix = petsc.assemble_matrix(fem.form(ufl.derivative(implicit, self.u)), self.bcs)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = PETSc.KSP().create(V.mesh.comm)
        self.ksp.setOptionsPrefix(f"{solver}_")
        options = {"ksp_type": "preonly", "pc_type": "cholesky"} | DIRECT_SOLVERS[solver]
        for name, value in options.items():
            PETSc.Options(f"{solver}_")[name] = value
        self.ksp.setOperators(matrix)
        self.ksp.setFromOptions()
        self.ksp.setUp()
        self.load, self.correction = petsc.create_vector(V), petsc.create_vector(V)
        self.cell_volume = 1 / V.dofmap.index_map.size_global

    def _solve(self, solution):
        with self.load.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self.load, self.form)
        self.load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.load, self.bcs)
        self.ksp.solve(self.load, solution)

    def step(self):
        u = self.u.x
        if self.linear:
            self._solve(u.petsc_vec)
            u.scatter_forward()
            return
        self.old.x.array[:] = u.array
        u.array[:] += 2 * self.increments[1] - self.increments[0]
        for _ in range(30):
            self._solve(self.correction)
            u.petsc_vec.axpy(-1, self.correction)
            u.scatter_forward()
            scale = u.petsc_vec.norm() ** 2 * self.cell_volume / self.dt
            if abs(self.load.dot(self.correction)) <= 1e-16 * scale:
                self.increments = [self.increments[1], u.array - self.old.x.array]
                return
        raise RuntimeError("The kept Jacobian no longer converges.")


def timed(make, warm_up, steps):
    """The solver, the seconds of its set-up, and those of a step after some untimed ones."""
    start = time.perf_counter()
    solver = make()
    set_up = time.perf_counter() - start
    for _ in range(warm_up):
        solver.step()
    start = time.perf_counter()
    for _ in range(steps):
        solver.step()
    return solver, set_up, (time.perf_counter() - start) / steps
