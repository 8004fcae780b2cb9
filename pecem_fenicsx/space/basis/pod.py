"""Learning block by block: the POD of what each Q_K leaves of some fine functions."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...problem.forms.matrices import as_one
from .basis import GRAM_FLOOR, Basis
from .directions import Metric


class _Part(NamedTuple):
    """The metric on a part, and the inverse of its Gram matrix for the functions of Q_K.

    Attributes:
        columns: This rank's share of the part's columns of the metric, with its own rows first.
        elsewhere: The other ranks' share of their diagonal.
    """

    columns: scipy.sparse.csc_array
    elsewhere: np.ndarray
    inverse: np.ndarray

    def images(self, vectors: np.ndarray) -> np.ndarray:
        """The metric times each column."""
        images = (self.columns @ vectors)[: len(vectors)]
        return images + self.elsewhere[:, None] * vectors if self.elsewhere.any() else images


class LocalPOD:
    """Takes functions batch by batch, and then appends their modes to a basis.

    The norm on a part is that of its diagonal block of the metric, which includes the energy of the
    cut. So what is dropped on all parts adds up to little more than its root sum square.

    Args:
        basis: Q.
        metric: A symmetric positive definite matrix.
        cut: The norm below which modes are dropped, as the root sum square of one on each block.
    """

    def __init__(self, basis: Basis, metric: Metric, cut: float) -> None:
        self._basis, self.blocks = basis, int(basis.parts.block.max()) + 1
        self._least = (cut / math.sqrt(self.blocks)) ** 2
        projections = [(factor, basis.projection(fine).pairs) for factor, fine in metric]
        diagonal = (whole := as_one(metric)).diagonal()
        elsewhere, cuts = basis.parts.dofs.summed(diagonal) - diagonal, basis.cuts(whole)
        self._parts: dict[int, _Part] = {}
        # Each mode has the length of its singular value.
        self._modes: dict[int, np.ndarray] = {}
        self._squares: dict[int, np.ndarray] = {}
        for part in basis.parts.own:
            rows, known = basis.rows[part], basis.vectors[part]
            if basis.parts.is_fixed[part] or known.shape[1] == len(rows):
                continue
            shared = np.flatnonzero(more := elsewhere[rows])
            gram = known[shared].T @ (more[shared, None] * known[shared])
            gram += sum(factor * pairs.get((part, part), 0) for factor, pairs in projections)
            gram += GRAM_FLOOR**2 * np.diag(gram.diagonal())
            self._parts[part] = _Part(cuts[part].of(whole), more, np.linalg.inv(gram))
            self._modes[part], self._squares[part] = known[:, :0], np.zeros(0)

    def add(self, functions: np.ndarray) -> int:
        """Take in some, one a column. Returns how many modes they add, on all ranks."""
        added = 0
        for part, metric in self._parts.items():
            known, modes = self._basis.vectors[part], self._modes[part]
            rest = functions.take(self._basis.rows[part], axis=0)
            rest -= known @ (metric.inverse @ (known.T @ metric.images(rest)))
            images = metric.images(rest)
            across = modes.T @ images
            gram = np.block([[np.diag(self._squares[part]), across], [across.T, rest.T @ images]])
            squares, axes = np.linalg.eigh(gram)
            kept, count = squares > max(self._least, GRAM_FLOOR**2 * squares[-1]), modes.shape[1]
            self._modes[part] = modes @ axes[:count, kept] + rest @ axes[count:, kept]
            self._squares[part] = squares[kept]
            added += int(kept.sum()) - count
        return self._basis.comm.allreduce(added)

    def append(self) -> None:
        """Give the modes to the basis."""
        self._parts.clear()
        self._basis.append(self._modes, GRAM_FLOOR)
