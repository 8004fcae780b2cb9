"""The runs of an ensemble or a calibration, whose operator will not come again.

If that is constant and symmetric, and the data are a few functions of the time, such a run goes by
transfer functions. Krylov steps give its directions. Two fine solves, for each of those functions
and each decade of time, give their error under any steps.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..space.basis.basis import Basis
from ..space.basis.directions import Directions
from ..support.parallel import anywhere
from .estimate import PASS
from .greedy import Greedy, is_stuck
from .history import History, data_of, time_scales
from .lesson import Lesson
from .levels import NarrowFineLevel
from .settling import FEWEST_STEPS, settle
from .stages import responses
from .target import Target
from .task import Correction, Task
from .transfer import Sources, Transfer
from .transfer_probes import Probe, probes, readings

# The doubt that may be left, over the tolerance; and the error over the size of its probes.
_DOUBT, _GAIN = 0.5, 1.55
# A probe answers for what the data do between its time scale and so many times that.
_BAND = 4
# Krylov steps end once the last four change the responses by less than this share of the tolerance.
_SETTLED = 0.4
# The relative error to which the adjoint of a gauge that fails is taught.
_ADJOINT_AIM = 0.3
# Another operator's factors seldom cure, in one round, a doubt that is so many times too large.
_FAR_OFF = 8
# With more functions of the time, random sums of them take fewer fine solves.
_MOST_SOURCES = 6
# On parts with fewer dofs, the work among the local functions would outweigh that on the fine mesh.
_SMALLEST_PART = 150


def constants(like: Basis) -> Directions:
    """A new basis. The smaller a part is, the sooner it has seen all that happens on it."""
    parts, dofs = like.parts, like.parts.dofs
    count = np.count_nonzero(~parts.is_fixed) * 2**dofs.V.mesh.geometry.dim
    basis = Basis(parts.halved() if dofs.total >= _SMALLEST_PART * count else parts, like.weights)
    return Directions.of(basis, basis.absorb(1.0 * ~basis.parts.is_fixed[basis.of_row][:, None]))


@dataclass
class _Check:
    """Some directions, and the errors [tau, source, column of the target] that probes showed."""

    history: History
    transfer: Transfer
    gauges: scipy.sparse.csr_array
    directions: Directions
    taus: np.ndarray
    values: np.ndarray

    def covers(self, task: Task, data: np.ndarray, times: tuple[float, float]) -> bool:
        """Whether a task differs from the one that was checked only in its steps."""
        old, basis = self.transfer, self.directions.basis
        is_same = (
            self.directions.C.shape[0] == basis.size
            and old.sources.loads.fine is task.stages.loads.fine
            and old.times[0] / 3 <= times[0] <= times[1] <= 1.01 * old.times[1]
            and self.history.covers(data)
            and not (self.gauges != task.target.gauges).nnz
        )
        return not anywhere(basis.comm, not is_same)

    def excess(self, task: Task, data: np.ndarray, target: Target) -> np.ndarray:
        """Those errors for some data, at the worst saved step, over what is allowed.

        The error that lasts for a time tau goes with the amplitude of the data on that scale. That
        is a difference of two running means. They are complex, so that no phase of a wave is blind.
        """
        path, own = task.stages.path, data[:, self.history.chosen]
        lasting = np.outer([1, _BAND], self.taus).repeat(own.shape[1])
        means = responses(
            path, lasting / (1 + 1j), 1 + 0 * lasting, np.tile(own + 0j, 2 * len(self.taus))
        )
        means = means[path.ends[target.probed]].reshape(-1, 2, *self.values.shape[:2], 1)
        means = abs(means[:, 0] - means[:, 1])
        scales = target.scales[target.steps.searchsorted(target.probed), None, None]
        excess = _GAIN / _DOUBT / task.tol * (means * self.values / scales).max(axis=0)
        return np.nan_to_num(excess, nan=1e100, posinf=1e100)


class MemberGreedy(Greedy):
    """Takes that way for a run's first window, and the general one wherever it does not serve."""

    fine_level = NarrowFineLevel
    _check: _Check | None = None
    _has_taught = _has_failed = False

    def __call__(self, task: Task, known: Directions | None = None) -> Correction:
        if task.stages.pencil is not None and task.is_first and not self._has_failed:
            if (found := self._by_transfer(task)) is not None:
                return found
            self._has_failed = True
        return super().__call__(task, known)

    def _by_transfer(self, task: Task) -> Correction | None:
        path, lifts = task.stages.path, task.start_in(task.seed)[task.seed.fixed]
        data = data_of(task.stages, task.start, np.vstack([lifts, task.lifts]))
        times = time_scales(path, data, path.ends[task.target.probed])
        if (check := self._check) is not None and check.covers(task, data, times):
            found = task.solve(check.directions, self.local)
            # The scales move a little with the steps, which is no reason to probe again.
            if (size := _largest(check.excess(task, data, found.target))) <= PASS / 2**0.5 / _DOUBT:
                return self._with_doubt(task, found, size * _DOUBT * task.tol)
        if not 0 < len((history := History.of(data)).chosen) <= _MOST_SOURCES:
            return None
        return self._enriched(task, history, data, times)

    def _enriched(
        self, task: Task, history: History, data: np.ndarray, times: tuple[float, float]
    ) -> Correction | None:
        """Probe and teach until the doubt is small enough, while that helps."""
        assert task.stages.pencil is not None
        sources = history.sources(task.stages.loads, self.basis.padded(task.start))
        sizes, steps = list[float](), 0
        while not (sizes and is_stuck(sizes)):
            transfer = Transfer(
                self.local, task.stages.pencil, task.seed.only_lifts(), sources, times
            )
            # What the probes have shown may be the error of too few steps.
            if not settle(transfer.advance(steps), self.local, task.target, _SETTLED * task.tol):
                break
            transfer.hold(task.seed.C[:, ~task.seed.fixed])
            found = task.solve(task.settle(transfer.directions), self.local)
            while True:
                check, drawn = self._probed(history, transfer, found)
                size = _largest(excess := check.excess(task, data, found.target))
                if size <= 1:
                    self._check = check
                    return self._with_doubt(task, found, size * _DOUBT * task.tol)
                if not ((len(sizes) > 1 or size > _FAR_OFF) and self.fine.drop_softened()):
                    break
            self._teach(transfer, drawn, excess, found.target)
            sizes, steps = [*sizes, size], transfer.steps - 3
            del drawn
        return None

    def _probed(
        self, history: History, transfer: Transfer, found: Correction
    ) -> tuple[_Check, list[Probe]]:
        gauges = found.target.gauges
        drawn = list(probes(transfer, self.fine, found.target.norms, self._has_taught))
        read = readings(drawn, transfer, self.fine, self.local, gauges)
        values = np.dstack([[probe.norms for probe in drawn], read])
        taus = np.array([probe.tau for probe in drawn])
        return _Check(history, transfer, gauges, found.directions, taus, values), drawn

    def _teach(
        self, transfer: Transfer, drawn: list[Probe], excess: np.ndarray, target: Target
    ) -> None:
        """A gauge's error is the product of the state's and its adjoint's, so both are taught."""
        lesson, count = Lesson(self.basis, target.metric), excess.shape[1]
        for probe, own in zip(drawn, count * excess.max(axis=2), strict=True):
            lesson.add(probe, own)
        failed = np.flatnonzero(excess[..., len(target.top) :].sum(axis=1).max(axis=0) > 1)
        if failed.size:
            sources = Sources.of(target.gauges[:, failed], transfer.lifts)
            adjoint = Transfer(self.local, transfer.pencil, transfer.lifts, sources, transfer.times)
            everyone = [np.arange(failed.size)]
            for probe in probes(
                adjoint.advance(FEWEST_STEPS), self.fine, target.norms, groups=everyone
            ):
                lesson.add_within(probe, _ADJOINT_AIM)
        lesson.learn()
        self._has_taught = True


def _largest(excess: np.ndarray) -> float:
    """The errors of all sources may add up."""
    return float(excess.sum(axis=1).max())
