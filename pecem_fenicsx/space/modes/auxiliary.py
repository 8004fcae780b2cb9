"""The two local eigenproblems, which give the auxiliary spaces.

V_aux,1:  a_K(psi, v) = lambda s_K(psi, v)
V_aux,2:  a_K(xi, v) = mu (xi, v)_K,  with xi = 0 on dK and s_K(xi, psi) = 0 for all psi
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse

from ...support.parallel import positions
from ..blocks.banded import BandedCholesky
from ..blocks.owned import Block
from .eigen import lowest_eigenpairs

FEWEST_AUTO_MODES = 3
# A channel's eigenvalue is near 1 / contrast; the first one of a uniform block is pi^2.
CHANNEL_EIGENVALUE = 2.0
_REPEATED = 2e-8
_INDISTINCT = 1e-6


@dataclass(frozen=True)
class Modes:
    """A block's auxiliary functions, as the constraints that they impose.

    Attributes:
        keys: The dofs that the columns of B belong to.
        constraints: B: rows s_K(psi, .), then (xi, .)_K. A function of size one gives about one.
        first: How many of the rows belong to V_aux,1.
        energies: About the least energy at which each row can take the value one.
        eigenvalues: The lambda, then the mu.
    """

    keys: np.ndarray
    constraints: np.ndarray
    first: int
    energies: np.ndarray
    eigenvalues: np.ndarray

    def ordered_as(self, keys: np.ndarray) -> "Modes":
        """With the dofs in another order."""
        columns = positions(self.keys, keys)[0]
        return replace(self, keys=keys, constraints=self.constraints[:, columns])


def find_modes(block: Block, modes: int | None, extra_modes: int, natural: bool) -> Modes:
    """Solve both eigenproblems on a block.

    Args:
        block: The block, with its two mass matrices.
        modes: The size of V_aux,1; None takes every channel, and at least three.
        extra_modes: The size of V_aux,2.
        natural: Whether psi is free on dK, rather than zero.
    """
    weighted, plain = block.masses
    free = np.flatnonzero(~block.fixed)
    lambdas, psi = _first_modes(block, free if natural else block.interior, modes)
    first = (weighted @ psi).T
    mus, xi = _second_modes(block, first[:, block.interior], extra_modes)
    rows = np.vstack([first, (plain @ xi).T])
    rows[:, block.fixed] = 0
    heights = np.abs(np.hstack([psi, xi])).max(axis=0, initial=0)
    energies = np.append(lambdas + 1, mus) / heights**2
    rows *= heights[:, None]
    return Modes(block.keys, rows, len(lambdas), energies, np.append(lambdas, mus))


def _first_modes(block: Block, dofs: np.ndarray, modes: int | None) -> tuple[np.ndarray, ...]:
    def keep(shifted: np.ndarray) -> int:
        count = modes
        if count is None:
            count = max(FEWEST_AUTO_MODES, int((shifted - 1 < CHANNEL_EIGENVALUE).sum()))
        # The interior must be able to meet every constraint.
        return _whole_clusters(shifted, count, len(block.interior))

    weighted = block.masses[0][dofs][:, dofs]
    # The shift keeps the matrix definite, since constants have no energy.
    factor = BandedCholesky(block.stiffness[dofs][:, dofs] + weighted)
    shifted, vectors = lowest_eigenpairs(factor.solve, weighted, len(dofs), keep)
    return shifted - 1, _canonical(block, dofs, weighted, shifted, vectors)


def _second_modes(block: Block, constraints: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    dofs, factor = block.interior, block.interior_factor
    responses = factor.solve(constraints.T)
    multipliers = scipy.linalg.pinvh(constraints @ responses, rtol=1e-13) @ responses.T

    def constrained_inverse(loads: np.ndarray) -> np.ndarray:
        return factor.solve(loads) - responses @ (multipliers @ loads)

    plain, rank = block.masses[1][dofs][:, dofs], len(dofs) - len(constraints)
    values, vectors = lowest_eigenpairs(
        constrained_inverse, plain, rank, lambda found: _whole_clusters(found, count, rank)
    )
    return values, _canonical(block, dofs, plain, values, vectors)


def _whole_clusters(values: np.ndarray, count: int, most: int) -> int:
    """Raise the count until it does not cut a repeated eigenvalue."""
    while 0 < count < len(values) and values[count] - values[count - 1] < _REPEATED * values[count]:
        count += 1
    return min(count, most)


def _canonical(
    block: Block,
    dofs: np.ndarray,
    mass: scipy.sparse.csr_array,
    values: np.ndarray,
    vectors: np.ndarray,
) -> np.ndarray:
    """Fix the signs, and the basis of each repeated eigenvalue, which rounding would choose.

    Returns the vectors on all of the block's dofs.
    """
    extent = np.maximum(np.ptp(block.points, axis=0), 1e-12)
    x, y, z = ((block.points[dofs] - block.points.min(axis=0)) / extent).T
    # Any function with no symmetry would do.
    marker = np.exp(1.1 * x + 1.9 * y**2 + 0.7 * z**3 + 0.6 * x * y + 1.3 * y * z)
    cuts = np.flatnonzero(np.diff(values) > _INDISTINCT * values[1:]) + 1
    for cluster in np.split(np.arange(len(values)), cuts):
        if len(cluster) > 1:
            moments = vectors[:, cluster].T @ (mass @ (marker[:, None] * vectors[:, cluster]))
            vectors[:, cluster] = vectors[:, cluster] @ np.linalg.eigh(moments + moments.T)[1]
    extended = np.zeros((len(block.keys), len(values)))
    extended[dofs] = vectors * np.where((mass @ marker) @ vectors < 0, -1, 1)
    return extended
