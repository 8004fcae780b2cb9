"""The error equation of a problem that is not affine, from a few of its stages.

The residual is assembled at some stages, the *marks*, and the derivatives of the rest at fewer,
the *nodes*. Both are interpolated between them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..problem.forms.matrices import FineMatrix, Multiple
from ..schemes.window import Path
from ..space.basis.directions import Directions
from ..support.linalg import row_dots
from ..support.parallel import summed
from ..support.solvers import LinearSolver
from ..systems.sampled import CellSum
from ..systems.terms import FineTerms
from .stages import Stages, Summand
from .target import Target
from .task import Correction

# A linearisation is good if a better one would change the estimate by less than this share.
_MISFIT = 0.3
_MOST_NODES = 7
# A pass over Q takes hardly longer for so many states than for one.
_MARKS_A_BATCH = 16


def residuals_at(
    terms: FineTerms, cells: CellSum, directions: Directions, path: Path, marks: np.ndarray
) -> np.ndarray:
    """This rank's share of (s(X_i) - Z_i) / length + f(X_i) + g(X_i), a column for each mark."""
    equations, rates = terms.equations, path.rates(path.xs)[marks].T
    residuals = np.zeros((terms.dofs.size, len(marks)))
    for start in range(0, len(marks), _MARKS_A_BATCH):
        own = slice(start, start + _MARKS_A_BATCH)
        forces = directions.prolong(path.xs[marks[own] + 1].T).T.copy()
        for values, mark in zip(forces, marks[own].tolist(), strict=True):
            storing = 0.0 if equations.stores_linearly else _storing(cells, directions, path, mark)
            equations.clock.set(float(path.times[mark]))
            rest = cells.force(values, equations.nonlinear) if equations.nonlinear else 0.0
            values[:] = terms.linear_force(values) + rest + storing
        residuals[:, own] = forces.T
        if equations.stores_linearly:
            residuals[:, own] += terms.mass.of @ directions.prolong(
                terms.mass.factor * rates[:, own]
            )
    return residuals


def _storing(cells: CellSum, directions: Directions, path: Path, mark: int) -> np.ndarray | float:
    """(s(X_i) - Z_i) / length."""
    reach = path.reaches[mark]
    states = directions.prolong(path.xs[mark - (reach != 1) : mark + 2][::-1].T).T.copy()
    weights = np.array([1, -reach, reach - 1]) / path.lengths[mark]
    return sum(w * cells.force(state, "s") for w, state in zip(weights, states, strict=False))


def choose_marks(
    directions: Directions,
    path: Path,
    target: Target,
    data: np.ndarray,
    lags: bool,
    floor: float,
    most: int,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Marks, and their shares [stage, mark] in each stage's state, rate and data; None past `most`.

    The residual is a smooth function of those. This is an interpolative decomposition to `floor`.
    """
    comm = directions.layout.comm
    smooth = [m for m, own in zip(target.metric, target.norms.is_l2, strict=True) if own]
    metric, l2 = directions.combined(target.metric), directions.combined(smooth)
    # An implicit stage's rate follows from its state and data. A lagging one's errors add up.
    xs, changes = path.xs[1:] - path.xs[0], lags * path.span / 2 * path.rates(path.xs)
    sizes = np.sqrt(np.abs(row_dots(comm, xs, l2.rows(xs))))[:, None]
    # Powers of the size stand for the nonlinearity, where all states have one shape.
    powers = (sizes / (1 + sizes.max())) ** [0, 2, 3]
    numbers = np.hstack([powers, data / (np.abs(data).max(axis=0) + 1e-300)]) * (comm.rank == 0)
    features = np.hstack([xs, changes, numbers])
    images = np.hstack([metric.rows(xs), l2.rows(changes), numbers])
    following = path.ends[target.steps].searchsorted(np.arange(len(xs)))
    urgency = target.emphasis.max(axis=1).clip(max=1e4)[following]
    marks = [len(xs) - 1]
    overlaps = []
    while True:
        direction, image = features[marks[-1]].copy(), images[marks[-1]].copy()
        overlap = summed(comm, features @ image)
        overlaps.append(overlap := overlap / overlap[marks[-1]])
        features -= np.outer(overlap, direction)
        images -= np.outer(overlap, image)
        left = np.sqrt(np.abs(row_dots(comm, features, images))) * urgency
        left[marks] = 0
        if not left.max() > floor:
            break
        if len(marks) == most:
            return None
        marks.append(int(left.argmax()))
    shares, order = np.linalg.solve(np.array(overlaps)[:, marks], overlaps).T, np.argsort(marks)
    return np.array(marks)[order], shares[:, order]


class Node(NamedTuple):
    """The derivatives of the rest of the force and of the storage, where there are any."""

    stiffness: FineMatrix | None = None
    mass: FineMatrix | None = None


class Linearisation:
    """Keeps the sampled summands of an error equation good enough.

    Args:
        first: The node to start from, such as an earlier window's; by default, the last stage's.
        negligible: An error below which nothing is lost even if the derivatives are all wrong.

    Attributes:
        is_good: Whether a few nodes were enough.
        work: How many forces and how many Jacobians have been assembled.
    """

    def __init__(
        self,
        terms: FineTerms,
        cells: CellSum,
        directions: Directions,
        stages: Stages,
        target: Target,
        first: Node | None,
        negligible: float,
    ) -> None:
        self._equations, self._cells, self._directions = terms.equations, cells, directions
        self._stages = stages
        self._path = stages.path
        self._target = target
        self._negligible = negligible
        self._parts = self._equations.nonlinear, "" if self._equations.stores_linearly else "s"
        self._tested: dict[int, float] = {}
        self.is_good, self.work = True, np.zeros(2, int)
        last = len(self._path.times) - 1
        self._nodes = {last: self._node(last)} if first is None else {-1: first}
        self._install()

    @property
    def last_node(self) -> Node:
        """The one to start the next window from."""
        return self._nodes[max(self._nodes)]

    def _state(self, stage: int) -> np.ndarray:
        self._equations.clock.set(float(self._path.times[stage]))
        return self._directions.prolong(self._path.xs[stage + 1])

    def _node(self, stage: int) -> Node:
        values, self.work[1] = self._state(stage), self.work[1] + 1
        return Node(
            *(self._cells.jacobian(values, parts) if parts else None for parts in self._parts)
        )

    def _install(self) -> None:
        """Give each node its weight at each stage, in eighths, so that few different sums occur."""
        stages, times = sorted(self._nodes), self._path.times
        place = np.round(8 * np.interp(times, times[stages], range(len(stages)))) / 8
        self._stages.sampled = []
        for number, stage in enumerate(stages):
            hat, (stiffness, mass) = np.maximum(1 - np.abs(place - number), 0), self._nodes[stage]
            if stiffness is not None:
                self._stages.sampled.append(Summand(stiffness, np.zeros(len(hat) + 1), hat))
            if mass is not None:
                self._stages.sampled.append(Summand(mass, np.append(hat[0], hat), 0 * hat))

    def improve(self, found: Correction) -> bool:
        """Add nodes where the derivatives are off along the error. Says if there were any."""
        if not any(self._parts) or not self.is_good or found.directions.fixed.all():
            return False
        judged, errors = self._path.ends[self._target.steps], found.errors.max(axis=1)
        ends = sorted({0, judged[-1], *(stage for stage in self._nodes if stage >= 0)})
        # A stiffness changes most at first, and one taken from later on can hide an early error.
        stages = {
            *ends,
            *((a + b) // 2 for a, b in pairwise(ends)),
            judged[errors.argmax()],
            judged[0],
        }
        off = []
        for stage in sorted(stages - set(self._nodes)):
            error = errors[judged.searchsorted(stage)]
            if error > max(self._negligible, 2 * self._tested.get(stage, 0)):
                self._tested[stage] = error
                off += [stage] * (
                    not self._misfit(found, stage) <= max(_MISFIT, self._negligible / error)
                )
        self.is_good = len(self._nodes) + len(off) <= _MOST_NODES
        if not (off and self.is_good):
            return False
        self._nodes.pop(-1, None)
        self._nodes |= {stage: self._node(stage) for stage in off}
        self._tested.clear()
        self._install()
        return True

    def _misfit(self, found: Correction, stage: int) -> float:
        """The share of the error at a stage that the true derivatives there would change."""
        W, error, span = found.directions, found.trajectory[stage + 1], self._path.span
        metric = W.combined(self._target.metric)

        def size(x: np.ndarray) -> float:
            return float(np.sqrt(np.abs(row_dots(metric.comm, x[None], (metric @ x)[None]))[0]))

        def at_stage(summands: list[Summand]) -> list[Multiple]:
            return [
                Multiple(s.in_stiffness[stage] + s.in_mass[stage + 1] / span, s.matrix)
                for s in summands
            ]

        if not size(error) > 0:
            return 0.0
        # Short enough to see the derivative, and long enough to stand clear of rounding.
        nudge = W.prolong(error * (1e-4 / size(error)))
        values = self._state(stage)
        force = self._cells.force
        load = -sum(
            (w * (matrix @ nudge) for w, matrix in at_stage(self._stages.sampled) if w), 0 * nudge
        )
        for parts, weight in zip(self._parts, (1, 1 / span), strict=True):
            load += weight * (force(values + nudge, parts) - force(values, parts)) if parts else 0
        self.work[0] += 2
        return (
            size(LinearSolver(W.combined(at_stage(self._stages.summands)))(W.restrict(load))) / 1e-4
        )
