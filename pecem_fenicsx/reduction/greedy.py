"""Solving a window's linear equations as the fine mesh would, by greedy enrichment.

They are solved in a few directions W among the local functions Q. Probes in Q show what W lacks,
and join it. Then probes on the fine mesh show what Q lacks, and join it block by block.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..space.basis.basis import Basis
from ..space.basis.directions import LARGEST_DENSE, Directions
from ..support.solvers import Options
from .levels import FineLevel, LocalLevel, as_one
from .probes import Probes
from .stages import Stages
from .supremizers import with_supremizers
from .target import Target

# Until it has been measured, the error is taken to be this many times the size of its probes.
FIRST_GAIN = 3.0
# Of a round's probes, what is below this share of their size is not worth a function.
_CUT = 1 / 8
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

    @property
    def local(self) -> LocalLevel:
        """The level of all the local functions."""
        if self._local.version is not self.basis.version:
            self._local = LocalLevel(self.basis)
        return self._local

    @property
    def is_calibrated(self) -> bool:
        """Whether the gain has been measured."""
        return self.gain != FIRST_GAIN

    def take_over(self, earlier: "Greedy") -> None:
        """Go on with the solvers of an earlier run."""
        self.fine, self._local, self.fine.options = earlier.fine, earlier._local, self.fine.options
        self.fine.basis = self._local.basis = self.basis
        self._local.whole, self.fine.solves = replace(self._local.whole, basis=self.basis), 0

    def __call__(self, task: Task, known: Directions | None = None) -> Correction:
        """Enrich until the doubt meets the goal, or while that helps. W starts as `known`."""
        directions, last, sizes = known or task.seed, None, list[float]()
        while True:
            expected = sizes[-1] / 4 if sizes else math.inf
            found, errors = self._within_basis(task, directions, expected)
            while task.relinearise(found):
                found, errors = self._within_basis(task, found.directions, expected)
            probes, kinds = task.probes(self.fine, found.directions, found.trajectory)
            if last is not None:
                change = self._measured(task.target, errors - self.basis.padded(last)).max()
                explained = math.sqrt(max(sizes[-1] ** 2 - kinds.max() ** 2, sizes[-1] ** 2 / 4))
                # One round's figure is noisy, so the earlier ones keep half the weight.
                self.gain = math.sqrt(self.gain * np.clip(change / explained, 2, 4 * FIRST_GAIN))
            sizes.append(size := float(kinds.max()))
            goal, last = task.goal(found.errors.max()), errors
            is_stuck = len(sizes) == _MOST_ROUNDS or not size < 0.8 * min(
                sizes[:-3], default=math.inf
            )
            if self.gain * size <= goal or is_stuck:
                return found._replace(doubt=self.gain * size)
            before, directions = self.basis.version, found.directions
            self._learn(task, found, probes, kinds, _CUT * max(_CUT * size, goal / self.gain))
            del probes
            if self.basis.version is not before:
                # Directions in a poorer Q would only be in the way of the better ones.
                directions = task.seed if directions.are_few else self.all_of(task.seed)

    def _learn(
        self, task: Task, found: Correction, probes: np.ndarray, kinds: np.ndarray, cut: float
    ) -> None:
        """Cut probes into Q, batch by batch, until most of a batch tells a block nothing new."""
        basis, metric = self.basis, as_one(task.target.metric)
        blocks, count = basis.parts.block.max() + 1, probes.shape[1]
        # Few directions leave few kinds of residual, and then a new round learns more.
        for left in range(min(found.directions.size // (6 * count), _MOST_ROUNDS), -1, -1):
            before = basis.size
            basis.learn(probes, metric, cut / math.sqrt(blocks))
            if not left or basis.size - before < _CUT * blocks * count:
                return
            draws = task.probes.allotted(kinds, count)
            probes = task.probes(self.fine, found.directions, found.trajectory, draws)[0]

    def _within_basis(
        self, task: Task, directions: Directions, expected: float
    ) -> tuple[Correction, np.ndarray]:
        """Grow W until it leaves little more than Q should. Also gives the run's errors."""
        target, count = task.target, 0
        for left in range(_MOST_ROUNDS, -1, -1):
            start = directions.nearest(self.basis.padded(task.start)[:, None], target.metric)[:, 0]
            trajectory = task.stages.solve(directions, start, task.lifts)
            if not (left and directions.are_few):
                break
            some = slice(None, None, -(len(target.steps) // 16 + 1))
            worst = self._measured(
                target, self._errors(task, directions, trajectory, some), some
            ).max()
            wanted = max(task.goal(worst) / self.gain, min(worst / 4, expected)) / 1.5
            probes, kinds = task.probes(self.local, directions, trajectory)
            if not kinds.max() > wanted:
                break
            if count > probes.shape[1]:
                draws = task.probes.allotted(kinds, count)
                probes = np.hstack(
                    [probes, task.probes(self.local, directions, trajectory, draws)[0]]
                )
            grown = directions.extended(
                probes, target.metric, _CUT * max(wanted, _CUT * kinds.max())
            )
            grown = with_supremizers(grown, self.local, task.stages, target)
            if not (count := 2 * (grown.size - directions.size)):
                break
            directions = (
                task.settle(grown) if grown.size <= LARGEST_DENSE else self.all_of(task.seed)
            )
        errors = self._errors(task, directions, trajectory, slice(None))
        return Correction(directions, trajectory, self._measured(target, errors), math.inf), errors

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
