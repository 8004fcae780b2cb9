"""Eliminating a block's interior and its multipliers.

With skeleton values x and constraint values c, the least energy in the block is

    x^T S_0 x + (c - D x)^T G^-1 (c - D x),

where S_0 = A_SS - A_SI A_II^-1 A_IS, D = B_S - B_I A_II^-1 A_IS and G = B_I A_II^-1 B_I^T.
"""

from dataclasses import dataclass

import numpy as np

from ..blocks.owned import Block
from ..modes.auxiliary import Modes


@dataclass(frozen=True)
class Condensed:
    """A block as the skeleton sees it. `count` is always a number of leading constraints."""

    keys: np.ndarray
    sharers: np.ndarray
    first: int
    schur: np.ndarray
    harmonic_values: np.ndarray
    compliance: np.ndarray

    def count(self, second: bool) -> int:
        """The number of constraints of V_aux,1, or of both auxiliary spaces."""
        return len(self.compliance) if second else self.first

    def multipliers(self, defects: np.ndarray) -> np.ndarray:
        """G^-1 (c - D x), for the defects of the leading constraints."""
        count = len(defects)
        scale = np.sqrt(self.compliance.diagonal()[:count])[:, None]
        balanced = self.compliance[:count, :count] / scale / scale.T
        return np.linalg.solve(balanced, defects / scale) / scale

    def loads(self, second: bool) -> np.ndarray:
        """D^T G^-1: the skeleton load of a unit value of each constraint."""
        return self.multipliers(self.harmonic_values[: self.count(second)]).T

    def matrix(self, second: bool) -> np.ndarray:
        """S = S_0 + D^T G^-1 D."""
        return self.schur + self.loads(second) @ self.harmonic_values[: self.count(second)]

    def all_values(self, skeleton: np.ndarray, first_values: np.ndarray) -> np.ndarray:
        """The values of all constraints, when only those of V_aux,1 are imposed."""
        free = self.harmonic_values @ skeleton
        multipliers = self.multipliers(first_values - free[: self.first])
        values = free + self.compliance[:, : self.first] @ multipliers
        values[: self.first] = first_values
        return values


def condense(block: Block, modes: Modes) -> Condensed:
    """Condense a block onto its skeleton dofs.

    A constraint that the interior can hardly meet becomes a penalty. Without truncation the span
    is the same.
    """
    interior, skeleton = block.interior, block.skeleton
    rows, count = modes.constraints, len(modes.constraints)
    products = block.interior_factor.inverse_between(rows[:, interior].T, block.coupling)
    scale = np.sqrt(modes.energies)
    values, vectors = np.linalg.eigh(products[:count, :count] * scale * scale[:, None])
    lift = np.maximum(1 / block.stiffest_penalty - values, 0)
    vectors = vectors / scale[:, None]
    return Condensed(
        keys=block.keys[skeleton],
        sharers=block.sharers[skeleton],
        first=modes.first,
        schur=block.stiffness[skeleton][:, skeleton].toarray() - products[count:, count:],
        harmonic_values=rows[:, skeleton] - products[:count, count:],
        compliance=products[:count, :count] + (vectors * lift) @ vectors.T,
    )


def extend(
    block: Block, modes: Modes, condensed: Condensed, skeleton: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The functions of least energy in the block with these skeleton and constraint values."""
    multipliers = condensed.multipliers(values - condensed.harmonic_values @ skeleton)
    loads = modes.constraints[:, block.interior].T @ multipliers
    loads -= block.coupling @ skeleton
    functions = np.zeros((len(block.keys), skeleton.shape[1]))
    functions[block.skeleton] = skeleton
    functions[block.interior] = block.interior_factor.solve(loads)
    return functions
