"""J + M / tau, and whether the factors of one such matrix can stand in for another's."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from ..problem.fields import dof_coordinates
from ..problem.forms.matrices import FineMatrix, Multiple, as_one, have_one_pattern
from ..space.basis.basis import Basis
from ..support.parallel import anywhere

# Two matrices are near if nowhere one is more than this many times as stiff as the other.
NEAR = 4
# Below this share of its diagonal, an entry or a sum of entries is rounding.
_ROUNDING = 1e-12
_ROWS_AT_ONCE = 2**13


class Pencil(NamedTuple):
    """J and M, as sums. `sampled` are the matrices in them that are derivatives at some state."""

    stiffness: list[Multiple]
    mass: list[Multiple]
    sampled: tuple[FineMatrix, ...] = ()

    def at(self, tau: float) -> list[Multiple]:
        """J + M / tau."""
        return [*self.stiffness, *(Multiple(factor / tau, matrix) for factor, matrix in self.mass)]

    @property
    def linear(self) -> tuple[Multiple, ...]:
        """The terms of J that are the same at every state."""
        return tuple(term for term in self.stiffness if term.of not in self.sampled)

    @property
    def is_symmetric(self) -> bool:
        """Whether both are."""
        return all(matrix.is_symmetric for _, matrix in self.at(1))


def ladder(times: tuple[float, float], ratio: float) -> np.ndarray:
    """From one time to another, with at most a ratio between neighbours."""
    return np.geomspace(*times, math.ceil(math.log(times[1] / times[0], ratio) - 1e-9) + 1)


def _by_dof(
    of_entries: Callable[[FineMatrix], np.ndarray],
) -> Callable[[Sequence[Multiple]], np.ndarray]:
    """Turns some linear figures [row, .] of a matrix's share into those [., dof] of a sum."""
    kept = WeakKeyDictionary[FineMatrix, np.ndarray]()

    def of_matrix(matrix: FineMatrix) -> np.ndarray:
        if matrix not in kept:
            own = np.ascontiguousarray(matrix.dofs.summed(matrix.spread(of_entries(matrix))).T)
            kept[matrix] = own if matrix.support is None else scipy.sparse.coo_array(own)
        return kept[matrix]

    def of_sum(terms: Sequence[Multiple]) -> np.ndarray:
        each = (factor * of_matrix(matrix) for factor, matrix in terms)
        return sum(each, np.zeros(of_matrix(terms[0].of).shape))

    return of_sum


@_by_dof
def diagonal_and_sums(matrix: FineMatrix) -> np.ndarray:
    """The diagonal, and the sums of the columns."""
    return np.array([matrix.own_diagonal, np.ones(matrix.entries.shape[0]) @ matrix.entries]).T


@_by_dof
def _conductances(matrix: FineMatrix) -> np.ndarray:
    """-sum_j K_ji (x_j - x_i)^2, for an x along each axis and then along each bisector."""
    axes = np.eye(3)[: matrix.dofs.V.mesh.geometry.dim]
    lines = [*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))]
    K, x = matrix.entries.T, dof_coordinates(matrix.dofs.V)[matrix.rows]
    x = (x - x[:1]) @ np.transpose(lines)
    return x * (2 * (K @ x) - x * (K @ np.ones((len(x), 1)))) - K @ x**2


def are_near(old: Pencil, new: Pencil, tau: float, basis: Basis) -> bool:
    """Whether they are, for the roughest function at each dof and for a block's smoothest."""
    if old.at(tau) == new.at(tau):
        return True
    apart = _apart(*(_outline(diagonal_and_sums(p.at(tau)), basis) for p in (old, new)))
    return _is_rare(apart.any(axis=0), new)


def falls_along_a_line(old: Pencil, new: Pencil, tau: float) -> bool:
    """Whether a derivative conducts far less in some direction, which its diagonal would hide.

    Its entries change their signs as the state turns, so `link_ratios` cannot tell.
    """
    if not (old.sampled or new.sampled) or old.at(tau) == new.at(tau):
        return False
    before, after = (np.abs(_conductances(p.at(tau))) for p in (old, new))
    # The storage and the reactions are as stiff in every direction.
    diagonal, sums = np.abs(diagonal_and_sums(new.at(tau)))
    stored = after.max(axis=0) * sums / (diagonal + 1e-300)
    return not _is_rare((before > NEAR * (after + stored)).any(axis=0), new)


def _is_rare(apart: np.ndarray, new: Pencil) -> bool:
    """A derivative differs from any other somewhere, such as where the flow stands still."""
    dofs = new.at(1)[0].of.dofs
    count = dofs.comm.allreduce(int(apart[: dofs.owned].sum()))
    return count <= bool(new.sampled) * dofs.total / 100


def differ_in_diffusion(old: Pencil, new: Pencil, tau: float) -> bool:
    """Whether they are those of one field, and are near for a uniform function."""
    dofs = new.at(tau)[0].of.dofs
    if dofs.V.value_shape or not all(p.is_symmetric and not p.sampled for p in (old, new)):
        return False
    before, after = (diagonal_and_sums(p.at(tau)) for p in (old, new))
    rounding = _ROUNDING * np.maximum(np.abs(before[0]), np.abs(after[0]))
    return not anywhere(dofs.comm, _apart(before[1] + rounding, after[1] + rounding).any())


def growth(
    old: list[Multiple], new: list[Multiple], ratios: np.ndarray | float, basis: Basis
) -> np.ndarray:
    """How many times larger a solution is with the new one, by dof, given their `link_ratios`.

    The flux of a solution with the old matrix balances the load, and of all such fluxes the true
    one has the least complementary energy. So that solution's gradient, times the ratio of the old
    conductance to the new, bounds the true one's in energy.
    """
    # Where the storage outweighs the diffusion, a stiffer rock does not make errors smaller.
    before, after = (_smoothest(diagonal_and_sums(terms), basis) + 1e-300 for terms in (old, new))
    return np.maximum(ratios, before / after)


def link_ratios(old: Sequence[Multiple], new: Sequence[Multiple]) -> np.ndarray:
    """In each row, the largest ratio of an old entry to the new; infinite if it is gone or turned.

    Unlike the diagonal, this shows a thin barrier, and a conductance that falls along one axis.
    """
    before, after = as_one(old), as_one(new)
    if not have_one_pattern(before, after):
        both = before + 1j * after
        before, after = both.real, both.imag
    floors = _ROUNDING * abs(np.sum([f * m.spread(m.own_diagonal) for f, m in old], axis=0))
    starts, least = before.indptr, np.full(before.shape[0], np.inf)
    # A few rows at a time stay in the cache.
    for first in range(0, len(least), _ROWS_AT_ONCE):
        ends = starts[first : first + _ROWS_AT_ONCE + 1]
        widths, links = np.diff(ends), before.data[ends[0] : ends[-1]]
        with np.errstate(all="ignore"):
            shares = after.data[ends[0] : ends[-1]] / links
        shares[abs(links) <= floors[first : first + len(widths)].repeat(widths)] = np.inf
        if (rows := np.flatnonzero(widths)).size:
            least[first + rows] = np.minimum.reduceat(shares, ends[rows] - ends[0])
    with np.errstate(divide="ignore"):
        return np.where(np.isfinite(least), 1 / np.where(least > 0, least, 0), 1.0)


def _outline(sums: np.ndarray, basis: Basis) -> np.ndarray:
    """Diffusion hides a reaction on the diagonal, but not for a function as wide as a block."""
    return np.array([abs(sums[0]), _smoothest(sums, basis)])


def _smoothest(sums: np.ndarray, basis: Basis) -> np.ndarray:
    dofs = basis.parts.dofs
    across = (dofs.total / (basis.parts.block.max() + 1)) ** (1 / dofs.V.mesh.topology.dim)
    return abs(sums[1] + sums[0] / across**2)


def _apart(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return (ours > NEAR * theirs) | (theirs > NEAR * ours)
