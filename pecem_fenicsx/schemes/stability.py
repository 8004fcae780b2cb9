"""The stability of the split scheme, linearised at a state.

With M and A in blocks 1 (implicit) and 2 (explicit), an amplification factor passes -1 at
dt = 2 / mu, where mu is the largest real part among the eigenvalues of

    [-A11  A12] x = mu [ M11 -M12] x.
    [-A21  A22]        [-M21  M22]

Testing the scheme with its own increment gives a cheaper condition, which is sufficient:

    [M11 + dt/2 A11         -M12     ]  is positive definite.
    [     -M21         M22 - dt/2 A22]
"""

import math
from dataclasses import dataclass, fields

import numpy as np

from ..support.errors import DivergenceError, UnstableStepError
from ..support.linalg import Matrix, combine, count
from ..support.solvers import is_positive_definite
from ..systems.system import System
from .base import Context
from .spectra import largest_cosine, largest_eigenvalue, rightmost_eigenvalue


@dataclass(frozen=True)
class Stability:
    """The stability of the unpromoted split at the initial state.

    Attributes:
        dim_implicit: The dimension of V_H1.
        dim_explicit: The dimension of V_H2.
        lambda_implicit: The top eigenvalue of (A11, M11).
        lambda_explicit: The top eigenvalue of (A22, M22).
        gamma: The cosine of the L2 angle between the two spaces.
        dt_lemma: The paper's bound for linear f and G = 0: 2 (1 - gamma) / lambda_explicit.
        dt_limit: The step at which the scheme turns unstable.
        dt_forward_euler: The same for forward Euler on the whole space.
    """

    dim_implicit: int
    dim_explicit: int
    lambda_implicit: float
    lambda_explicit: float
    gamma: float
    dt_lemma: float
    dt_limit: float
    dt_forward_euler: float

    def __str__(self) -> str:
        return "\n".join(f"{f.name:<18}{getattr(self, f.name):.5g}" for f in fields(self))


class Splitting:
    """A system's mass and a Jacobian. Each method takes the mask of the explicit unknowns.

    Args:
        system: The system.
        stiffness: The Jacobian of what is evaluated at u_1^(n+1) + u_2^n.
        reaction: The Jacobian of what is evaluated at u^n, if anything.
    """

    def __init__(self, system: System, stiffness: Matrix, reaction: Matrix | None = None) -> None:
        if not stiffness.is_finite() or (reaction and not reaction.is_finite()):
            raise DivergenceError("The Jacobian is NaN or infinite")
        self._system, self._mass, self._free = system, system.mass, ~system.fixed
        self._stiffness, self._symmetric = stiffness, stiffness.symmetric_part()
        self._reaction = reaction and reaction.symmetric_part()
        self.rates = self._symmetric.diagonal() / self._mass.diagonal()

    def is_surely_stable(self, explicit: np.ndarray, dt: float) -> bool:
        """The sufficient condition, which takes one Cholesky factorisation."""
        sign, ones = np.where(explicit, -1.0, 1.0), np.ones(len(explicit))
        terms = [
            (1.0, self._mass.scaled(sign, sign)),
            (dt / 4, self._symmetric.scaled(sign, ones)),
            (dt / 4, self._symmetric.scaled(ones, sign)),
        ]
        if self._reaction is not None:
            terms.append((-dt / 2, self._reaction))
        return is_positive_definite(combine(terms).on(self._free))

    def sure_step(self, explicit: np.ndarray) -> float:
        """A step that meets the sufficient condition, and is not far below the best one."""
        if (rate := self.top_eigenvalue(explicit, 1e-3)) <= 0:
            return math.inf
        dt = 1.7 / rate
        while dt * rate > 1e-9 and not self.is_surely_stable(explicit, dt):
            dt /= 2
        return dt

    def limit(self, explicit: np.ndarray) -> float:
        """dt_limit."""
        if (sure := self.sure_step(explicit)) == math.inf:
            return math.inf
        sign, free = np.where(explicit, -1.0, 1.0), self._free
        pencil = self._stiffness.scaled(np.ones(len(sign)), -sign), self._mass.scaled(sign, sign)
        mu = rightmost_eigenvalue(pencil[0].on(free), pencil[1].on(free), 2 / sure)
        return _step_for(mu)

    def top_eigenvalue(self, unknowns: np.ndarray, tolerance: float = 1e-6) -> float:
        """The top eigenvalue of (A, M) on some unknowns."""
        if count(self._system.comm, self.rates[unknowns] > 0) == 0:
            return 0.0
        return largest_eigenvalue(self._symmetric.on(unknowns), self._mass.on(unknowns), tolerance)

    def report(self, explicit: np.ndarray) -> Stability:
        """All the figures."""
        comm, implicit = self._system.comm, self._free & ~explicit
        gamma, top = cosine(self._system, explicit), self.top_eigenvalue(explicit)
        return Stability(
            dim_implicit=count(comm, implicit),
            dim_explicit=count(comm, explicit),
            lambda_implicit=self.top_eigenvalue(implicit),
            lambda_explicit=top,
            gamma=gamma,
            dt_lemma=(1 - gamma) * _step_for(top),
            dt_limit=self.limit(explicit),
            dt_forward_euler=_step_for(self.top_eigenvalue(self._free)),
        )


def _step_for(eigenvalue: float) -> float:
    return 2 / eigenvalue if eigenvalue > 0 else math.inf


def cosine(system: System, explicit: np.ndarray) -> float:
    """gamma. For a sparse M, 1 + gamma is its top eigenvalue against its two diagonal blocks."""
    if count(system.comm, explicit) == 0:
        return 0.0
    free = ~system.fixed
    if system.mass.is_dense:
        return largest_cosine(system.mass.array, free & ~explicit, explicit)
    sign = np.where(explicit, -1.0, 1.0)
    blocks = combine([(0.5, system.mass), (0.5, system.mass.scaled(sign, sign))])
    return largest_eigenvalue(system.mass.on(free), blocks.on(free)) - 1


def refuse_unstable(
    splitting: Splitting, explicit: np.ndarray, dt: float, context: Context, check: bool, cure: str
) -> None:
    """Refuse a step above the limit or, if the check is off, note that it is above."""
    if splitting.is_surely_stable(explicit, dt) or dt <= (limit := splitting.limit(explicit)):
        return
    context.above_limit = True
    if check:
        raise UnstableStepError(
            f"dt = {dt:.4g} is above the scheme's stability limit, dt_limit = {limit:.4g}. Take a "
            f"smaller step, or {cure}. To study the instability, give the scheme check_step=False."
        )
