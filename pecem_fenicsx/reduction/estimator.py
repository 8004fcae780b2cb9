"""The error in space of a window: its distance to the fine solution with the same steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..problem.forms.matrices import Multiple
from ..schemes.window import Window
from ..space.basis.directions import Directions
from ..support.parallel import summed
from . import spans
from .estimate import PASS, Estimate
from .full import FullModel
from .greedy import Greedy
from .growth import amplification
from .levels import GlobalSolveError
from .nonlinear import Linearisation, Node, choose_marks, residuals_at
from .probes import Probes
from .settings import Settings
from .stages import Loads, Stages, read_linear_terms
from .target import Target
from .task import Task

# Shares of the tolerance: the doubt to leave in the cure of a window that fails, the doubt that may
# stand for an estimate, and an error that is too small to matter.
_CURED, _TRUSTED, _NEGLIGIBLE = 0.4, 0.5, 1 / 16
# A certificate's bound for new data is seldom over five times what it was drawn for.
_CURED_FOR_GOOD = _TRUSTED / 5
# Where errors grow by more than this, those that matter are too small to be found.
_MOST_GROWTH = 100
# The fine residuals that a rank holds at once have at most so many entries.
_ENTRIES_HELD = 4e7


class _Goals(NamedTuple):
    """The doubt that may be left in y, given the largest error that it shows.

    Attributes:
        growth: How much the equation amplifies an error until the end of the run.
    """

    tol: float
    growth: float

    @property
    def floor(self) -> float:
        """An error that no marks and no nodes are spent on."""
        return _NEGLIGIBLE * self.tol / 2

    def of_error(self, worst: float) -> float:
        """For the error equation."""
        if worst > PASS * self.tol:
            # What a linearisation leaves out is of second order in the error.
            return max(_CURED * self.tol / self.growth, worst * min(worst / 30, 0.1))
        return max(2 / 3 * worst, _NEGLIGIBLE * self.tol) / self.growth

    def of_solution(
        self, worst: float, is_schedule: bool, is_stepped: bool, is_trusted: bool
    ) -> float:
        """For an affine problem, whose run may have stepped the directions that W starts as."""
        if worst > PASS * self.tol:
            # Other schedules of the same few loads will rely on this window's certificate.
            return (_CURED_FOR_GOOD if is_schedule else _CURED) * self.tol / self.growth
        # A run in other directions may be the better one, so y must be far nearer than it seems.
        share = 2 / 3 if is_stepped else 1 / 3
        least = _TRUSTED if is_stepped and is_trusted else _NEGLIGIBLE
        return max(share * worst, least * self.tol) / self.growth


class Estimator:
    """Finds those errors, and teaches the basis what it lacks on the way.

    Args:
        full: The problem on the fine space.
        greedy: What solves the equations of a window.
        settings: Those of the run.
        invariants: Functions in Q that any directions to be stepped must hold.

    Attributes:
        node: The derivatives of the rest in the last window.
        assembled: How many forces and how many Jacobians it has assembled on all cells.
        has_seen_growth: Whether a mode of some window grew by itself.
    """

    def __init__(
        self,
        full: FullModel,
        greedy: Greedy,
        settings: Settings,
        invariants: list[np.ndarray],
    ) -> None:
        self._full, self._greedy, self._settings = full, greedy, settings
        self._invariants = invariants
        self.node: Node | None = None
        self.assembled, self.has_seen_growth = np.zeros(2, int), False
        self.most_marks = int(
            np.clip(_ENTRIES_HELD * full.dofs.comm.size / full.dofs.total, 24, 256)
        )

    def __call__(
        self,
        window: Window,
        directions: Directions,
        known: Directions | None,
        target: Target,
        carried: np.ndarray | None,
        tol: float,
    ) -> Estimate:
        """The estimate for a window in some directions, whose start has an error in Q.

        An affine problem's W starts as `known`.
        """
        equations = self._full.equations
        unsure = replace(Estimate.clean(target), is_sure=False)
        growth, rate = amplification(window, self._settings.timeline.end)
        self.has_seen_growth |= rate > 0
        if growth > _MOST_GROWTH:
            return replace(unsure, is_hopeless=True)

        exact, loads = read_linear_terms(self._full.terms, window.path.times)
        stages, goals = Stages(window.path, exact, [], loads), _Goals(tol, growth)
        longest = min(self._settings.outlook, 0.5 / rate if rate else np.inf)
        if equations.is_affine:
            estimate = self._of_solution(stages, directions, known, target, carried, goals, longest)
        else:
            try:
                if not self._load_with_residuals(stages, window, directions, target, goals.floor):
                    return unsure
                estimate = self.of_error(
                    stages, directions, target, carried, goals.of_error, longest, goals.floor
                )
            except (np.linalg.LinAlgError, GlobalSolveError):
                # The linearisation at a poor state may be singular.
                return unsure
        if equations.is_lumped and estimate.within(tol):
            estimate.overshoot = _overshoot(window, directions, estimate)
        return estimate

    def as_modes(self, directions: Directions) -> Directions:
        """The same span in the eigenvectors of a problem with symmetric, constant matrices."""
        terms = self._full.terms
        if not (self._full.has_pencil and directions.are_few) or directions.fixed.all():
            return directions
        stiffness = [Multiple(operator.factor, operator.matrix) for operator in terms.operators]
        return directions.as_modes(stiffness, terms.mass, 100 / self._settings.outlook)

    def _probes(self, stages: Stages, target: Target, longest: float) -> Probes:
        path, start = stages.path, self._settings.timeline.start
        is_given = path.start == start and bool(self._invariants[0].any())
        return Probes(stages, target, path.times[-1] - start, longest, is_given)

    def _of_solution(
        self, stages: Stages, directions: Directions, known: Directions | None, target: Target,
        carried: np.ndarray | None, goals: _Goals, longest: float,
    ) -> Estimate:  # fmt: skip
        """Solve an affine problem's own equations, so that the directions found can be stepped."""
        path, basis, boundary = stages.path, directions.basis, self._full.equations.boundary
        start = directions.expand(path.xs[0]) + (0 if carried is None else basis.padded(carried))
        held, metric = [*self._invariants, start], self._full.norms.metric()
        lifts, is_stepped = basis.padded(directions.lifts()), known is directions
        seed = spans.holding(directions.only_lifts(), boundary, held, metric)
        if known is not None and not np.array_equal(basis.padded(known.lifts()), lifts):
            known = None
        if known is not None:
            grown = spans.holding(known, boundary, held, metric)
            # Directions that only serve the check would fill up with the starts of past runs.
            known = grown if is_stepped or grown is known else None

        def goal(worst: float) -> float:
            # The doubt is a fair estimate once its gain is known, but not of lumping's bounds.
            is_trusted = self._greedy.is_calibrated and not self._full.equations.is_lumped
            return goals.of_solution(worst, is_schedule, is_stepped, is_trusted)

        ends, probes = path.xs[path.ends + 1], self._probes(stages, target, longest)
        given = directions.layout.gather(path.xs[1:].T)[directions.fixed].T
        run = directions, ends[target.steps]
        task = Task(stages, probes, target, seed, start, given, run, goal, self.as_modes)
        task.tol = goals.tol
        task.is_first = path.start == self._settings.timeline.start and not self.has_seen_growth
        # A goal that held its task would make a cycle, and keep the basis until Python collects it.
        is_schedule = task.is_schedule
        found = self._greedy(task, known)
        own = found.trajectory[path.ends + 1]

        def after(step: int) -> np.ndarray:
            return found.directions.expand(own[step]) - directions.expand(ends[step])

        return Estimate(target, found.errors, found.doubt, correction=found, after=after)

    def _load_with_residuals(
        self, stages: Stages, window: Window, directions: Directions, target: Target, floor: float
    ) -> bool:
        """Make the stages those of the error equation, unless that takes too many marks."""
        full, path, count = self._full, stages.path, len(stages.path.times)
        if full.equations.is_separable:
            loads = stages.loads.weights[stages.loads.rows]
            data = np.column_stack([loads, *(s.in_stiffness for s in stages.exact)])
            lags = window.split is not None or not self._settings.may_lag_less
            marked = choose_marks(directions, path, target, data, lags, floor, self.most_marks)
        else:
            # Such data can change unseen, so every stage is a mark.
            marked = (np.arange(count), np.eye(count)) if count <= self.most_marks else None
        if marked is not None:
            residuals = residuals_at(full.terms, full.everywhere, directions, path, marked[0])
            stages.loads = Loads(residuals, marked[1], np.arange(count))
            self.assembled[0] += len(marked[0])
        return marked is not None

    def of_error(
        self, stages: Stages, directions: Directions, target: Target, carried: np.ndarray | None,
        goal: Callable[[float], float], longest: float, negligible: float,
    ) -> Estimate:  # fmt: skip
        """Solve the error equation, whose loads are the residuals of a run in some directions."""
        basis, equations = directions.basis, self._full.equations
        # A mild reaction hardly bears on the error, and the linearisation notices one that does.
        first = self.node or (
            Node() if "f" not in equations.nonlinear and equations.stores_linearly else None
        )
        linear = Linearisation(
            self._full.terms, self._full.everywhere, directions, stages, target, first, negligible
        )
        start = np.zeros(basis.size) if carried is None else basis.padded(carried) * basis.is_free
        seed = spans.holding(Directions.none(basis), equations.boundary, [start], target.metric)
        given, probes = np.zeros((len(stages.path.times), 0)), self._probes(stages, target, longest)
        found = self._greedy(
            Task(stages, probes, target, seed, start, given, None, goal, relinearise=linear.improve)
        )
        self.node, self.assembled = linear.last_node, self.assembled + linear.work
        own = found.trajectory[stages.path.ends + 1]
        estimate = Estimate(target, found.errors, found.doubt, correction=found)
        # Even a poor linearisation shows a way on from a window that fails.
        estimate.is_sure = linear.is_good or goal(estimate.worst) < estimate.worst / 3
        estimate.after = lambda step: found.directions.expand(own[step])
        return estimate


def _overshoot(window: Window, directions: Directions, estimate: Estimate) -> float:
    """Lumping is for bounds, and the norms hardly see a bound that is broken inside a barrier."""
    basis, worst = directions.basis, 0.0
    # Bounds take fine work, so they are checked where the error in L2 is largest.
    order = (
        estimate.in_space[:, : len(estimate.target.top)][:, estimate.target.norms.is_l2]
        .max(axis=1)
        .argsort()
    )
    for step in estimate.target.steps[order[-7:]].tolist():
        ours = directions.expand(window.states[step].x)
        both = basis.prolong(np.column_stack([ours, ours + estimate.after(step)]))
        tops = summed(
            basis.comm, np.array([x.max(axis=0, initial=-np.inf) for x in (both, -both)]), MPI.MAX
        )
        worst = max(
            worst,
            float(
                (tops[:, 0] - tops[:, 1]).max()
                / (tops[:, 1].sum() + 1e-9 * abs(tops).max() + 1e-100)
            ),
        )
    return worst
