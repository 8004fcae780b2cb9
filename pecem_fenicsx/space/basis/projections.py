"""Projected matrices that a space remembers from one problem to the next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...support.keys import uniform
from ...support.parallel import anywhere, summed
from .basis import Basis, Rows
from .coarse import CoarseLayout

_KEPT = 4


@dataclass(frozen=True, eq=False)
class Projection:
    """A broken matrix A, this rank's rows of R^T A R, and whether A is symmetric."""

    fine: scipy.sparse.csr_array
    rows: Rows
    symmetric: bool


class Multiple(NamedTuple):
    """A multiple of a projected matrix. `@` applies it to broken arrays."""

    factor: float
    of: Projection

    def __matmul__(self, broken: np.ndarray) -> np.ndarray:
        product = self.of.fine @ broken
        if self.factor != 1:
            product *= self.factor
        return product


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

    def _agree(self, left: np.ndarray, right: np.ndarray, rounding: np.ndarray) -> bool:
        return not anywhere(self._layout.world, not (abs(left - right) <= rounding).all())

    def recognise(self, response: np.ndarray) -> Multiple | None:
        """The matrix that has this product with the probe, if it is known."""
        for place, (known, rounding, projection) in enumerate(self._entries):
            overlap, size = summed(self._layout.world, np.array([response @ known, known @ known]))
            factor = float(overlap / size) if size > 0 else 0.0
            if self._agree(response, factor * known, abs(factor) * rounding):
                self._entries.insert(0, self._entries.pop(place))
                return Multiple(1.0 if abs(factor - 1) < 1e-14 else factor, projection)
        return None

    def project(self, fine: scipy.sparse.csr_array) -> Multiple:
        """The projection of a matrix."""
        response = fine @ self.probe
        if known := self.recognise(response):
            return known
        magnitudes = scipy.sparse.csr_array((abs(fine.data), fine.indices, fine.indptr), fine.shape)
        # A small cell's size is a difference of coordinates, and so has lost some digits.
        rounding = 2e-12 * (magnitudes @ self.probe)
        symmetric = self._agree(response, self.probe @ fine, rounding)
        projection = Projection(fine, self._layout.project(self._basis, fine), symmetric)
        self._entries = [(response, rounding, projection), *self._entries[: _KEPT - 1]]
        return Multiple(1.0, projection)
