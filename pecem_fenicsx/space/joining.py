"""From functions that are given piece by piece, with a copy of each shared dof, to R = Q C."""

from collections.abc import Iterator

import numpy as np

from .basis.basis import Basis, LocalBasis
from .basis.directions import LARGEST_DENSE, Directions
from .basis.functions import Numbering
from .basis.parts import Parts, grouped
from .blocks.pieces import Pieces
from .products import Products


def joined(
    pieces: Pieces,
    by_piece: list[LocalBasis],
    numbering: Numbering,
    products: Products,
    stiffness: np.ndarray,
    fixed: np.ndarray,
    truncated: bool,
) -> Directions:
    """The paper's functions. The copies of a dof agree to what was compressed, and one is kept.

    Args:
        pieces: This rank's pieces.
        by_piece: The functions on each. The list is emptied on the way, to hold the memory down.
        numbering: That of the functions.
        products: Those of the space.
        stiffness: The diagonal of the broken matrix of a.
        fixed: Which local dofs are Dirichlet dofs.
        truncated: Whether the functions are confined to patches.
    """
    basis = Basis(Parts.by_stiffness(products.dofs, pieces, stiffness, fixed), products.weights)
    return as_functions(
        basis, on_parts(basis, pieces, by_piece), numbering, numbering.size, truncated
    )


def as_functions(
    basis: Basis,
    sources: Iterator[tuple[int, LocalBasis]],
    numbering: Numbering,
    count: int,
    truncated: bool,
) -> Directions:
    """The functions of a space: the paper's, and so many in all."""
    C = basis.take_in(sources, count)
    slow = np.pad(~numbering.in_first_space, (0, count - numbering.size))
    is_sparse = truncated and count > LARGEST_DENSE
    return Directions(basis, C if is_sparse else C.toarray(), np.zeros(count, bool), slow)


def on_parts(
    basis: Basis, pieces: Pieces, by_piece: list[LocalBasis]
) -> Iterator[tuple[int, LocalBasis]]:
    """Each of this rank's parts, with its rows of the functions on its block's piece."""
    parts = basis.parts
    for block, own in zip(pieces.blocks.tolist(), pieces.rows, strict=True):
        local, dofs = by_piece.pop(0), pieces.dofs[own]
        for part, places in grouped(parts.of_dof[dofs]).items():
            if parts.block[part] == block and parts.rank[part] == parts.comm.rank:
                rows = places[np.argsort(dofs[places])]
                yield part, local._replace(vectors=local.vectors.take(rows, axis=0))
