"""Choosing, block by block, the few weighted cells on which the nonlinear terms are assembled."""

import numpy as np

from ...space.blocks.pieces import Pieces
from ...support.keys import uniform
from ...support.parallel import exchange, shared_errors, summed
from ...systems.projected import ProjectedSpace
from ...systems.sampled import Rule
from .nnls import sparse_weights
from .snapshots import Sample, Snapshots
from .yardstick import Yardstick

# Candidates a block; a block that they cannot fit gets the next number.
_CANDIDATES = (150, 500, 1500)


def random_rule(pieces: Pieces, size: int, merit: np.ndarray | None = None) -> Rule:
    """About `size` cells a block, half of them by merit. The choice is the same on any ranks."""
    blocks, total = pieces.partition.of_cell, pieces.partition.count

    def shares(values: np.ndarray) -> np.ndarray:
        sums = summed(pieces.comm, np.bincount(blocks, values, total).astype(float))
        return values / np.maximum(sums, 1e-300)[blocks]

    chance = size * shares(np.ones(len(blocks)))
    if merit is not None:
        chance = np.where(chance >= 1, 1, (chance + size * shares(merit)) / 2)
    chosen = uniform(pieces.cell_keys) < chance
    return Rule.from_weights(pieces, chosen / np.clip(chance, 1e-300, 1))


def train_rule(
    space: ProjectedSpace,
    samples: list[Sample],
    yardstick: Yardstick,
    tolerance: float,
    limit: float,
) -> Rule:
    """Cells and weights that reproduce the projected rest, and its energy, on the samples.

    It aims at the tolerance, but pays for more candidates only to get below the limit.
    """
    pieces, snapshots = space.pieces, Snapshots(space, samples, yardstick)
    blocks, count = pieces.partition.of_cell, pieces.partition.count
    totals, merit = snapshots.on_all_cells()
    grams = list(yardstick.local_grams(space))
    weights, unfit = np.zeros(len(blocks)), np.ones(count, bool)
    tolerance /= np.sqrt(count)
    for size in _CANDIDATES:
        pool = random_rule(pieces, size, merit).cells
        parts = zip(snapshots.on_candidates(pool[unfit[blocks[pool]]]), totals, grams, strict=True)
        arrived = pieces.to_owners(
            (cells, pieces.cell_keys[cells], moments, total, gram) if unfit[block] else None
            for ((cells, moments), total, gram), block in zip(parts, pieces.blocks, strict=True)
        )
        replies, misfits = [], np.zeros(count)
        with shared_errors(pieces.comm):
            for block in filter(unfit.__getitem__, arrived):
                misfits[block], addressed = _fit_block(arrived[block], tolerance)
                replies += addressed
        for _, (cells, values) in exchange(pieces.comm, replies):
            weights[cells] = values
        unfit = summed(pieces.comm, misfits) > limit / np.sqrt(count)
        if not unfit.any():
            break
    # A block that no few cells can stand for keeps them all.
    return Rule.from_weights(pieces, np.where(unfit[blocks], 1.0, weights))


def _fit_block(parts: list, tolerance: float) -> tuple[float, list]:
    """Fit one block. Returns the misfit, and the weights addressed to the ranks with the cells."""
    ranks = [rank for rank, _ in parts]
    places, keys, moments, totals, grams = zip(*(part for _, part in parts), strict=True)
    candidates, target = np.concatenate(moments), np.sum(totals, axis=0)
    if len(candidates) == 0:
        return np.inf, []
    # A piece may have more directions than free functions reach it, and so a singular matrix.
    root = np.linalg.cholesky(grams[0] + np.diag(1e-11 * grams[0].diagonal() + 1e-300)).T
    # The last row is the energy, which is relative already.
    candidates[:, :-1], target[:-1] = root @ candidates[:, :-1], root @ target[:-1]
    columns, target = candidates.reshape(len(candidates), -1).T, target.ravel()
    bias = 1 + 0.01 * uniform(np.concatenate(keys) + np.uint64(1))
    weights = sparse_weights(columns, target, tolerance, bias)
    by_rank = np.split(weights, np.cumsum([len(own) for own in places])[:-1])
    addressed = list(zip(ranks, zip(places, by_rank, strict=True), strict=True))
    return float(np.linalg.norm(columns @ weights - target)), addressed
