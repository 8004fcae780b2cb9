"""The implicit part of a step, solved by SNES or, if it is small and linear, at once."""

import weakref
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.errors import DivergenceError
from ..support.linalg import Matrix, combine, dot
from ..support.parallel import anywhere, summed
from ..support.solvers import beneath, configured, direct_defaults, fine_defaults, free_dropped
from ..systems.fine import FineSpace
from ..systems.system import System
from .base import Context, Linearisation
from .monotony import watch_storage

# A correction that has stopped shrinking at this size is rounding, which the contrast amplifies.
_ROUNDING = 1e-5
_SLOW_RATE = 0.3
# Steps use their factors many times, so in 3D those pay for as long as they fit in memory.
_LARGEST_DIRECT = 600_000
# An iteration that gains nothing so many times in a row is given up.
_STALL = 6
# About what a new Jacobian costs, in iterations.
_SPARE_ITERATIONS = 30
# A clipped correction moves no value by more than this share of u's range.
_LONGEST_CORRECTION = 0.2
_ZERO_PIVOT = 71
_REASONS, _SEARCH = PETSc.SNES.ConvergedReason, PETSc.SNESLineSearch.Type


class _Strategy(NamedTuple):
    keeps_jacobian: bool
    line_search: str
    iterations: int
    clips: bool = False


# Tried in turn. The first is the fast one, and the only one that starts from the prediction.
_STRATEGIES = (
    _Strategy(True, _SEARCH.NONE, 15),
    _Strategy(False, _SEARCH.NONE, 30, clips=True),
    _Strategy(False, _SEARCH.BT, 40),
)


class ImplicitSolver:
    """Solves (gain(d) / dt + force(base + d) - known, v) = 0, for d and v among some unknowns.

    The gain is M d, or s(base + d) if the storage is not linear. The Jacobian's factors are kept
    from step to step while the iteration converges well. A linear equation with a dense or diagonal
    matrix costs far less than a call of SNES, so it has none unless the user has options for one.
    """

    def __init__(
        self, system: System, unknown: np.ndarray, parts: str, dt: float, context: Context
    ) -> None:
        self._system, self._unknown, self._parts = system, unknown, parts
        self._dt, self._context, self._options = dt, context, context.options
        self._stores_linearly = system.equations.stores_linearly
        self._linear = self._stores_linearly and system.equations.is_linear(parts)
        self._switches = self._linear and not system.equations.has_constant_jacobian(parts)
        self._is_fine = isinstance(system.space, FineSpace)
        self._is_whole = bool(unknown.all())
        self._snes: PETSc.SNES = None
        self._inverse: Callable[[np.ndarray], np.ndarray] | None = None
        self._stale, self._spare, self._strategy = False, 0, _STRATEGIES[0]

    def stage(
        self, time: float, x: np.ndarray, slope: np.ndarray, share: float = 1.0, reach: float = 1.0
    ) -> np.ndarray:
        """The increment from x to a `Stage`, for which `share * slope` is a guess.

        With a `reach` other than one, `slope` must be the increment that led to x.
        """
        system, behind = self._system, reach - 1
        system.terms.go_to(time)
        jump = system.boundary_jump(x)
        known: np.ndarray | float = 0.0
        if not self._stores_linearly:
            stored = system.stored(x)
            past = behind * (stored - system.stored(x - slope)) if behind else 0
            known = (stored + past) / self._dt
        elif jump is not None:
            known = system.mass @ (behind * slope - jump) / self._dt
        elif behind:
            known = system.mass @ (behind / self._dt * slope)
        guess = slope if self._linear else share * slope
        found = self._solve(x if jump is None else x + jump, known, guess)
        if not self._linear:
            # The test of convergence has already paid for one more correction.
            found[self._unknown] -= self._correction.array_r
        return found if jump is None else jump + found

    def with_force(
        self, base: np.ndarray, known: np.ndarray, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """d, its gain, and the force at base + d."""
        found = self._solve(base, known, guess)
        # Some SNES types do not evaluate the residual at their result.
        current = not self._linear and np.array_equal(self._latest[0], found)
        stale = anywhere(self._system.comm, not current)
        return self._evaluate(found[self._unknown]) if stale else self._latest

    def damped(self, vector: np.ndarray) -> np.ndarray:
        """(M + dt J)^-1 M times a vector, with the factors at hand."""
        if self._snes is None and self._inverse is None:
            self._base = np.zeros(len(vector))
            self._create()
        return self._response(self._used.capacity @ vector) / self._dt

    def damped_difference(self, *terms: tuple[float, np.ndarray]) -> np.ndarray:
        """(M + dt J)^-1 sum_i w_i s(x_i), for weights that add up to zero.

        When boundary values jump, u jumps beside them too, however short the step; s(u) does not.
        """
        if self._stores_linearly:
            return self.damped(reduce(add, [weight * x for weight, x in terms]))
        stored = self._system.stored
        return self._response(reduce(add, [weight * stored(x) for weight, x in terms])) / self._dt

    def _response(self, load: np.ndarray) -> np.ndarray:
        if (inverse := self._inverse) is not None:
            return inverse(load) if self._is_whole else self._spread(inverse(load[self._unknown]))
        self._load.array_w[:] = load[self._unknown]
        self._ksp.solve(self._load, self._correction)
        return self._spread(self._correction.array_r)

    def _solve(self, base: np.ndarray, known: np.ndarray | float, guess: np.ndarray) -> np.ndarray:
        self._base, self._known = base, known
        if self._snes is None and (self._inverse is None or self._has_switched(self._used)):
            self._create()
        if self._inverse is None:
            self._iterate(guess)
            return self._spread(self._x.array_r)
        self._context.iterations += 1
        return self._response(known - self._system.force(base, self._parts))

    def _iterate(self, guess: np.ndarray) -> None:
        reasons = []
        for strategy in _STRATEGIES[: 1 if self._linear else None]:
            if self._snes is None:
                self._create()
            self._strategy = strategy
            known_before = self._context.linearisations
            if (reason := self._run(guess)) > 0:
                if self._linear or self._context.linearisations == known_before:
                    return
                if self._goes_downhill():
                    x = self._base + self._spread(self._x.array_r)
                    return watch_storage(self._system, self._used.capacity, x, self._context)
                self._stale = True
                raise DivergenceError("Newton's method found a solution on another branch")
            self._stale = not self._linear
            reasons.append(reason)
            if self._context.linearisations > known_before:
                self._context.latest = None
        # A line search steps back from NaN, and then reports only that it got nowhere.
        undefined = _REASONS.DIVERGED_FUNCTION_NANORINF
        reason = undefined if undefined in reasons else reasons[-1]
        name = next((name for name, code in vars(_REASONS).items() if code == reason), reason)
        if reason == undefined:
            raise DivergenceError(f"The equation's terms became NaN or infinite ({name})")
        raise DivergenceError(f"SNES did not converge ({name})")

    def _goes_downhill(self) -> bool:
        """Whether d goes where the residual at its start pushes. Past a blow-up, roots do not."""
        increment = self._spread(self._x.array_r)
        _, gain, force = self._evaluate(np.zeros(len(self._x.array_r)))
        pushed = (gain / self._dt + force - self._known) * self._unknown
        return (
            not self._system.equations.has_definite_mass
            or dot(self._system.comm, increment, pushed) <= _ROUNDING**2 * self._yardstick()
        )

    def _run(self, guess: np.ndarray) -> int:
        """SNES's reason for stopping."""
        snes, strategy = self._snes, self._strategy
        if self._linear:
            self._x.zeroEntries()
        else:
            self._x.array_w[:] = guess[self._unknown] if strategy.keeps_jacobian else 0
            if self._chooses_search:
                snes.getLineSearch().setType(strategy.line_search)
            most = self._most or self._context.patience or strategy.iterations
            if strategy.keeps_jacobian:
                most = min(self._most or strategy.iterations, strategy.iterations)
            snes.setTolerances(max_it=most)
            self._sizes: list[float] = []
        self._raised: BaseException | None = None
        try:
            snes.solve(None, self._x)
        except BaseException as error:
            if self._raised is not None or not isinstance(error, PETSc.Error):
                # PETSc wraps what a callback raises, and leaves its vectors locked.
                self._snes, raised, self._raised = None, self._raised or error, None
                # Dense factors raise at a zero pivot, where sparse ones only note it.
                if isinstance(raised, PETSc.Error) and raised.ierr == _ZERO_PIVOT:
                    return _REASONS.DIVERGED_LINEAR_SOLVE
                raise raised from None
            # With snes_error_if_not_converged, PETSc would end the run at a first attempt.
            if snes.getConvergedReason() >= 0 and self._ksp.getConvergedReason() >= 0:
                raise
            self._snes = None
            return min(snes.getConvergedReason(), 0) or _REASONS.DIVERGED_LINEAR_SOLVE
        # A factorisation that has failed once fails with every later matrix too.
        if anywhere(self._system.comm, bool(self._ksp.getPC().getFailedReason())):
            self._snes = None
            return min(snes.getConvergedReason(), 0) or _REASONS.DIVERGED_LINEAR_SOLVE
        iterations = snes.getIterationNumber()
        self._context.iterations += iterations
        self._spare += max(iterations - 1, 0)
        self._stale |= self._spare > _SPARE_ITERATIONS
        return snes.getConvergedReason()

    def _create(self) -> None:
        options, system = self._options, self._system
        self._factor(self._base)
        is_plain = self._linear and not self._context.has_step_options
        self._inverse = self._jacobian.inverse() if is_plain else None
        if self._inverse is not None:
            return
        self._snes = snes = PETSc.SNES().create(system.comm)
        self._ksp = snes.getKSP()
        self._x, residual = self._jacobian.mat.createVecs()
        self._correction, self._load = residual.duplicate(), residual.duplicate()
        # PETSc holds its callbacks strongly, which would keep this solver for ever.
        weak = weakref.proxy(self)

        def callback(name: str) -> Callable[..., object]:
            return lambda *arguments: weak._call(name, arguments)

        snes.setFunction(callback("_residual"), residual)
        snes.setJacobian(callback("_update_jacobian"), self._jacobian.mat)
        if not self._linear:
            snes.setConvergenceTest(callback("_test"))
        self._chooses_search = options.get("snes_linesearch_type") is None
        if self._chooses_search and not self._stores_linearly and self._is_fine:
            snes.setLineSearchPreCheck(callback("_clip"))
        self._defaults = beneath(options, self._linear_defaults()) | {
            "snes_type": "ksponly" if self._linear else "newtonls",
            "snes_rtol": self._context.tolerance,
            "snes_stol": 0.0,
        }
        with configured(snes, options, self._defaults):
            self._set_up()
        self._most = snes.getTolerances()[3] if options.get("snes_max_it") else 0

    def _call(self, name: str, arguments: tuple) -> object:
        try:
            return getattr(self, name)(*arguments)
        except BaseException as error:
            self._raised = error
            raise

    def _linear_defaults(self) -> dict[str, object]:
        matrix, dim = self._jacobian, self._system.equations.V.mesh.topology.dim
        is_saddle = not self._system.equations.has_definite_mass
        if not self._is_fine or dim < 3 or matrix.size <= _LARGEST_DIRECT or is_saddle:
            return direct_defaults(matrix, dim=dim, is_saddle=is_saddle)
        if self._linear and matrix.is_symmetric():
            return fine_defaults(matrix, dim, self._context.tolerance)
        accuracy = self._context.tolerance if self._linear else 1e-4
        return {"ksp_type": "bcgs", "pc_type": "bjacobi", "ksp_rtol": accuracy}

    def _set_up(self) -> None:
        self._ksp.setOperators(self._jacobian.mat)
        self._ksp.setUp()
        self._ksp.setUpOnBlocks()

    def _spread(self, values: np.ndarray) -> np.ndarray:
        increment = np.zeros(len(self._base))
        increment[self._unknown] = values
        return increment

    def _evaluate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        increment = self._spread(values)
        x, system = self._base + increment, self._system
        gain = system.stored(increment if self._stores_linearly else x)
        return increment, gain, system.force(x, self._parts)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._linear and x.norm() == 0:
            total = self._system.force(self._base, self._parts)
        else:
            _, gain, force = self._latest = self._evaluate(x.array_r)
            total = gain / self._dt + force
        residual.array_w[:] = (total - self._known)[self._unknown]

    def _clip(self, x: PETSc.Vec, correction: PETSc.Vec) -> bool:
        """Where the storage is flat, as in dry soil, Newton's method would throw u far out."""
        if not self._strategy.clips:
            return False
        u, comm = self._base + self._spread(x.array_r), self._system.comm
        ends = np.array([u.max(initial=-np.inf), (-u).max(initial=-np.inf)])
        most = _LONGEST_CORRECTION * summed(comm, ends, MPI.MAX).sum() or np.inf
        correction.array[:] = correction.array_r.clip(-most, most)
        return True

    def _shared(self) -> Linearisation | None:
        latest = self._context.latest
        fits = latest is not None and latest.system is self._system and latest.parts == self._parts
        return latest if fits and not self._has_switched(latest) else None

    def _has_switched(self, linearisation: Linearisation | None) -> bool:
        """Whether a linear force has other coefficients now. It then needs its very Jacobian."""
        if linearisation is None or not self._switches:
            return False
        world = self._system.terms.dofs.comm
        return anywhere(world, linearisation.data != self._system.operator_data())

    def _factor(self, x: np.ndarray, anew: bool = False) -> None:
        """Make M / dt + J, from a new linearisation or from the last one of any step length."""
        system, context = self._system, self._context
        free_dropped(system.comm)
        if anew or (linearisation := self._shared()) is None:
            stiffness = system.jacobian(x, self._parts, context.iteration)
            linearisation = Linearisation(
                system, self._parts, system.capacity(x), stiffness, system.operator_data()
            )
            context.latest, context.linearisations = linearisation, context.linearisations + 1
        self._used, self._stale, self._spare = linearisation, False, 0
        context.jacobians += 1
        terms = [(1 / self._dt, linearisation.capacity), (1.0, linearisation.stiffness)]
        self._jacobian: Matrix = combine(terms).on(self._unknown)
        # An unknown that neither conducts nor stores is left where it is.
        if anywhere(system.comm, (idle := self._jacobian.diagonal() == 0).any()):
            self._jacobian.add_to_diagonal(1.0 * idle)
        chosen = map(self._options.get, ("pc_type", "pc_factor_mat_solver_type"))
        if context.has_step_options and any(chosen):
            self._jacobian = self._jacobian.as_sparse()

    def _update_jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        anew = self._stale or not self._strategy.keeps_jacobian
        is_current = not (anew or self._shared() not in (None, self._used))
        if not self._has_switched(self._used) if self._linear else is_current:
            return
        known = self._jacobian
        self._factor(self._base + self._spread(x.array_r), anew)
        # In the same matrix, the ordering and the symbolic factors serve again.
        known.assign(self._jacobian)
        self._jacobian = known
        with self._options.applied(self._defaults):
            self._set_up()

    def _yardstick(self) -> float:
        """The square of the state's size, in the Jacobian's norm as far as that is cheap."""
        system, (increment, gain, _) = self._system, self._latest
        if self._stores_linearly:
            return (system.norm(self._base) ** 2 + dot(system.comm, increment, gain)) / self._dt
        x, used = self._base + increment, self._used
        return abs(dot(system.comm, x, used.capacity @ x / self._dt + used.stiffness @ x))

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Judge by the next correction in the Jacobian's norm, which the contrast does not skew."""
        if not np.isfinite(norms[2]):
            return _REASONS.DIVERGED_FUNCTION_NANORINF
        tolerance, absolute, _, most = snes.getTolerances()
        if norms[2] <= absolute:
            self._correction.zeroEntries()
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _REASONS.ITERATING if most > 0 else _REASONS.DIVERGED_MAX_IT
        residual = snes.getFunction()[0]
        self._ksp.solve(residual, self._correction)
        size = (abs(residual.dot(self._correction)) / (self._yardstick() + 1e-300)) ** 0.5
        rate = size / self._sizes[-1] if self._sizes else 0.0
        self._sizes.append(size)
        if size <= tolerance:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        if size <= _ROUNDING and rate > 0.9 and not self._strategy.keeps_jacobian:
            return _REASONS.CONVERGED_SNORM_RELATIVE
        if not np.isfinite(size) or (rate > 2 and self._strategy.keeps_jacobian):
            return _REASONS.DIVERGED_DTOL
        if min(self._sizes[-_STALL:]) > 0.9 * min(self._sizes[:-_STALL], default=np.inf):
            return _REASONS.DIVERGED_LOCAL_MIN
        self._stale |= rate > _SLOW_RATE
        return _REASONS.ITERATING if iteration < most else _REASONS.DIVERGED_MAX_IT
