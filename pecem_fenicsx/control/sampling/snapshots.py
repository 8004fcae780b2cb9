"""What a sampling rule has to reproduce."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...systems.elements import Elements
from ...systems.projected import ProjectedSpace
from .yardstick import Yardstick


class Sample(NamedTuple):
    """A state and its time."""

    time: float
    x: np.ndarray


class Snapshots:
    """The rest at some states, relative to each state's size.

    The *moments* of some cells are a matrix with a column for each state: their force against the
    piece's local basis and against the extra functions, then their energy.
    """

    def __init__(
        self,
        space: ProjectedSpace,
        samples: list[Sample],
        yardstick: Yardstick,
    ) -> None:
        self._equations, self._space, self._samples = space.broken.equations, space, samples
        self._states = space.prolonged(np.array([sample.x for sample in samples]))
        sizes = np.array([yardstick.size(sample.x) for sample in samples])
        self._sizes = np.maximum(sizes, 0.02 * sizes.max() + 1e-100)

    def _values(
        self, elements: Elements, states: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each state, the element vectors [dof, cell] and the cells' energies."""
        equations, count = self._equations, len(states)
        for number, (sample, size) in enumerate(zip(self._samples, self._sizes, strict=True)):
            equations.clock.set(sample.time)
            forces = elements.vectors(states[number], "fg")
            energies = np.zeros(forces.shape[1])
            # Two samples keep the recorded energy right; the forces tie the others to them.
            if equations.has_energy and number in (count // 2, count - 1):
                energies = elements.vectors(states[number], "fg", "energy").sum(axis=0) / size**2
            forces /= size
            for values in (forces, energies):
                if not np.isfinite(values.sum()):
                    np.nan_to_num(values, copy=False, posinf=0, neginf=0)
            yield forces, energies

    def on_all_cells(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The moments of each piece, and each cell's merit as a candidate."""
        space, pieces = self._space, self._space.pieces
        elements, blocks = space.broken.elements, pieces.partition.of_cell
        diagonal = pieces.summed(space.multiscale.fine_stiffness.diagonal()).x.array[pieces.dofs]
        compliance, merit = (
            (1 / np.where(diagonal > 0, diagonal, np.inf)).take(pieces.cell_dofs.T),
            np.zeros(len(blocks)),
        )
        loads, by_block = np.empty(self._states.shape), []
        for number, (forces, energies) in enumerate(self._values(elements, self._states)):
            # Wells, walls and the tips of channels must be among the candidates.
            merit += np.einsum("ic,ic,ic->c", forces, forces, compliance)
            loads[number] = elements.summed(forces, pieces.size)
            by_block.append(np.bincount(blocks, energies, pieces.partition.count))
        energies = np.transpose(by_block)[pieces.blocks]
        totals = [
            np.vstack(
                [(loads[:, rows] @ part).T for part in (local, space.basis.extra[rows])] + [e]
            )
            for local, rows, e in zip(space.basis.vectors, pieces.rows, energies, strict=True)
        ]
        return totals, merit**0.75

    def on_candidates(self, pool: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each piece, its cells in the pool, and the moments of each."""
        basis, pieces = self._space.basis, self._space.pieces
        dofs, elements = Elements.among(self._equations, pool, pieces.cell_dofs)
        values = self._values(elements, self._states[:, dofs])
        forces, energies = (np.transpose(part) for part in zip(*values, strict=True))
        ends = np.searchsorted(pieces.partition.of_cell[pool], pieces.blocks, side="right")
        for local, rows, own in zip(basis.vectors, pieces.rows, pairwise([0, *ends]), strict=True):
            cells = slice(*own)
            dofs = pieces.cell_dofs[pool[cells]]
            tests = np.concatenate([local[dofs - rows.start], basis.extra[dofs]], axis=2)
            moments = tests.transpose(0, 2, 1) @ forces[cells]
            yield pool[cells], np.hstack([moments, energies[cells, None]])
