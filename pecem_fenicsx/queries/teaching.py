"""Teaching the directions and the local functions what the derivatives of an affine problem need.

A derivative is a product of the state with a tangent or an adjoint, so both must be good. As in
`Probes`, residuals are averaged over a time tau with random signs, and solved with J + M / tau: in
Q to extend the directions, and on the fine mesh to extend Q. Here each probe also mixes all the
tangents or adjoints.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import FineMatrix, Multiple
from ..reduction.levels import Level
from ..reduction.pencils import Pencil
from ..reduction.reductor import Reductor
from ..reduction.stages import Loads, Stages, read_linear_terms
from ..schemes.window import Path
from ..space.basis.directions import Directions
from ..space.basis.pod import LocalPOD
from ..support.keys import uniform
from ..support.parallel import summed
from .sweep import Side, Sweep

# The probes of a round: in Q, and on the fine mesh.
_FEWEST, _MOST, _FINE_SHARE = 12, 48, 3
# Of a probe, what is below this share of it is not worth a function.
_CUT = 1 / 8
_MOST_ROUNDS, _MOST_DIRECTIONS = 25, 1200


class Averages(NamedTuple):
    """Some random sums over the stages, one a column.

    Attributes:
        pairs: With `loads` and `mixed`, those of the residuals, as a `Level` takes them.
        solutions: Those of the solutions, in Q.
    """

    taus: np.ndarray
    pairs: list[tuple[FineMatrix, np.ndarray]]
    loads: Loads
    mixed: np.ndarray
    solutions: np.ndarray


class Teacher:
    """Solves the equations of a path in a few directions, about as well as all of Q would.

    Args:
        reductor: Its directions are those of the path. It is left stepping the latest ones.
        path: The stages.
        aim: The relative error that the directions may add to that of Q, in the first round.

    Attributes:
        swept: The directions of the last sweep, from which the next starts.
    """

    def __init__(self, reductor: Reductor, path: Path, aim: float) -> None:
        self.swept: Directions | None = None
        self._reductor, self._path, self._aim, self._drawn = reductor, path, aim, 0
        self._metric, directions = reductor.full.norms.metric(), reductor.directions
        exact, loads = read_linear_terms(reductor.full.terms, path.times)
        self._stages, self._start = Stages(path, exact, [], loads), directions.expand(path.xs[0])
        self._lifts = directions.layout.gather(path.xs[1:].T)[directions.fixed].T
        self._pencil = Pencil(
            [Multiple(float(weights.mean()), m) for m, _, weights in exact if weights.mean()],
            [Multiple(float(weights[0]), m) for m, weights, _ in exact if weights[0]],
        )
        self._of_states = directions
        self._averages: list[Averages] = []

    def states(self) -> Path:
        """The path again, in directions that make the most of the present Q."""
        stages, path = self._stages, self._path

        def averages(directions: Directions) -> Averages:
            start = directions.nearest(directions.basis.padded(self._start)[:, None], self._metric)
            xs = stages.solve(directions, start[:, 0], self._lifts)
            self._path, taus = replace(path, xs=xs), self._ladder(_FEWEST)
            weights = self._signs(taus) * np.minimum(path.lengths[:, None], taus)
            pairs, changes = stages.arguments(directions, xs, weights), (xs[1:] - xs[0]).T @ weights
            mixed = stages.loads.mixed(weights)
            return Averages(taus, pairs, stages.loads, mixed, directions.expand(changes))

        self._averages.clear()
        self._of_states = self._extended(self._of_states, averages)
        return self._path

    def sweep(self, driving: Side, read: Side, is_backward: bool) -> np.ndarray:
        """What a `Sweep` along that path gives, in directions that do the same for it."""
        reductor, path, exact, width = self._reductor, self._path, self._stages.exact, driving.width
        empty = scipy.sparse.csr_array((reductor.full.dofs.size, 0))
        fine = scipy.sparse.hstack([empty, *(load() for load in driving.loads)], "csr")
        loads = Loads(fine, np.zeros(0), np.zeros(0))
        moments = scipy.sparse.csc_array(loads.moments(reductor.basis))
        starts = range(0, fine.shape[1], width)
        driving = replace(driving, moments=[moments[:, n : n + width] for n in starts])
        taus, sizes = self._ladder(int(np.clip(2 * width, _FEWEST, _MOST))), np.ones(width)
        sweeps = list[Sweep]()

        def averages(directions: Directions) -> Averages:
            sweeps[:] = [sweep := Sweep(reductor.project().system, path, is_backward)]
            # A loud column would drown the others.
            mixture = self._random(width, len(taus)) / (sizes + 1e-6 * sizes.max())[:, None]
            weights, rates = self._signs(taus), sweep.rates[:, 1:]
            # An adjoint already holds the length of its stage.
            weights *= 1 if is_backward else np.minimum(path.lengths[:, None], taus)
            of_rates = (rates if is_backward else rates.T) @ weights
            by_matrix = [s.in_mass[0] * of_rates + s.in_stiffness[:, None] * weights for s in exact]
            each = np.array([*by_matrix, weights])[..., None]
            sums, squares = np.zeros((len(each), len(taus), len(sweep.system.fixed))), 0 * sizes
            for stage, ys, _ in sweep.stages(driving):
                sums += each[:, stage] * (mixture.T @ ys)
                squares += np.vecdot(ys, ys)
            if (squares := summed(sweep.system.comm, squares)).any():
                sizes[:] = np.sqrt(squares / squares.max())
            *images, solutions = (directions.expand(total.T) for total in sums)
            mixed = ((driving.shares.T @ weights)[:, None] * mixture).reshape(-1, len(taus))
            pairs = [(s.matrix, image) for s, image in zip(exact, images, strict=True)]
            return Averages(taus, pairs, loads, mixed, solutions)

        self.swept = self._extended(self.swept or self._of_states, averages)
        return sweeps[0](driving, read)

    def teach(self) -> float:
        """Cut into Q the fine probes of the latest states and sweep. Returns the largest size."""
        basis, fine = self._reductor.basis, self._reductor.greedy.fine
        found = [self._probes(fine, own, slice(None, None, _FINE_SHARE)) for own in self._averages]
        probes = np.hstack([own / (sizes.max() + 1e-300) for own, sizes in found])
        pod = LocalPOD(basis, self._metric, _CUT)
        pod.add(probes)
        pod.append()
        # Directions from a poorer Q would only be in the way.
        self.swept = None
        # Then what the next round changes shows the error of these directions too.
        self._aim /= 2
        return max(float(sizes.max()) for _, sizes in found)

    def _extended(
        self, directions: Directions, averages_in: Callable[[Directions], Averages]
    ) -> Directions:
        reductor = self._reductor
        for left in range(_MOST_ROUNDS, -1, -1):
            if not (directions.are_few and left and directions.size <= _MOST_DIRECTIONS):
                directions = reductor.greedy.all_of(directions)
            reductor.use(directions, has_paper=False)
            averages = averages_in(directions)
            if not directions.are_few:
                break
            probes, sizes = self._probes(reductor.greedy.local, averages, slice(None))
            if not sizes.max() > self._aim:
                break
            cut = _CUT * max(self._aim, _CUT * sizes.max())
            if (grown := directions.extended(probes, self._metric, cut)).size == directions.size:
                break
            directions = reductor.estimator.as_modes(grown)
        self._averages.append(averages)
        return directions

    def _probes(
        self, level: Level, averages: Averages, some: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some probes and their sizes, relative to the solutions."""

        def norms(level: Level, functions: np.ndarray) -> np.ndarray:
            return np.sqrt(np.abs(sum(w * level.squares(m, functions) for w, m in self._metric)))

        pairs = [(matrix, y[:, some]) for matrix, y in averages.pairs]
        probes = level.residuals(pairs, averages.loads, averages.mixed[:, some])
        for served, solver in level.solvers(self._pencil, averages.taus[some], self._path.span):
            probes[:, served] = solver.solve(probes[:, served])
        level.solves += probes.shape[1]
        sizes = norms(level, probes)
        scales = np.hypot(sizes, norms(self._reductor.greedy.local, averages.solutions[:, some]))
        return probes / (scales + 1e-300), sizes / (scales + 1e-300)

    def _random(self, *shape: int) -> np.ndarray:
        self._drawn += (size := math.prod(shape))
        return 2 * uniform(np.arange(self._drawn - size, self._drawn)).reshape(shape) - 1

    def _ladder(self, count: int) -> np.ndarray:
        """Time scales from a short step's to the whole run's."""
        span = self._path.span
        return np.geomspace(min(np.quantile(self._path.lengths, 0.1), span), span, count)

    def _signs(self, taus: np.ndarray) -> np.ndarray:
        """Random weights [stage, probe] that each last for about a time tau."""
        path = self._path
        periods = np.floor((path.times - path.start)[:, None] / taus + self._random(len(taus)))
        numbers = np.cumsum(np.diff(periods, axis=0, prepend=periods[:1]) > 0, axis=0)
        return np.take_along_axis(self._random(*numbers.shape), numbers, axis=0)
