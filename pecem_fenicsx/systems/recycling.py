"""Products with the basis along a trajectory, at a fraction of their cost.

A step is bound by memory traffic, most of it for the coefficient matrix C. But successive states,
and successive forces, nearly lie in the span of the last few, whose products are already known.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..space.basis import Basis

_STATE_TOLERANCE, _FORCE_TOLERANCE = 3e-8, 1e-7
_REMEMBERED = 40
# Up to this many entries, one sparse product beats a loop over the pieces.
_LARGEST_SPARSE = 1_000_000

type Product = Callable[[np.ndarray], np.ndarray]


class RecycledProduct:
    """A linear map that is applied anew only to arguments that leave the span of earlier ones."""

    def __init__(self, apply: Product, columns: int, rows: int) -> None:
        self._apply, self._count = apply, 0
        self._arguments = np.empty((_REMEMBERED, columns))
        self._images = np.empty((_REMEMBERED, rows))

    def __call__(self, x: np.ndarray, floor: float) -> np.ndarray:
        """The image of a vector that is within `floor` of x."""
        known = self._arguments[: self._count]
        weights = known @ x
        remainder = x - weights @ known
        size = np.sqrt(remainder @ remainder)
        if not np.isfinite(size):
            return self._apply(x)
        if size > floor:
            if self._count == _REMEMBERED:
                self._count = 0
                return self(x, floor)
            # A small remainder is orthogonal to the others only after a second pass.
            again = known @ remainder
            remainder -= again @ known
            size = np.sqrt(remainder @ remainder)
            self._arguments[self._count] = remainder / size
            self._images[self._count] = self._apply(remainder / size)
            self._count += 1
            weights = np.append(weights + again, size)
        return weights @ self._images[: self._count]


class TrajectoryBasis:
    """R and R^T for one vector after another.

    Args:
        basis: R.
        norms: The energy norm of each of the space's functions, by which an error is weighed.
    """

    def __init__(self, basis: Basis, norms: np.ndarray) -> None:
        self._basis, self._norms, self._smallest = basis, norms, norms.min()
        rows = [np.linalg.norm(group.coefficients, axis=1) for group in basis.groups]
        self._reach = reach = np.concatenate([np.zeros(0), *rows]) + 1e-300
        expand: Product = basis.expand
        self._moments: Product = basis.moments
        if 0 < sum(vectors.size for vectors in basis.vectors) <= _LARGEST_SPARSE:
            diagonal = _block_diagonal(basis.vectors)
            expand, self._moments = diagonal.dot, diagonal.T.dot
        self._from_local = RecycledProduct(
            lambda moments: basis.from_local(moments / reach), len(reach), len(norms)
        )
        # On few cells it is cheaper to remember the values themselves than to expand them.
        few, same = len(basis.extra) < 3 * len(reach), np.asarray
        inner: Product = expand if few else same
        self._expand: Product = same if few else expand
        self._to_local = RecycledProduct(
            lambda x: inner(basis.to_local(x / norms)),
            len(norms),
            len(basis.extra) if few else len(reach),
        )

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """R c."""
        own, extra = coarse[: len(self._norms)], coarse[len(self._norms) :]
        floor = _STATE_TOLERANCE * self._smallest * np.sqrt(own @ own)
        return self._expand(self._to_local(own * self._norms, floor)) + self._basis.extra @ extra

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """R^T r."""
        moments = self._moments(fine) * self._reach
        own = self._from_local(moments, _FORCE_TOLERANCE * np.sqrt(moments @ moments))
        return np.concatenate([own, fine @ self._basis.extra])


def _block_diagonal(blocks: list[np.ndarray]) -> scipy.sparse.csr_array:
    """What `scipy.sparse.block_diag` gives, without its detour through triplets."""
    heights, widths = np.array([block.shape for block in blocks]).T
    ends = np.cumsum(widths)
    columns = [
        np.tile(np.arange(end - width, end, dtype=np.int32), height)
        for height, width, end in zip(heights, widths, ends, strict=True)
    ]
    pointers = np.append(0, np.cumsum(np.repeat(widths, heights))).astype(np.int32)
    entries = np.concatenate([block.ravel() for block in blocks])
    shape = (heights.sum(), widths.sum())
    return scipy.sparse.csr_array((entries, np.concatenate(columns), pointers), shape=shape)
