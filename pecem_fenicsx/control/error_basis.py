"""W, the few fine functions in which the error equation is solved."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..support.parallel import summed
from ..support.products import Terms, times
from ..systems.joiner import Joiner
from ..systems.projected import ProjectedSpace
from ..systems.rows import Rows
from .spans import principal_axes

_MOST_FUNCTIONS = 48


class Batch(NamedTuple):
    """Some functions, and their products [matrix, function] with each matrix of the metric."""

    functions: np.ndarray
    images: np.ndarray


class ErrorBasis:
    """Broken functions that are far from dependent, and their products with matrices.

    Each product is computed once: they are most of the work of a check.

    Attributes:
        gain: How many times their own size the last probes have changed an estimate by. A solver
            for another time scale makes probes too small.
    """

    def __init__(self, joiner: Joiner, metric: Terms) -> None:
        self._joiner, self._comm, self._metric = joiner, joiner.comm, metric
        self.rows = Rows.none(metric[0][1].shape[0])
        self.gain = 1.0
        self._grams: dict[int, tuple[scipy.sparse.csr_array, np.ndarray]] = {}
        self._against: dict[int, tuple[Rows, np.ndarray]] = {}

    def __len__(self) -> int:
        return self.rows.count

    @property
    def is_large(self) -> bool:
        """Whether products with it cost more than finding the functions that matter again."""
        return len(self) > _MOST_FUNCTIONS

    def batch(self, functions: np.ndarray) -> Batch:
        """Functions with their images."""
        images = np.empty((len(self._metric), *functions.shape))
        for (_, matrix), out in zip(self._metric, images, strict=True):
            times(matrix, functions, out)
        return Batch(functions, images)

    def squares(self, batch: Batch, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """w^T A w for each function."""
        pairs = zip(self._metric, batch.images, strict=True)
        known = [images for (_, other), images in pairs if other is matrix]
        images = known[0] if known else times(matrix, batch.functions)
        return summed(self._comm, np.vecdot(batch.functions, images))

    def _in_metric(self, parts: np.ndarray) -> np.ndarray:
        return np.tensordot([weight for weight, _ in self._metric], parts, 1)

    def _overlaps(self, batch: Batch, functions: np.ndarray) -> np.ndarray:
        """The products [matrix, image, function], in one pass over the functions."""
        images = batch.images.reshape(len(self._metric) * len(batch.functions), -1)
        overlaps = summed(self._comm, images @ functions.T)
        return overlaps.reshape(*batch.images.shape[:2], len(functions))

    def extend(
        self, batch: Batch, space: ProjectedSpace | None = None, is_remainder: bool = False
    ) -> None:
        """Add what is new in some functions, and use their images up for `against` a space.

        Probes are nearly orthogonal to W as they come.
        """
        own, known = self._overlaps(batch, batch.functions), self.combined(self._metric)
        sizes = np.sqrt(np.abs(self._in_metric(own).diagonal()))
        scale = np.ones(len(sizes)) if is_remainder else 1 / np.where(sizes > 0, sizes, np.inf)
        mixes, lengths = principal_axes(scale * self._in_metric(own) * scale[:, None], 1e-3)
        mixes = mixes * scale / lengths[:, None]
        beside = mixes @ self._overlaps(batch, self.rows.array)
        shares = np.linalg.solve(known, self._in_metric(beside).T).T
        inside = np.linalg.eigvalsh(shares @ known @ shares.T).max(initial=0.0)
        if inside > 0.9 and not is_remainder:
            self.extend(self.batch(mixes @ batch.functions - shares @ self.rows.array), space, True)
            return
        if space is not None and len(mixes):
            self._extend_against(space, batch, mixes)
        self.rows = self.rows.appended(mixes @ batch.functions)
        for (_, matrix), corner, side in zip(self._metric, own, beside, strict=True):
            old = self._grams[id(matrix)][1]
            gram = np.block([[old, side.T], [side, mixes @ corner @ mixes.T]])
            self._grams[id(matrix)] = matrix, gram

    def _extend_against(self, space: ProjectedSpace, batch: Batch, mixes: np.ndarray) -> None:
        images = batch.images.reshape(len(self._metric) * len(batch.functions), -1)
        moments = self._restricted(space, images).reshape(*batch.images.shape[:2], -1)
        for (_, matrix), new in zip(self._metric, mixes @ moments, strict=True):
            known = self.against(space, matrix)
            self._against[id(matrix)] = space.frame.added, np.vstack([known, new])

    def _restricted(self, space: ProjectedSpace, loads: np.ndarray) -> np.ndarray:
        for load in loads:
            self._joiner.shared(load)
        return space.restricted(loads)

    def take_in(self, function: np.ndarray) -> np.ndarray:
        """Make a function part of the span. Returns its coordinates."""
        self.extend(batch := self.batch(function[None]))
        moments = self._in_metric(self._overlaps(batch, self.rows.array)[:, 0])
        return np.linalg.solve(self.combined(self._metric), moments)

    def moments(self, loads: np.ndarray, first: int = 0) -> np.ndarray:
        """(load_i, w_j), for j from the first on."""
        return summed(self._comm, loads @ self.rows.array[first:].T)

    def gram(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """W^T A W."""
        known = self._grams.setdefault(id(matrix), (matrix, np.zeros((0, 0))))[1]
        if (old := len(known)) < len(self):
            gram, new = np.zeros((len(self), len(self))), self.rows.array[old:]
            gram[:old, :old] = known
            gram[:, old:] = self.moments(times(matrix, new)).T
            if old:
                gram[old:, :old] = self.moments(times(matrix.T, new))[:, :old]
            self._grams[id(matrix)] = matrix, gram
        return self._grams[id(matrix)][1]

    def combined(self, terms: Terms) -> np.ndarray:
        """W^T A W for a sum of matrices."""
        return np.sum([weight * self.gram(matrix) for weight, matrix in terms], axis=0)

    def keep_only(self, matrices: list[scipy.sparse.csr_array]) -> None:
        """Let go of all other matrices."""
        kept = {id(matrix) for matrix in (*matrices, *(m for _, m in self._metric))}
        self._grams = {key: value for key, value in self._grams.items() if key in kept}
        self._against = {key: value for key, value in self._against.items() if key in kept}

    def against(self, space: ProjectedSpace, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """W^T A R, on this rank's coefficients, with R made conforming."""
        self.gram(matrix)
        added, known = self._against.get(id(matrix), (None, None))
        if added is not space.frame.added or known is None:
            known = np.zeros((0, len(space.fixed)))
        while len(known) < len(self):
            loads = times(matrix.T, self.rows.array[len(known) :][:8])
            known = np.vstack([known, self._restricted(space, loads)])
            self._against[id(matrix)] = space.frame.added, known
        return known
