"""The derivatives of a run's readings, within its tolerance of those on the fine space.

A symmetric affine problem's are found among the local functions, which are enriched until the
derivatives settle. Any other would have to assemble and project every stage's Jacobian in each of
those rounds, which costs more than one sweep on the fine mesh; so it takes that, as does an
unstable one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..problem.clock import Outdated
from ..reduction.knowledge import Knowledge, take_leftovers
from ..reduction.levels import GlobalSolveError
from ..reduction.lifts import with_lifts
from ..reduction.reductor import Reductor
from ..run.run import Run
from ..schemes.base import State
from ..schemes.march import march
from ..schemes.stepping import GivenSteps, Integrators, Pace
from ..schemes.window import Path
from ..space.basis.directions import Directions
from ..support.errors import PecemError
from ..support.parallel import anywhere, warn
from ..systems.projected import ProjectedFrame
from ..systems.system import System
from .continuation import Continuation
from .parameters import Parameters
from .sides import Sides
from .sweep import Sweep
from .teaching import Teacher

_MOST_ROUNDS, _MOST_HALVINGS = 8, 6
# A round confirms the derivatives only if its fine probes were below so many tolerances.
_LARGEST_PROBE = 10
# A scheme of second order changes by three times its error when its steps are doubled.
_RICHARDSON = 3


@dataclass
class Derivatives:
    """Those [sum, parameter] of some weighted sums of a finished run's readings.

    Attributes:
        weights: A column for each sum.
        known: What has been learnt on the run's space. It grows by what the derivatives need.
    """

    run: Run
    parameters: Parameters
    sides: Sides
    weights: scipy.sparse.csr_array
    known: Knowledge | None
    _swept: Directions | None = None

    def __call__(self) -> np.ndarray:
        reductor = self._reductor()
        try:
            found = self._checked_in_time(reductor)
        finally:
            self.run.full.release()
            if reductor is not None:
                reductor.leave()
        if anywhere(self.run.full.dofs.comm, not np.isfinite(found).all()):
            raise PecemError(
                "A derivative is NaN or infinite. Guard any root, power or logarithm that holds a "
                "parameter, where its argument can be zero."
            )
        return found

    def stepped(self, steps: Integrators, start: State, times: np.ndarray) -> Path:
        """Steps of the run's scheme through some times, all in one system."""
        run, pace = self.run, self.run.pace
        timeline = replace(run.timeline, dt=times[-1] - times[0], marks=times[1:-1])
        again: Pace = pace if isinstance(pace, Continuation) else GivenSteps(timeline)
        run.context.patience = None
        window = march(steps, again, lambda: run.settings.scheme, start, times[-1], lambda _: False)
        if window.failure is not None:
            raise window.failure
        return window.path

    def along(self, system: System, path: Path, teacher: Teacher | None = None) -> np.ndarray:
        """By tangents or adjoints, whichever are fewer. Without a teacher the system is fixed."""
        run, sides, weights, frame = self.run, self.sides, self.weights, system.space.frame
        metric = None
        if isinstance(frame, ProjectedFrame):
            metric = frame.directions.combined(run.full.norms.metric())
        driving = sides.of_parameters(run, system, path, metric)
        read = sides.of_readings(run, system, path, weights)
        if is_backward := read.width <= driving.width:
            driving, read = read, driving
        with np.errstate(all="ignore"):
            if teacher is None:
                found = Sweep(system, path, is_backward)(driving, read)
            else:
                found = teacher.sweep(driving, read, is_backward)
        return (found.T if is_backward else found) + sides.direct(run, system, path, weights)

    def _checked_in_time(self, reductor: Reductor | None) -> np.ndarray:
        """A run takes each chosen step in two halves. Derivatives may need shorter ones still.

        That is so for the amplitude of a source that is now zero, which the steps have not felt.
        """
        run, times = self.run, self.run.record.column("time")
        found = self._through(times, reductor)
        if not run.settings.chooses_steps:
            return found
        for halving in range(_MOST_HALVINGS):
            times = np.union1d(times, (times[1:] + times[:-1]) / 2)
            coarse, found = found, self._through(times, reductor, enriches=halving > 0)
            if not _differ(found, coarse, _RICHARDSON * run.tol):
                return found
        warn(
            run.full.dofs.comm,
            f"The derivatives have not settled to tol = {run.tol:g} with {len(times) - 1} steps. "
            "Pass the times at which the data jump as breaks, or pass dt.",
        )
        return found

    def _through(
        self, times: np.ndarray, reductor: Reductor | None, enriches: bool = True
    ) -> np.ndarray:
        """With steps through some times, and on the fine space if the small one does not serve."""
        if reductor is not None:
            # The lifts may not make up the Dirichlet data of some step, or a load not be finite.
            with suppress(Outdated, GlobalSolveError):
                if (found := self._in_basis(times, reductor, enriches)) is not None:
                    return found
        full = self.run.full
        steps, start = full.project(), State.at_rest(full.start[: full.dofs.owned], times[0])
        return self.along(steps.system, self.stepped(steps, start, times))

    def _in_basis(self, times: np.ndarray, reductor: Reductor, enriches: bool) -> np.ndarray | None:
        """None if they do not settle. The last round only confirms, and is not remembered."""
        assert self.known is not None
        first, last, size = reductor.directions, None, np.inf
        path = self.stepped(reductor.project(), reductor.first_position(times[0]).state, times)
        teacher = Teacher(reductor, path, tol := self.run.tol)
        teacher.swept = self._swept
        try:
            for _ in range(_MOST_ROUNDS):
                path = teacher.states()
                found = self.along(reductor.project().system, path, teacher)
                # A round that has changed little may also have taught little.
                is_settled = last is not None and not _differ(found, last, tol)
                if not enriches or (is_settled and size <= _LARGEST_PROBE * tol):
                    self._swept = teacher.swept
                    return found
                directions = replace(self.known.directions, basis=reductor.basis.copy())
                self.known, last = replace(self.known, directions=directions), found
                size = teacher.teach()
        finally:
            reductor.use(first)
        return None

    def _reductor(self) -> Reductor | None:
        """One with lifts for the parameters' Dirichlet data, if the problem is fit for it."""
        run, full, terms = self.run, self.run.full, self.run.full.terms
        matrices = [terms.mass.of, *(operator.matrix for operator in terms.operators)]
        if not (run.space and terms.equations.is_affine and all(m.is_symmetric for m in matrices)):
            return None
        # Where errors grow, those that matter to a derivative are too small for probes to find.
        if run.reductor is None or run.reductor.estimator.has_seen_growth:
            return None
        leftovers, boundary = take_leftovers(run.space), full.equations.boundary
        reductor = Reductor(
            full, run.space, run.settings, self.known, leftovers, run.observers.traces
        )
        self.known = reductor.knowledge
        traces = list(self.parameters.boundary_slopes(full.equations).values())
        # The probes make up for what a lift lacks, so it needs no extension.
        reductor.use(
            with_lifts(reductor.directions, boundary, traces, np.asarray, full.norms.metric())
        )
        return reductor


def _differ(found: np.ndarray, other: np.ndarray, share: float) -> bool:
    return bool(np.linalg.norm(found - other) > share * np.linalg.norm(found))
