"""J + M / tau, and whether the factors of one such matrix can stand in for another's."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import FineMatrix, Multiple
from ..space.basis.basis import Basis
from ..support.parallel import anywhere

# Two matrices are near if nowhere one is more than this many times as stiff as the other.
NEAR = 4
# Below this share of its diagonal, an entry or a sum of entries is rounding.
_ROUNDING = 1e-12

_sums: WeakKeyDictionary[FineMatrix, np.ndarray] = WeakKeyDictionary()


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


def as_one(terms: Sequence[Multiple]) -> scipy.sparse.csr_array:
    """This rank's share of a sum of matrices. The small ones are added up first."""
    first, *others = (
        matrix.whole() if factor == 1 else factor * matrix.whole()
        for factor, matrix in sorted(terms, key=lambda t: t.of.entries.nnz)
    )
    return sum(others, first)


def diagonal_and_sums(terms: list[Multiple]) -> np.ndarray:
    """A matrix's diagonal and the sums of its columns, as two rows on the local dofs."""
    total = np.zeros((2, terms[0].of.dofs.size))
    for factor, matrix in terms:
        if matrix not in _sums:
            both = np.zeros((matrix.dofs.size, 2))
            both[matrix.rows, 0] = matrix.entries.diagonal()
            both[matrix.rows, 1] = np.ones(matrix.entries.shape[0]) @ matrix.entries
            both = np.ascontiguousarray(matrix.dofs.summed(both).T)
            _sums[matrix] = both if matrix.support is None else scipy.sparse.coo_array(both)
        total += factor * _sums[matrix]
    return total


def are_near(old: Pencil, new: Pencil, tau: float, basis: Basis) -> bool:
    """Whether they are, for the roughest function at each dof and for a block's smoothest."""
    if old.at(tau) == new.at(tau):
        return True
    dofs = basis.parts.dofs
    apart = _apart(*(_outline(diagonal_and_sums(p.at(tau)), basis) for p in (old, new)))
    # A derivative differs from any other somewhere, such as where the flow stands still.
    count = dofs.comm.allreduce(int(apart.any(axis=0)[: dofs.owned].sum()))
    return count <= bool(new.sampled) * dofs.total / 100


def differ_in_diffusion(old: Pencil, new: Pencil, tau: float) -> bool:
    """Whether they are those of one field, and are near for a uniform function."""
    dofs = new.at(tau)[0].of.dofs
    if dofs.V.value_shape or not all(p.is_symmetric and not p.sampled for p in (old, new)):
        return False
    before, after = (diagonal_and_sums(p.at(tau)) for p in (old, new))
    rounding = _ROUNDING * np.maximum(np.abs(before[0]), np.abs(after[0]))
    return not anywhere(dofs.comm, _apart(before[1] + rounding, after[1] + rounding).any())


def growth(old: Pencil, new: Pencil, tau: float, ratios: np.ndarray, basis: Basis) -> np.ndarray:
    """How many times larger a solution is with the new one, by dof, given their `link_ratios`.

    The flux of a solution with the old matrix balances the load, and of all such fluxes the true
    one has the least complementary energy. So that solution's gradient, times the ratio of the old
    conductance to the new, bounds the true one's in energy.
    """
    # Where the storage outweighs the diffusion, a stiffer rock does not make errors smaller.
    before, after = (_outline(diagonal_and_sums(p.at(tau)), basis)[1] + 1e-300 for p in (old, new))
    return np.maximum(ratios, before / after)


def link_ratios(old: scipy.sparse.csr_array, new: scipy.sparse.csr_array) -> np.ndarray:
    """In each row, the largest ratio of an old entry to the new; infinite if it is gone or turned.

    Unlike the diagonal, this shows a thin barrier, and a conductance that falls along one axis.
    """
    if not (np.array_equal(old.indptr, new.indptr) and np.array_equal(old.indices, new.indices)):
        both = old + 1j * new
        old, new = both.real, both.imag
    widths, largest = np.diff(old.indptr), np.zeros(old.shape[0])
    is_link = abs(old.data) > np.repeat(_ROUNDING * abs(old.diagonal()), widths)
    with np.errstate(divide="ignore"):
        ratios = np.divide(old.data, new.data, out=np.zeros(old.nnz), where=is_link)
    ratios[ratios < 0] = np.inf
    if old.nnz:
        largest[widths > 0] = np.maximum.reduceat(ratios, old.indptr[:-1][widths > 0])
    return np.where(largest > 0, largest, 1.0)


def _outline(sums: np.ndarray, basis: Basis) -> np.ndarray:
    """Diffusion hides a reaction on the diagonal, but not for a function as wide as a block."""
    dofs = basis.parts.dofs
    across = (dofs.total / (basis.parts.block.max() + 1)) ** (1 / dofs.V.mesh.topology.dim)
    return np.abs([sums[0], sums[1] + sums[0] / across**2])


def _apart(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return (ours > NEAR * theirs) | (theirs > NEAR * ours)
