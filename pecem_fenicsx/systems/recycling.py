"""Products with the basis along a trajectory, at a fraction of their cost.

A step is bound by memory traffic, most of it for the basis. But successive states, and successive
forces, nearly lie in the span of the last few, whose products are already known. All ranks decide
alike what is near enough, so the result does not depend on their number.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from ..keys import uniform
from ..linalg import dot
from ..parallel import summed
from ..space.basis import Basis
from ..space.multiscale import MultiscaleSpace

# States get this share of the tolerance, as Newton iterations must see their corrections.
_STATE_SHARE = 0.3
_REMEMBERED = 40
# A force is compared with earlier ones through this many sums of its entries, with random signs.
_SKETCH_SIZE = 512


class RecycledProduct:
    """A linear map that is applied anew only to arguments that leave the span of earlier ones.

    Attributes:
        applied: How often it has been applied anew.
    """

    def __init__(self) -> None:
        self._count = self.applied = 0

    def __call__(self, x: np.ndarray, floor: float, exact: Callable[[], np.ndarray]) -> np.ndarray:
        """The image of a vector that is within `floor` of x. `exact` computes that of x."""
        if not self.applied:
            return self._learn(x, exact())
        known = self._arguments[: self._count]
        weights = known @ x
        remainder = x - weights @ known
        if remainder @ remainder <= floor * floor < np.inf:
            return weights @ self._images[: self._count]
        return self._learn(x, exact())

    def _learn(self, x: np.ndarray, image: np.ndarray) -> np.ndarray:
        if not self.applied:
            self._arguments = np.empty((_REMEMBERED, len(x)))
            self._images = np.empty((_REMEMBERED, len(image)))
        self.applied, self._count = self.applied + 1, self._count % _REMEMBERED
        known, remainder, weights = self._arguments[: self._count], x, np.zeros(self._count)
        # A small remainder is orthogonal to the others only after a second pass.
        for _ in range(2):
            overlaps = known @ remainder
            remainder, weights = remainder - overlaps @ known, weights + overlaps
        if 1e-14 * np.sqrt(x @ x) < (size := np.sqrt(remainder @ remainder)) < np.inf:
            self._arguments[self._count] = remainder / size
            self._images[self._count] = (image - weights @ self._images[: self._count]) / size
            self._count += 1
        return image

    @property
    def newest(self) -> np.ndarray:
        """The image of the last direction added, which has length one; empty if there is none."""
        return self._images[: self._count][-1:].ravel()


class TrajectoryBasis:
    """R and R^T for one vector after another.

    Args:
        space: The multiscale space.
        basis: R, on some of the broken dofs.
        keys: The keys of those dofs.
        rates: M_ii / T for each of the space's functions, where errors in a force act for a time T.
        tolerance: The relative error allowed.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        basis: Basis,
        keys: np.ndarray,
        rates: np.ndarray,
        tolerance: float,
    ) -> None:
        self._space, self._layout, self._basis, self._keys = space, space.layout, basis, keys
        self._norms, self._rates, self._tolerance = space.function_norms, rates, tolerance
        self._smallest, self._variation, self._negligible = self._norms.min(), 1.0, 0.0
        self._states = RecycledProduct()
        self._forces: dict[object, RecycledProduct] = defaultdict(RecycledProduct)
        self._gains: dict[object, tuple[float, float]] = {}
        # On few cells it is cheaper to remember the values themselves than to expand them.
        self._few = len(keys) < 3 * sum(vectors.shape[1] for vectors in basis.vectors)
        self._extra = basis.extra.T.copy() if self._few else basis.extra.T

    def prolong(self, x: np.ndarray) -> np.ndarray:
        """R x, to a tolerance in the energy norm."""
        coarse, basis = self._layout.gather(x), self._basis
        own, extra = coarse[: basis.count], coarse[basis.count :]
        level, inertia = self._smallest * np.sqrt(own @ own), self._rates * own

        def exact() -> np.ndarray:
            # A uniform offset, such as an ambient pressure, must not hide what varies.
            if self._states.applied % 4 == 0:
                share = self._space.energy_norm(own) / (level + 1e-300)
                self._variation = min(4 * share + 1e-3, 1.0)
            return basis.expand(basis.to_local(own)) if self._few else basis.to_local(own)

        floor = _STATE_SHARE * self._tolerance * self._variation * level
        known = self._states(own * self._norms, floor, exact)
        self._negligible = self._tolerance * self._variation * np.sqrt(inertia @ inertia)
        values = known if self._few else basis.expand(known)
        return values + extra @ self._extra if len(extra) else values

    @cached_property
    def _sketch(self) -> scipy.sparse.csc_array:
        buckets, signs = np.divmod((2 * _SKETCH_SIZE * uniform(self._keys)).astype(np.int32), 2)
        entries = (2.0 * signs - 1, buckets, np.arange(len(signs) + 1, dtype=np.int32))
        return scipy.sparse.csc_array(entries, shape=(_SKETCH_SIZE, len(signs)))

    def restrict(
        self, fine: np.ndarray, sequence: object, tolerance: float | None = None
    ) -> np.ndarray:
        """This rank's entries of R^T r, for the next r of a sequence.

        The error is that share of the result, or too small to move the last state in the span.
        """
        layout, product = self._layout, self._forces[sequence]
        sketch = summed(layout.world, self._sketch @ fine)
        size, applied = np.sqrt(sketch @ sketch), product.applied
        # What R^T makes of a length: for the last force, and at most for a remainder.
        gain, largest = self._gains.get(sequence, (0.0, 0.0))
        allowed = max((tolerance or self._tolerance) * gain * size, self._negligible)
        floor = allowed / largest if largest > 0 else 0.0
        result = product(sketch, floor, lambda: layout.reduce(self._basis.restrict(fine)))
        if product.applied > applied:
            whole, newest = (dot(layout.comm, y, y) ** 0.5 for y in (result, product.newest))
            self._gains[sequence] = (whole / (size + 1e-300), max(largest, newest))
        return result
