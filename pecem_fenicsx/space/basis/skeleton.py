"""Nested dissection on the skeleton: blocks merge in pairs, and what they enclose is eliminated.

The condensed blocks are dense, so every step is a dense LAPACK call. Solutions come out one block
at a time, and the whole basis is never held on the skeleton.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas

from ...support.errors import InputError
from ...support.parallel import shared_errors
from ..blocks.partition import halves
from .condensation import Condensed

# Small blocks merge several at a time, since each merge has a fixed cost in Python.
_SMALL_FRONT = 200


class Load(NamedTuple):
    """Some columns of the right-hand side, on a node's dofs."""

    columns: np.ndarray
    values: np.ndarray


# Given the solution on a node's dofs, yields it on each block below the node.
type Continuation = Callable[[np.ndarray], Iterator[tuple[int, np.ndarray]]]


class Leaf:
    """One block.

    Attributes:
        keys: The dofs that are not yet eliminated.
        sharers: How many blocks hold each in all.
        seen: How many of those lie below this node.
    """

    def __init__(self, index: int, block: Condensed, second: bool) -> None:
        self._index, self._block, self._second = index, block, second
        self.keys, self.sharers, self.seen = block.keys, block.sharers, np.ones(len(block.keys))

    def schur(self) -> np.ndarray:
        """The matrix on the node's dofs."""
        return self._block.matrix(self._second)

    def forward(self, loads: Mapping[int, Load], _: np.ndarray) -> tuple[Load, Continuation]:
        """The load on the node's dofs, and the way back down."""
        nothing = Load(np.zeros(0, int), np.zeros((len(self.keys), 0)))
        return loads.get(self._index, nothing), lambda values: iter([(self._index, values)])


class Front:
    """Some nodes merged, with the dofs eliminated that no other block holds."""

    def __init__(self, children: Sequence["Leaf | Front | _Remote"], reused: bool = False) -> None:
        self._children, self._reused = children, reused

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(child, name) for child in children])

        keys, first, inverse = np.unique(joined("keys"), return_index=True, return_inverse=True)
        sharers, seen = joined("sharers")[first], np.bincount(inverse, joined("seen"), len(keys))
        order = np.argsort(seen < sharers, kind="stable")
        self._inner = inner = int((seen == sharers).sum())
        self.keys, self.sharers, self.seen = (x[order[inner:]] for x in (keys, sharers, seen))
        cuts = np.cumsum([len(child.keys) for child in children])[:-1]
        self._places = np.split(np.argsort(order)[inverse], cuts)
        matrix = np.zeros((len(keys), len(keys)))
        for child, places in zip(children, self._places, strict=True):
            _add_block(matrix, places, child.schur())
        try:
            self._root = np.asfortranarray(np.linalg.cholesky(matrix[:inner, :inner]))
        except np.linalg.LinAlgError:
            raise InputError(
                "The skeleton system is singular to rounding. Limit the contrast of kappa to "
                "about 1e12, or use larger blocks."
            ) from None
        self._coupling = self._solve(matrix[:inner, inner:])
        self._outer = matrix[inner:, inner:].copy()

    def _solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        if values.size == 0:
            return values.copy()
        return blas.dtrsm(1.0, self._root, values.T, 1, 1, not transposed).T

    @cached_property
    def _schur(self) -> np.ndarray:
        self._outer -= self._coupling.T @ self._coupling
        return self._outer

    def schur(self) -> np.ndarray:
        """The matrix on the node's dofs. Unless the front is reused, only the parent gets it."""
        matrix = self._schur
        if not self._reused:
            del self._schur, self._outer
        return matrix

    def forward(self, loads: Mapping[int, Load], every: np.ndarray) -> tuple[Load, Continuation]:
        """The load on the node's dofs, and the way back down, for the columns `every`."""
        below = [child.forward(loads, every) for child in self._children]
        columns = np.unique(np.concatenate([load.columns for load, _ in below]))
        total = np.zeros((self._inner + len(self.keys), len(columns)))
        for (load, _), places in zip(below, self._places, strict=True):
            if len(load.columns):
                total[np.ix_(places, np.searchsorted(columns, load.columns))] += load.values
        half = self._solve(total[: self._inner])
        continuations = [continuation for _, continuation in below]

        def backward(outer: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
            inner = self._coupling @ -outer
            inner[:, np.searchsorted(every, columns)] += half
            values = np.vstack([self._solve(inner, transposed=True), outer])
            # Each child's rows are taken first, so that other ranks need not wait for this one.
            parts = [go(values[rows]) for go, rows in zip(continuations, self._places, strict=True)]
            return (item for part in parts for item in part)

        def lazily(outer: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
            yield from backward(outer)

        remote = any(isinstance(child, _Remote) for child in self._children)
        load = Load(columns, total[self._inner :] - self._coupling.T @ half)
        return load, backward if remote else lazily


def _add_block(matrix: np.ndarray, places: np.ndarray, block: np.ndarray) -> None:
    flat = (places[:, None] * len(matrix) + places).ravel()
    np.add.at(matrix.reshape(-1), flat, block.ravel())


def dissect(
    blocks: np.ndarray, condensed: Mapping[int, Condensed], places: np.ndarray, second: bool
) -> Front:
    """Factor the skeleton system of some blocks, under the first constraints or under all."""
    if is_small(blocks, condensed):
        return Front([Leaf(block, condensed[block], second) for block in blocks.tolist()])
    return Front([dissect(half, condensed, places, second) for half in halves(blocks, places)])


def is_small(blocks: np.ndarray, condensed: Mapping[int, Condensed]) -> bool:
    """Whether these blocks are best merged at once."""
    if len(blocks) <= 2 or len(blocks) > 16:
        return len(blocks) <= 2
    return sum(len(condensed[block].keys) for block in blocks.tolist()) <= _SMALL_FRONT


class _Remote:
    """Stands in for the top node of another rank."""

    def __init__(self, comm: MPI.Comm, rank: int) -> None:
        self._comm, self._rank = comm, rank
        self.keys, self.sharers, self.seen, self._matrix = comm.recv(source=rank)

    def schur(self) -> np.ndarray:
        return self.__dict__.pop("_matrix")

    def forward(self, *_: object) -> tuple[Load, Continuation]:
        def backward(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
            self._comm.send(values, dest=self._rank)
            return iter(())

        return self._comm.recv(source=self._rank), backward


class WholeSkeleton:
    """The skeleton system of the whole domain. Each rank merges its blocks, then ranks merge."""

    def __init__(
        self, comm: MPI.Comm, condensed: Mapping[int, Condensed], places: np.ndarray, second: bool
    ) -> None:
        self._comm, self._parent = comm, 0
        none = np.zeros((0, 0))
        empty = Condensed(np.zeros(0, np.uint64), np.zeros(0, int), 0, none, none, none)
        with shared_errors(comm):
            own = np.array(list(condensed), int)
            self._top: Leaf | Front = Leaf(-1, empty, second)
            if len(own):
                self._top = dissect(own, condensed, places, second)
        for level in range((comm.size - 1).bit_length()):
            other, sends = comm.rank ^ 1 << level, comm.rank >> level & 1
            active = comm.rank % (1 << level) == 0 and other < comm.size
            if active and sends:
                top, self._parent = self._top, other
                comm.send((top.keys, top.sharers, top.seen, top.schur()), dest=other)
            remote = _Remote(comm, other) if active and not sends else None
            with shared_errors(comm):
                if remote is not None:
                    self._top = Front([self._top, remote])

    def solve(
        self, loads: Mapping[int, Load], columns: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the solution on each owned block. All communication is done before the first."""
        load, backward = self._top.forward(loads, columns)
        values = np.zeros((0, len(columns)))
        if self._comm.rank > 0:
            self._comm.send(load, dest=self._parent)
            values = self._comm.recv(source=self._parent)
        return ((block, rows) for block, rows in backward(values) if block >= 0)
