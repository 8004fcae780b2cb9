"""Solving a window's linear equations as the fine mesh would, by greedy enrichment.

They are solved in a few directions W among the local functions Q. Probes in Q show what W lacks,
and join it. Then probes on the fine mesh show what Q lacks, and join it block by block.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..space.basis.basis import Basis
from ..space.basis.directions import LARGEST_DENSE, Directions
from ..support.solvers import Options
from .levels import FineLevel, LocalLevel, as_one
from .probes import Probes, Sample
from .stages import Stages
from .supremizers import with_supremizers
from .target import Target

# The error over the size of its probes: the least and the most that a measurement may give, and the
# figure until there is one.
_LEAST_GAIN, _MOST_GAIN, FIRST_GAIN = 2, 12, 3.0
# Of a round's probes, what is below this share of their size is not worth a function.
_CUT = 1 / 8
# About what a round leaves of the error, and so what W may leave of it in that round.
_RATE = 1 / 5
# The share of the last round's size that W may leave. The rest is for what Q lacks.
_SHARE_OF_W = 2 / 3
# Chance alone can make a few probes so many times too large.
_NOISE = 1.7
_MOST_ROUNDS = 24


class Correction(NamedTuple):
    """A trajectory, and how far the run is from it.

    Attributes:
        errors: That distance [judged step, column of the target], over the target's scales.
        doubt: How far the trajectory itself may be from the fine one, at its worst.
    """

    directions: Directions
    trajectory: np.ndarray
    errors: np.ndarray
    doubt: float


@dataclass
class Task:
    """What to solve, and how well. Vectors are coefficients in Q, one a column.

    Attributes:
        seed: Directions that W must hold: the lifts and the first free ones.
        start: y at the start.
        lifts: The lifts' coefficients at each stage.
        run: What to subtract from y at the judged steps, to get the run's error.
        goal: The doubt that may be left, given the largest error.
        settle: Gives the same span in directions that are quicker to step.
        relinearise: Improves the equations, given a correction, and says whether it did.
    """

    stages: Stages
    probes: Probes
    target: Target
    seed: Directions
    start: np.ndarray
    lifts: np.ndarray
    run: np.ndarray | None
    goal: Callable[[float], float]
    settle: Callable[[Directions], Directions] = lambda directions: directions
    relinearise: Callable[[Correction], bool] = lambda _: False


class Greedy:
    """Grows a basis by the errors that it is asked for.

    Attributes:
        gain: How many times the size of their probes the errors have been.
    """

    def __init__(self, basis: Basis, options: Options, gain: float = FIRST_GAIN) -> None:
        self.basis, self.gain, self.fine = basis, gain, FineLevel(basis, options)
        self._local = LocalLevel(basis)
        self._measured_at: int | None = None

    @property
    def local(self) -> LocalLevel:
        """The level of all the local functions."""
        if self._local.version is not self.basis.version:
            self._local = LocalLevel(self.basis)
        return self._local

    @property
    def is_calibrated(self) -> bool:
        """Whether the gain has been measured since the equations last needed new factors."""
        return self._measured_at == self.fine.factorisations

    def take_over(self, earlier: "Greedy") -> None:
        """Go on with the solvers of an earlier run."""
        self.fine.take_over(earlier.fine)
        if earlier._local.version is self.basis.version:
            self._local.take_over(earlier._local)
        if earlier.is_calibrated and earlier.gain == self.gain:
            self._measured_at = self.fine.factorisations

    def __call__(self, task: Task, known: Directions | None = None) -> Correction:
        """Enrich until the doubt meets the goal, or while that helps. W starts as `known`."""
        directions, last, sizes = known or task.seed, None, list[float]()
        # A basis that has been taught before may well be good enough, and W must not hide that.
        expected = math.inf if self.gain == FIRST_GAIN else 0.0
        while True:
            found, errors = self._within_basis(task, directions, expected)
            while task.relinearise(found):
                found, errors = self._within_basis(task, found.directions, expected)
            task.probes.target = target = task.target.widened(found.errors)
            sample = task.probes(self.fine, found.directions, found.trajectory)
            if last is not None:
                change = self._measured(target, errors - self.basis.padded(last)).max()
                self._calibrate(change / sizes[-1])
            goal, last = task.goal(found.errors.max()) / self.gain, errors
            if goal < sample.size <= _NOISE * goal:
                sample.draw(sample.batch.shape[1], keep=True)
            if sample.size <= goal or _is_stuck([*sizes, sample.size]):
                return found._replace(doubt=self.gain * sample.size)
            before, directions = self.basis.version, found.directions
            self._learn(sample, target, directions, _CUT * max(_CUT * sample.size, goal))
            sizes.append(sample.size)
            expected = _RATE * sample.size
            del sample
            # Directions in a much poorer Q would only be in the way of the better ones.
            if self.basis.version is not before and not directions.are_few:
                directions = self.all_of(task.seed)
            elif self.basis.version is not before and sizes[-1] > _NOISE * goal:
                directions = task.seed

    def _calibrate(self, gain: float) -> None:
        """One round's figure is noisy, so the earlier ones keep half the weight."""
        self.gain = math.sqrt(self.gain * np.clip(gain, _LEAST_GAIN, _MOST_GAIN))
        self._measured_at = self.fine.factorisations

    def _learn(self, sample: Sample, target: Target, directions: Directions, cut: float) -> None:
        """Cut probes into Q, batch by batch, until most of a batch tells a block nothing new."""
        basis, metric = self.basis, as_one(target.metric)
        blocks, count = basis.parts.block.max() + 1, sample.batch.shape[1]
        # Few directions leave few kinds of residual, and then a new round learns more.
        for left in range(min(int(_RATE * directions.size / count), _MOST_ROUNDS), -1, -1):
            before = basis.size
            basis.learn(sample.batch, metric, cut / math.sqrt(blocks))
            if not left or basis.size - before < _RATE * blocks * count:
                return
            sample.draw(count)

    def _within_basis(
        self, task: Task, directions: Directions, expected: float
    ) -> tuple[Correction, np.ndarray]:
        """Grow W until it leaves little more than Q should. Also gives the run's errors."""
        target, count = task.probes.target, 0
        some = slice(None, None, -(len(target.steps) // 16 + 1))
        for left in range(_MOST_ROUNDS, -1, -1):
            start = directions.nearest(self.basis.padded(task.start)[:, None], target.metric)[:, 0]
            trajectory = task.stages.solve(directions, start, task.lifts)
            if not (left and directions.are_few):
                break
            errors = self._errors(task, directions, trajectory, some)
            worst = self._measured(target, errors, some).max()
            wanted = max(_SHARE_OF_W * task.goal(worst) / self.gain, min(_RATE * worst, expected))
            sample = task.probes(self.local, directions, trajectory)
            if sample.size > wanted and count > sample.batch.shape[1]:
                sample.draw(count, keep=True)
            if not sample.size > wanted:
                break
            cut = _CUT * max(wanted, _CUT * sample.size)
            grown = directions.extended(sample.batch, target.metric, cut)
            grown = with_supremizers(grown, self.local, task.stages, target)
            if not (added := grown.size - directions.size):
                break
            # The more of a batch was new, the further it fell short of the residuals' rank.
            count = int(added * (1 + 2 * min(added / sample.batch.shape[1], 1) ** 4))
            is_few = grown.size <= LARGEST_DENSE
            directions = task.settle(grown) if is_few else self.all_of(task.seed)
        errors = self._errors(task, directions, trajectory, slice(None))
        measured = self._measured(task.target, errors)
        return Correction(directions, trajectory, measured, math.inf), errors

    def _errors(
        self, task: Task, directions: Directions, trajectory: np.ndarray, some: slice
    ) -> np.ndarray:
        """The run's, in Q, at some of the judged steps."""
        errors = directions.expand(trajectory[task.stages.path.ends[task.target.steps[some]] + 1].T)
        if task.run is not None:
            errors[: len(task.run)] -= task.run[:, some]
        return errors

    def all_of(self, seed: Directions) -> Directions:
        """All the free local functions, with the lifts of some directions."""
        return self.local.whole.with_columns(seed.lifts(), fixed=True)

    def _measured(
        self, target: Target, errors: np.ndarray, some: slice = slice(None)
    ) -> np.ndarray:
        norms = np.sqrt(np.abs([self.local.squares(m, errors) for m in target.norms.matrices])).T
        values = np.hstack([norms, np.abs(self.local.readings(target.gauges, errors))])
        return np.nan_to_num(values / target.scales[some], nan=np.inf, posinf=np.inf)


def _is_stuck(sizes: list[float]) -> bool:
    """Whether three rounds have gained next to nothing, or there have been too many."""
    gains_little = not sizes[-1] < (1 - _RATE) * min(sizes[:-3], default=math.inf)
    return gains_little or len(sizes) == _MOST_ROUNDS
