"""Fine stiffness solves under all the zero constraints, which find what the space lacks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..blocks.owned import OwnedBlocks
from ..modes.auxiliary import Modes
from .condensation import Condensed, extend
from .skeleton import Load, WholeSkeleton


class ConstrainedSolver:
    """Finds q with a(q, v) = (load, v) for all v in W, where W is the kernel of all constraints.

    Without truncation the fine space is the a-orthogonal sum of V_H and W, so V_H + span(q) holds
    the exact solution of the stiffness problem with that load.
    """

    def __init__(
        self, owned: OwnedBlocks, modes: Sequence[Modes], condensed: Mapping[int, Condensed]
    ) -> None:
        self._owned, self._modes = owned, modes
        places = owned.pieces.partition.places
        self.skeleton = WholeSkeleton(owned.comm, condensed, places, second=True)
        self._condensed = [replace(block, schur=np.zeros((0, 0))) for block in condensed.values()]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The broken solutions for some broken loads, one a column."""
        columns = np.arange(loads.shape[1])
        blocks = list(zip(self._owned.blocks, self._modes, self._condensed, strict=True))
        bubbles, skeleton_loads = [], {}
        for (block, modes, condensed), load in zip(blocks, self._owned.collect(loads), strict=True):
            bubble = np.zeros(load.shape)
            bubble[block.interior] = block.interior_factor.solve(load[block.interior])
            flux = load[block.skeleton] - (block.stiffness @ bubble)[block.skeleton]
            flux -= condensed.loads(second=True) @ (modes.constraints @ bubble)
            bubbles.append(bubble)
            skeleton_loads[block.index] = Load(columns, flux)
        traces = dict(self.skeleton.solve(skeleton_loads, columns))
        for (block, modes, condensed), bubble in zip(blocks, bubbles, strict=True):
            defects = -modes.constraints @ bubble
            bubble += extend(block, modes, condensed, traces[block.index], defects)
        spread = self._owned.spread((solution, None) for solution in bubbles)
        return np.vstack([loads[:0], *(rows for rows, _ in spread)])
