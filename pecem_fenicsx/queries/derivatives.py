"""The derivatives of a run's readings, within its tolerance of those on the fine space.

A symmetric affine problem's are found among the local functions, which are enriched until the
derivatives settle. Any other would have to assemble and project every stage's Jacobian in each of
those rounds, which costs more than one sweep on the fine mesh; so it takes that.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..problem.clock import Outdated
from ..reduction import spans
from ..reduction.levels import GlobalSolveError
from ..reduction.reductor import Knowledge, Reductor, take_leftovers
from ..run.run import Run
from ..schemes.base import State
from ..schemes.march import march
from ..schemes.stepping import GivenSteps, Integrators, Pace
from ..schemes.window import Path
from ..support.errors import PecemError
from ..support.parallel import anywhere
from ..systems.projected import ProjectedFrame
from ..systems.system import System
from .continuation import Continuation
from .parameters import Parameters
from .sides import Sides
from .sweep import Sweep
from .teaching import Teacher

_MOST_ROUNDS = 8
# The share of the tolerance that a few directions may add to the error of all local functions.
_FOR_DIRECTIONS = 1 / 2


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
        run, terms = self.run, self.run.full.terms
        matrices = [terms.mass.of, *(operator.matrix for operator in terms.operators)]
        found = None
        if self.known and terms.equations.is_affine and all(m.is_symmetric for m in matrices):
            found = self._by_enrichment(self.known)
        if found is None:
            start = State.at_rest(run.full.start[: run.full.dofs.owned], run.timeline.start)
            try:
                steps = run.full.project()
                found = self.along(steps.system, self.stepped(steps, start))
            finally:
                run.full.release()
        if anywhere(run.full.dofs.comm, not np.isfinite(found).all()):
            raise PecemError(
                "A derivative is NaN or infinite. Guard any root, power or logarithm that holds a "
                "parameter, where its argument can be zero."
            )
        return found

    def stepped(self, steps: Integrators, start: State) -> Path:
        """The run's steps, taken again in one system, with every stage kept."""
        run, pace = self.run, self.run.pace
        times = run.record.column("time")
        if run.settings.chooses_steps:
            times = np.union1d(times, (times[1:] + times[:-1]) / 2)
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
        pair = (
            sides.of_parameters(run, system, path, metric),
            sides.of_readings(run, system, path, weights),
        )
        is_backward = pair[1].width <= pair[0].width
        driving, read = pair[::-1] if is_backward else pair
        with np.errstate(all="ignore"):
            if teacher is None:
                found = Sweep(system, path, is_backward)(driving, read)
            else:
                found = teacher.sweep(driving, read, is_backward)
        return (found.T if is_backward else found) + sides.direct(run, system, path, weights)

    def _by_enrichment(self, known: Knowledge) -> np.ndarray | None:
        """None if they do not settle. The last round only confirms, and is not remembered."""
        run, full, space = self.run, self.run.full, self.run.space
        assert space is not None
        reductor = Reductor(
            full, space, run.settings, known, take_leftovers(space), run.observers.traces
        )
        known, last = reductor.knowledge, None
        try:
            # The probes make up for what a lift lacks, so it needs no extension.
            traces = list(self.parameters.boundary_slopes(full.equations).values())
            reductor.use(
                spans.with_lifts(
                    reductor.directions,
                    full.equations.boundary,
                    traces,
                    np.asarray,
                    full.norms.metric(),
                )
            )
            path = self.stepped(
                reductor.project(), reductor.first_position(run.timeline.start).state
            )
            teacher = Teacher(reductor, path, _FOR_DIRECTIONS * run.tol)
            for _ in range(_MOST_ROUNDS):
                path = teacher.states()
                found = self.along(reductor.project().system, path, teacher)
                if last is not None and not _norm(found - last) > run.tol * _norm(found):
                    return found
                basis, last = reductor.basis.copy(), found
                self.known = replace(known, directions=replace(known.directions, basis=basis))
                teacher.teach()
        except (Outdated, GlobalSolveError):
            # The lifts cannot make up the Dirichlet data of some step, or a load is not finite.
            return None
        finally:
            reductor.leave()
        return None


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))
