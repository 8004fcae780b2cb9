"""Projected matrices that a space remembers from one problem to the next."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..keys import uniform
from ..parallel import anywhere, summed
from .basis import Basis
from .coarse import CoarseLayout

_KEPT = 4


class Projection(NamedTuple):
    """A broken matrix A, and this rank's rows of R^T A R."""

    fine: scipy.sparse.csr_array
    rows: Any


class ProjectionCache:
    """Projects fine matrices, and recognises a multiple of one that it has projected before.

    It compares what the matrices do to a random vector, not the forms that they came from, so an
    entry cannot go stale, and a sweep over a coefficient costs no new projection.

    Attributes:
        probe: That vector.
    """

    def __init__(self, basis: Basis, layout: CoarseLayout, keys: np.ndarray) -> None:
        self._basis, self._layout = basis, layout
        self.probe = uniform(keys)
        self._entries: list[tuple[np.ndarray, np.ndarray, Projection]] = []

    def recognise(self, response: np.ndarray) -> Projection | None:
        """The projection of the matrix that has this product with the probe, if it is known."""
        comm = self._layout.world
        for place, (known, rounding, projection) in enumerate(self._entries):
            overlap, size = summed(comm, np.array([response @ known, known @ known]))
            factor = overlap / size if size > 0 else 0.0
            if not anywhere(
                comm, ~(abs(response - factor * known) <= abs(factor) * rounding).all()
            ):
                self._entries.insert(0, self._entries.pop(place))
                if abs(factor - 1) < 1e-14:
                    return projection
                return Projection(factor * projection.fine, factor * projection.rows)
        return None

    def project(self, fine: scipy.sparse.csr_array) -> Projection:
        """The projection of a matrix."""
        response = fine @ self.probe
        if (projection := self.recognise(response)) is None:
            projection = Projection(fine, self._layout.project(self._basis, fine))
            entry = (response, 1e-13 * (abs(fine) @ self.probe), projection)
            self._entries = [entry, *self._entries[: _KEPT - 1]]
        return projection
