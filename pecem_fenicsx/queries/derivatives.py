"""The derivatives of a run's readings, within its tolerance of those on the fine space.

Those for a constant, symmetric operator are found among the local functions, which are enriched
until they settle. Any other would have to assemble and project every stage's Jacobian in each of
those rounds, which costs more than one sweep on the fine mesh; so it takes that, as does an
unstable one.
"""

from collections.abc import Callable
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
# A round confirms the derivatives only if its fine probes were below this share of their responses.
_LARGEST_PROBE = 0.1
# A scheme of second order changes by three times its error when its steps are doubled.
_RICHARDSON = 3
# Derivatives have settled if a round changes them by less than so many times the tolerance.
_SETTLED = 2
# States are first compressed to this share of the tolerance. Each round keeps so many times more
# of them, so that its change shows that error too.
_CUT, _SHARPER = 1 / 5, 10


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

    def __call__(self) -> np.ndarray:
        reductor, found = self._reductor(), None
        try:
            with self.sides.held(self.run):
                # The lifts may not make up the Dirichlet data of a step, or a load not be finite.
                with suppress(Outdated, GlobalSolveError):
                    found = None if reductor is None else self._in_basis(reductor)
                found = self._on_fine_mesh() if found is None else found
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

    def along(self, system: System, path: Path, cut: float = 0.0) -> np.ndarray:
        """In a system, by tangents or adjoints, whichever are fewer."""
        run, sides, weights, frame = self.run, self.sides, self.weights, system.space.frame
        metric = None
        if isinstance(frame, ProjectedFrame):
            metric = frame.directions.combined(run.full.norms.metric())
        driving = sides.of_parameters(run, system, path, metric, cut)
        read = sides.of_readings(run, system, path, weights)
        if is_backward := read.width <= driving.width:
            driving, read = read, driving
        with np.errstate(all="ignore"):
            found = Sweep(system, path, is_backward)(driving, read)
        return (found.T if is_backward else found) + sides.direct(run, system, path, weights)

    def _in_basis(self, reductor: Reductor) -> np.ndarray | None:
        """None if they do not settle. The last round only confirms, and is not remembered."""
        assert self.known is not None
        run, times, cut = self.run, self.run.record.column("time"), _CUT * self.run.tol

        def path(times: np.ndarray) -> Path:
            return self.stepped(reductor.project(), reductor.first_position(times[0]).state, times)

        def through(times: np.ndarray) -> np.ndarray:
            return self.along(reductor.project().system, path(times), cut)

        first = path(times)
        read = self.sides.of_readings(run, reductor.project().system, first, self.weights)
        if not (teacher := Teacher(reductor, first, read)).is_fit:
            return None
        teacher.direct()
        found = through(times)
        # With halved steps, the first round also shows the error in time, if that is small too.
        times = _halved(times) if run.settings.chooses_steps else times
        for rounds in range(_MOST_ROUNDS):
            directions = replace(self.known.directions, basis=reductor.basis.copy())
            self.known, size = replace(self.known, directions=directions), teacher.teach()
            teacher.direct()
            cut /= _SHARPER
            last, found = found, through(times)
            # A round that has changed little may also have taught little.
            if not _differ(found, last, _SETTLED * run.tol) and size <= _LARGEST_PROBE:
                return self._checked_in_time(found, times, through) if rounds else found
        return None

    def _on_fine_mesh(self) -> np.ndarray:
        full, times = self.run.full, self.run.record.column("time")
        steps, start = full.project(), State.at_rest(full.start[: full.dofs.owned], times[0])

        def through(times: np.ndarray) -> np.ndarray:
            return self.along(steps.system, self.stepped(steps, start, times))

        return self._checked_in_time(through(times), times, through)

    def _checked_in_time(
        self, found: np.ndarray, times: np.ndarray, through: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A run takes each chosen step in two halves. Derivatives may need shorter ones still.

        That is so for the amplitude of a source that is now zero, which the steps have not felt.
        """
        run = self.run
        if not run.settings.chooses_steps:
            return found
        for _ in range(_MOST_HALVINGS):
            coarse, found = found, through(times := _halved(times))
            if not _differ(found, coarse, _RICHARDSON * run.tol):
                return found
        warn(
            run.full.dofs.comm,
            f"The derivatives have not settled to tol = {run.tol:g} with {len(times) - 1} steps. "
            "Pass the times at which the data jump as breaks, or pass dt.",
        )
        return found

    def _reductor(self) -> Reductor | None:
        """One with lifts for the parameters' Dirichlet data, if the problem is fit for it."""
        run, full = self.run, self.run.full
        if not (run.space and full.has_pencil and full.equations.has_definite_mass):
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


def _halved(times: np.ndarray) -> np.ndarray:
    return np.union1d(times, (times[1:] + times[:-1]) / 2)


def _differ(found: np.ndarray, other: np.ndarray, share: float) -> bool:
    return bool(np.linalg.norm(found - other) > share * np.linalg.norm(found))
