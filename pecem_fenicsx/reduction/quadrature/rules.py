"""Choosing, block by block, the few weighted cells on which the nonlinear terms are assembled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...space.basis.directions import Directions
from ...space.basis.parts import grouped
from ...space.blocks.pieces import Pieces
from ...support.keys import uniform
from ...support.parallel import shared_errors
from ...systems.elements import Elements
from ...systems.sampled import Rule
from .nnls import sparse_weights

# Candidates a block; a block that they cannot fit gets the next number.
_CANDIDATES = (150, 500, 1500)


class Sample(NamedTuple):
    """A state at the local dofs, its time, and what its force and its energy are weighted by."""

    values: np.ndarray
    time: float
    weight: float
    energy_weight: float


def random_rule(pieces: Pieces, size: int, merit: np.ndarray | None = None) -> Rule:
    """About `size` cells a block on each rank, half of them by merit."""
    blocks = pieces.partition.of_cell

    def shares(values: np.ndarray) -> np.ndarray:
        return values / np.maximum(np.bincount(blocks, values), 1e-300)[blocks]

    chance = size * shares(np.ones(len(blocks)))
    if merit is not None:
        chance = np.where(chance >= 1, 1, (chance + size * shares(merit)) / 2)
    return Rule.from_weights((uniform(pieces.cell_keys) < chance) / np.clip(chance, 1e-300, 1))


class Training:
    """Fits weights that reproduce the rest of the force, and its energy, at some states.

    Args:
        pieces: The blocks.
        everywhere: The rest on all cells.
        tests: Functions whose moments of a force give the error that it causes.
        samples: The states.
        anchor: A state whose force is exact whatever the rule, if there is one.
    """

    def __init__(
        self,
        pieces: Pieces,
        everywhere: Elements,
        tests: Directions,
        samples: list[Sample],
        anchor: Sample | None,
    ) -> None:
        self._pieces, self._everywhere, self._tests = pieces, everywhere, tests
        self._samples, self._anchor, self._dofs = samples, anchor, pieces.dofs[pieces.cell_dofs]

    def rule(self, aim: float, limit: float) -> Rule:
        """It aims at a relative error, but pays for more candidates only to get below the limit."""
        pieces, blocks = self._pieces, self._pieces.partition.of_cell
        root, (totals, merit) = pieces.partition.count**0.5, self._on_all_cells()
        weights, unfit = np.zeros(len(blocks)), set(totals)
        for size in _CANDIDATES:
            pool = random_rule(pieces, size, merit).cells
            pool = pool[np.isin(blocks[pool], list(unfit))]
            elements = Elements(self._everywhere.equations, pool, self._dofs[pool])
            forces, energies = (
                np.transpose(each) for each in zip(*self._integrands(elements), strict=True)
            )
            with shared_errors(pieces.comm):
                for block, own in grouped(blocks[pool]).items():
                    found, misfit = self._fit(
                        pool[own], forces[own], energies[own], totals[block], aim / root
                    )
                    if misfit <= limit / root:
                        weights[pool[own]] = found
                        unfit.remove(block)
            if not pieces.comm.allreduce(len(unfit)):
                break
        # A block that no few cells can stand for keeps them all.
        return Rule.from_weights(np.where(np.isin(blocks, list(unfit)), 1.0, weights))

    def _integrands(self, elements: Elements) -> Iterator[tuple[np.ndarray, ...]]:
        """For each sample, the weighted element vectors [dof, cell] and energies."""
        clock, known = elements.equations.clock, np.zeros(())
        if self._anchor is not None:
            clock.set(self._anchor.time, later=True)
            known = elements.vectors(self._anchor.values, "fg")
        for values, time, weight, energy_weight in self._samples:
            clock.set(time)
            forces = elements.vectors(values, "fg")
            forces -= known
            forces *= weight
            energies = elements.vectors(values, "fg", "energy") if energy_weight else 0 * forces[:1]
            yield tuple(
                x if np.isfinite(x.sum()) else np.nan_to_num(x, False, posinf=0, neginf=0)
                for x in (forces, energy_weight * energies.sum(axis=0))
            )

    def _on_all_cells(self) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Each block's moments and energy [., sample], and each cell's merit as a candidate."""
        pieces, basis, blocks = self._pieces, self._tests.basis, self._pieces.partition.of_cell
        compliance, merit = (1 / basis.weights).take(self._dofs.T), np.zeros(len(blocks))
        broken, loads, by_block = pieces.cell_dofs.T.astype(np.intp, "C").ravel(), [], []
        for forces, energies in self._integrands(self._everywhere):
            # Wells, walls and the tips of channels must be among the candidates.
            merit += np.einsum("ic,ic,ic->c", forces, forces, compliance)
            loads.append(np.bincount(broken, forces.ravel(), pieces.size))
            by_block.append(np.bincount(blocks, energies, pieces.partition.count))
        totals = {}
        for block, rows in zip(pieces.blocks.tolist(), pieces.rows, strict=True):
            moments = basis.at(pieces.dofs[rows]).restrict(
                np.column_stack([x[rows] for x in loads])
            )
            reached = np.flatnonzero(moments.any(axis=1))
            totals[block] = np.vstack(
                [self._tests.C[reached].T @ moments[reached], np.transpose(by_block)[block]]
            )
        return totals, merit**0.75

    def _fit(
        self,
        cells: np.ndarray,
        forces: np.ndarray,
        energies: np.ndarray,
        total: np.ndarray,
        aim: float,
    ) -> tuple[np.ndarray, float]:
        """The weights of a block's candidates, and their misfit."""
        tests = self._tests.basis.at(self._dofs[cells].ravel()).prolong(self._tests.C)
        tests = tests.reshape(len(cells), forces.shape[1], -1)
        # Hundreds of tests are only a few dozen functions on one block.
        axes = _row_space((forces.sum(axis=2)[:, None] @ tests)[:, 0])
        few = (tests.reshape(-1, len(axes)) @ axes).reshape(*tests.shape[:2], -1)
        columns = np.hstack([few.mT @ forces, energies[:, None]]).reshape(len(cells), -1).T
        bias = 1 + 0.01 * uniform(self._pieces.cell_keys[cells] + np.uint64(1))
        weights = sparse_weights(columns, np.append(axes.T @ total[:-1], total[-1]), aim, bias)
        own = np.flatnonzero(weights)
        moments = np.tensordot(tests[own], weights[own, None, None] * forces[own], ((0, 1), (0, 1)))
        return weights, float(np.linalg.norm(np.vstack([moments, weights @ energies]) - total))


def _row_space(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span some rows, by pivoted Cholesky."""
    unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-150)
    _, pivots, rank, _ = lapack.dpstrf(unit @ unit.T)
    return np.linalg.qr(unit[pivots[: max(rank, 1)] - 1].T)[0]
