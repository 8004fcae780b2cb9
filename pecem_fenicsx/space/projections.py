"""Projected matrices that a space remembers from one problem to the next."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..keys import uniform
from ..parallel import anywhere, summed
from .basis import Basis
from .coarse import CoarseLayout

_KEPT = 4


class _Entry(NamedTuple):
    response: np.ndarray
    rows: Any


class ProjectionCache:
    """Projects fine matrices, and recognises a multiple of one that it has projected before.

    It compares what the matrices do to a random vector, not the forms that they came from, so an
    entry cannot go stale, and a sweep over a coefficient costs no new projection.
    """

    def __init__(self, basis: Basis, layout: CoarseLayout, keys: np.ndarray) -> None:
        self._basis, self._layout = basis, layout
        self._probe = uniform(keys)
        self._entries: list[_Entry] = []

    def rows(self, fine: scipy.sparse.csr_array) -> Any:
        """This rank's rows of R^T A R."""
        comm = self._layout.world
        response = fine @ self._probe
        rounding = 1e-13 * (abs(fine) @ self._probe)
        for place, entry in enumerate(self._entries):
            overlap, size = summed(comm, np.array([response, entry.response]) @ entry.response)
            factor = overlap / size if size > 0 else 0.0
            if not anywhere(comm, (np.abs(response - factor * entry.response) > rounding).any()):
                self._entries.insert(0, self._entries.pop(place))
                return factor * entry.rows
        rows = self._layout.project(self._basis, fine)
        self._entries = [_Entry(response, rows), *self._entries[: _KEPT - 1]]
        return rows
