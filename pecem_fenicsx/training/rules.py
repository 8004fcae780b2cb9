"""Choosing, block by block, the few weighted cells on which the nonlinear terms are assembled."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..keys import uniform
from ..linalg import LinearSolver, Matrix, combine, dot
from ..parallel import exchange, shared_errors, summed
from ..space.pieces import Pieces
from ..systems.projected import ProjectedSpace
from ..systems.sampled import Rule
from ..systems.system import System
from .nnls import sparse_weights
from .pilot import Sample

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

    def error(self, force: np.ndarray, x: np.ndarray, energy: Matrix | None) -> float:
        """What a force adds to the solution x, relatively; in a second norm too, if given."""
        comm, error = self._system.comm, np.zeros(len(x))
        error[self.free] = self._solve(force[self.free])
        relative = abs(dot(comm, force, error)) ** 0.5 / max(self.size(x), 1e-300)
        if energy is None or (whole := dot(comm, x, energy @ x)) <= 0:
            return relative
        return max(relative, (abs(dot(comm, error, energy @ error)) / whole) ** 0.5)


def train_rule(
    system: System,
    space: ProjectedSpace,
    samples: list[Sample],
    yardstick: Yardstick,
    tolerance: float,
) -> Rule:
    """Cells and weights that reproduce the projected rest, and its energy, on the samples."""
    pieces = space.pieces
    blocks, count = pieces.partition.of_cell, pieces.partition.count
    forces, energies = _element_values(system, space, samples, yardstick)
    diagonal = pieces.summed(space.multiscale.fine_stiffness.diagonal()).x.array[pieces.dofs]
    # Wells, walls and the tips of channels must be among the candidates.
    merit = np.einsum("sci,sci,ci->c", forces, forces, 1 / diagonal[pieces.cell_dofs]) ** 0.75
    totals = np.array(
        [np.bincount(pieces.cell_dofs.ravel(), f.ravel(), pieces.size) for f in forces]
    )
    total_energies = np.array([np.bincount(blocks, energy, count) for energy in energies])
    grams = list(_dual_grams(space, yardstick))

    def contribution(piece: int, cells: np.ndarray) -> tuple:
        """A piece's candidates, their moments and its own, and how to weigh those."""
        rows = pieces.rows[piece]
        tests = (space.basis.vectors[piece], space.basis.extra[rows])
        local = np.hstack([part[pieces.cell_dofs[cells].ravel() - rows.start] for part in tests])
        local = local.reshape(len(cells), forces.shape[2], local.shape[1])
        moments = local.transpose(0, 2, 1) @ forces[:, cells].transpose(1, 2, 0)
        moments = np.hstack([moments, energies.T[cells, None]])
        total = [part.T @ totals[:, rows].T for part in tests]
        total.append(total_energies[None, :, pieces.blocks[piece]])
        return cells, pieces.cell_keys[cells], moments, np.vstack(total), grams[piece]

    weights, unfit = np.zeros(len(blocks)), np.ones(count, bool)
    tolerance /= np.sqrt(count)
    for size in _CANDIDATES:
        pool = random_rule(pieces, size, merit).cells
        pools = np.split(pool, np.searchsorted(blocks[pool], pieces.blocks, side="right"))
        arrived = pieces.to_owners(
            contribution(piece, pools[piece]) if unfit[block] else None
            for piece, block in enumerate(pieces.blocks)
        )
        replies, misfits = [], np.zeros(count)
        with shared_errors(pieces.comm):
            for block in filter(unfit.__getitem__, arrived):
                misfits[block], addressed = _fit_block(arrived[block], tolerance)
                replies += addressed
        for _, (cells, values) in exchange(pieces.comm, replies):
            weights[cells] = values
        unfit = summed(pieces.comm, misfits) > 2 * tolerance
        if not unfit.any():
            break
    # A block that no few cells can stand for keeps them all.
    return Rule.from_weights(pieces, np.where(unfit[blocks], 1.0, weights))


def _element_values(
    system: System, space: ProjectedSpace, samples: list[Sample], yardstick: Yardstick
) -> tuple[np.ndarray, np.ndarray]:
    """The rest's element vectors [sample, cell, dof] and energies, relative to each sample."""
    equations, cell_dofs = system.equations, space.pieces.cell_dofs
    rest = space.forms.elements(equations)
    states = space.basis.prolong(np.column_stack([space.layout.gather(s.x) for s in samples]))
    sizes = np.array([yardstick.size(sample.x) for sample in samples])
    sizes = np.maximum(sizes, 0.02 * sizes.max() + 1e-100)
    forces = np.zeros((len(samples), *cell_dofs.shape))
    energies = np.zeros(forces.shape[:2])
    for number, (sample, size) in enumerate(zip(samples, sizes, strict=True)):
        equations.problem.set_time(sample.time)
        values = states[:, number].copy()
        forces[number] = rest.vectors(values, "fg").T / size
        # Two samples keep the recorded energy right; the forces tie the others to them.
        if equations.problem.has_energy and number in (len(samples) // 2, len(samples) - 1):
            densities = rest.vectors(values, "fg", "energy").T
            energies[number] = densities.sum(axis=1) / size**2
    return np.nan_to_num(forces, copy=False, posinf=0, neginf=0), np.nan_to_num(energies)


def _dual_grams(space: ProjectedSpace, yardstick: Yardstick) -> Iterator[np.ndarray]:
    """For each piece, the matrix that gives the K^-1 norm of a force from its local moments."""
    basis, free = space.basis, yardstick.free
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
        np.vstack([local.coefficients @ _rows(root, local.functions), root[basis.count :]])
        for local in basis.pieces()
    )
    return (half @ half.T for half in halves)


def _rows(matrix: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    """`matrix[ascending]`, with no copy if those are its first rows."""
    return matrix[: len(ascending)] if ascending[-1] < len(ascending) else matrix[ascending]


def _fit_block(parts: list, tolerance: float) -> tuple[float, list]:
    """Fit one block. Returns the misfit, and the weights addressed to the ranks with the cells."""
    ranks = [rank for rank, _ in parts]
    places, keys, moments, totals, grams = zip(*(part for _, part in parts), strict=True)
    candidates, target = np.concatenate(moments), np.sum(totals, axis=0)
    if len(candidates) == 0:
        return np.inf, []
    scale = np.sqrt(grams[0].diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(grams[0] / scale / scale[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
    root = scipy.linalg.block_diag(root, np.eye(len(target) - len(root)))
    columns = (root @ candidates).reshape(len(candidates), -1).T
    bias = 1 + 0.01 * uniform(np.concatenate(keys) + np.uint64(1))
    target = (root @ target).ravel()
    weights = sparse_weights(columns, target, tolerance, bias)
    by_rank = np.split(weights, np.cumsum([len(own) for own in places])[:-1])
    addressed = list(zip(ranks, zip(places, by_rank, strict=True), strict=True))
    return float(np.linalg.norm(columns @ weights - target)), addressed
