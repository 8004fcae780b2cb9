"""Each block's matrices, brought together on the rank that owns the block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...support.parallel import Directory, exchange_in_batches
from ..basis.basis import diagonal_block
from .banded import BandedCholesky
from .pieces import Pieces, sweep_order


@dataclass
class Block:
    """A coarse block K, as a small mesh of its own.

    Attributes:
        index: Its number.
        keys: The keys of its dofs.
        points: Their positions in the unit box of the whole mesh.
        fixed: Which dofs are Dirichlet dofs.
        sharers: How many blocks hold each dof.
        stiffness: The matrix of a_K(u, v), the integral of kappa grad u . grad v over K.
        masses: The matrices of s_K and of the L2 product, while the space is being built.
        sources: For each of its pieces, the rank and the places of the piece's dofs.
    """

    index: int
    keys: np.ndarray
    points: np.ndarray
    fixed: np.ndarray
    sharers: np.ndarray
    stiffness: scipy.sparse.csr_array
    masses: list[scipy.sparse.csr_array]
    sources: list[tuple[int, np.ndarray]]

    @cached_property
    def skeleton(self) -> np.ndarray:
        """The free dofs shared with other blocks, and one dof of each part that would float."""
        shared = (self.sharers > 1) & ~self.fixed
        pattern = self.stiffness.copy()
        pattern.data[:] = 1
        _, part = connected_components(pattern, directed=False)
        parts, first_dofs = np.unique(part, return_index=True)
        shared[first_dofs[~np.isin(parts, part[shared | self.fixed])]] = True
        return np.flatnonzero(shared)

    @cached_property
    def interior(self) -> np.ndarray:
        """The other free dofs."""
        return np.setdiff1d(np.flatnonzero(~self.fixed), self.skeleton, assume_unique=True)

    @cached_property
    def coupling(self) -> scipy.sparse.csr_array:
        """A_IS."""
        return self.stiffness[:, self.skeleton][self.interior]

    @cached_property
    def interior_factor(self) -> BandedCholesky:
        """The factors of A_II."""
        return BandedCholesky(self.stiffness[self.interior][:, self.interior])


class OwnedBlocks:
    """This rank's blocks, and the traffic between them and their pieces.

    Attributes:
        neighbours: Which blocks share a vertex, for all blocks; each is its own neighbour.
    """

    def __init__(
        self, pieces: Pieces, fixed: np.ndarray, matrices: Sequence[scipy.sparse.csr_array]
    ) -> None:
        self.pieces, self.comm = pieces, pieces.comm
        arrived = pieces.to_owners(
            (
                pieces.keys[rows],
                pieces.points[rows],
                fixed[rows],
                [diagonal_block(m, rows) for m in matrices],
            )
            for rows in pieces.rows
        )
        self.blocks = [_joined(index, arrived.pop(index)) for index in list(arrived)]
        self.neighbours = self._find_sharers()

    def _find_sharers(self) -> scipy.sparse.csr_array:
        sizes = [len(block.keys) for block in self.blocks]
        keys = np.concatenate([np.zeros(0, np.uint64), *(block.keys for block in self.blocks)])
        directory = Directory(self.comm, keys)
        holders = directory.send(np.repeat(np.array([b.index for b in self.blocks], int), sizes))
        _, dof, counts = np.unique(directory.keys, return_inverse=True, return_counts=True)
        answers = np.split(directory.reply(counts[dof]), np.cumsum(sizes))
        for block, sharers in zip(self.blocks, answers, strict=False):
            block.sharers = sharers
        shared, total = counts[dof] > 1, self.pieces.partition.count
        entries = (np.ones(shared.sum()), (dof[shared], holders[shared]))
        incidence = scipy.sparse.csr_array(entries, shape=(len(counts), total))
        touching = sum(self.comm.allgather(incidence.T @ incidence), scipy.sparse.eye_array(total))
        return scipy.sparse.csr_array(touching > 0)

    def collect(self, broken: np.ndarray) -> list[np.ndarray]:
        """Sum the rows of a broken array into one array for each owned block."""
        arrived = self.pieces.to_owners(broken[rows] for rows in self.pieces.rows)
        totals = [np.zeros((len(block.keys), *broken.shape[1:])) for block in self.blocks]
        for block, total in zip(self.blocks, totals, strict=True):
            for (_, places), (_, rows) in zip(block.sources, arrived[block.index], strict=True):
                total[places] += rows
        return totals

    def spread(self, contents: Iterable[tuple[np.ndarray, Any]]) -> list[tuple[np.ndarray, Any]]:
        """Give each piece its rows of its block's array, and whatever goes with them."""
        parcels = (
            (rank, (block.index, rows[places], attachment))
            for block, (rows, attachment) in zip(self.blocks, contents, strict=True)
            for rank, places in block.sources
        )
        count = sum(len(block.sources) for block in self.blocks)
        received = exchange_in_batches(self.comm, parcels, count)
        arrived = sorted((item for _, item in received), key=lambda item: item[0])
        return [item[1:] for item in arrived]


def _joined(index: int, parts: list[tuple[int, Any]]) -> Block:
    ranks = [rank for rank, _ in parts]
    keys, positions, marks, matrices = zip(*(part for _, part in parts), strict=True)
    unique, first, inverse = np.unique(np.concatenate(keys), True, True)
    points, fixed = np.concatenate(positions)[first], np.concatenate(marks)[first]
    order = sweep_order(unique, points)
    places = np.argsort(order)[inverse].astype(np.int32)

    cuts = np.cumsum([len(part) for part in keys])[:-1]
    by_piece = np.split(places, cuts)

    def added(summands: Sequence[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
        pairs = list(zip(summands, by_piece, strict=True))
        rows = np.concatenate([np.repeat(own, np.diff(part.indptr)) for part, own in pairs])
        columns = np.concatenate([own[part.indices] for part, own in pairs])
        entries = np.concatenate([part.data for part in summands])
        return scipy.sparse.csr_array((entries, (rows, columns)), shape=(len(order), len(order)))

    stiffness, *masses = (added(summands) for summands in zip(*matrices, strict=True))
    sources = list(zip(ranks, by_piece, strict=True))
    sharers = np.ones(len(order), int)
    return Block(
        index, unique[order], points[order], fixed[order], sharers, stiffness, masses, sources
    )
