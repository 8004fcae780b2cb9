"""Reference solutions in plain DOLFINx, on one process. Nothing here uses the solver under test."""

from mpi4py import MPI

import numpy as np
import ufl
from cache import cached, key
from dolfinx import fem
from dolfinx.fem import petsc
from norms import Measure, places, scales_of
from petsc4py import PETSc

GAMMA = 1 - 2**-0.5
# Two extrapolated references this close differ from the limit by a few times less.
SETTLED = 3e-6


class Stages:
    """Solves (s(u) - (1 - w) s(old) - w s(stage)) / h + f(u, t) + g(u, t) = 0 by Newton's method.

    With w = 0 this is backward Euler. The factors are kept for as long as they converge fast.
    """

    def __init__(self, posed):
        sample, terms = posed.sample, posed.terms
        self.u, self.bcs, self.time = sample.u, sample.bcs, sample.t
        self.update = terms.get("update", lambda t: None)
        u, v = self.u, sample.v
        self.old, self.stage = u.copy(), u.copy()
        self.h, self.w = sample.constant(1.0), sample.constant(0.0)
        s = terms.get("storage", terms.get("capacity", 1.0) * u)
        old, stage = (ufl.replace(s, {u: state}) for state in (self.old, self.stage))
        dx = ufl.dx(degree=2 * sample.V.ufl_element().degree + 1)
        residual = (s - old - self.w * (stage - old)) / self.h * v * dx
        residual += sum(ufl.derivative(terms[name], u, v) for name in "FG" if name in terms)
        residual += sum(terms[name] for name in "fg" if name in terms)
        self.residual, self.jacobian = fem.form(residual), fem.form(ufl.derivative(residual, u))
        self.matrix = petsc.create_matrix(self.jacobian)
        self.large = self.matrix.getSize()[0] > 50_000
        self.symmetric = not {"f", "g"} & set(terms)
        # Large problems are only judged to about a percent, and their factors are dear.
        self.rtol, self.contraction = (1e-6, 0.5) if self.large else (1e-10, 0.1)
        self.load, self.change = self.matrix.createVecs()
        self._new_solver()

    def _new_solver(self):
        self.ksp = PETSc.KSP().create(MPI.COMM_SELF)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky" if self.large and self.symmetric else "lu")
        if self.large:
            self.ksp.getPC().setFactorSolverType("mumps")
        self.ksp.setOperators(self.matrix)
        self.factored_for = None

    def _factor(self):
        u = self.u.x.array
        state = u.copy()
        # Where the gradient vanishes, a p-Laplacian's Jacobian is 0 / 0. One beside it will do.
        for nudge in 0.0, 1e-12:
            u[:] = state + nudge * np.cos(np.arange(u.size) ** 2.0)
            self.matrix.zeroEntries()
            petsc.assemble_matrix(self.matrix, self.jacobian, bcs=self.bcs)
            self.matrix.assemble()
            if np.isfinite(self.matrix.getDiagonal().array).all():
                break
        u[:] = state
        self.factored_for = float(self.h.value)

    def _correction(self):
        self.load.array[:] = fem.assemble_vector(self.residual).array
        for bc in self.bcs:
            bc.set(self.load.array, alpha=0.0)
        self.ksp.solve(self.load, self.change)
        return self.change.array.copy()

    def solve(self, t, h, w):
        if self._converges(t, h, w):
            return
        # A steep front defeats Newton's method, but the root moves smoothly with h.
        self.u.x.array[:] = self.old.x.array
        self._new_solver()
        if not all(self._converges(t, h * share, w) for share in 2.0 ** np.linspace(-12, 0, 25)):
            raise RuntimeError(f"The reference's Newton iteration fails at t = {t:g}.")

    def _converges(self, t, h, w):
        # Just before t, so that a step which ends on a break sees the data of its own period.
        self.time.value, self.h.value, self.w.value = t * (1 - 1e-12), h, w
        self.update(float(self.time.value))
        u = self.u.x.array
        for bc in self.bcs:
            bc.set(u)
        if self.factored_for is None or abs(h / self.factored_for - 1) > 1e-9:
            self._factor()
        change = self._correction()
        for _ in range(40):
            size, start = abs(change).max(), u.copy()
            if not np.isfinite(size):
                return False
            if size <= self.rtol * np.ptp(u) + 1e-14 * abs(u).max():
                u -= change
                return True
            u -= change
            following = self._correction()
            if abs(following).max() <= self.contraction * size:
                change = following
            elif size <= 1e-8 * np.ptp(u):  # Rounding, amplified by the contrast, ends it.
                return True
            else:
                u[:] = start
                change = self._damped_newton_step()
        return False

    def _damped_newton_step(self):
        u = self.u.x.array
        self._factor()
        start, change = u.copy(), self._correction()
        for damping in 0.5 ** np.arange(12):
            u[:] = start - damping * change
            following = self._correction()
            if np.linalg.norm(following) <= (1 - damping / 4) * np.linalg.norm(change):
                break
        return following

    def backward_euler(self, t, dt):
        u, old = self.u.x.array, self.old.x.array
        change, old[:] = u - old, u
        u += change * self._is_gentle(change)
        self.solve(t + dt, dt, 0.0)

    def sdirk2(self, t, dt):
        u, old = self.u.x.array, self.old.x.array
        old[:] = u
        self.solve(t + GAMMA * dt, GAMMA * dt, 0.0)
        self.stage.x.array[:] = u
        if t > 0:
            u += (1 - GAMMA) / GAMMA * (u - old) * self._is_gentle(u - old)
        self.solve(t + dt, GAMMA * dt, (1 - GAMMA) / GAMMA)

    def _is_gentle(self, change):
        """Whether a straight line is a safe first guess."""
        return abs(change).max() < 0.02 * np.ptp(self.u.x.array)


def march(step, grid, posed, measure):
    """The states at the saved times and their scales, by steps between the times of `grid`."""
    u = posed.sample.u.x.array
    start, largest, states, scales = u.copy(), measure.sizes(u), [], []
    saved = {int(abs(grid - time).argmin()) for time in posed.times}
    for number in range(1, len(grid)):
        step(grid[number - 1], grid[number] - grid[number - 1])
        largest = np.maximum(largest, measure.sizes(u))
        if number in saved:
            states.append(u.copy())
            scales.append(scales_of(largest))
    u[:] = start
    return np.array(states), np.array(scales)


def graded(posed, pieces):
    """Times that crowd in after the start and after each break, with each gap cut in `pieces`."""
    end = posed.times[-1]
    starts = [0.0, *(time for time in posed.breaks if time < end)]
    knots = [posed.times, np.linspace(0, end, 11)]
    for start, stop in zip(starts, [*starts[1:], end], strict=True):
        first = min(time for time in [*posed.times, stop] if time > start + 1e-9 * end) - start
        offsets = first * 2.0 ** np.arange(-6 if start else -10, 40)
        knots += [[start], start + offsets[offsets < stop - start]]
    knots = np.sort(np.concatenate(knots))
    knots = knots[np.diff(knots, prepend=-1.0) > 1e-9 * end]
    return np.interp(np.arange((len(knots) - 1) * pieces + 1) / pieces, range(len(knots)), knots)


def without_time_error(posed, measure):
    """SDIRK2 with its steps halved and Richardson's extrapolation, until that settles."""
    stages, coarser, previous = Stages(posed), None, None
    for pieces in 2 ** np.arange(1, 11):
        states, scales = march(stages.sdirk2, graded(posed, pieces), posed, measure)
        if coarser is not None:
            limit = states + (states - coarser) / 3
            if previous is not None:
                doubt = measure.errors(previous, limit, measure.saved_scales(limit)).max()
                if doubt < SETTLED:
                    return limit, scales, doubt
            previous = limit
        coarser = states
    raise RuntimeError(f"The reference does not settle: it still moves by {doubt:.1e}.")


def reference(pose, *arguments, fixed_steps):
    """The kept reference of `pose(comm, *arguments)`, with its dofs in the order of `places`."""

    def compute():
        posed = pose(MPI.COMM_SELF, *arguments)
        measure, doubt = Measure(posed.sample.u, posed.sample.kappa), 0.0
        if fixed_steps:
            grid = posed.dt * np.arange(round(posed.times[-1] / posed.dt) + 1)
            states, scales = march(Stages(posed).backward_euler, grid, posed, measure)
        else:
            states, scales, doubt = without_time_error(posed, measure)
        order = np.argsort(places(posed.sample.V))
        return {"states": states[:, order], "scales": scales, "doubt": doubt}

    mode = "dt" if fixed_steps else "free"
    return cached(f"{pose.__name__}-{mode}-{key(pose, scales_of, *arguments)}", compute)
