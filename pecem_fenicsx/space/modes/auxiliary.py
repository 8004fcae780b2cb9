"""The two local eigenproblems, which give the auxiliary spaces.

V_aux,1:  a_K(psi, v) = lambda s_K(psi, v)
V_aux,2:  a_K(xi, v) = mu (xi, v)_K,  with xi = 0 on dK and s_K(xi, psi) = 0 for all psi
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ...support.solvers import Options
from ..blocks.factors import Inverse, inverse_of
from ..blocks.owned import Block, among
from .eigen import Pencil, canonical, lowest_eigenpairs, whole_clusters
from .rough import rough_eigenpairs

# A channel's eigenvalue is near 1 / contrast; the first one of a uniform block is pi^2.
CHANNEL_EIGENVALUE = 2.0
# The shift keeps a_K definite, since constants have no energy. A small one parts the channels.
_SHIFT = 0.01
_DEPENDENT = 1e-4


@dataclass(frozen=True)
class Request:
    """What is wanted of each block.

    Attributes:
        fewest: The least size of V_aux,1. Past it, each channel gets a mode,
        most: up to so many.
        extra: The size of V_aux,2.
        natural: Whether psi is free on dK, rather than zero.
        petsc: The user's options: `eps_...` for SLEPc, and `block_...` for its factors.
        keep_factors: Whether the block keeps the factors of its interior, for the skeleton.
        rough: Whether `fewest` modes of a digit or so will do.
    """

    fewest: int
    most: float
    extra: int
    natural: bool
    petsc: Options = field(default_factory=Options)
    keep_factors: bool = False
    rough: bool = False


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, and their vectors on all of a block's dofs."""

    values: np.ndarray
    vectors: np.ndarray


@dataclass(frozen=True)
class Modes:
    """A block's auxiliary functions, as the constraints that they impose.

    Attributes:
        keys: The dofs that the columns of B belong to.
        constraints: B: rows s_K(psi, .), then (xi, .)_K. A function of size one gives about one.
        first: How many of the rows belong to V_aux,1.
        energies: About the least energy at which each row can take the value one.
        eigenvalues: The lambda, then the mu.
    """

    keys: np.ndarray
    constraints: np.ndarray
    first: int
    energies: np.ndarray
    eigenvalues: np.ndarray


def find_modes(block: Block, request: Request) -> Modes:
    """The constraints of a block that still has its two mass matrices."""
    (lambdas, psi), (mus, xi) = solve_eigenproblems(block, request)
    weighted, plain = block.masses
    rows = np.vstack([(weighted @ psi).T, (plain @ xi).T])
    rows[:, block.fixed] = 0
    heights = np.abs(np.vstack([psi.T, xi.T])).max(axis=1, initial=0)
    energies = np.append(lambdas + 1, mus) / heights**2
    rows *= heights[:, None]
    return Modes(block.keys, rows, len(lambdas), energies, np.append(lambdas, mus))


def solve_eigenproblems(block: Block, request: Request) -> tuple[Eigenpairs, Eigenpairs]:
    """The pairs (lambda, psi), orthonormal in s_K, and (mu, xi), orthonormal in L2."""
    weighted, plain = block.masses
    x, y, z = block.coordinates
    marker = np.exp(1.1 * x + 1.9 * y**2 + 0.7 * z**3 + 0.6 * x * y + 1.3 * y * z) * ~block.fixed
    # Two components that obey the same law must differ in it too.
    marker *= 1 + np.sqrt(block.components / 3)
    lambdas, psi = _first_modes(block, request)
    psi = canonical(weighted, marker, lambdas + 1, psi)
    constraints = (weighted @ psi).T
    count = _independent((constraints / np.sqrt(weighted.diagonal()))[:, block.interior])
    lambdas, psi = lambdas[:count], psi[:, :count]
    mus, xi = _second_modes(block, constraints[:count], request)
    return Eigenpairs(lambdas, psi), Eigenpairs(mus, canonical(plain, marker, mus, xi))


def _first_modes(block: Block, request: Request) -> Eigenpairs:
    def keep(shifted: np.ndarray) -> int:
        channels = int((shifted - _SHIFT < CHANNEL_EIGENVALUE).sum())
        count = int(np.clip(channels, request.fewest, request.most))
        # The interior must be able to meet every constraint.
        return whole_clusters(shifted - _SHIFT + 1, count, len(block.interior))

    dofs = np.flatnonzero(~block.fixed) if request.natural else block.interior
    weighted = among(block.masses[0], dofs)
    stiffness = among(block.stiffness, dofs) + _SHIFT * weighted
    if request.rough and len(block.interior) > 100 * request.fewest:
        guesses = block.polynomials(request.fewest)[dofs]
        shifted, vectors = rough_eigenpairs(stiffness, weighted, guesses, request.petsc)
    else:
        pencil = Pencil(inverse_of(stiffness, request.petsc), weighted, len(dofs))
        shifted, vectors = lowest_eigenpairs(pencil, keep, request.petsc)
    return Eigenpairs(shifted - _SHIFT, _extended(block, dofs, vectors))


def _second_modes(block: Block, constraints: np.ndarray, request: Request) -> Eigenpairs:
    dofs, rank = block.interior, len(block.interior) - len(constraints)
    if min(request.extra, rank) <= 0:
        return Eigenpairs(np.zeros(0), np.zeros((len(block.keys), 0)))
    inverse: Inverse = (
        block.interior_factor.solve
        if request.keep_factors
        else inverse_of(among(block.stiffness, dofs), request.petsc)
    )
    constraints = constraints[:, dofs]
    responses = inverse(constraints.T)
    multipliers = scipy.linalg.pinvh(constraints @ responses, rtol=1e-13) @ responses.T

    def constrained_inverse(loads: np.ndarray) -> np.ndarray:
        return inverse(loads) - responses @ (multipliers @ loads)

    pencil = Pencil(constrained_inverse, among(block.masses[1], dofs), rank)
    values, vectors = lowest_eigenpairs(
        pencil, lambda found: whole_clusters(found, request.extra, rank), request.petsc
    )
    return Eigenpairs(values, _extended(block, dofs, vectors))


def _independent(rows: np.ndarray) -> int:
    """How many leading constraints the interior can meet one by one.

    Where kappa has a dead direction, each row of dofs has a mode. Those on a block's sides would
    repeat its neighbours' constraints, and so their functions.
    """
    pivots = np.abs(np.linalg.qr(rows.T, mode="r").diagonal())
    return int(np.append(pivots > _DEPENDENT * np.linalg.norm(rows, axis=1), False).argmin())


def _extended(block: Block, dofs: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    extended = np.zeros((len(block.keys), vectors.shape[1]))
    extended[dofs] = vectors
    return extended
