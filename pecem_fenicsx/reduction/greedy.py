"""Solving a window's linear equations as the fine mesh would, by greedy enrichment.

They are solved in a few directions W among the local functions Q. Probes in Q show what W lacks,
and join it. Then probes on the fine mesh show what Q lacks, and join it block by block.
"""

import math

import numpy as np

from ..space.basis.basis import Basis
from ..space.basis.directions import LARGEST_DENSE, Directions
from ..space.basis.pod import LocalPOD
from ..support.solvers import Options
from .certificate import Certificate
from .krylov import continued
from .levels import FineLevel, LocalLevel
from .probes import NOISE, Sample
from .supremizers import with_supremizers
from .task import Correction, Task

# The error over the size of its probes: the least and the most that a measurement may give, and the
# figure until there is one.
_LEAST_GAIN, _MOST_GAIN, FIRST_GAIN = 2, 12, 3.0
# Of a round's probes, what is below this share of their size is not worth a function.
_CUT = 1 / 8
# The same on a block, over the error that a round aims at.
_CUT_IN_Q = 1 / 4
# About what a round leaves of the error, and so what W may leave of it in that round.
_RATE = 1 / 5
# The share of the last round's size that W may leave. The rest is for what Q lacks.
_SHARE_OF_W = 2 / 3
_MOST_ROUNDS = 24


class Greedy:
    """Grows a basis by the errors that it is asked for.

    Attributes:
        gain: How many times the size of their probes the errors have been.
    """

    fine_level = FineLevel

    def __init__(self, basis: Basis, options: Options, gain: float = FIRST_GAIN) -> None:
        self.basis, self.gain, self.fine = basis, gain, self.fine_level(basis, options)
        self._local = LocalLevel(basis)
        self._measured_at: int | None = None
        self._certificate: Certificate | None = None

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
            self.local.take_over(earlier._local)
        self._certificate = earlier._certificate
        if earlier.is_calibrated and earlier.gain == self.gain:
            self._measured_at = self.fine.factorisations

    def __call__(self, task: Task, known: Directions | None = None) -> Correction:
        """Enrich until the doubt meets the goal, or while that helps. W starts as `known`."""
        if known is not None and (found := self._certified(task, known)) is not None:
            return found
        directions, last, sizes = known or task.seed, None, list[float]()
        # A basis that has been taught before may well be good enough, and W must not hide that.
        expected = math.inf if self.gain == FIRST_GAIN else 0.0
        while True:
            found = self._within_basis(task, directions, expected)
            while task.relinearise(found):
                found = self._within_basis(task, found.directions, expected)
            directions = found.directions
            levels = (self.local, self.fine) if directions.are_few else (self.fine,)
            sample = task.probes(levels, directions, found.trajectory, found.target)
            states = directions.expand(task.judged(found.trajectory)[task.spread].T)
            if last is not None:
                change = self.local.values(found.target, states - self.basis.padded(last))
                self._calibrate((change / found.target.scales[task.spread]).max() / sizes[-1])
            goal, last = task.goal(found.errors.max()) / self._gain_for(task), states
            if goal < sample.size <= NOISE * goal:
                sample.draw(sample.batch.shape[1], keep=True)
            if sample.size <= goal or is_stuck([*sizes, sample.size]):
                return self._concluded(task, found, sample)
            if len(sizes) > 1 and sample.size > (1 - _RATE) * sizes[-2]:
                # Two rounds have gained little, so their factors may be too unlike the equation's.
                self.fine.drop_softened()
            before, expected = self.basis.version, _RATE * sample.size
            self._learn(sample, found, _CUT_IN_Q * max(expected, goal))
            sizes.append(sample.size)
            del sample, levels
            # Directions in a much poorer Q would only be in the way of the better ones.
            if self.basis.version is not before and not directions.are_few:
                directions = self.all_of(task.seed)
            elif self.basis.version is not before and sizes[-1] > NOISE * goal:
                directions = task.seed

    def _certified(self, task: Task, known: Directions) -> Correction | None:
        """The solution in some directions, if earlier probes show that they are good enough."""
        certificate = self._certificate
        if not (certificate and task.is_certifiable and certificate.covers(task, known.C)):
            return None
        found = task.solve(known, self.local)
        doubt = self._gain_for(task) * certificate.size(task, found)
        return (
            self._with_doubt(task, found, doubt) if doubt <= task.goal(found.errors.max()) else None
        )

    def _concluded(self, task: Task, found: Correction, sample: Sample) -> Correction:
        if (settled := task.settle(found.directions)) is not found.directions:
            found = task.solve(settled, self.local)
        self._certificate = Certificate(task, found, sample) if task.is_certifiable else None
        return self._with_doubt(task, found, self._gain_for(task) * sample.size)

    def _with_doubt(self, task: Task, found: Correction, doubt: float) -> Correction:
        return task.compared(found.directions, found.trajectory, self.local)._replace(doubt=doubt)

    def _gain_for(self, task: Task) -> float:
        """The error of a few loads swings from period to period, and probes show only its mean."""
        return max(self.gain, FIRST_GAIN) if task.is_schedule else self.gain

    def _calibrate(self, gain: float) -> None:
        """One round's figure is noisy, so the earlier ones keep half the weight."""
        gain = np.clip(np.nan_to_num(gain, nan=np.inf), _LEAST_GAIN, _MOST_GAIN)
        self.gain, self._measured_at = math.sqrt(self.gain * gain), self.fine.factorisations

    def _learn(self, sample: Sample, found: Correction, cut: float) -> None:
        """Cut probes into Q, batch by batch, until most of a batch tells a block nothing new."""
        pod, count = LocalPOD(self.basis, found.target.metric, cut), sample.batch.shape[1]
        # Few directions leave few kinds of residual, and then a new round learns more.
        for left in range(min(int(_RATE * found.directions.size / count), _MOST_ROUNDS), -1, -1):
            if pod.add(sample.batch) < _RATE * pod.blocks * count or not left:
                break
            sample.draw(count)
        pod.append()

    def _within_basis(self, task: Task, directions: Directions, expected: float) -> Correction:
        """Grow W until it leaves little more than Q should."""
        count = 0
        for left in range(_MOST_ROUNDS, -1, -1):
            found = task.solve(directions, self.local)
            if not (left and directions.are_few):
                break
            worst, target = found.errors.max(), found.target
            wanted = _SHARE_OF_W * task.goal(worst) / self._gain_for(task)
            wanted = max(wanted, min(_RATE * min(worst, 1), expected))
            sample = task.probes([self.local], directions, found.trajectory, target)
            if (
                _RATE**2 * sample.size > wanted
                and left == _MOST_ROUNDS
                and directions is not task.seed
            ):
                # Directions that were found for quite another problem would be in the way too.
                directions = task.seed
                continue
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
            drawn = sample.batch.shape[1]
            count = int(added * (1 + 2 * min(added / drawn, 1) ** 4))
            if task.stages.pencil is not None and len(task.stages.path.times) > 1:
                solvers, excess = task.probes.solvers(self.local), sample.size / wanted
                grown = continued(grown, added, solvers, target.metric, excess, 2 * drawn)
            directions = grown if grown.size <= LARGEST_DENSE else self.all_of(task.seed)
        return found

    def all_of(self, seed: Directions) -> Directions:
        """All the free local functions, with the lifts of some directions."""
        return self.local.whole.with_columns(seed.lifts(), fixed=True)


def is_stuck(sizes: list[float]) -> bool:
    """Whether three rounds have gained next to nothing, or there have been too many."""
    gains_little = not sizes[-1] < (1 - _RATE) * min(sizes[:-3], default=math.inf)
    return gains_little or len(sizes) == _MOST_ROUNDS
