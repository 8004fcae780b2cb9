"""The last resort: steps on the fine space, where the small one costs more than they do.

Work is counted in fine steps, not in seconds, so that a run decides alike on every machine.
"""

import math
from typing import NamedTuple

# On a mesh with fewer dofs, a fine iteration is mostly overhead, and no run is long.
_SMALL_MESH = 10_000
# Even a short run may waste this much before it gives the small space up; a tiny one, three times.
_LEAST_CREDIT = 100
# A short try of the small space costs about half of this.
_SHORTEST_STRETCH = 200


class Prices(NamedTuple):
    """What work on the small space costs, in iterations on the fine one, from measured runs."""

    iteration: float
    jacobian: float
    fitting: float

    @classmethod
    def of(cls, functions: int, dofs: int, on_all_cells: bool) -> "Prices":
        """For a space with so many functions, on a mesh with so many dofs."""
        dofs, assembly = max(dofs, _SMALL_MESH), 0.5 if on_all_cells else 0.05
        dense = functions**2 / dofs
        return cls(assembly + dense / 100, 4 * assembly + dense / 2, 10 + 2000 * functions / dofs)


class Fallback:
    """The account of what the small space has cost beyond the fine steps that it has saved.

    Attributes:
        credit: What it may still waste.
        left: The fine steps to take before it is tried again.
    """

    def __init__(self, steps: float, dofs: int) -> None:
        self._least = _LEAST_CREDIT * min(max(_SMALL_MESH / dofs, 1), 3)
        self._allowance = max(steps, self._least)
        self.credit, self.left, self._stretch = self._allowance, 0.0, 0.0

    def settle(self, cost: float, steps: int) -> bool:
        """Count work and the steps that it gained. Returns whether as much again is too much."""
        self.credit = min(self.credit + steps - cost, self._allowance)
        if self.credit == self._allowance:
            self._stretch = 0.0
        return self.credit < (cost - steps) / 2

    def begin(self, for_good: bool = False) -> None:
        """Start a stretch that is long enough to make up for the waste, and ever longer."""
        self._stretch = max(
            2 * self._stretch, 2 * (self._allowance - self.credit), _SHORTEST_STRETCH
        )
        self.left, self.credit = math.inf if for_good else self._stretch, self._least / 2

    def count_fine(self, steps: int, remaining: float) -> None:
        """Count fine steps. Near the end of the run, another try would not pay."""
        self.left = max(self.left - steps, 0) if remaining > _SHORTEST_STRETCH else remaining + 1
