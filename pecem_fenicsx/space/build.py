"""Building the multiscale space: blocks, then their modes, then the basis."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..problem.checks import as_conditions, check_space, dirichlet_mask
from ..support.errors import InputError
from ..support.parallel import one_thread, shared_errors, summed, warn
from ..support.progress import Progress
from ..support.solvers import Options
from .basis.basis import LocalBasis
from .basis.direct import by_skeleton, is_truncated
from .basis.functions import Numbering
from .basis.krylov import by_krylov
from .blocks.medium import Medium, as_energy, block_forms, broken_matrices, energy_form
from .blocks.owned import Block, OwnedBlocks
from .blocks.pieces import Pieces
from .costs import release_memory
from .joining import joined
from .modes.auxiliary import Modes, find_modes
from .modes.edges import find_rims
from .modes.reduction import reduce_block
from .multiscale import MultiscaleSpace
from .plan import Plan, Wishes, make_plan
from .products import Products
from .saving import kappa_fingerprint

_WORRYING_TRUNCATION = 0.02


def build_space(
    V: fem.FunctionSpace,
    kappa: object,
    *,
    blocks: Sequence[int] | int | MeshTags | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    modes: int | Literal["auto"] = "auto",
    extra_modes: int | Literal["auto"] = "auto",
    layers: int | Literal["auto"] | None = "auto",
    weight: Literal["kappa", "partition"] = "kappa",
    mode_boundary: Literal["natural", "zero"] = "natural",
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str | None = None,
    progress: bool | None = None,
) -> MultiscaleSpace:
    """Build V_H1 (CEM-GMsFEM) and V_H2 for a medium.

    Args:
        V: The fine space: scalar, vector or mixed Lagrange elements.
        kappa: A number, a function, a UFL expression, or a diagonal or full tensor. It may be
            zero in some cells or directions. In its place may stand a symmetric, semidefinite
            bilinear form on V.
        blocks: A count per axis (x first), one count (a graph partition), or cell tags. By default
            they suit the mesh and the medium, and a large mesh gets a small, rough space, to which
            a run adds what it lacks.
        bcs: The Dirichlet conditions. Only their dofs matter here, not their values.
        modes: Functions of V_H1 per block. With given blocks, "auto" gives each channel one, and
            at least three for each component of u.
        extra_modes: Functions of V_H2 per block; zero gives plain CEM. With given blocks, "auto"
            is three.
        layers: Layers of blocks around each function; None for no truncation. "auto" truncates
            only large spaces, and only where that does no harm.
        weight: The weight of the first eigenproblem: "kappa" for kappa / H^2, or "partition"
            for kappa sum |grad chi|^2.
        mode_boundary: The first eigenproblem's condition on the boundary of the block.
        petsc_options: `eps_...` for SLEPc's local eigensolvers, `block_ksp_...` and `block_pc_...`
            for the solves on a block, and `ksp_...` and `pc_...` for those on the whole mesh.
        petsc_options_prefix: The prefix of those solvers in PETSc's options database.
        progress: Whether to show progress bars; by default, on a terminal only.
    """
    check_space(V)
    wishes = Wishes(blocks, modes, extra_modes, layers, weight, mode_boundary)
    petsc = Options.checked(petsc_options, petsc_options_prefix)
    kappa, conditions = as_energy(V, kappa), as_conditions(V, bcs)
    watch = Progress(V.mesh.comm, progress)
    with one_thread():
        with watch.stage("blocks"):
            medium = Medium.survey(V, kappa)
            plan = make_plan(V, medium, wishes, petsc)
            cut = _cut_into_blocks(V, medium, conditions, plan)
        with watch.stage("eigenproblems"):
            found = _find_modes(cut.owned, plan, watch)
        with watch.stage("basis"):
            by_piece, truncation_error = _make_basis(cut, found, medium, plan, watch)

        pieces, numbering, modes_found = cut.owned.pieces, found.numbering, found.modes
        truncated = plan.route != "krylov" and is_truncated(plan.layers, numbering.size)
        stiffness, mass = cut.stiffness, cut.mass
        del cut, found
        with watch.stage("projection"):
            if medium.floor:
                (stiffness,) = broken_matrices(V, [energy_form(V, kappa)], pieces)
            fingerprint, diagonal = kappa_fingerprint(pieces, stiffness), stiffness.diagonal()
            products = Products.on_pieces(pieces, kappa, stiffness, mass)
            del stiffness, mass
            fixed = dirichlet_mask(V, conditions)
            functions = joined(pieces, by_piece, numbering, products, diagonal, fixed, truncated)
    space = MultiscaleSpace(
        V, kappa, plan.options, truncated, truncation_error,
        pieces, products, fingerprint, modes_found, numbering, functions, dict(watch.seconds),
    )  # fmt: skip
    release_memory()
    if truncation_error > _WORRYING_TRUNCATION:
        warn(
            V.mesh.comm,
            f"With layers={layers}, truncation alone may cause an energy error of about "
            f'{truncation_error:.0%}. Use layers="auto", or more layers.',
        )
    return space


class _Cut(NamedTuple):
    """The blocks, and by broken dof: the Dirichlet dofs, a, the L2 product and the size of s."""

    owned: OwnedBlocks
    fixed: np.ndarray
    stiffness: scipy.sparse.csr_array
    mass: scipy.sparse.csr_array
    weights: np.ndarray


class _Found(NamedTuple):
    """The modes of the owned blocks, or of their reduced forms, which have these values Q."""

    blocks: list[Block]
    values: list[np.ndarray]
    modes: list[Modes]
    numbering: Numbering


def _cut_into_blocks(
    V: fem.FunctionSpace, medium: Medium, bcs: list[fem.DirichletBC], plan: Plan
) -> _Cut:
    pieces = Pieces(V, plan.partition)
    fixed = dirichlet_mask(V, bcs)[pieces.dofs]
    matrices = broken_matrices(V, block_forms(pieces, medium, str(plan.options["weight"])), pieces)
    stiffness, weighted, mass, *laplacian = matrices
    weights = weighted.diagonal()
    if laplacian:
        own, unit = (pieces.summed(m.diagonal()).x.array for m in (stiffness, *laplacian))
        weights *= (own / unit)[pieces.dofs]
    return _Cut(OwnedBlocks(pieces, fixed, matrices), fixed, stiffness, mass, weights)


def _find_modes(owned: OwnedBlocks, plan: Plan, watch: Progress) -> _Found:
    request, comm = plan.request, owned.comm
    room = max(comm.allgather(max((len(b.interior) for b in owned.blocks), default=0)))
    wanted = request.fewest + request.extra if request.fewest == request.most else 1
    if wanted > room:
        raise InputError(
            f"{wanted} modes a block were asked for, but even the largest block has only {room} "
            "interior dofs to hold them. Use fewer blocks, fewer modes or a finer mesh."
        )
    rims = []
    if plan.route == "reduced":
        with watch.stage("edges"):
            rims = find_rims(owned)
    blocks, values, modes = list(owned.blocks), [], []
    counts = np.zeros((2, plan.partition.count), int)
    with shared_errors(comm):
        for place, block in enumerate(watch.over(owned.blocks, "eigenproblems")):
            if rims:
                with watch.stage("reduction"):
                    most = int(request.most) + request.extra
                    blocks[place], Q = reduce_block(block, rims[place], most, request.petsc)
                    values.append(Q)
            modes.append(its := find_modes(blocks[place], request))
            counts[:, block.index] = its.first, len(its.constraints) - its.first
            block.masses = []
    numbering = Numbering.from_counts(*summed(comm, counts))
    plan.require_memory(numbering.size)
    return _Found(blocks, values, modes, numbering)


def _make_basis(
    cut: _Cut, found: _Found, medium: Medium, plan: Plan, watch: Progress
) -> tuple[list[LocalBasis], float]:
    """R on each piece, and the energy error of its truncation."""
    owned = cut.owned
    if plan.route == "krylov":
        for block in owned.blocks:
            del block.stiffness
        return by_krylov(
            owned, cut.fixed, cut.stiffness, cut.weights, found.modes, found.numbering,
            plan.request, plan.rtol, watch,
        ), 0.0  # fmt: skip
    energy = medium.block_energy(owned.comm.allreduce(cut.mass.sum()) / plan.partition.count)
    bases, truncation_error = by_skeleton(
        owned, found.blocks, found.modes, found.numbering, plan.layers, energy, watch
    )
    for place, Q in enumerate(found.values):
        vectors, functions, coefficients = bases[place]
        bases[place] = LocalBasis(Q, functions, vectors @ coefficients)
    found.values.clear()
    # Each is let go as it is sent, to hold the memory down.
    leaving = (bases.pop(0) for _ in owned.blocks)
    spread = owned.spread((basis.vectors, basis[1:]) for basis in leaving)
    return [LocalBasis(vectors, *rest) for vectors, rest in spread], truncation_error
