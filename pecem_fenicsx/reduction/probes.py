"""Random samples of the error that a trajectory leaves.

An error that fades over a time tau is (J + M / tau)^-1 times the residual, averaged over the last
tau. A *probe* is that, summed over the judged steps with random signs, so one solve stands for them
all. Probes for a ladder of tau give the size of the error, and the directions that it lies in.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np
import scipy.linalg

from ..problem.forms.matrices import FineMatrix, Multiple
from ..space.basis.directions import Directions
from ..support.keys import uniform
from .levels import Level, Solver
from .pencils import NEAR, Pencil, diagonal_and_sums, ladder
from .stages import Stages, responses
from .target import Target

# Neighbouring time scales are this factor apart, and a round has at least so many probes.
LADDER, _FEWEST = 5, 8
# Chance alone can make a few probes so many times too large, or too small.
NOISE = 1.7
_MOST_REGIMES = 4


class Sample:
    """The probes of one trajectory, drawn in batches.

    Attributes:
        batch: The latest. Together, those of a kind are as long in the target's metric as the
            error that they show.
    """

    def __init__(
        self,
        draw: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        draws: np.ndarray,
        most_of_a_kind: int,
        target: Target,
    ) -> None:
        self._draw, self._draws, self._most = draw, draws, most_of_a_kind
        self._gains = target.gains[np.arange(len(draws)) % 2]
        self.batch, self._squares = draw(draws)

    @property
    def values(self) -> np.ndarray:
        """The root mean square [kind, column of the target] of all batches."""
        return np.sqrt(self._squares / self._draws[:, None])

    @property
    def size(self) -> float:
        """The largest error that a kind has shown."""
        return float((self.values * self._gains).max())

    def draw(self, count: int, keep: bool = False) -> None:
        """About so many more, shared out by those errors. They replace the batch, or join it."""
        shares = (self.values * self._gains).max(axis=1) ** 2
        kept = self.batch[:, : None if keep else 0].copy()
        del self.batch
        draws = np.maximum(np.round(count * shares / shares.sum()), shares == shares.max())
        # Signs tell draws apart, and there are only as many as there are judged steps.
        batch, squares = self._draw(draws := np.minimum(draws, self._most).astype(int))
        self.batch = np.hstack([kept, batch]) if keep else batch
        self._squares, self._draws = self._squares + squares, self._draws + draws


class Probes:
    """Those of one window. A *kind* of probe is a time scale and a norm, energy or L2.

    Args:
        stages: Its equations.
        target: What its errors are held to.
        elapsed: The length of the run up to its end. A residual may have acted for so long.
        longest: The longest time scale that is expected later on.
        is_given: Whether it starts from a user's state, which acts as an impulse on the first step.

    Attributes:
        taus: The time scales, ascending.
    """

    def __init__(
        self, stages: Stages, target: Target, elapsed: float, longest: float, is_given: bool
    ) -> None:
        self._stages, self._path, self._is_given = stages, stages.path, is_given
        self._judged = stages.path.ends[target.steps]
        self._elapsed, self._longest, self._rounds = elapsed, longest, 0
        steps = np.diff(self._path.times[self._path.ends], prepend=self._path.start)
        long = min(elapsed, longest)
        short = min(steps[target.probed].min() / 2, long)
        self.taus = ladder((short, long), LADDER)

    def __call__(
        self,
        levels: Sequence[Level],
        directions: Directions,
        trajectory: np.ndarray,
        target: Target,
    ) -> Sample:
        """A few probes of each kind, measured on the scales of a target with the same steps.

        Each level solves for what those before it leave of the residuals. So the errors that they
        find are orthogonal, and factors that are not the equation's own see only the local ones.
        """
        kinds = 2 * len(self.taus)
        draw = partial(self._draw, levels, directions, trajectory, target)
        draws = np.full(kinds, math.ceil(_FEWEST / kinds))
        return Sample(draw, draws, len(self._judged) + 1, target)

    def _draw(
        self, levels: Sequence[Level], directions: Directions, trajectory: np.ndarray,
        target: Target, draws: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """So many probes of each kind on the last level, and the sum of their squared values."""
        kinds = np.repeat(np.arange(len(draws)), draws)
        taus, loads, found = self.taus[kinds // 2], self._stages.loads, []
        weights = self._weights(target, taus, kinds % 2)
        squares = np.zeros((len(draws), target.scales.shape[1]))
        for regime in self._regimes:
            pencil, own = self._pencil(regime), weights * regime[:, None]
            arguments = dict(self._stages.arguments(directions, trajectory, own))
            for level in levels:
                columns = level.residuals([*arguments.items()], loads, loads.mixed(own))
                for served, solver in level.solvers(pencil, taus, self._longest, may_soften=True):
                    probes = solver.solve(columns[:, served])
                    values, lengths = _measured(
                        level, pencil, solver, target, probes, columns[:, served], taus[served]
                    )
                    np.add.at(squares, kinds[served], values**2)
                    for factor, matrix in solver.pencil.at(solver.tau) * (level is not levels[-1]):
                        y = arguments.setdefault(matrix, np.zeros(columns.shape))
                        y[:, served] -= factor * probes
                    sizes = (values * target.gains[kinds[served] % 2]).max(axis=1)
                    lengths *= np.sqrt(draws[kinds[served]])
                    np.multiply(probes, sizes / (lengths + 1e-300), out=columns[:, served])
                level.solves += len(taus)
            found.append(columns)
        return found[0] if len(found) == 1 else np.hstack(found), squares

    def solvers(self, level: Level) -> list[Solver]:
        """Those of the time scales, if J is the same at every stage."""
        pencil = self._pencil(self._regimes[0])
        return [solver for _, solver in level.solvers(pencil, self.taus, self._longest)]

    def averages(self, target: Target, data: np.ndarray, taus: np.ndarray) -> np.ndarray:
        """What the probes of some time scales sum, for data [stage, .]: [kind, judged step, .]."""
        lasting = np.repeat(taus, data.shape[1])
        means = responses(self._path, lasting, 1 + 0 * lasting, np.tile(data, len(taus)))
        means = means[self._judged] * self._inheritance(lasting)
        means = means.reshape(len(self._judged), len(taus), 1, -1)
        means = means * (self._loudness(target)[:, None] * target.emphasis)[:, None, :, None]
        return means.reshape(len(self._judged), 2 * len(taus), -1).swapaxes(0, 1)

    def _inheritance(self, taus: np.ndarray) -> np.ndarray:
        """What earlier windows have left is taken to be like this one's."""
        return np.expm1(-self._elapsed / taus) / np.expm1(-self._path.span / taus)

    def _weights(self, target: Target, taus: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """The weight [stage, probe] of each residual: the scheme's adjoint for y' + y / tau."""
        path, self._rounds = self._path, self._rounds + 1
        shape = len(self._judged) + 1, len(taus)
        random = uniform(np.arange(math.prod(shape)) + (self._rounds << 32)).reshape(shape)
        # With one judged step and no jitter, every round would draw the same probes.
        taus = taus * LADDER ** (random[0] - 0.5)
        weights = np.zeros((len(path.times), len(taus)))
        emphasis = target.emphasis[:, norms]
        weights[self._judged] = (
            np.sign(random[1:] - 0.5) * self._loudness(target)[:, None] * emphasis
        )
        faded = 1 / (1 + taus / path.lengths[:, None])
        # One triangular system for each probe, end to end. No band reaches back from one's start.
        bands = np.zeros((3, *weights.T.shape))
        bands[1, :, 1:] = (path.reaches * (faded.T - 1))[:, 1:]
        bands[0, :, 2:] = ((1 - path.reaches) * (faded.T - 1))[:, 2:]
        weights = scipy.linalg.lapack.dtbtrs(bands.reshape(3, -1), weights.T.ravel(), diag="U")[0]
        weights = weights.reshape(len(taus), -1).T
        return weights * faded * self._inheritance(taus)

    def _loudness(self, target: Target) -> np.ndarray:
        """The weight of each judged step. Their squares add up to between one and two.

        Among a thousand alike, one with data of its own would drown. So half the weight goes by
        the statistical leverage of the data since the last judged step.
        """
        shares = self._leverage * target.emphasis[:, 0]
        shares = (shares / (shares.max() + 1e-300)) ** 2 + 1e-30
        return np.sqrt(np.minimum(1 / len(shares) + shares / shares.sum(), 1))

    @cached_property
    def _leverage(self) -> np.ndarray:
        loads, varying = self._stages.loads, self._stages.varying
        by_stage = _leverages(loads.weights)[loads.rows]
        by_stage[0] += self._is_given
        if varying:
            by_stage += _leverages(np.transpose([s.in_stiffness for s in varying]))
        return np.maximum.reduceat(by_stage, np.append(0, self._judged[:-1] + 1))

    @cached_property
    def _regimes(self) -> list[np.ndarray]:
        """Masks of the stages whose J are near each other, as far as a few masks allow.

        Only the diagonals count. What is left to probe is rough, and the softest J errs safely.
        """
        if not self._stages.varying:
            return [np.ones(len(self._path.times), bool)]
        mean = [
            Multiple(s.in_stiffness.mean() + s.in_mass.mean() / self._elapsed, s.matrix)
            for s in self._stages.summands
        ]
        whole, features = np.abs(diagonal_and_sums(mean)[0]) + 1e-300, []
        for matrix, _, weights in self._stages.varying:
            shares = np.abs(diagonal_and_sums([Multiple(1.0, matrix)])[0]) / whole
            share = matrix.dofs.comm.allreduce(shares.max(initial=0), op=max) * matrix.sign
            features.append(np.log(np.maximum(1 + share * (weights - weights.mean()), 1e-16)))
        return _clusters(np.transpose(features), math.log(NEAR))

    def _pencil(self, regime: np.ndarray) -> Pencil:
        """The softest J and the mean M of some stages. A stiffer J would hide errors."""
        stages = self._stages
        stiffness = [
            Multiple(float(m.sign * (m.sign * weights[regime]).min()), m)
            for m, _, weights in stages.exact
        ]
        stiffness += [
            Multiple(float(weights[regime].mean()), m) for m, _, weights in stages.sampled
        ]
        mass = [Multiple(float(weights[0]), m) for m, weights, _ in stages.exact]
        mass += [Multiple(float(weights[1:][regime].mean()), m) for m, weights, _ in stages.sampled]
        stiffness, mass = ([t for t in terms if t.factor] for terms in (stiffness, mass))
        return Pencil(stiffness, mass, tuple(s.matrix for s in stages.sampled))


def _measured(
    level: Level, pencil: Pencil, solver: Solver, target: Target,
    probes: np.ndarray, loads: np.ndarray, taus: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The values [probe, column of the target] and the lengths of the errors that they stand for.

    Those of another diffusion's solver are scaled, part by part, to the size of those errors.
    """
    growth, weights = solver.growth, None if solver.growth is None else solver.growth**2

    @cache
    def own_squares(matrix: FineMatrix, is_weighted: bool) -> np.ndarray:
        return level.squares(matrix, probes, weights if is_weighted else None)

    def squares(terms: list[Multiple], is_weighted: bool = False) -> np.ndarray:
        return sum((f * own_squares(m, is_weighted) for f, m in terms), np.zeros(len(taus)))

    multiples, is_softened = np.ones(len(taus)), growth is not None
    if pencil.is_symmetric or len(target.norms.matrices) == 2:
        # The solver was for another tau. This is the multiple that fits the probe's own best.
        energies = np.maximum(squares((solver.pencil if is_softened else pencil).stiffness), 0)
        energies += np.abs(squares(pencil.mass)) / taus
        multiples = np.abs(level.products(loads, probes)) / (energies + 1e-300)
    each = [squares([Multiple(1.0, matrix)], is_softened) for matrix in target.norms.matrices]
    norms, lengths = np.sqrt(np.abs(each)), np.sqrt(np.abs(squares(target.metric, is_softened)))
    if growth is None:
        readings = level.readings(target.gauges, probes)
    else:
        readings = level.readings(target.gauges * growth[:, None], probes)
        probes *= level.basis.parts.means(growth)[:, None]
    return np.hstack([norms.T, np.abs(readings)]) * multiples[:, None], lengths


def _leverages(rows: np.ndarray) -> np.ndarray:
    """How far each row stands alone, from 0 to 1."""
    rows = rows / (np.linalg.norm(rows, axis=0) + 1e-300)
    is_wide = rows.shape[1] > len(rows)
    squares, axes = np.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    damped = np.abs(squares) + 1e-6 * squares.max(initial=0) + 1e-300
    return axes**2 @ (np.abs(squares) / damped) if is_wide else (rows @ axes) ** 2 @ (1 / damped)


def _clusters(points: np.ndarray, radius: float) -> list[np.ndarray]:
    """Group some rows around a few of them, each the farthest from those before."""
    distances = [np.abs(points - points[-1]).max(axis=1)]
    while len(distances) < _MOST_REGIMES and (nearest := np.min(distances, axis=0)).max() > radius:
        distances.append(np.abs(points - points[nearest.argmax()]).max(axis=1))
    return [np.argmin(distances, axis=0) == number for number in range(len(distances))]
