"""The last resort: steps on the fine space, where mending the small one costs more than they do.

Work is counted in fine steps, not in seconds, so that a run decides alike on every machine.
"""

# Even a short run may waste this much before it gives the small space up.
_LEAST_CREDIT = 300
# Even a short try of the small space costs about half of this.
_SHORTEST_STRETCH = 200


class Fallback:
    """The account of the work that rejected windows have wasted.

    Attributes:
        credit: What they may still waste.
        left: The fine steps to take before the small space is tried again.
    """

    def __init__(self, steps: float) -> None:
        self._allowance = max(steps, _LEAST_CREDIT)
        self.credit, self.left = self._allowance, 0.0
        self._wasted = 0.0

    def charge(self, cost: float) -> bool:
        """Count a rejected window. Returns whether the credit is spent."""
        self.credit, self._wasted = self.credit - cost, self._wasted + cost
        return self.credit < 0

    def begin(self, for_good: bool = False) -> None:
        """Start a stretch that is long enough to make up for the waste, and so ever longer."""
        self._wasted = max(self._wasted, _SHORTEST_STRETCH / 2)
        self.left, self._wasted = float("inf") if for_good else 2 * self._wasted, 2 * self._wasted
        self.credit = _LEAST_CREDIT / 4

    def accept(self, steps: int, remaining: float) -> None:
        """Count accepted steps. Those on the small space earn some of what they have saved."""
        if self.left > 0:
            self.left = (
                max(self.left - steps, 0) if remaining > _SHORTEST_STRETCH else remaining + 1
            )
        else:
            self.credit = min(self.credit + steps / 2, self._allowance)
            self._wasted = max(self._wasted - steps, 0)
