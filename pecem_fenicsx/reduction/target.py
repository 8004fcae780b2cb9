"""What the errors of a window are held to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import Multiple
from ..systems.measure import Norms

# An observation that changes less than this share of u's largest change is held to that share.
LEAST_SIGNAL = 1e-3
# Probes understate an observation's error so many times more than a norm's.
_GAUGE_GAIN = 2


class Signals(NamedTuple):
    """The observations' changes since the start [saved step, .], and the least scale of each."""

    changes: np.ndarray
    least: np.ndarray


@dataclass(frozen=True, eq=False)
class Target:
    """The norms of the measure, then any observations, and their scales at some steps.

    Attributes:
        steps: The steps that are judged.
        scales: A row for each of those. An infinite scale holds nothing.
        gauges: This rank's share of each observation's gradient, one a column.
        probed: Those of the steps whose own time scales are probed.
        signals: What sets the observations' scales, if there are any.
    """

    norms: Norms
    steps: np.ndarray
    scales: np.ndarray
    gauges: scipy.sparse.csr_array
    probed: np.ndarray
    signals: Signals | None = None

    def moved(self, norms: np.ndarray, readings: np.ndarray) -> "Target":
        """With the scales of a solution that is so far from the run at each step.

        What a poor run misses is missing from its norms too, and is orthogonal to what it has.
        """
        count, scales = len(self.top), self.scales.copy()
        peaks = np.maximum.accumulate(np.nan_to_num(norms, posinf=0).clip(max=1e100))
        scales[:, :count] = np.hypot(scales[:, :count], peaks)
        if self.signals is not None and (is_read := np.isfinite(scales[:, -1])).any():
            changes = np.nan_to_num(self.signals.changes + readings[is_read], posinf=0, neginf=0)
            scales[is_read, count:] = np.maximum(np.abs(changes).max(axis=0), self.signals.least)
        return replace(self, scales=scales)

    @cached_property
    def top(self) -> np.ndarray:
        """The scale of each norm at the last step."""
        return self.scales[-1, : len(self.norms.is_l2)]

    @cached_property
    def metric(self) -> list[Multiple]:
        """The norms on those scales, as one matrix."""
        return self.norms.metric(self.top)

    @cached_property
    def emphasis(self) -> np.ndarray:
        """How much more an error counts at each step than at the last: in energy, and in L2."""
        ratios = (self.top / self.scales[:, : len(self.top)]).clip(max=1e9)
        return np.column_stack(
            [ratios[:, own].max(axis=1) for own in (~self.norms.is_l2, self.norms.is_l2)]
        )

    @cached_property
    def gains(self) -> np.ndarray:
        """The most that a unit counts for [emphasis, column]; zero where the other one applies."""
        scales = self.scales.copy()
        scales[:, : len(self.top)] = np.maximum(scales[:, : len(self.top)], self.top / 1e9)
        # An observation has one scale at all times, so the evener emphasis suits it.
        evener = np.full(self.gauges.shape[1], self.emphasis.max(axis=0).argmin())
        own = np.append(self.norms.is_l2, evener).astype(int)
        scales[:, len(self.top) :] /= _GAUGE_GAIN
        return (1 / (self.emphasis[:, own] * scales)).max(axis=0) * [own == 0, own == 1]
