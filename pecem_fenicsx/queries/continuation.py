"""One step so long that it ends in the steady state, reached by pseudo-transient continuation.

    c (u - level) / LONG + f(u) + g(u) = 0

The capacity c follows the diffusion, so that every cell relaxes in about one unit of time.
"""

from mpi4py import MPI

import numpy as np

from ..problem.timeline import Timeline
from ..schemes.base import Estimating, Scheme, State
from ..schemes.stepping import GivenSteps, Integrators
from ..space.basis.directions import Metric
from ..support.errors import DivergenceError, InputError
from ..support.parallel import summed
from ..systems.projected import ProjectedFrame
from ..systems.system import Frame

# With a longer step, the capacity would drown in the rounding of the diffusion.
LONG = 1e14
_FIRST_STEP, _SHORTEST, _GROWTH, _MOST_STEPS = 100.0, 1e-8, 8, 120
# A long step that changes the state by less than this share of it has started from a steady one.
_AT_REST = 1e-6


class Continuation(GivenSteps):
    """Takes the long step. Shorter ones serve only to bring Newton's method near its end.

    Args:
        guess: Where Newton's method starts, less the offset, at the owned dofs.
        conducts: The owned dofs whose values the equation must determine.
        metric: For bringing fine values into a small space.
        tol: That of the run.
    """

    def __init__(self, guess: np.ndarray, conducts: np.ndarray, metric: Metric, tol: float) -> None:
        super().__init__(Timeline(0.0, LONG, LONG))
        self._guess, self._conducts, self._metric, self._tol = guess, conducts, metric, tol

    def advance(
        self, steps: Integrators, scheme: Scheme, state: State, limit: float
    ) -> list[State]:
        """The long step."""
        system = steps.system
        if system.equations.is_linear():
            end = steps.step(scheme, state, LONG, LONG)
        else:
            guess = self._coefficients(system.space.frame, self._guess)
            end = self._relaxed(steps, scheme, State.at_rest(guess, 0.0))
            self._guess = system.space.frame.values(end.x)
        self._require_determined(steps, scheme, end)
        increment = end.x - state.x
        return [state.after(increment, LONG, LONG, system.norm(increment) ** 2)]

    def _coefficients(self, frame: Frame, values: np.ndarray) -> np.ndarray:
        if not isinstance(frame, ProjectedFrame):
            return values
        basis = frame.directions.basis
        nearest = basis.coefficients(basis.parts.dofs.with_ghosts(values)[:, None])
        return frame.directions.nearest(nearest, self._metric)[:, 0]

    def _relaxed(self, steps: Integrators, scheme: Scheme, state: State) -> State:
        """Try the long step; if it fails, take steps that grow while they converge."""
        dt, norm, cause = LONG, steps.system.norm, None
        for attempt in range(_MOST_STEPS):
            try:
                after = steps.step(scheme, State.at_rest(state.x, 0.0), LONG, dt)
            except DivergenceError as error:
                cause, self.rejected = error, self.rejected + 1
                dt = dt / _GROWTH**1.5 if attempt else _FIRST_STEP
                if dt < _SHORTEST:
                    break
                continue
            if dt == LONG:
                return after
            is_at_rest = norm(after.increment) <= _AT_REST * norm(after.x) and dt > _FIRST_STEP
            state, dt = after, LONG if is_at_rest else min(_GROWTH * dt, LONG)
        raise DivergenceError(
            f"No steady state was found from this guess: steps towards one kept failing ({cause}). "
            "There may be none, as when a source or a reaction outgrows what can flow out. "
            "Otherwise, start from a nearer u, such as the end of a run of solve."
        )

    def _require_determined(self, steps: Integrators, scheme: Scheme, end: State) -> None:
        """A disturbance of a steady state that is the only one nearby dies out in the long step."""
        system, frame = steps.system, steps.system.space.frame
        integrator: Estimating = steps(scheme, LONG, end)  # type: ignore[assignment]
        disturbance = self._coefficients(frame, 1.0 * self._conducts) * ~system.fixed
        left = frame.values(integrator.damped(disturbance))
        self.require_faded(system.terms.dofs.comm, left)

    def require_faded(self, comm: MPI.Comm, left: np.ndarray) -> None:
        """Refuse a state, given what the long step leaves of a disturbance of size one."""
        largest = np.abs(np.nan_to_num(left[self._conducts], nan=1.0)).max(initial=0)
        if summed(comm, np.array([largest]), MPI.MAX)[0] > self._tol / 4:
            raise InputError(
                "The problem has no single steady state: nothing sets the level of u in the "
                "domain, or in a part that is sealed off. If the sources there do not add up to "
                "zero, it fills or drains for ever; if they do, any level is steady. Give it a "
                "Dirichlet condition, a leaky boundary or a reaction."
            )
