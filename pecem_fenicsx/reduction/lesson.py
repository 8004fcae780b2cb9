"""Cutting the probes of transfer functions into the basis."""

import numpy as np

from ..space.basis.basis import Basis
from ..space.basis.directions import Metric, applied
from ..space.basis.pod import LocalPOD
from .transfer_probes import Probe

# About what a round leaves of an error, and where a block's POD is cut, over what it should leave.
_RATE, _CUT = 1 / 5, 0.6


class Lesson:
    """The probes of one round. The metric is a sum of the squares of their norms."""

    def __init__(self, basis: Basis, metric: Metric) -> None:
        self._basis, self._metric, self._pod = basis, metric, LocalPOD(basis, metric, _CUT)
        self._weights, self._batch = np.array([f for f, _ in metric]), list[np.ndarray]()

    def add(self, probe: Probe, excess: np.ndarray) -> None:
        """A probe, given how many times too large each source's error is."""
        lengths = np.sqrt(probe.norms**2 @ self._weights) + 1e-150
        self._batch.append(probe.functions * (excess.clip(max=1 / _RATE) / lengths).repeat(2))

    def add_within(self, probe: Probe, aim: float) -> float:
        """One whose errors should be a share of its responses. Returns the largest such share."""
        images = applied(self._basis, self._metric, probe.responses)
        squares = np.vecdot(probe.responses.T, images.T).reshape(-1, 2).sum(axis=1)
        shares = np.sqrt(probe.norms**2 @ self._weights / (squares + 1e-300))
        self.add(probe, shares / (aim + 1e-300))
        return float(shares.max())

    def learn(self) -> None:
        """Append their modes to the basis."""
        self._pod.add(np.hstack(self._batch))
        self._batch.clear()
        self._pod.append()
