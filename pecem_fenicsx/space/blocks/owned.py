"""Each block's matrices, brought together on the rank that owns the block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...support.parallel import Directory, exchange_in_batches
from .banded import Band, BandedCholesky
from .pieces import Pieces, sweep_order


def diagonal_block(matrix: scipy.sparse.csr_array, rows: slice) -> scipy.sparse.csr_array:
    """One piece's block of a broken matrix, whose entries it shares."""
    pointers, size = matrix.indptr[rows.start : rows.stop + 1], rows.stop - rows.start
    entries, block = slice(pointers[0], pointers[-1]), scipy.sparse.csr_array((size, size))
    # The constructor would copy a view.
    block.data, block.indices = matrix.data[entries], matrix.indices[entries] - rows.start
    block.indptr = pointers - pointers[0]
    return block


def among(matrix: scipy.sparse.csr_array, dofs: np.ndarray) -> scipy.sparse.csr_array:
    """The rows and columns of some ascending dofs."""
    return matrix if len(dofs) == matrix.shape[0] else matrix[dofs][:, dofs]


@dataclass
class Block:
    """A coarse block K, as a small mesh of its own.

    Attributes:
        index: Its number.
        keys: The keys of its dofs.
        points: Their positions in the unit box of the whole mesh.
        fixed: Which dofs are Dirichlet dofs.
        components: The scalar component of each dof.
        sharers: How many blocks hold each dof.
        partners: Where two do, the other one; else -1.
        stiffness: The matrix of a_K(u, v), the part of a that lies in K.
        masses: The matrices of s_K and of the L2 product, while the space is being built.
        sources: For each of its pieces, the rank and the places of the piece's dofs.
        stiffest_penalty: On a constraint, relative to the energy of its mode.
    """

    index: int
    keys: np.ndarray
    points: np.ndarray
    fixed: np.ndarray
    components: np.ndarray
    sharers: np.ndarray
    partners: np.ndarray
    stiffness: scipy.sparse.csr_array
    masses: list[scipy.sparse.csr_array]
    sources: list[tuple[int, np.ndarray]]
    stiffest_penalty: float = 1e6

    @property
    def coordinates(self) -> np.ndarray:
        """x, y and z of its dofs, from 0 to 1 over the block."""
        axes = self.points.T.copy()
        axes -= axes.min(axis=1, keepdims=True)
        return axes / np.maximum(axes.max(axis=1, keepdims=True), 1e-12)

    @property
    def component_count(self) -> int:
        """The number of scalars in u."""
        return int(self.components.max()) + 1

    def polynomials(self, count: int) -> np.ndarray:
        """Those of lowest degree, one a column: products of Chebyshev's, by component in turn."""
        axes = [2 * axis - 1 for axis in self.coordinates if axis.max() > 0.5]
        terms, component = np.divmod(np.arange(count), self.component_count)
        degrees = sorted(product(range(terms[-1] + 1), repeat=len(axes)), key=sum)
        highest, by_axis = sum(degrees[terms[-1]]), np.transpose(degrees)[:, terms]
        factors = [np.polynomial.chebyshev.chebvander(axis, highest) for axis in axes]
        values = np.prod([f[:, d] for f, d in zip(factors, by_axis, strict=True)], 0)
        return values * (self.components[:, None] == component)

    @cached_property
    def skeleton(self) -> np.ndarray:
        """The free dofs shared with other blocks, and one dof of each part that would float."""
        shared = (self.sharers > 1) & ~self.fixed
        # Stored zeros count as links.
        count, part = connected_components(self.stiffness, connection="strong")
        # Each component may float by itself.
        part = part + count * self.components
        names, first = np.unique(part, return_index=True)
        shared[first[~np.isin(names, part[shared | self.fixed])]] = True
        return np.flatnonzero(shared)

    @cached_property
    def interior(self) -> np.ndarray:
        """The other free dofs."""
        inside = ~self.fixed
        inside[self.skeleton] = False
        return np.flatnonzero(inside)

    @cached_property
    def coupling(self) -> scipy.sparse.csr_array:
        """A_IS."""
        return self.stiffness[:, self.skeleton][self.interior]

    @cached_property
    def interior_factor(self) -> BandedCholesky:
        """The factors of A_II."""
        return BandedCholesky(Band.of(among(self.stiffness, self.interior)))

    def drop_factors(self) -> None:
        """Free them. They are made again if they are needed."""
        for name in ("interior_factor", "coupling"):
            self.__dict__.pop(name, None)


class _Piece(NamedTuple):
    keys: np.ndarray
    points: np.ndarray
    fixed: np.ndarray
    components: np.ndarray
    copied: np.ndarray
    matrices: list[scipy.sparse.csr_array]


class OwnedBlocks:
    """This rank's blocks, and the traffic between them and their pieces.

    `matrices` are the broken ones of `block_forms`.

    Attributes:
        neighbours: Which blocks share a vertex, for all blocks; each is its own neighbour.
    """

    def __init__(
        self, pieces: Pieces, fixed: np.ndarray, matrices: Sequence[scipy.sparse.csr_array]
    ) -> None:
        self.pieces, self.comm = pieces, pieces.comm
        by_dof = (
            pieces.keys,
            pieces.points,
            fixed,
            pieces.components,
            pieces.copies[pieces.dofs] > 1,
        )
        arrived = pieces.to_owners(
            _Piece._make([*(x[rows] for x in by_dof), [diagonal_block(m, rows) for m in matrices]])
            for rows in pieces.rows
        )
        self.blocks = [_joined(index, arrived.pop(index)) for index in list(arrived)]
        self.neighbours = self._find_sharers()

    def _find_sharers(self) -> scipy.sparse.csr_array:
        """Count the holders of the dofs that have copies, which `_joined` has marked."""
        copied = [(block, np.flatnonzero(block.sharers > 1)) for block in self.blocks]
        sizes = [len(dofs) for _, dofs in copied]
        keys = np.concatenate([np.zeros(0, np.uint64), *(b.keys[dofs] for b, dofs in copied)])
        directory = Directory(self.comm, keys)
        holders = directory.send(np.repeat(np.array([b.index for b in self.blocks], int), sizes))
        _, dof, counts = np.unique(directory.keys, return_inverse=True, return_counts=True)
        others = np.where(counts[dof] == 2, np.bincount(dof, holders)[dof] - holders, -1)
        answers = directory.reply(np.column_stack([counts[dof], others.astype(int)]))
        for (block, dofs), own in zip(copied, np.split(answers, np.cumsum(sizes)), strict=False):
            block.sharers[dofs], block.partners[dofs] = own.T
        shared, total = counts[dof] > 1, self.pieces.partition.count
        entries = (np.ones(shared.sum()), (dof[shared], holders[shared]))
        incidence = scipy.sparse.csr_array(entries, shape=(len(counts), total))
        touching = sum(self.comm.allgather(incidence.T @ incidence), scipy.sparse.eye_array(total))
        return scipy.sparse.csr_array(touching > 0)

    def spread[T](self, contents: Iterable[tuple[np.ndarray, T]]) -> list[tuple[np.ndarray, T]]:
        """Give each piece its rows of its block's array, and whatever goes with them."""
        parcels = (
            (rank, (block.index, rows if len(block.sources) == 1 else rows[places], attachment))
            for block, (rows, attachment) in zip(self.blocks, contents, strict=True)
            for rank, places in block.sources
        )
        count = sum(len(block.sources) for block in self.blocks)
        received = exchange_in_batches(self.comm, parcels, count)
        arrived = sorted((item for _, item in received), key=lambda item: item[0])
        return [item[1:] for item in arrived]


def _joined(index: int, parts: list[tuple[int, _Piece]]) -> Block:
    ranks, pieces = [rank for rank, _ in parts], [piece for _, piece in parts]
    whole, by_piece = pieces[0], [np.arange(len(pieces[0].keys))]
    if len(pieces) > 1:
        whole, by_piece = _merged(pieces)
    (stiffness, *masses), sources = whole.matrices, list(zip(ranks, by_piece, strict=True))
    sharers, partners = whole.copied.astype(np.int32) + 1, np.full(len(whole.keys), -1, np.int32)
    if len(masses) > 2:
        # A dof's own conductivity: beside a fracture, that of its cell would be far too large.
        root = scipy.sparse.diags_array(np.sqrt(stiffness.diagonal() / masses.pop().diagonal()))
        masses[0] = (root @ masses[0] @ root).tocsr().sorted_indices()
    return Block(index, *whole[:4], sharers, partners, stiffness, masses, sources)


def _merged(pieces: list[_Piece]) -> tuple[_Piece, list[np.ndarray]]:
    """Several ranks' pieces of a block as one, and where the dofs of each went."""
    keys, points, *others = (np.concatenate([p[n] for p in pieces]) for n in range(5))
    _, first, inverse = np.unique(keys, True, True)
    order = sweep_order(keys[first], points[first])
    cuts = np.cumsum([len(piece.keys) for piece in pieces])[:-1]
    by_piece = np.split(np.argsort(order)[inverse].astype(np.int32), cuts)

    def added(summands: Sequence[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
        pairs = list(zip(summands, by_piece, strict=True))
        rows = np.concatenate([np.repeat(own, np.diff(part.indptr)) for part, own in pairs])
        columns = np.concatenate([own[part.indices] for part, own in pairs])
        entries = np.concatenate([part.data for part in summands])
        return scipy.sparse.csr_array((entries, (rows, columns)), shape=(len(order), len(order)))

    matrices = [added(summands) for summands in zip(*(p.matrices for p in pieces), strict=True)]
    kept = first[order]
    return _Piece._make([*(x[kept] for x in (keys, points, *others)), matrices]), by_piece
