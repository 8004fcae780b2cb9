"""The derivatives of a run's readings, within its tolerance of those on the fine space.

A symmetric affine problem's are found among the local functions, which are enriched until the
derivatives settle. Any other would have to assemble and project every stage's Jacobian in each of
those rounds, which costs more than one sweep on the fine mesh; so it takes that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..problem.clock import Outdated
from ..reduction import spans
from ..reduction.reductor import Knowledge, Reductor, take_leftovers
from ..run.run import Run
from ..schemes.base import State
from ..schemes.march import march
from ..schemes.stepping import GivenSteps, Integrators, Pace
from ..schemes.window import Window
from ..support.errors import PecemError
from ..support.parallel import anywhere
from .continuation import Continuation
from .parameters import Parameters
from .sides import Sides
from .sweep import Side, Sweep
from .teaching import Teacher

_MOST_ROUNDS = 8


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
                found = self.along(self.stepped(run.full.project(), start))[0]
            finally:
                run.full.release()
        if anywhere(run.full.dofs.comm, not np.isfinite(found).all()):
            raise PecemError(
                "A derivative is NaN or infinite. Guard any root, power or logarithm that holds a "
                "parameter, where its argument can be zero."
            )
        return found

    def stepped(self, steps: Integrators, start: State) -> Window:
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
        return window

    def along(
        self, window: Window, reductor: Reductor | None = None, seed: int = 0
    ) -> tuple[np.ndarray, Callable[[], None]]:
        """By tangents or adjoints, whichever are fewer; and what enriches a reductor for them."""
        run, weights = self.run, self.weights
        metric = reductor and reductor.directions.combined(run.full.norms.metric())
        driving: Side = self.sides.of_parameters(run, window, metric)
        read = self.sides.of_readings(run, window, weights)
        sweep = Sweep(window.system, window.path, is_backward=read.width <= driving.width)
        if sweep.is_backward:
            driving, read = read, driving
        teacher = reductor and Teacher(reductor, sweep, driving, seed)
        with np.errstate(all="ignore"):
            found = sweep(driving, read) if teacher is None else sweep(driving, read, teacher.watch)
        found = (found.T if sweep.is_backward else found) + self.sides.direct(run, window, weights)
        return found, teacher.teach if teacher else lambda: None

    def _by_enrichment(self, known: Knowledge) -> np.ndarray | None:
        """None if they do not settle. The last round only confirms, so its functions are dropped."""
        run, full, space = self.run, self.run.full, self.run.space
        assert space is not None
        reductor = Reductor(
            full, space, run.settings, known, take_leftovers(space), run.observers.traces
        )
        known, last = reductor.knowledge, None
        traces = list(self.parameters.boundary_slopes(full.equations).values())
        try:
            for number in range(_MOST_ROUNDS):
                # All the local functions are stepped, so a lift needs no extension.
                whole = spans.with_lifts(
                    reductor.greedy.all_of(reductor.directions),
                    full.equations.boundary,
                    traces,
                    lambda trace: trace,
                    full.norms.metric(),
                )
                reductor.use(whole, has_paper=False)
                start = reductor.first_position(run.timeline.start).state
                window = self.stepped(reductor.project(), start)
                reductor.use(whole)
                found, teach = self.along(window, reductor, number)
                if not np.isfinite(found).all():
                    return found
                if last is not None and _norm(found - last) <= run.tol * _norm(found):
                    return found
                basis, last = reductor.basis.copy(), found
                self.known = replace(known, directions=replace(known.directions, basis=basis))
                teach()
        except Outdated:
            # The lifts cannot make up the Dirichlet data of some step.
            return None
        finally:
            reductor.leave()
        return None


def _norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))
