"""W, the few fine functions in which the error equation is solved."""

import numpy as np
import scipy.sparse

from ..support.linalg import row_dots
from ..support.parallel import summed
from ..systems.joiner import Joiner
from ..systems.projected import ProjectedSpace
from ..systems.rows import Rows
from .global_solver import Terms, product
from .spans import new_directions

_MOST_FUNCTIONS = 64


class ErrorBasis:
    """Orthonormal broken functions, and their products with matrices, each computed once."""

    def __init__(self, joiner: Joiner, metric: Terms) -> None:
        self._joiner, self._comm, self._metric = joiner, joiner.comm, metric
        self.rows = Rows.none(metric[0][1].shape[0])
        self._grams: dict[int, tuple[scipy.sparse.csr_array, np.ndarray]] = {}
        self._against: dict[int, tuple[Rows, np.ndarray]] = {}

    def __len__(self) -> int:
        return self.rows.count

    @property
    def is_large(self) -> bool:
        """Whether products with it cost more than finding the functions that matter again."""
        return len(self) > _MOST_FUNCTIONS

    def extend(self, functions: np.ndarray) -> None:
        """Add what is new in some functions."""
        sizes = np.sqrt(np.abs(row_dots(self._comm, functions, self._images(functions))))
        functions = functions[sizes > 0] / sizes[sizes > 0, None]
        new = new_directions(self._comm, self._images, self.rows.array, functions, 1e-4)
        self.rows = self.rows.appended(new)

    def _images(self, functions: np.ndarray) -> np.ndarray:
        return product(self._metric, functions)

    def coordinates(self, function: np.ndarray) -> np.ndarray:
        """Those of a function in the span."""
        return self.moments(self._images(function[None]))[0]

    def moments(self, loads: np.ndarray) -> np.ndarray:
        """(load_i, w_j)."""
        return summed(self._comm, loads @ self.rows.array.T)

    def gram(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """W^T A W."""
        known = self._grams.get(id(matrix), (matrix, np.zeros((0, 0))))[1]
        if (old := len(known)) < len(self):
            gram, new = np.zeros((len(self), len(self))), self.rows.array[old:]
            gram[:old, :old] = known
            gram[:, old:] = self.moments(product([(1.0, matrix)], new)).T
            if old:
                gram[old:, :old] = self.moments(product([(1.0, matrix.T)], new))[:, :old]
            self._grams[id(matrix)] = matrix, gram
            return gram
        return known

    def combined(self, terms: Terms) -> np.ndarray:
        """W^T A W for a sum of matrices."""
        return np.sum([weight * self.gram(matrix) for weight, matrix in terms], axis=0)

    def forget(self, matrix: scipy.sparse.csr_array) -> None:
        """Let go of a matrix."""
        self._grams.pop(id(matrix), None)

    def against(self, space: ProjectedSpace, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """W^T A R, on this rank's coefficients, with R made conforming."""
        self.gram(matrix)
        added, known = self._against.get(id(matrix), (None, None))
        if added is not space.frame.added or known is None:
            known = np.zeros((0, len(space.fixed)))
        if len(known) < len(self):
            loads = product([(1.0, matrix.T)], self.rows.array[len(known) :])
            for load in loads:
                self._joiner.shared(load)
            known = np.vstack([known, space.restricted(loads)])
            self._against[id(matrix)] = space.frame.added, known
        return known
