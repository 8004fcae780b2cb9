"""The implicit part of a step, solved by SNES."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..support.errors import DivergenceError, InputError
from ..support.linalg import Matrix, combine, configured, direct_options, dot
from ..support.parallel import anywhere
from ..systems.system import System
from .base import Context

_TOLERANCE = 1e-8
# A correction that has stopped shrinking at this size is rounding, which the contrast amplifies.
_ROUNDING = 1e-5
_SLOW_RATE = 0.3
# About what a new Jacobian costs, in iterations.
_SPARE_ITERATIONS = 30
_REASONS = PETSc.SNES.ConvergedReason


class _Strategy(NamedTuple):
    keeps_jacobian: bool
    line_search: str


# Tried in turn. The first is the fast one, and the only one that starts from the prediction.
_STRATEGIES = (_Strategy(True, "none"), _Strategy(False, "none"), _Strategy(False, "bt"))
_MOST_ITERATIONS, _MOST_QUICK_ITERATIONS = 80, 15


class Increment(NamedTuple):
    """A solution d, with M d and the force at base + d."""

    values: np.ndarray
    inertia: np.ndarray
    force: np.ndarray


class ImplicitSolver:
    """Solves (M d / dt + force(base + d) + known, v) = 0, for d and v among some unknowns.

    The Jacobian's factors are kept from step to step while the iteration converges well.
    """

    def __init__(
        self, system: System, unknown: np.ndarray, parts: str, dt: float, context: Context
    ) -> None:
        self._system, self._unknown, self._parts = system, unknown, parts
        self._dt, self._context = dt, context
        self._linear = system.is_linear(parts)
        self._snes: Any = None
        self._stale, self._spare, self._strategy = True, 0, _STRATEGIES[0]

    def __call__(self, base: np.ndarray, known: np.ndarray, guess: np.ndarray) -> Increment:
        self._base, self._known = base, known
        if self._snes is None:
            self._create()
        if self._linear:
            self._x.zeroEntries()
            if self._run():
                return self._evaluate(self._x.array_r)
        else:
            self._scale = self._system.norm(base) ** 2 / self._dt
            for self._strategy in _STRATEGIES:
                self._x.array_w[:] = guess[self._unknown] if self._strategy.keeps_jacobian else 0
                if self._run():
                    # Some SNES types do not evaluate the residual at their result.
                    current = np.array_equal(self._latest.values[self._unknown], self._x.array_r)
                    stale = anywhere(self._system.comm, not current)
                    return self._evaluate(self._x.array_r) if stale else self._latest
                self._stale = True
        reason = self._snes.getConvergedReason()
        name = next((name for name, code in vars(_REASONS).items() if code == reason), reason)
        raise DivergenceError(f"SNES did not converge ({name})")

    def _run(self) -> bool:
        options = self._context.petsc_options
        if not self._linear and "snes_linesearch_type" not in options:
            self._snes.getLineSearch().setType(self._strategy.line_search)
        most = int(options.get("snes_max_it", _MOST_ITERATIONS))
        quick = self._strategy.keeps_jacobian
        self._snes.setTolerances(max_it=min(most, _MOST_QUICK_ITERATIONS) if quick else most)
        self._sizes: list[float] = []
        with self._callbacks():
            self._snes.solve(None, self._x)
        iterations = self._snes.getIterationNumber()
        self._context.iterations += iterations
        self._spare += max(iterations - 1, 0)
        self._stale |= self._spare > _SPARE_ITERATIONS
        return self._snes.getConvergedReason() > 0

    @contextmanager
    def _callbacks(self) -> Iterator[None]:
        """PETSc holds its callbacks strongly, so it only gets this solver for one solve."""
        self._current.append(self)
        try:
            yield
        finally:
            self._current.clear()

    def _create(self) -> None:
        self._snes = snes = PETSc.SNES().create(self._system.comm)
        self._current: list[ImplicitSolver] = []
        current = self._current
        self._jacobian = self._new_jacobian(self._base)
        self._x, residual = self._jacobian.mat.createVecs()
        self._correction = residual.duplicate()
        self._on_jacobian = lambda *arguments: current[0]._update_jacobian(*arguments)
        snes.setFunction(lambda *arguments: current[0]._residual(*arguments), residual)
        snes.setJacobian(self._on_jacobian, self._jacobian.mat)
        if not self._linear:
            snes.setConvergenceTest(lambda *arguments: current[0]._test(*arguments))
        options = {
            "snes_type": "ksponly" if self._linear else "newtonls",
            "snes_rtol": _TOLERANCE,
            "snes_stol": 0.0,
        } | direct_options(self._jacobian, self._context.petsc_options)
        try:
            with configured(snes, options):
                snes.getKSP().setOperators(self._jacobian.mat)
                snes.getKSP().setUp()
        except PETSc.Error as error:
            raise InputError(
                f"PETSc cannot set up the solver with petsc_options={self._context.petsc_options}: "
                f"{str(error).splitlines()[-1]}. Correct them, or leave them out."
            ) from error

    def _spread(self, values: np.ndarray) -> np.ndarray:
        increment = np.zeros(len(self._base))
        increment[self._unknown] = values
        return increment

    def _evaluate(self, values: np.ndarray) -> Increment:
        increment = self._spread(values)
        force = self._system.force(self._base + increment, self._parts)
        return Increment(increment, self._system.mass @ increment, force)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._linear and x.norm() == 0:
            total = self._system.force(self._base, self._parts)
        else:
            self._latest = self._evaluate(x.array_r)
            total = self._latest.inertia / self._dt + self._latest.force
        residual.array_w[:] = (total + self._known)[self._unknown]

    def _new_jacobian(self, x: np.ndarray) -> Matrix:
        self._stale, self._spare = False, 0
        self._context.jacobians += 1
        stiffness = self._system.jacobian(x, self._parts, self._context.iteration)
        return combine([(1 / self._dt, self._system.mass), (1.0, stiffness)]).on(self._unknown)

    def _update_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        if self._stale or not self._strategy.keeps_jacobian:
            # SNES still points at the old matrix until this call has returned.
            self._retired = self._jacobian
            self._jacobian = self._new_jacobian(self._base + self._spread(x.array_r))
            snes.setJacobian(self._on_jacobian, self._jacobian.mat)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Judge by the next correction in the Jacobian's norm, which the contrast does not skew."""
        if not np.isfinite(norms[2]):
            return _REASONS.DIVERGED_FNORM_NAN
        tolerance, absolute, _, most = snes.getTolerances()
        if norms[2] <= absolute:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _REASONS.ITERATING if most > 0 else _REASONS.DIVERGED_MAX_IT
        residual = snes.getFunction()[0]
        snes.getKSP().solve(residual, self._correction)
        moved = dot(self._system.comm, self._latest.values, self._latest.inertia) / self._dt
        size = (abs(residual.dot(self._correction)) / (self._scale + moved + 1e-300)) ** 0.5
        rate = size / self._sizes[-1] if self._sizes else 0.0
        self._sizes.append(size)
        if size <= tolerance:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        if size <= _ROUNDING and rate > 0.9 and not self._strategy.keeps_jacobian:
            return _REASONS.CONVERGED_SNORM_RELATIVE
        if not np.isfinite(size) or (rate > 2 and self._strategy.keeps_jacobian):
            return _REASONS.DIVERGED_DTOL
        self._stale |= rate > _SLOW_RATE
        return _REASONS.ITERATING if iteration < most else _REASONS.DIVERGED_MAX_IT
