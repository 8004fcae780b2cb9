"""The basis functions on the skeleton, without truncation.

phi = argmin a(v, v)  with  s(v, psi_j) = delta_ij;
zeta = argmin a(v, v)  with  s(v, psi_j) = 0  and  (v, xi_j) = delta_ij.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .condensation import Condensed
from .skeleton import Load, WholeSkeleton


@dataclass(frozen=True)
class Numbering:
    """The basis functions, block by block: a block's phi, then its zeta."""

    first: np.ndarray
    starts: np.ndarray

    @classmethod
    def from_counts(cls, first: np.ndarray, second: np.ndarray) -> "Numbering":
        """From each block's number of modes of the two kinds."""
        return cls(first, np.append(0, np.cumsum(first + second)))

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return int(self.starts[-1])

    @cached_property
    def in_first_space(self) -> np.ndarray:
        """Which functions span V_H1."""
        counts = np.diff(self.starts)
        place = np.arange(self.size) - np.repeat(self.starts[:-1], counts)
        return place < np.repeat(self.first, counts)

    def of_block(self, block: int, second: bool) -> np.ndarray:
        """The numbers of a block's phi, or of its zeta."""
        middle = self.starts[block] + self.first[block]
        ends = (middle, self.starts[block + 1]) if second else (self.starts[block], middle)
        return np.arange(*ends)

    def loads(self, blocks: Mapping[int, Condensed], second: bool) -> dict[int, Load]:
        """The skeleton loads of the blocks' phi, or of their zeta."""
        return {
            index: Load(
                self.of_block(index, second), block.loads(second)[:, block.first * second :]
            )
            for index, block in blocks.items()
        }


class Traces(NamedTuple):
    """The functions that reach a block, and their values on its skeleton dofs."""

    block: int
    functions: np.ndarray
    values: np.ndarray


def merged(parts: list[Traces]) -> Traces:
    """Traces of different functions on one block, in order of function."""
    functions = np.concatenate([part.functions for part in parts])
    order = np.argsort(functions)
    values = np.hstack([part.values for part in parts])
    return Traces(parts[0].block, functions[order], values[:, order])


def global_traces(
    skeletons: tuple[WholeSkeleton, WholeSkeleton],
    condensed: Mapping[int, Condensed],
    numbering: Numbering,
) -> Iterator[Traces]:
    """The traces on each owned block, from the skeletons under the first and all constraints."""
    is_phi = numbering.in_first_space
    phi, zeta = np.flatnonzero(is_phi), np.flatnonzero(~is_phi)
    first = skeletons[0].solve(numbering.loads(condensed, False), phi)
    second = skeletons[1].solve(numbering.loads(condensed, True), zeta)
    return (
        merged([Traces(block, phi, of_phi), Traces(block, zeta, of_zeta)])
        for (block, of_phi), (_, of_zeta) in zip(first, second, strict=True)
    )
