"""Random samples of the error that a trajectory leaves.

An error that fades over a time tau is (J + M / tau)^-1 times the residual, averaged over the last
tau. A *probe* is that, summed over the judged steps with random signs, so one solve stands for them
all. Probes for a ladder of tau give the size of the error, and the directions that it lies in.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from ..problem.forms.matrices import FineMatrix, Multiple
from ..space.basis.directions import Directions
from ..support.keys import uniform
from .levels import NEAR, Level, Pencil, outline
from .stages import Stages
from .target import Target

# Neighbouring time scales are this factor apart, and a round has at least so many probes.
_LADDER, _FEWEST = 5, 8
_MOST_REGIMES = 4


class Sample:
    """The probes of one trajectory in one space, drawn in batches.

    Attributes:
        batch: The latest. Together, those of a kind are as long in the target's metric as the
            error that they show.
    """

    def __init__(
        self,
        draw: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        draws: np.ndarray,
        most_of_a_kind: int,
    ) -> None:
        self._draw, self._draws, self._most = draw, draws, most_of_a_kind
        self.batch, self._squares = draw(draws)

    @property
    def size(self) -> float:
        """The largest error that a kind has shown, in the mean over all batches."""
        return float(np.sqrt((self._squares / self._draws).max()))

    def draw(self, count: int, keep: bool = False) -> None:
        """About so many more, shared out by those errors. They replace the batch, or join it."""
        shares, kept = self._squares / self._draws, self.batch[:, : None if keep else 0].copy()
        del self.batch
        # Signs tell draws apart, and there are only as many as there are judged steps.
        draws = np.minimum(np.round(count * shares / shares.sum()), self._most).astype(int)
        batch, squares = self._draw(draws)
        self.batch = np.hstack([kept, batch]) if keep else batch
        self._squares, self._draws = self._squares + squares, self._draws + draws


class Probes:
    """Those of one window.

    Args:
        stages: Its equations.
        target: What its errors are held to.
        elapsed: The length of the run up to its end. A residual may have acted for so long.
        longest: The longest time scale that is expected later on.
    """

    def __init__(self, stages: Stages, target: Target, elapsed: float, longest: float) -> None:
        self._stages, self.target, self._path = stages, target, stages.path
        self._judged = stages.path.ends[target.steps]
        self._elapsed = elapsed
        self._longest = longest
        steps = np.diff(self._path.times[self._path.ends], prepend=self._path.start)
        long = min(elapsed, longest)
        short = min(steps[target.saved].min() / 2, long)
        self._taus = np.geomspace(short, long, math.ceil(math.log(long / short, _LADDER)) + 1)
        self._rounds = 0

    def __call__(self, level: Level, directions: Directions, trajectory: np.ndarray) -> "Sample":
        """A few probes of each kind. A kind is a time scale and a norm, energy or L2."""
        kinds = 2 * len(self._taus)
        draw = partial(self._draw, level, directions, trajectory)
        return Sample(draw, np.full(kinds, math.ceil(_FEWEST / kinds)), len(self._judged) + 1)

    def _draw(
        self, level: Level, directions: Directions, trajectory: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """So many probes of each kind, and the sum of their squared sizes."""
        kinds = np.repeat(np.arange(len(draws)), draws)
        taus, is_smooth = self._taus[kinds // 2], kinds % 2 == 1
        weights, found, squares = self._weights(taus, is_smooth), [], np.zeros(len(draws))
        for regime in self._regimes(level):
            pencil, own = self._pencil(regime), weights * regime[:, None]
            pairs = self._stages.arguments(directions, trajectory, own)
            loads = level.residuals(pairs, self._stages.loads, self._stages.loads.mixed(own))
            probes = np.empty(loads.shape)
            for served, solve in level.solvers(pencil, taus, self._longest):
                probes[:, served] = solve(loads[:, served])
            level.solves += len(taus)
            sizes = self._rescale(level, pencil, probes, loads, taus, is_smooth)
            squares += np.bincount(kinds, sizes**2, len(draws))
            probes /= np.sqrt(draws[kinds])
            found.append(probes)
        return found[0] if len(found) == 1 else np.hstack(found), squares

    def _rescale(
        self,
        level: Level,
        pencil: Pencil,
        probes: np.ndarray,
        loads: np.ndarray,
        taus: np.ndarray,
        is_smooth: np.ndarray,
    ) -> np.ndarray:
        """How much each probe counts. It is brought to that length in the target's metric."""
        target, known = self.target, dict[FineMatrix, np.ndarray]()

        def squares(terms: list[Multiple]) -> np.ndarray:
            for _, matrix in terms:
                if matrix not in known:
                    known[matrix] = level.squares(matrix, probes)
            return sum((factor * known[matrix] for factor, matrix in terms), np.zeros(len(taus)))

        norms = np.sqrt(np.abs([squares([Multiple(1.0, m)]) for m in target.norms.matrices])).T
        values = np.hstack([norms, np.abs(level.readings(target.gauges, probes))])
        sizes = (values * target.gains * (target.is_smooth == is_smooth[:, None])).max(axis=1)
        if pencil.is_symmetric or len(target.norms.matrices) == 2:
            # The solver was for another tau. This is the multiple that fits the probe's own best.
            energies = (
                np.maximum(squares(pencil.stiffness), 0) + np.abs(squares(pencil.mass)) / taus
            )
            sizes *= np.abs(level.products(loads, probes)) / (energies + 1e-300)
        probes *= sizes / (np.sqrt(np.abs(squares(target.metric))) + 1e-300)
        return sizes

    def _weights(self, taus: np.ndarray, is_smooth: np.ndarray) -> np.ndarray:
        """The weight [stage, probe] of each residual: the scheme's adjoint for y' + y / tau."""
        path, self._rounds = self._path, self._rounds + 1
        shape = len(self._judged) + 1, len(taus)
        random = uniform(np.arange(math.prod(shape)) + (self._rounds << 32)).reshape(shape)
        # With one judged step and no jitter, every round would draw the same probes.
        taus = taus * _LADDER ** (random[0] - 0.5)
        weights = np.zeros((len(path.times), len(taus)))
        emphasis = self.target.emphasis[:, is_smooth.astype(int)]
        weights[self._judged] = np.sign(random[1:] - 0.5) * self._loudness()[:, None] * emphasis
        faded = 1 / (1 + taus / path.lengths[:, None])
        # One triangular system for each probe, end to end. No band reaches back from one's start.
        bands = np.zeros((3, *weights.T.shape))
        bands[1, :, 1:] = (path.reaches * (faded.T - 1))[:, 1:]
        bands[0, :, 2:] = ((1 - path.reaches) * (faded.T - 1))[:, 2:]
        weights = scipy.linalg.lapack.dtbtrs(bands.reshape(3, -1), weights.T.ravel(), diag="U")[0]
        weights = weights.reshape(len(taus), -1).T
        # What earlier windows have left is taken to be like this one's.
        return weights * faded * np.expm1(-self._elapsed / taus) / np.expm1(-path.span / taus)

    def _loudness(self) -> np.ndarray:
        """The weight of each judged step. Their squares add up to between one and two.

        Among a thousand alike, one with data of its own would drown. So half the weight goes by
        the statistical leverage of the data since the last judged step.
        """
        shares = self._leverage * self.target.emphasis[:, 0]
        shares = (shares / (shares.max() + 1e-300)) ** 2 + 1e-30
        return np.sqrt(np.minimum(1 / len(shares) + shares / shares.sum(), 1))

    @cached_property
    def _leverage(self) -> np.ndarray:
        loads, varying = self._stages.loads, self._stages.varying
        by_stage = _leverages(loads.weights)[loads.rows]
        if varying:
            by_stage += _leverages(np.transpose([s.in_stiffness for s in varying]))
        return np.maximum.reduceat(by_stage, np.append(0, self._judged[:-1] + 1))

    def _regimes(self, level: Level) -> list[np.ndarray]:
        """Masks of the stages whose J are near each other, as far as a few masks allow.

        Only the diagonals count. What is left to probe is rough, and the softest J errs safely.
        """
        varying = self._stages.varying
        everything = np.ones(len(self._path.times), bool)
        if varying and "_masks" not in vars(self):
            mean = [
                Multiple(s.in_stiffness.mean() + s.in_mass.mean() / self._elapsed, s.matrix)
                for s in self._stages.summands
            ]
            whole, features = outline(mean, level.basis) + 1e-300, []
            for matrix, _, weights in varying:
                shares = outline([Multiple(1.0, matrix)], level.basis)[:, 0] / whole[:, 0]
                share = level.basis.comm.allreduce(shares.max(initial=0), op=max) * matrix.sign
                features.append(np.log(np.maximum(1 + share * (weights - weights.mean()), 1e-16)))
            self._masks = _clusters(np.transpose(features), math.log(NEAR))
        return self._masks if varying else [everything]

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
        mass = [Multiple(float(weights[1:][regime].mean()), m) for m, weights, _ in stages.summands]
        stiffness, mass = ([t for t in terms if t.factor] for terms in (stiffness, mass))
        return Pencil(stiffness, mass, bool(stages.sampled))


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
