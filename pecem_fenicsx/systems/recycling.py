"""Products with the basis along a trajectory, at a fraction of their cost.

A step is bound by memory traffic, most of it for the basis. But successive states, and successive
forces, nearly lie in the span of the last few, whose products are already known. All ranks decide
alike what is near enough, so the result does not depend on their number.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from ..space.basis.basis import Basis
from ..space.multiscale import MultiscaleSpace
from ..support.keys import uniform
from ..support.linalg import dot
from ..support.parallel import summed

# States get this share of the tolerance, as Newton iterations must see their corrections.
_STATE_SHARE = 0.3
_REMEMBERED = 40
# A force is compared with earlier ones through this many sums of its entries, with random signs.
_SKETCH_SIZE = 512


class RecycledProduct:
    """A linear map that is applied anew only to arguments that leave the span of earlier ones.

    Args:
        size: The length of an argument.
        image_size: The length of an image.

    Attributes:
        applied: How often it has been applied anew.
    """

    def __init__(self, size: int, image_size: int) -> None:
        self._arguments = np.empty((_REMEMBERED, size))
        self._images = np.empty((_REMEMBERED, image_size))
        self._count = self.applied = 0

    def __call__(
        self, x: np.ndarray, floor: float, apply: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The image under `apply` of a vector that is within `floor` of x."""
        if (known := self._recall(x, floor)) is not None:
            return known
        weights, remainder, size = self._split(x)
        if not size:
            return apply(x)
        # The image of a tiny remainder, taken as a difference, would be mostly rounding.
        self._remember(remainder / size, apply(remainder / size))
        return self._combine(np.append(weights, size))

    def by_sketch(
        self, sketch: np.ndarray, floor: float, exact: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """The same for an argument that is known by its sketch. `exact` computes its image."""
        if (known := self._recall(sketch, floor)) is not None:
            return known
        image, (weights, remainder, size) = exact(), self._split(sketch)
        if size:
            self._remember(remainder / size, (image - self._combine(weights)) / size)
        return image

    def _recall(self, x: np.ndarray, floor: float) -> np.ndarray | None:
        known = self._arguments[: self._count]
        weights = known @ x
        remainder = x - weights @ known
        near = remainder @ remainder <= floor * floor < np.inf
        return self._combine(weights) if near else None

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The weights of the known directions in x, the rest, and its length if it is a new one."""
        self.applied, self._count = self.applied + 1, self._count % _REMEMBERED
        known, remainder, weights = self._arguments[: self._count], x, np.zeros(self._count)
        # A small remainder is orthogonal to the others only after a second pass.
        for _ in range(2):
            overlaps = known @ remainder
            remainder, weights = remainder - overlaps @ known, weights + overlaps
        size = np.sqrt(remainder @ remainder)
        return weights, remainder, size if 1e-14 * np.sqrt(x @ x) < size < np.inf else 0.0

    def _combine(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._images[: len(weights)]

    def _remember(self, direction: np.ndarray, image: np.ndarray) -> None:
        self._arguments[self._count], self._images[self._count] = direction, image
        self._count += 1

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
        local_size = sum(vectors.shape[1] for vectors in basis.vectors)
        # On few cells it is cheaper to remember the values themselves than to expand them.
        self._few = len(keys) < 3 * local_size
        self._extra = basis.extra.T.copy() if self._few else basis.extra.T
        self._states = RecycledProduct(basis.count, len(keys) if self._few else local_size)
        new_sequence = partial(
            RecycledProduct, _SKETCH_SIZE, len(range(basis.size)[self._layout.own])
        )
        self._forces: dict[object, RecycledProduct] = defaultdict(new_sequence)
        self._gains: dict[object, tuple[float, float]] = {}

    def prolong(self, x: np.ndarray) -> np.ndarray:
        """R x, to a tolerance in the energy norm."""
        coarse, basis = self._layout.gather(x), self._basis
        own, extra = coarse[: basis.count], coarse[basis.count :]
        level, inertia = self._smallest * np.sqrt(own @ own), self._rates * own

        def apply(direction: np.ndarray) -> np.ndarray:
            # A uniform offset, such as an ambient pressure, must not hide what varies.
            if self._states.applied % 4 == 1:
                share = self._space.energy_norm(own) / (level + 1e-300)
                self._variation = min(4 * share + 1e-3, 1.0)
            local = basis.to_local(direction / self._norms)
            return basis.expand(local) if self._few else local

        floor = _STATE_SHARE * self._tolerance * self._variation * level
        known = self._states(own * self._norms, floor, apply)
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
        result = product.by_sketch(sketch, floor, lambda: layout.reduce(self._basis.restrict(fine)))
        if product.applied > applied:
            whole, newest = (dot(layout.comm, y, y) ** 0.5 for y in (result, product.newest))
            self._gains[sequence] = (whole / (size + 1e-300), max(largest, newest))
        return result
