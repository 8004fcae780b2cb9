"""The basis by way of the skeleton: condense each block, solve between them, and extend."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...support.parallel import shared_errors
from ...support.progress import Progress
from ..blocks.owned import Block, OwnedBlocks
from ..modes.auxiliary import Modes
from .basis import LocalBasis
from .compression import local_basis
from .condensation import Condensed, condense
from .functions import Numbering, Traces, global_traces
from .patches import PatchSolver
from .skeleton import WholeSkeleton

# Up to this many functions, one skeleton factorisation for all is the cheapest way.
LARGEST_UNTRUNCATED = 5000


def is_truncated(layers: int | str | None, functions: int) -> bool:
    """Whether the functions will be confined to patches."""
    return functions > LARGEST_UNTRUNCATED if layers == "auto" else layers is not None


def by_skeleton(
    owned: OwnedBlocks,
    blocks: Sequence[Block],
    modes: Sequence[Modes],
    numbering: Numbering,
    layers: int | str | None,
    block_energy: float,
    watch: Progress,
) -> tuple[list[LocalBasis], float]:
    """R on the owned blocks or on their reduced forms, and the energy error of its truncation."""
    comm, partition = owned.comm, owned.pieces.partition
    work = {block.index: (block, its) for block, its in zip(blocks, modes, strict=True)}
    condensed: dict[int, Condensed] = {}
    with watch.stage("condensation"), shared_errors(comm):
        for index in watch.over(list(work), "condensation"):
            condensed[index] = condense(*work[index])

    truncated = is_truncated(layers, numbering.size)
    traces: Iterable[Traces]
    with watch.stage("skeleton"):
        if truncated:
            patches = PatchSolver(owned, condensed, numbering, block_energy)
            traces = patches.traces(layers if isinstance(layers, int) else None, watch)
            lost = comm.allreduce(patches.lost_energy) / (block_energy * partition.count)
        else:
            first, both = (
                WholeSkeleton(comm, condensed, partition.places, s) for s in (False, True)
            )
            traces, lost = global_traces((first, both), condensed, numbering), 0.0

    bases = {}
    with watch.stage("basis"), shared_errors(comm):
        for part in watch.over(traces, "basis", len(work)):
            block, its_modes = work[part.block]
            vectors, coefficients = local_basis(
                block, its_modes, condensed[part.block], numbering, part, block_energy
            )
            bases[part.block] = LocalBasis(vectors, part.functions, coefficients)
            block.drop_factors()
    return [bases[index] for index in work], float(np.sqrt(lost / (1 + lost)))
