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

    def take_over(self, earlier: "Greedy") -> None:
        """Go on with the solvers of an earlier run."""
        self.fine, self._local, self.fine.options = earlier.fine, earlier._local, self.fine.options
        self.fine.basis = self._local.basis = self.basis
        self._local.whole, self.fine.solves = replace(self._local.whole, basis=self.basis), 0

    def __call__(self, task: Task, known: Directions | None = None) -> Correction:
        """Enrich until the doubt meets the goal, or for as long as that helps. W starts as `known`."""
        directions, target, last, sizes = known or task.seed, task.target, None, list[float]()
        while True:
            expected = sizes[-1] / 3 if sizes else math.inf
            found, errors = self._within_basis(task, directions, expected)
            while task.relinearise(found):
                found, errors = self._within_basis(task, found.directions, expected)
            probes, size = task.probes(self.fine, found.directions, found.trajectory)
            if last is not None:
                change = self._measured(target, errors - self.basis.padded(last)).max()
                explained = math.sqrt(max(sizes[-1] ** 2 - size**2, sizes[-1] ** 2 / 4))
                self.gain = float(np.clip(change / explained, 1, 4 * FIRST_GAIN))
            sizes.append(size)
            goal, last = task.goal(found.errors.max()), errors
            is_stuck = len(sizes) > 3 and size > 0.8 * min(sizes[:-3])
            if (
                self.gain * size <= goal
                or is_stuck
                or len(sizes) == _MOST_ROUNDS
                or not size < math.inf
            ):
                return found._replace(doubt=self.gain * size)
            before, blocks = self.basis.version, self.basis.parts.block.max() + 1
            self.basis.learn(probes, as_one(target.metric), _CUT * size / math.sqrt(blocks))
            del probes
            # Directions in a poorer Q would only be in the way of the better ones.
            directions = found.directions
            if self.basis.version is not before:
                directions = task.seed if directions.are_few else self.all_of(task.seed)

    def _within_basis(
        self, task: Task, directions: Directions, expected: float
    ) -> tuple[Correction, np.ndarray]:
        """Grow W until it leaves little beside what Q is expected to. Also gives the run's errors."""
        stages, target, basis = task.stages, task.target, self.basis
        judged = stages.path.ends[target.steps] + 1
        for _ in range(_MOST_ROUNDS):
            start = directions.nearest(basis.padded(task.start)[:, None], target.metric)[:, 0]
            trajectory = stages.solve(directions, start, task.lifts)
            errors = directions.expand(trajectory[judged].T)
            errors = errors if task.run is None else errors - basis.padded(task.run)
            found = Correction(directions, trajectory, self._measured(target, errors), math.inf)
            worst = found.errors.max()
            wanted = max(task.goal(worst) / self.gain, min(worst / 4, expected)) / 2
            probes, size = task.probes(
                self.local, directions, trajectory, directions.are_few * directions.size
            )
            if not size > wanted or not directions.are_few:
                break
            grown = directions.extended(probes, target.metric, _CUT * max(wanted, _CUT * size))
            if grown is directions:
                break
            directions = (
                task.settle(grown) if grown.size <= LARGEST_DENSE else self.all_of(task.seed)
            )
        return found, errors

    def all_of(self, seed: Directions) -> Directions:
        """All the free local functions, with the lifts of some directions."""
        return self.local.whole.with_columns(seed.lifts(), fixed=True)

    def _measured(self, target: Target, errors: np.ndarray) -> np.ndarray:
        norms = np.sqrt(np.abs([self.local.squares(m, errors) for m in target.norms.matrices])).T
        values = np.hstack([norms, np.abs(self.local.readings(target.gauges, errors))])
        return np.nan_to_num(values / target.scales, nan=np.inf, posinf=np.inf)
