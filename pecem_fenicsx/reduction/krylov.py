"""Many directions for the price of one round of probes, where the residual has a low rank.

With constant matrices, probes of the residual that some directions V leave lie in the span of V and
(J + M / tau)^-1 M V. So the next rounds would only find a rational Krylov space, step by step.
"""

import math

import numpy as np

from ..space.basis.directions import Directions, Metric, applied
from . import spans
from .levels import Solver

# Below this share of a block of vectors, what is new in it is rounding.
_DEPENDENT = 1e-6
# A step divides the error by at least about this much.
_GAIN = 1.5


def continued(
    directions: Directions, fresh: int, solvers: list[Solver], metric: Metric, excess: float,
    room: int,
) -> Directions:  # fmt: skip
    """With the Krylov vectors of the last `fresh` directions, but no more than `room` with those.

    There are enough steps to divide the error by `excess`.
    """
    chain = block = np.linalg.qr(directions.C[:, directions.size - fresh :])[0]
    for step in range(int(min(math.log(excess, _GAIN), room))):
        if not 0 < block.shape[1] <= room - chain.shape[1]:
            break
        solver = solvers[step % len(solvers)]
        block = solver.solve(applied(directions.basis, solver.pencil.mass, block))
        block /= np.linalg.norm(block) + 1e-300
        for _ in range(2):
            block -= chain @ (chain.T @ block)
        axes, lengths, _ = np.linalg.svd(block, full_matrices=False)
        chain = np.hstack([chain, block := axes[:, lengths > _DEPENDENT]])
    return spans.spanning(directions, chain[:, fresh:], metric)
