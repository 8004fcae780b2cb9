"""The error e_i of a window's stages, from their residuals r_i:

    (M_i e_i - Z_i) / length_i + J_i e_i = -r_i,    with Z_i made of the earlier M e as in `Stage`.

It is solved at every stage, so the error has its memory, but within a few fine functions W. What W
leaves of that equation is summed over the stages with random signs and solved for on the fine mesh.
Those *probes* measure what the estimate still misses, and are the next functions of W.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.keys import uniform
from ..support.linalg import row_dots
from ..support.products import Terms
from .error_basis import Batch, ErrorBasis
from .global_solver import GlobalSolvers
from .linearisation import Linearisation
from .residuals import Residuals
from .window import Path

# Probes go together, as factors are read once for all. Half as many leave blind time scales.
_PROBES = 8
# One solver serves time scales that are up to this factor apart.
_REACH_OF_A_SHIFT, _MOST_SHIFTS = 10, 3
# Beyond this, what a round finds beside its probes' size is rounding.
_MOST_GAIN = 10


@dataclass
class ErrorEquation:
    """The equation of one window.

    Attributes:
        judged: The stages whose error counts.
        scales: What divides each stage's norms.
        norms: The broken matrices of the two norms.
        time_scales: The shortest and the longest time over which a residual may act.
        initial: The error at the start, in W.
        errors: The coefficients [stage, function] of the error in W, after `solve`.
        inherited: The part of them that the initial error causes.
    """

    path: Path
    residuals: Residuals
    linearisation: Linearisation
    basis: ErrorBasis
    solvers: GlobalSolvers
    judged: np.ndarray
    scales: np.ndarray
    norms: tuple[Terms, Terms]
    time_scales: tuple[float, float]
    initial: np.ndarray

    def __post_init__(self) -> None:
        self.errors = self.inherited = np.zeros((len(self.path.times), 0))
        self.probed, self._focus = 0, int(self.judged[-1])
        self._change = 0.0
        # The L2 norm of each last probe over its energy norm.
        self._smoothness = np.zeros(_PROBES)
        self.solve()

    def solve(self) -> None:
        """Find the error within W."""
        path, size, parts = self.path, len(self.basis), self.linearisation.parts()
        before = np.pad(self.errors, ((0, 0), (0, size - self.errors.shape[1])))
        if size == 0:
            return
        grams = np.array([self.basis.gram(part.matrix) for part in parts])
        in_mass = np.array([part.in_mass for part in parts]).T
        whole = in_mass[1:] / path.lengths[:, None] + np.array([p.in_stiffness for p in parts]).T
        inverses, masses = _distinct(whole, grams, invert=True), _distinct(in_mass, grams)
        self.initial = np.pad(self.initial, (0, size - len(self.initial)))
        # The second column has no residuals, and so shows what the initial error alone becomes.
        loads = np.stack([-self.residuals.moments(self.basis), np.zeros(before.shape)], axis=2)
        stored = earlier = masses[0] @ np.column_stack([self.initial, self.initial])
        for stage, (length, reach) in enumerate(
            zip(path.lengths.tolist(), path.reaches.tolist(), strict=True)
        ):
            past = stored if reach == 1 else reach * stored + (1 - reach) * earlier
            loads[stage] = inverses[stage] @ (past / length + loads[stage])
            stored, earlier = masses[stage + 1] @ loads[stage], stored
        self.errors, self.inherited = loads[..., 0], loads[..., 1]
        changes = self.measured(self.errors - before)[self.judged].max(axis=1)
        self._focus, self._change = int(self.judged[changes.argmax()]), float(changes.max())

    def grow(self, probes: Batch, left: float) -> float:
        """Solve again with some probes in W. Returns `left`, corrected by what they have found."""
        self.basis.extend(probes, self.residuals.space)
        self.solve()
        size = left / self.basis.gain
        self.basis.gain = float(np.clip(self._change / (size + 1e-300), 1, _MOST_GAIN))
        return size * self.basis.gain

    @property
    def worst(self) -> float:
        """The largest error of a judged stage."""
        return float(self.measured(self.errors)[self.judged].max())

    @property
    def worst_stage(self) -> int:
        """The judged stage with the largest error."""
        return int(self.judged[self.measured(self.errors)[self.judged].max(axis=1).argmax()])

    def measured(self, coefficients: np.ndarray) -> np.ndarray:
        """The two relative norms, for some coefficients in W at each stage."""
        grams = map(self.basis.combined, self.norms)
        squares = [((coefficients @ gram) * coefficients).sum(axis=1) for gram in grams]
        return np.sqrt(np.abs(np.transpose(squares))) / self.scales

    def probe(self) -> tuple[Batch, float]:
        """New functions for W, and about the relative error that W misses at a judged stage."""
        short, long = self.time_scales
        # Each round has time scales between those of the last ones.
        places = (np.arange(_PROBES - 1) + (0.5 + 0.618 * self.probed) % 1) / (_PROBES - 1)
        taus = short / 4 * (4 * long / short) ** places
        taus = np.insert(taus, self.probed % 3, taus[self.probed % 3])
        emphasis = np.maximum(1 / self.scales[:, :1], self._smoothness / self.scales[:, 1:])
        loads = self._leftovers(self._weights(taus, emphasis))
        shifts = self._shifts(taus)
        parts = np.split(loads, np.flatnonzero(np.diff(shifts)) + 1)
        moves = any(node.stiffness is not None for node in self.linearisation.nodes.values())
        found = [
            self.solvers.solve(self.solvers.near(self.linearisation.mean(shift), moves), part)
            for shift, part in zip(dict.fromkeys(shifts.tolist()), parts, strict=True)
        ]
        batch = self.basis.batch(np.vstack(found) if len(found) > 1 else found[0])
        norms = self._norms(batch, loads, taus)
        self.probed, self._smoothness = self.probed + 1, norms[:, 1] / (norms[:, 0] + 1e-300)
        # Whichever stage a probe has come from, its error there is at most this.
        gains = 1 / (emphasis[self.judged, :, None] * self.scales[self.judged, None])
        return batch, self.basis.gain * float((norms * gains.max(axis=0)).max())

    def _shifts(self, taus: np.ndarray) -> np.ndarray:
        """For each time scale, that of the solver which stands for it."""
        short, long = np.log(self.time_scales)
        count = max(np.ceil((long - short) / np.log(_REACH_OF_A_SHIFT)), 1)
        count = min(count, _MOST_SHIFTS if self.solvers.are_cheap else 1)
        centres = short + (long - short) * (np.arange(count) + 0.5) / count
        return np.exp(centres[np.abs(np.log(taus)[:, None] - centres).argmin(axis=1)])

    @cached_property
    def _loudness(self) -> np.ndarray:
        """The weight of each judged stage in a probe. Their squares add up to about three.

        Among a thousand alike, one with data of its own, or a small state, would drown. So most of
        the weight goes by the leverage of the data since the last judged stage.
        """
        features = self.residuals.features / self.scales[:, :1]
        features = features / (np.linalg.norm(features, axis=0) + 1e-300)
        directions, sizes, _ = np.linalg.svd(features, full_matrices=False)
        leverages = (directions[:, sizes > 1e-6] ** 2).sum(axis=1) + 1e-300
        shares = np.diff(leverages.cumsum()[self.judged], prepend=0.0)
        shares /= shares.max()
        # If squared errors go by the shares, the last term makes their sum as large as the largest.
        squares = 1 / len(shares) + shares / shares.sum() + shares**2 / (shares**3).sum()
        return np.sqrt(np.minimum(squares, 1))

    def _weights(self, taus: np.ndarray, emphasis: np.ndarray) -> np.ndarray:
        """How each stage acts on the judged ones, for an error that fades over each time scale.

        One probe is for the stage whose estimate has last changed most, the others for all.
        """
        draws = np.arange(len(self.judged) * len(taus)) + self.probed * 1_000_003
        weights = np.zeros((len(self.path.times), len(taus)))
        signs = np.sign(uniform(draws) - 0.5).reshape(-1, len(taus))
        weights[self.judged] = signs * self._loudness[:, None]
        weights[:, self.probed % 3] = np.arange(len(weights)) == self._focus
        weights *= emphasis
        kept = taus / (taus + np.diff(self.path.times, prepend=self.path.start)[:, None])
        for stage in range(len(weights) - 1, 0, -1):
            weights[stage - 1] += kept[stage] * weights[stage]
        return (weights * (1 - kept)).T

    def _leftovers(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sums of what W leaves of the equation."""
        combination, parts = self.residuals.combined(weights), self.linearisation.parts()
        if len(self.basis):
            errors = np.vstack([self.initial, self.errors])
            terms = (
                self.path.rates(p.in_mass[:, None] * errors) + p.in_stiffness[:, None] * errors[1:]
                for p in parts
            )
            coefficients = [weights @ each for each in terms]
            # A pass over W costs little more for two parts than for one.
            for first in range(0, len(parts), 2):
                pair = parts[first : first + 2]
                functions = np.vstack(coefficients[first : first + 2]) @ self.basis.rows.array
                for part, own in zip(pair, np.split(functions, len(pair)), strict=True):
                    combination.add(part.matrix, own)
        return combination.loads()

    def _norms(self, probes: Batch, loads: np.ndarray, taus: np.ndarray) -> np.ndarray:
        """Those of the probes, each scaled to solve the equation of its own time scale."""
        comm, squares = self.solvers.joiner.comm, dict[int, np.ndarray]()

        def square(terms: Terms) -> np.ndarray:
            for _, matrix in terms:
                if id(matrix) not in squares:
                    squares[id(matrix)] = self.basis.squares(probes, matrix)
            return np.sum([weight * squares[id(matrix)] for weight, matrix in terms], axis=0)

        stiffness, both = (
            square(self.linearisation.mean(np.inf)),
            square(self.linearisation.mean(1)),
        )
        own = np.maximum(stiffness, 0) + np.abs(both - stiffness) / taus
        factors = np.abs(row_dots(comm, probes.functions, loads)) / (own + 1e-300)
        return factors[:, None] * np.sqrt(np.abs([square(terms) for terms in self.norms])).T

    def misfit(self, stage: int) -> float:
        """The share of a stage's error that a better linearisation there could change."""
        size = self.measured(self.errors)[stage].max()
        if not size > 0:
            return 0.0
        # Short enough to see the derivative, and long enough to stand clear of rounding.
        short, span = self.errors[stage] * (1e-4 / size), self.path.span
        load = self.linearisation.misfit(stage, short @ self.basis.rows.array, span)
        parts = self.linearisation.parts()
        stiffness = self.basis.combined([(p.in_stiffness[stage], p.matrix) for p in parts])
        rates, modes = np.linalg.eigh((stiffness + stiffness.T) / 2)
        metric = (modes * np.maximum(rates, 0)) @ modes.T
        metric += self.basis.combined([(p.in_mass[stage + 1] / span, p.matrix) for p in parts])
        moments = self.basis.moments(load[None])[0]
        change = np.linalg.lstsq(metric, moments)[0] @ moments
        return float(np.sqrt(abs(change) / (short @ metric @ short + 1e-300)))


def _distinct(weights: np.ndarray, grams: np.ndarray, invert: bool = False) -> list[np.ndarray]:
    """The weighted sum of the matrices for each row, made once for rows that are alike."""
    mantissas, exponents = np.frexp(weights)
    alike = np.ldexp(np.round(mantissas, 8), exponents)
    rows, places = np.unique(alike, axis=0, return_inverse=True)
    sums = np.tensordot(rows, grams, 1)
    sums = np.linalg.inv(sums) if invert else sums
    return [sums[place] for place in places.ravel().tolist()]
