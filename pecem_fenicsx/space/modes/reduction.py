"""A large plane block, reduced to a few dozen functions before anything else is done with it.

They are the harmonic extensions of its rim's functions, and the bubbles A_II^-1 M p for some
polynomials p. Neighbours share their rims, so these span a subspace of the fine space. The method
then runs in that subspace as it would in the whole, at the cost of one solve a function.
"""

import numpy as np
import scipy.sparse

from ...support.keys import scramble, uniform
from ...support.solvers import Options
from ..blocks.factors import inverse_of
from ..blocks.owned import Block, among
from .edges import Rim

_FEWEST_BUBBLES = 6


def reduce_block(block: Block, rim: Rim, modes: int, petsc: Options) -> tuple[Block, np.ndarray]:
    """The block with those functions as its dofs, and their values Q on the fine dofs.

    Its interior has room for at least so many modes.
    """
    interior, width = block.interior, rim.values.shape[1]
    sources = block.masses[1] @ block.polynomials(
        max(modes, _FEWEST_BUBBLES * block.component_count)
    )
    # A is symmetric, and its rows are the quicker to take.
    loads = np.hstack([block.stiffness[block.skeleton].T @ -rim.values, sources])
    solved = inverse_of(among(block.stiffness, interior), petsc)(loads.take(interior, axis=0))
    bubbles = _orthogonal(solved[:, width:])
    solved[:, width : width + bubbles.shape[1]] = bubbles
    functions = np.zeros((len(block.keys), width + bubbles.shape[1]))
    functions[block.skeleton, :width] = rim.values
    functions[interior] = solved[:, : functions.shape[1]]

    size = functions.shape[1]
    keys = np.append(rim.keys, scramble(~block.keys[0] + np.arange(size - width, dtype=np.uint64)))
    stiffness, *masses = (
        _symmetric(functions.T @ (matrix @ functions))
        for matrix in (block.stiffness, *block.masses)
    )
    # The places of its dofs only serve to give each mode a sign.
    points = np.repeat(uniform(keys)[:, None], 3, axis=1)
    sharers = np.append(rim.sharers, np.ones(size - width, int))
    fixed, partners = np.zeros(size, bool), np.full(size, -1)
    by_dof = keys, points, fixed, np.zeros(size, int), sharers, partners
    reduced = Block(block.index, *by_dof, stiffness, masses, [])
    # No bubble can move a channel that reaches the rim, and a stiff penalty on one costs digits.
    reduced.skeleton, reduced.stiffest_penalty = np.arange(width), 100
    return reduced, functions


def _orthogonal(bubbles: np.ndarray) -> np.ndarray:
    """Orthogonal combinations of height one, less those that add nothing to the ones before."""
    found = np.zeros((0, len(bubbles)))
    for bubble in bubbles.T.copy():
        length = np.linalg.norm(bubble)
        for _ in range(2):
            bubble -= (found @ bubble) @ found
        if (rest := np.linalg.norm(bubble)) > 1e-7 * length:
            found = np.vstack([found, bubble / rest])
    return (found / np.abs(found).max(axis=1, initial=0, keepdims=True)).T


def _symmetric(matrix: np.ndarray) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((matrix + matrix.T) / 2)
