"""The error that the local functions leave in transfer functions, at a few complex frequencies.

It is (J + s M)^-1 times the fine residual. Real frequencies would not do: Galerkin's error swings
in log t, and they average that away.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..problem.forms.matrices import Multiple
from ..support.keys import uniform
from ..systems.measure import Norms
from .levels import FineLevel, LocalLevel, Solver
from .pencils import growth, ladder
from .transfer import Transfer

# The error after a time t is probed at |s| = 1 / tau, with tau about this share of t.
_SHARE = 0.7
# Neighbouring time scales are at most this factor apart; and this one, where it is to be thorough.
_LADDER, _CLOSE = 10, 3
# Frequencies move by up to this factor, so as not to test what was taught.
_JITTER = 1.5
# Their angle, in degrees. Past a right one, a probe would show what comes after the run's end.
_ANGLE = 80
# Many sources are probed in so many random mixtures.
_MIXTURES = 2


class Probe(NamedTuple):
    """The errors at one frequency. Each source has a real and an imaginary column.

    Attributes:
        s: The frequency.
        responses: The transfer functions, in Q.
        functions: Their errors, on the fine mesh.
        norms: Those [source, norm] of the errors.
    """

    s: complex
    responses: np.ndarray
    functions: np.ndarray
    norms: np.ndarray

    @property
    def tau(self) -> float:
        """Its time scale."""
        return 1 / abs(self.s)


def probes(
    transfer: Transfer, fine: FineLevel, norms: Norms, is_thorough: bool = False,
    groups: list[np.ndarray] | None = None,
) -> Iterator[Probe]:  # fmt: skip
    """For a ladder of time scales: of every source, or of a few mixtures of each group of them.

    The error that a new operator brings changes slowly with s, and one probe a decade shows it.
    What is left of it after teaching lies between the frequencies that were taught.
    """
    shortest, longest = _SHARE * np.array(transfer.times)
    shifts = ladder((shortest, longest), _LADDER)
    rungs = ladder((shortest / _CLOSE, longest), _CLOSE) if is_thorough else shifts
    # Each step of the golden sequence lands far from the last few.
    shift, turn = (0.5 + fine.basis.generation * 0.618034) % 1, np.exp(1j * np.radians(_ANGLE))
    solvers = [s for _, s in fine.solvers(transfer.pencil, shifts, longest, may_soften=True)]
    nearest = abs(np.log(rungs[:, None] / [solver.tau for solver in solvers])).argmin(axis=1)
    for number in np.unique(nearest).tolist():
        solver, taus = solvers[number], rungs[nearest == number] * _JITTER ** (2 * shift - 1)
        mixtures = [_mixture(transfer, tau, groups, fine.solves + n) for n, tau in enumerate(taus)]
        xs = [transfer.at(turn / tau, mixture) for tau, mixture in zip(taus, mixtures, strict=True)]
        errors = solver.solve(_residuals(transfer, fine, turn / taus, mixtures, xs))
        fine.solves += errors.shape[1]
        for tau, x, own in zip(taus.tolist(), xs, np.hsplit(errors, len(taus)), strict=True):
            scaled = _scaled(np.ascontiguousarray(own), tau, transfer, fine, solver, norms)
            yield Probe(turn / tau, x.view(float), *scaled)


def readings(
    drawn: list[Probe], transfer: Transfer, fine: FineLevel, local: LocalLevel,
    gauges: scipy.sparse.csr_array,
) -> np.ndarray:  # fmt: skip
    """The size [probe, source, gauge] of the errors in some functionals.

    Galerkin's error is orthogonal to Q with J + s M, so each probe is made so too. Its factors may
    be for a shorter time, in which the error would not have reached a far gauge.
    """
    errors, pencil = np.hstack([probe.functions for probe in drawn]), transfer.pencil

    def moments(terms: list[Multiple]) -> list[np.ndarray]:
        images = sum(f * fine.basis.moments(matrix @ errors) for f, matrix in terms)
        return np.hsplit(np.ascontiguousarray(images).view(complex), len(drawn))

    each = zip(drawn, moments(pencil.stiffness), moments(pencil.mass), strict=True)
    in_basis = np.hstack([transfer.projected(probe.s, *own) for probe, *own in each]).view(float)
    values = fine.readings(gauges, errors) - local.readings(gauges, in_basis)
    return np.hypot(values[::2], values[1::2]).reshape(len(drawn), -1, gauges.shape[1])


def _mixture(
    transfer: Transfer, tau: float, groups: list[np.ndarray] | None, seed: int
) -> np.ndarray:
    """Weights [source, mixture]. A loud source would drown the others, so all get one size."""
    units = np.eye(count := transfer.sources.mixed.shape[1])
    if groups is None:
        return units
    random = 2 * uniform(np.arange(count * _MIXTURES) + (seed << 32)).reshape(count, -1) - 1
    units /= transfer.sizes(tau) + 1e-150
    return np.hstack(
        [units[:, g] @ random[g] if g[_MIXTURES:].size else units[:, g] for g in groups]
    )


def _residuals(
    transfer: Transfer, fine: FineLevel, frequencies: np.ndarray, mixtures: list[np.ndarray],
    xs: list[np.ndarray],
) -> np.ndarray:  # fmt: skip
    sources, pencil = transfer.sources, transfer.pencil
    rates = np.hstack([s * x for s, x in zip(frequencies, xs, strict=True)]).view(float)
    mixture = np.ascontiguousarray(np.hstack(mixtures), complex).view(float)
    states = np.hstack(xs).view(float) + fine.basis.padded(sources.starts) @ mixture
    pairs = [(matrix, factor * states) for factor, matrix in pencil.stiffness]
    pairs += [(matrix, factor * rates) for factor, matrix in pencil.mass]
    return fine.residuals(pairs, sources.loads, sources.mixed @ mixture)


def _scaled(
    errors: np.ndarray, tau: float, transfer: Transfer, fine: FineLevel, solver: Solver,
    norms: Norms,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The solver was for another tau, and maybe another diffusion. Scale them to this one's."""
    basis, ratios = fine.basis, 1.0 if solver.growth is None else solver.growth
    factors = growth(solver.pencil.at(solver.tau), transfer.pencil.at(tau), ratios, basis)
    weights = None if basis.parts.dofs.V.value_shape else factors**2
    scaled = errors * basis.parts.means(factors)[:, None]
    # The scaled ones jump between parts, which their energy would count.
    squares = [
        matrix.squares(scaled) if is_l2 else fine.squares(matrix, errors, weights)
        for matrix, is_l2 in zip(norms.matrices, norms.is_l2, strict=True)
    ]
    return scaled, np.sqrt(np.abs(squares).reshape(len(squares), -1, 2).sum(axis=2)).T
