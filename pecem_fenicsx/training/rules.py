"""Choosing, block by block, the few weighted cells on which the nonlinear terms are assembled."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..keys import uniform
from ..linalg import LinearSolver, Matrix, combine, dot
from ..parallel import exchange, shared_errors, summed
from ..space.pieces import Pieces
from ..systems.projected import ProjectedSpace
from ..systems.sampled import CellSum, Rule
from ..systems.system import System
from .nnls import sparse_weights
from .pilot import Sample

_CANDIDATES = 256


def random_rule(pieces: Pieces, size: int, merit: np.ndarray | None = None) -> Rule:
    """About `size` cells a block, half of them by merit. The choice is the same on any ranks."""
    blocks, total = pieces.partition.of_cell, pieces.partition.count

    def shares(values: np.ndarray) -> np.ndarray:
        sums = summed(pieces.comm, np.bincount(blocks, values, total).astype(float))
        return values / np.maximum(sums, 1e-300)[blocks]

    chance = size * shares(np.ones(len(blocks)))
    if merit is not None:
        chance = np.where(chance >= 1, 1, (chance + size * shares(merit)) / 2)
    cells = np.flatnonzero(uniform(pieces.cell_keys) < chance).astype(np.int32)
    cells = cells[np.argsort(blocks[cells], kind="stable")]
    return Rule(cells, 1 / np.minimum(chance[cells], 1))


class Yardstick:
    """Measures an error in the force by the error that it causes in the solution.

    That is its norm in K^-1, with K = f' + M / T, relative to the norm of the state.
    """

    def __init__(self, system: System, x: np.ndarray, start: np.ndarray, span: float) -> None:
        self._system, self._start, self._span, self.free = system, start, span, ~system.fixed
        self._stiffness = system.jacobian(x, "f").symmetric_part()
        self.metric = self._with_mass()
        if not self.metric.is_positive_definite():
            self._stiffness = combine([(0.0, system.mass)])
            self.metric = self._with_mass()
        self._solve = LinearSolver(self.metric)

    def _with_mass(self) -> Matrix:
        return combine([(1 / self._span, self._system.mass), (1, self._stiffness)]).on(self.free)

    def size(self, x: np.ndarray) -> float:
        """The norm of a state: its energy, or how far it has moved, or a little of its level."""
        energy = abs(dot(self._system.comm, x, self._stiffness @ x))
        moved, level = self._system.norm(x - self._start), self._system.norm(x)
        return (energy + (min(moved, level) ** 2 + 1e-8 * level**2) / self._span) ** 0.5

    def error(self, force: np.ndarray) -> float:
        """The norm of what a force adds to the solution."""
        load = force[self.free]
        return abs(dot(self._system.comm, load, self._solve(load))) ** 0.5


def train_rule(
    system: System,
    space: ProjectedSpace,
    samples: list[Sample],
    yardstick: Yardstick,
    tolerance: float,
) -> Rule:
    """Cells and weights that reproduce the projected rest, and its energy, on the samples."""
    pieces, equations = space.pieces, system.equations
    states = space.basis.prolong(np.column_stack([space.layout.gather(s.x) for s in samples]))
    sizes = np.array([yardstick.size(sample.x) for sample in samples])
    sizes = np.maximum(sizes, 0.02 * sizes.max() + 1e-300)
    kinds = ("force", "energy") if equations.problem.has_energy else ("force",)

    def assembled(rest: CellSum, values: np.ndarray) -> list[np.ndarray]:
        columns: dict[str, list[np.ndarray]] = {kind: [] for kind in kinds}
        for sample, state, size in zip(samples, values.T, sizes, strict=True):
            equations.problem.set_time(sample.time)
            for power, kind in enumerate(kinds, start=1):
                columns[kind].append(rest.assembled(state, equations.nonlinear, kind) / size**power)
        return [np.nan_to_num(np.array(columns[kind]).T, posinf=0, neginf=0) for kind in kinds]

    exact = assembled(CellSum(equations, space, None), states)
    pool = random_rule(pieces, _CANDIDATES, _merit(space, exact[0]))
    rows = pieces.cell_dofs[pool.cells]
    cellwise = assembled(CellSum(equations, space, pool), states[rows.ravel()])
    cellwise = [values.reshape(*rows.shape, len(samples)) for values in cellwise]
    ends = np.searchsorted(pieces.partition.of_cell[pool.cells], pieces.blocks, side="right")

    def contributions() -> Iterator[tuple]:
        """For each piece: its candidates, their moments and its own, and how to weigh those."""
        grams = _dual_grams(space, yardstick)
        for piece, own in enumerate(np.split(np.arange(len(rows)), ends)[:-1]):
            span = pieces.rows[piece]
            tests = np.hstack([space.basis.vectors[piece], space.basis.extra[span]])
            moments = tests[rows[own] - span.start].transpose(0, 2, 1) @ cellwise[0][own]
            total = tests.T @ exact[0][span]
            if len(kinds) > 1:
                moments = np.hstack([moments, cellwise[1][own].sum(axis=1, keepdims=True)])
                total = np.vstack([total, exact[1][span].sum(axis=0)])
            yield own, pieces.cell_keys[pool.cells[own]], moments, total, next(grams)

    arrived, replies = pieces.to_owners(contributions()), []
    with shared_errors(pieces.comm):
        for parts in arrived.values():
            replies += _fit_block(parts, tolerance / np.sqrt(pieces.partition.count))
    weights = np.zeros(len(rows))
    for _, (own, values) in exchange(pieces.comm, replies):
        weights[own] = values
    return Rule(pool.cells[weights > 0], weights[weights > 0])


def _merit(space: ProjectedSpace, forces: np.ndarray) -> np.ndarray:
    """How much force there is near each cell, so that wells and walls are among the candidates."""
    pieces = space.pieces
    diagonal = pieces.summed(space.multiscale.fine_stiffness.diagonal()).x.array
    squares = sum(pieces.summed(force).x.array ** 2 for force in forces.T)
    return np.sqrt(squares / diagonal)[pieces.dofs][pieces.cell_dofs].sum(axis=1)


def _dual_grams(space: ProjectedSpace, yardstick: Yardstick) -> Iterator[np.ndarray]:
    """For each piece, the matrix that gives the K^-1 norm of a force from its local moments."""
    basis, free = space.basis, yardstick.free
    extras = np.eye(basis.extra.shape[1], basis.size, basis.count)
    if not space.layout.dense:
        # The diagonal of K stands in for it. Channels make that optimistic; the checks make up.
        inverse = np.zeros(len(free))
        inverse[free] = 1 / yardstick.metric.diagonal()
        inverse = space.layout.gather(inverse)
        return (
            scipy.linalg.block_diag(
                (local.coefficients * inverse[local.functions]) @ local.coefficients.T,
                np.diag(inverse[basis.count :]),
            )
            for local in basis.pieces()
        )
    root = np.zeros((basis.size, free.sum()))
    root[free] = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(yardstick.metric.array), 1)[0].T
    halves = (
        np.vstack([local.coefficients @ root[local.functions], extras @ root])
        for local in basis.pieces()
    )
    return (half @ half.T for half in halves)


def _fit_block(parts: list, tolerance: float) -> list[tuple[int, tuple[np.ndarray, np.ndarray]]]:
    """Fit one block's weights, and address them to the ranks that hold the cells."""
    ranks = [rank for rank, _ in parts]
    places, keys, moments, totals, grams = zip(*(part for _, part in parts), strict=True)
    candidates, target = np.concatenate(moments), sum(totals)
    if len(candidates) == 0:
        return []
    scale = np.sqrt(grams[0].diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(grams[0] / scale / scale[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
    root = scipy.linalg.block_diag(root, np.eye(len(target) - len(root)))
    columns = (root @ candidates).reshape(len(candidates), -1).T
    bias = 1 + 0.01 * uniform(np.concatenate(keys) + np.uint64(1))
    weights = sparse_weights(columns, (root @ target).ravel(), tolerance, bias)
    by_rank = np.split(weights, np.cumsum([len(own) for own in places])[:-1])
    return list(zip(ranks, zip(places, by_rank, strict=True), strict=True))
