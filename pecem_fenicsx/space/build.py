"""Building the multiscale space."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Literal

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..problem.checks import (
    as_coefficient,
    as_conditions,
    check_positive,
    check_space,
    dirichlet_mask,
)
from ..support.errors import InputError
from ..support.parallel import one_thread, shared_errors, summed, warn
from ..support.progress import Progress
from ..support.solvers import Options
from .basis.basis import Basis, LocalBasis
from .basis.direct import by_skeleton
from .basis.functions import Numbering
from .blocks.medium import WEIGHTS, Medium, block_matrices, stiffness_matrix
from .blocks.owned import OwnedBlocks
from .blocks.partition import cell_labels, make_partition
from .blocks.pieces import Pieces
from .modes.auxiliary import Modes, Request, find_modes
from .multiscale import MultiscaleSpace

_WORRYING_TRUNCATION = 0.02


def build_space(
    V: fem.FunctionSpace,
    kappa: object,
    *,
    blocks: Sequence[int] | int | MeshTags,
    bcs: Sequence[fem.DirichletBC] | None = None,
    modes: int | Literal["auto"] = "auto",
    extra_modes: int = 3,
    layers: int | Literal["auto"] | None = "auto",
    weight: Literal["kappa", "partition"] = "kappa",
    mode_boundary: Literal["natural", "zero"] = "natural",
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str | None = None,
    progress: bool | None = None,
) -> MultiscaleSpace:
    """Build V_H1 (CEM-GMsFEM) and V_H2 for a medium.

    Args:
        V: The fine space: scalar Lagrange elements.
        kappa: A number, a function, a UFL expression, or a diagonal or full tensor. It may be
            zero in some cells or directions.
        blocks: A count per axis (x first), one count (a graph partition), or cell tags.
        bcs: The Dirichlet conditions. Only their dofs matter here, not their values.
        modes: Functions of V_H1 per block. "auto" gives each channel one, and at least three.
        extra_modes: Functions of V_H2 per block. Zero gives plain CEM.
        layers: Layers of blocks around each function; None for no truncation. "auto" truncates
            only large spaces, and only where that does no harm.
        weight: The weight of the first eigenproblem: "kappa" for kappa / H^2, or "partition"
            for kappa sum |grad chi|^2.
        mode_boundary: The first eigenproblem's condition on the boundary of the block.
        petsc_options: `eps_...` for SLEPc's local eigensolvers, and `block_ksp_...` and
            `block_pc_...` for the solves inside them.
        petsc_options_prefix: The prefix of those solvers in PETSc's options database.
        progress: Whether to show progress bars; by default, on a terminal only.
    """
    check_space(V)
    _check_options(modes, extra_modes, layers, weight, mode_boundary)
    kappa = as_coefficient(V, "kappa", kappa)
    check_positive(V, "kappa", kappa, allow_zero=True)
    petsc = Options.checked(petsc_options, petsc_options_prefix)
    conditions = as_conditions(V, bcs)
    labels = cell_labels(V.mesh, blocks)
    options = {
        "blocks": "tags" if isinstance(blocks, MeshTags) else np.asarray(blocks).tolist(),
        "modes": modes if modes == "auto" else int(modes),
        "extra_modes": int(extra_modes),
        "layers": int(layers) if isinstance(layers, Integral) else layers,
        "weight": weight,
        "mode_boundary": mode_boundary,
    }
    watch = Progress(V.mesh.comm, progress)
    with one_thread():
        with watch.stage("blocks"):
            medium = Medium.survey(V.mesh, kappa)
            pieces = Pieces(V, make_partition(V.mesh, labels))
            fixed = dirichlet_mask(V, conditions)[pieces.dofs]
            stiffness, weighted, mass = block_matrices(pieces, medium, weight)
            owned = OwnedBlocks(pieces, fixed, [stiffness, weighted, mass])
            del weighted
        fewest, most = (3, np.inf) if modes == "auto" else (modes, modes)
        request = Request(fewest, most, extra_modes, mode_boundary == "natural", petsc, True)
        with watch.stage("eigenproblems"):
            found, numbering = _find_modes(owned, request, watch)
        energy = medium.block_energy(V.mesh.comm.allreduce(mass.sum()) / pieces.partition.count)
        bases, truncated, lost = by_skeleton(
            owned, owned.blocks, found, numbering, options["layers"], energy, watch
        )
        spread = owned.spread((basis.vectors, basis[1:]) for basis in bases)
        basis = Basis.from_pieces([LocalBasis(v, *rest) for v, rest in spread], numbering.size)
        if medium.floor:
            stiffness = stiffness_matrix(pieces, kappa)
        space = MultiscaleSpace(
            V, kappa, options, truncated, lost, pieces, fixed, stiffness, found, numbering, basis
        )
        with watch.stage("projection"):
            space.projected_stiffness = space.projections.project(stiffness)
            space.projected_mass = space.projections.project(mass)
    space.seconds = dict(watch.seconds)
    if space.truncation_error > _WORRYING_TRUNCATION:
        warn(
            V.mesh.comm,
            f"With layers={layers}, truncation alone may cause an energy error of about "
            f'{space.truncation_error:.0%}. Use layers="auto", or more layers.',
        )
    return space


def _check_options(
    modes: object, extra_modes: object, layers: object, weight: object, boundary: object
) -> None:
    def at_least(value: object, lowest: int) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= lowest

    for name, value, valid, wanted in (
        ("modes", modes, modes == "auto" or at_least(modes, 1), 'a positive count or "auto"'),
        ("extra_modes", extra_modes, at_least(extra_modes, 0), "a count, zero or more"),
        ("layers", layers, layers in ("auto", None) or at_least(layers, 1),
         'a positive count, None or "auto"'),
        ("weight", weight, weight in WEIGHTS, '"kappa" or "partition"'),
        ("mode_boundary", boundary, boundary in ("natural", "zero"), '"natural" or "zero"'),
    ):  # fmt: skip
        if not valid:
            raise InputError(f"{name} must be {wanted}, not {value!r}.")


def _find_modes(
    owned: OwnedBlocks, request: Request, watch: Progress
) -> tuple[list[Modes], Numbering]:
    """Each owned block's modes, and the functions that they give."""
    room = max(owned.comm.allgather(max((len(b.interior) for b in owned.blocks), default=0)))
    wanted = request.fewest + request.extra if request.fewest == request.most else 1
    if wanted > room:
        raise InputError(
            f"{wanted} modes a block were asked for, but even the largest block has only {room} "
            "interior dofs to hold them. Use fewer blocks, fewer modes or a finer mesh."
        )
    modes, counts = [], np.zeros((2, owned.pieces.partition.count), int)
    with shared_errors(owned.comm):
        for block in watch.over(owned.blocks, "eigenproblems"):
            modes.append(found := find_modes(block, request))
            counts[:, block.index] = found.first, len(found.constraints) - found.first
            block.masses = []
    return modes, Numbering.from_counts(*summed(owned.comm, counts))
