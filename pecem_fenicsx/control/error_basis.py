"""W, the few fine functions in which the error equation is solved."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..support.parallel import summed
from ..systems.joiner import Joiner
from ..systems.projected import ProjectedSpace
from ..systems.rows import Rows
from .global_solver import Terms, product
from .spans import principal_axes

_MOST_FUNCTIONS = 48


class Batch(NamedTuple):
    """Some functions, and their products with each matrix of the metric."""

    functions: np.ndarray
    images: list[np.ndarray]


class ErrorBasis:
    """Broken functions that are far from dependent, and their products with matrices.

    Each product is computed once: they are most of the work of a check.
    """

    def __init__(self, joiner: Joiner, metric: Terms) -> None:
        self._joiner, self._comm, self._metric = joiner, joiner.comm, metric
        self.rows = Rows.none(metric[0][1].shape[0])
        self._grams: dict[int, tuple[scipy.sparse.csr_array, np.ndarray]] = {}
        self._against: dict[int, tuple[Rows, np.ndarray]] = {}
        self._newest: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self.rows.count

    @property
    def is_large(self) -> bool:
        """Whether products with it cost more than finding the functions that matter again."""
        return len(self) > _MOST_FUNCTIONS

    def batch(self, functions: np.ndarray) -> Batch:
        """Functions with their images."""
        return Batch(functions, [product([(1.0, m)], functions) for _, m in self._metric])

    def squares(self, batch: Batch, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """w^T A w for each function."""
        pairs = zip(self._metric, batch.images, strict=True)
        known = [images for (_, other), images in pairs if other is matrix]
        images = known[0] if known else product([(1.0, matrix)], batch.functions)
        return summed(self._comm, np.einsum("ij,ij->i", batch.functions, images))

    def _in_metric(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.tensordot([weight for weight, _ in self._metric], np.array(parts), 1)

    def _own_grams(self, batch: Batch) -> list[np.ndarray]:
        return [summed(self._comm, batch.functions @ images.T) for images in batch.images]

    def extend(self, batch: Batch, is_remainder: bool = False) -> None:
        """Add what is new in some functions. Probes are nearly orthogonal to W as they come."""
        own, known = self._own_grams(batch), self.combined(self._metric)
        sizes = np.sqrt(np.abs(self._in_metric(own).diagonal()))
        scale = np.ones(len(sizes)) if is_remainder else 1 / np.where(sizes > 0, sizes, np.inf)
        mixes, lengths = principal_axes(scale * self._in_metric(own) * scale[:, None], 1e-3)
        mixes = mixes * scale / lengths[:, None]
        beside = [mixes @ self.moments(images) for images in batch.images]
        shares = np.linalg.solve(known, self._in_metric(beside).T).T
        inside = np.linalg.eigvalsh(shares @ known @ shares.T).max(initial=0.0)
        if inside > 0.9 and not is_remainder:
            self.extend(self.batch(mixes @ batch.functions - shares @ self.rows.array), True)
            return
        self.rows = self.rows.appended(mixes @ batch.functions)
        for (_, matrix), corner, side, images in zip(
            self._metric, own, beside, batch.images, strict=True
        ):
            gram = np.block(
                [[self._grams[id(matrix)][1], side.T], [side, mixes @ corner @ mixes.T]]
            )
            self._grams[id(matrix)], self._newest[id(matrix)] = (matrix, gram), mixes @ images

    def take_in(self, function: np.ndarray) -> np.ndarray:
        """Make a function part of the span. Returns its coordinates."""
        self.extend(batch := self.batch(function[None]))
        moments = self._in_metric([self.moments(images)[0] for images in batch.images])
        return np.linalg.solve(self.combined(self._metric), moments)

    def moments(self, loads: np.ndarray) -> np.ndarray:
        """(load_i, w_j)."""
        return summed(self._comm, loads @ self.rows.array.T)

    def gram(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """W^T A W."""
        known = self._grams.setdefault(id(matrix), (matrix, np.zeros((0, 0))))[1]
        if (old := len(known)) < len(self):
            gram, new = np.zeros((len(self), len(self))), self.rows.array[old:]
            gram[:old, :old] = known
            gram[:, old:] = self.moments(product([(1.0, matrix)], new)).T
            if old:
                gram[old:, :old] = self.moments(product([(1.0, matrix.T)], new))[:, :old]
            self._grams[id(matrix)] = matrix, gram
        return self._grams[id(matrix)][1]

    def combined(self, terms: Terms) -> np.ndarray:
        """W^T A W for a sum of matrices."""
        return np.sum([weight * self.gram(matrix) for weight, matrix in terms], axis=0)

    def keep_only(self, matrices: list[scipy.sparse.csr_array]) -> None:
        """Let go of all other matrices, and of the images."""
        kept = {id(matrix) for matrix in (*matrices, *(m for _, m in self._metric))}
        self._grams = {key: value for key, value in self._grams.items() if key in kept}
        self._against = {key: value for key, value in self._against.items() if key in kept}
        self._newest = {}

    def against(self, space: ProjectedSpace, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """W^T A R, on this rank's coefficients, with R made conforming."""
        self.gram(matrix)
        added, known = self._against.get(id(matrix), (None, None))
        if added is not space.frame.added or known is None:
            known = np.zeros((0, len(space.fixed)))
        while missing := len(self) - len(known):
            loads = self._newest.pop(id(matrix), None)
            if loads is None or len(loads) != missing:
                loads = product([(1.0, matrix.T)], self.rows.array[len(known) :][:8])
            for load in loads:
                self._joiner.shared(load)
            known = np.vstack([known, space.restricted(loads)])
            self._against[id(matrix)] = space.frame.added, known
        return known
