"""Learning block by block: the POD of what each Q_K leaves of some fine functions."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .basis import GRAM_FLOOR, Basis


class _Part(NamedTuple):
    """The metric on a part, and the inverse of its Gram matrix for the functions of Q_K."""

    metric: scipy.sparse.csr_array
    inverse: np.ndarray


class LocalPOD:
    """Takes functions batch by batch, and then appends their modes to a basis.

    The norm on a part is that of its diagonal block of the metric, which includes the energy of the
    cut. So what is dropped on all parts adds up to little more than its root sum square.

    Args:
        basis: Q.
        metric: This rank's share of a symmetric positive definite matrix.
        cut: The norm below which modes are dropped, as the root sum square of one on each block.
    """

    def __init__(self, basis: Basis, metric: scipy.sparse.csr_array, cut: float) -> None:
        self._basis, self.blocks = basis, int(basis.parts.block.max()) + 1
        self._least = (cut / math.sqrt(self.blocks)) ** 2
        diagonal = metric.diagonal()
        elsewhere = basis.parts.dofs.summed(diagonal) - diagonal
        self._parts: dict[int, _Part] = {}
        # Each mode has the length of its singular value.
        self._modes: dict[int, np.ndarray] = {}
        self._squares: dict[int, np.ndarray] = {}
        for part in basis.parts.own:
            rows, known = basis.rows[part], basis.vectors[part]
            if basis.parts.is_fixed[part] or known.shape[1] == len(rows):
                continue
            block = basis.strip(metric, part)[0][:, : len(rows)]
            if elsewhere[rows].any():
                block = block + scipy.sparse.diags_array(elsewhere[rows], format="csr")
            gram = known.T @ (block @ known)
            gram += GRAM_FLOOR**2 * np.diag(gram.diagonal())
            self._parts[part] = _Part(block, np.linalg.inv(gram))
            self._modes[part], self._squares[part] = known[:, :0], np.zeros(0)

    def add(self, functions: np.ndarray) -> int:
        """Take in some, one a column. Returns how many modes they add, on all ranks."""
        added = 0
        for part, (metric, inverse) in self._parts.items():
            known, modes = self._basis.vectors[part], self._modes[part]
            rest = functions[self._basis.rows[part]]
            rest -= known @ (inverse @ (known.T @ (metric @ rest)))
            images = metric @ rest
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
