"""What the errors of a window are held to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import Multiple
from ..systems.measure import Norms


@dataclass(frozen=True, eq=False)
class Target:
    """The norms of the measure, then any observations, and their scales at some steps.

    Attributes:
        steps: The steps that are judged.
        scales: A row for each of those. An infinite scale holds nothing.
        gauges: This rank's share of each observation's gradient, one a column.
        saved: Those of the steps whose errors are held to the tolerance in every norm.
    """

    norms: Norms
    steps: np.ndarray
    scales: np.ndarray
    gauges: scipy.sparse.csr_array
    saved: np.ndarray

    def widened(self, errors: np.ndarray) -> "Target":
        """With the scales of a solution that is these relative errors away from the run.

        What a poor run misses is missing from its scales too, and is orthogonal to what it has.
        """
        sizes = np.nan_to_num(errors.clip(max=1e100) * self.scales, posinf=0)
        peaks, norms = np.maximum.accumulate(sizes), len(self.top)
        peaks[:, norms:] = peaks[-1, norms:]
        return replace(self, scales=np.hypot(self.scales, peaks))

    @cached_property
    def top(self) -> np.ndarray:
        """The scale of each norm at the last step."""
        return self.scales[-1, : len(self.norms.is_l2)]

    @cached_property
    def metric(self) -> list[Multiple]:
        """The norms on those scales, as one matrix."""
        return self.norms.metric(self.top)

    @cached_property
    def is_smooth(self) -> np.ndarray:
        """Which columns are no energy norms. They grow alike, and feel the same errors."""
        return np.append(self.norms.is_l2, np.ones(self.gauges.shape[1], bool))

    @cached_property
    def emphasis(self) -> np.ndarray:
        """How much more an error counts at each step than at the last: in energy, and in L2."""
        ratios = (self.top / self.scales[:, : len(self.top)]).clip(max=1e9)
        return np.column_stack(
            [ratios[:, own].max(axis=1) for own in (~self.norms.is_l2, self.norms.is_l2)]
        )

    @cached_property
    def gains(self) -> np.ndarray:
        """For each column, the most that a unit counts for once it has had that emphasis."""
        scales = self.scales.copy()
        scales[:, : len(self.top)] = np.maximum(scales[:, : len(self.top)], self.top / 1e9)
        return (1 / (self.emphasis[:, self.is_smooth.astype(int)] * scales)).max(axis=0)
