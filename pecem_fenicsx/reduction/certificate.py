"""What fine probes have shown of some directions holds for other data of the same kind.

With a constant operator, the error is linear in the data d: the weights of the loads, the lifts'
coefficients and their rates. A probe is then E_tau times a random sum of the data's means over tau.
If the covariance of those sums is at most rho^2 times what it was when the probes were drawn, their
size is at most rho times what it was. That takes no work on the fine mesh.
"""

import math
from itertools import product

import numpy as np

from ..support.parallel import anywhere
from .probes import LADDER, NOISE, Sample
from .task import Correction, Task

# Below this share of a datum or of a start, a difference is rounding.
_ROUNDING = 1e-9


class Certificate:
    """The last fine probes of a task, and the directions that they were drawn for."""

    def __init__(self, task: Task, found: Correction, sample: Sample) -> None:
        self._C, self._pencil, self._taus = found.directions.C, task.stages.pencil, task.probes.taus
        self._columns = task.stages.loads.fine, task.target.gauges
        self._start, self._values = found.directions.basis.padded(task.start), sample.values
        self._roots = self._roots_of(task, found)

    def covers(self, task: Task, C: object) -> bool:
        """Whether a task differs only in its data, and has no time scale that was not probed."""
        taus, start = task.probes.taus, task.seed.basis.padded(task.start)
        columns = zip(self._columns, (task.stages.loads.fine, task.target.gauges), strict=True)
        is_same = (
            C is self._C
            and task.stages.pencil == self._pencil
            and self._taus[0] / LADDER <= taus[0] <= taus[-1] <= 1.01 * self._taus[-1]
            and all(old.shape == new.shape and not (old != new).nnz for old, new in columns)
            and start.shape == self._start.shape
            and np.linalg.norm(start - self._start) <= _ROUNDING * np.linalg.norm(start)
        )
        return not anywhere(task.seed.basis.comm, not is_same)

    def size(self, task: Task, found: Correction) -> float:
        """The most that probes would show for such a task."""
        largest = 0.0
        for kind, new in enumerate(self._roots_of(task, found)):
            bounds = np.full(self._values.shape[1], math.inf)
            # A run has few spells as long as the longest tau, so they leave most data untried.
            # But an error grows no faster than tau, so the shorter time scales bound it too.
            for norm, first in product(range(2), range(kind // 2 + 1)):
                tried = np.arange(2 * first + norm, 2 * (kind // 2) + 2, 2)
                shares = self._taus[tried // 2] / self._taus[kind // 2]
                rho = _reach(new, np.vstack(self._roots[tried] * shares[:, None, None]))
                # The least of many random figures is too low by chance.
                rho *= 1 if tried[0] == kind else NOISE
                bounds = np.minimum(bounds, rho * np.linalg.norm(self._values[tried], axis=0))
            largest = np.maximum(largest, (bounds * found.target.gains[kind % 2]).max())
        return float(largest)

    def _roots_of(self, task: Task, found: Correction) -> np.ndarray:
        """For each kind of probe, an R for which R^T R is that covariance."""
        loads, path = task.stages.loads, task.stages.path
        lifts = np.vstack([task.start_in(task.seed)[task.seed.fixed], task.lifts])
        # The change from a start has a constant load of its own.
        start = np.full(len(path.times), 1.0 * task.start.any())
        data = np.c_[loads.weights[loads.rows], lifts[1:] - lifts[0], path.rates(lifts), start]
        return np.linalg.qr(task.probes.averages(found.target, data, self._taus), "r")


def _reach(new: np.ndarray, old: np.ndarray) -> float:
    """The least rho for which new^T new <= rho^2 old^T old."""
    scales = np.maximum(np.linalg.norm(old, axis=0), np.linalg.norm(new, axis=0)) + 1e-150
    root = np.linalg.qr(np.vstack([old / scales, _ROUNDING * np.eye(len(scales))]), "r")
    return float(np.linalg.norm(new / scales @ np.linalg.inv(root), 2))
