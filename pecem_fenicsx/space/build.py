"""Building the multiscale space."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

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
from .basis.basis import Basis, LocalBasis
from .basis.compression import local_basis
from .basis.condensation import Condensed, condense
from .basis.constrained import ConstrainedSolver
from .basis.functions import Numbering, global_traces
from .basis.patches import PatchSolver
from .basis.skeleton import WholeSkeleton
from .blocks import medium
from .blocks.owned import OwnedBlocks
from .blocks.partition import cell_labels, make_partition
from .blocks.pieces import Pieces
from .modes.auxiliary import Modes, find_modes
from .multiscale import MultiscaleSpace

# Up to this many functions, one skeleton factorisation for all is the cheapest way.
LARGEST_UNTRUNCATED = 5000
_WORRYING_TRUNCATION = 0.02


def build_space(
    V: fem.FunctionSpace,
    kappa: Any,
    *,
    blocks: Sequence[int] | int | MeshTags,
    bcs: Sequence[fem.DirichletBC] | None = None,
    modes: int | Literal["auto"] = "auto",
    extra_modes: int = 3,
    layers: int | Literal["auto"] | None = "auto",
    weight: Literal["kappa", "partition"] = "kappa",
    mode_boundary: Literal["natural", "zero"] = "natural",
    progress: bool | None = None,
) -> MultiscaleSpace:
    """Build V_H1 (CEM-GMsFEM) and V_H2 for a medium.

    Args:
        V: The fine space: scalar Lagrange elements.
        kappa: A number, a function, a UFL expression, or a diagonal or full tensor.
        blocks: A count per axis (x first), one count (a graph partition), or cell tags.
        bcs: The Dirichlet conditions. Only their dofs matter here, not their values.
        modes: Functions of V_H1 per block. "auto" gives each channel one, and at least three.
        extra_modes: Functions of V_H2 per block. Zero gives plain CEM.
        layers: Layers of blocks around each function; None for no truncation. "auto" truncates
            only large spaces, and only where that does no harm.
        weight: The weight of the first eigenproblem: "kappa" for kappa / H^2, or "partition"
            for kappa sum |grad chi|^2.
        mode_boundary: The first eigenproblem's condition on the boundary of the block.
        progress: Whether to show progress bars; by default, on a terminal only.
    """
    check_space(V)
    _check_options(modes, extra_modes, layers, weight, mode_boundary)
    kappa = as_coefficient(V, "kappa", kappa)
    check_positive(V, "kappa", kappa)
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
            pieces = Pieces(V, make_partition(V.mesh, labels))
        space = _build(pieces, kappa, dirichlet_mask(V, conditions)[pieces.dofs], options, watch)
    if space.truncation_error > _WORRYING_TRUNCATION:
        warn(
            V.mesh.comm,
            f"With layers={layers}, truncation alone may cause an energy error of about "
            f'{space.truncation_error:.0%}. Use layers="auto", or more layers.',
        )
    return space


def _check_options(modes: Any, extra_modes: Any, layers: Any, weight: Any, boundary: Any) -> None:
    def at_least(value: Any, lowest: int) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= lowest

    for name, value, valid, wanted in (
        ("modes", modes, modes == "auto" or at_least(modes, 1), 'a positive count or "auto"'),
        ("extra_modes", extra_modes, at_least(extra_modes, 0), "a count, zero or more"),
        ("layers", layers, layers in ("auto", None) or at_least(layers, 1),
         'a positive count, None or "auto"'),
        ("weight", weight, weight in medium.WEIGHTS, '"kappa" or "partition"'),
        ("mode_boundary", boundary, boundary in ("natural", "zero"), '"natural" or "zero"'),
    ):  # fmt: skip
        if not valid:
            raise InputError(f"{name} must be {wanted}, not {value!r}.")


def _build(
    pieces: Pieces, kappa: Any, fixed: np.ndarray, options: dict[str, Any], watch: Progress
) -> MultiscaleSpace:
    comm, partition = pieces.comm, pieces.partition
    with watch.stage("blocks"):
        stiffness, mass = medium.stiffness_matrix(pieces, kappa), medium.mass_matrix(pieces)
        weight = medium.spectral_weight(pieces, kappa, options["weight"])
        owned = OwnedBlocks(pieces, fixed, [stiffness, medium.mass_matrix(pieces, weight), mass])
        block_energy = medium.block_energy(pieces, kappa)
    modes, condensed = _solve_blocks(owned, options, watch)
    counts = np.zeros((2, partition.count), int)
    for index, small in condensed.items():
        counts[:, index] = small.first, small.count(second=True) - small.first
    numbering = Numbering.from_counts(*summed(comm, counts))

    layers = options["layers"]
    truncated = numbering.size > LARGEST_UNTRUNCATED if layers == "auto" else layers is not None
    constrained, truncation_error = None, 0.0
    with watch.stage("skeleton"):
        if truncated:
            patches = PatchSolver(owned, condensed, numbering, block_energy)
            traces = patches.traces(None if layers == "auto" else layers, watch)
            lost = comm.allreduce(patches.lost_energy) / (block_energy * partition.count)
            truncation_error = float(np.sqrt(lost / (1 + lost)))
        else:
            constrained = ConstrainedSolver(owned, modes, condensed)
            first = WholeSkeleton(comm, condensed, partition.places, second=False)
            traces = global_traces((first, constrained.skeleton), condensed, numbering)
            del first

    with watch.stage("basis"):
        place = {block.index: number for number, block in enumerate(owned.blocks)}
        local = {}
        with shared_errors(comm):
            for part in watch.over(traces, "basis", len(place)):
                block, its_modes = owned.blocks[place[part.block]], modes[place[part.block]]
                vectors, coefficients = local_basis(
                    block, its_modes, condensed[part.block], numbering, part, block_energy
                )
                local[part.block] = vectors, (part.functions, coefficients)
        del traces
        condensed.clear()
        spread = owned.spread(local.pop(index) for index in place)
        by_piece = [LocalBasis(rows, *rest) for rows, rest in spread]
        del spread
        basis = Basis.from_pieces(by_piece, numbering.size)

    space = MultiscaleSpace(
        pieces.V, kappa, options, truncated, truncation_error,
        pieces, fixed, stiffness, modes, numbering, basis,
    )  # fmt: skip
    space.owned = owned
    if constrained is not None:
        space.constrained = constrained
    with watch.stage("projection"):
        space.projected_stiffness = space.projections.project(stiffness)
        space.projected_mass = space.projections.project(mass)
    space.seconds = dict(watch.seconds)
    return space


def _solve_blocks(
    owned: OwnedBlocks, options: dict[str, Any], watch: Progress
) -> tuple[list[Modes], dict[int, Condensed]]:
    """Each owned block's eigenproblems and condensation."""
    count = None if options["modes"] == "auto" else options["modes"]
    room = max(owned.comm.allgather(max((len(b.interior) for b in owned.blocks), default=0)))
    wanted = 1 if count is None else count + options["extra_modes"]
    if wanted > room:
        raise InputError(
            f"{wanted} modes a block were asked for, but even the largest block has only {room} "
            "interior dofs to hold them. Use fewer blocks, fewer modes or a finer mesh."
        )
    natural = options["mode_boundary"] == "natural"
    modes, condensed = [], {}
    with shared_errors(owned.comm):
        for block in watch.over(owned.blocks, "blocks"):
            with watch.stage("eigenproblems"):
                modes.append(find_modes(block, count, options["extra_modes"], natural))
                block.masses = []
            with watch.stage("condensation"):
                condensed[block.index] = condense(block, modes[-1])
    return modes, condensed
