"""The basis functions on the skeleton, truncated to patches of blocks.

Forcing a function to zero on its patch's boundary leaves a flux r there. The energy that the
truncation adds is about r^T diag(S)^-1 r. It is judged against the energy of a *solution*, which
does not grow with the contrast as that of a basis function does.
"""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...support.parallel import anywhere, exchange, shared_errors
from ...support.progress import Progress
from ..blocks.owned import OwnedBlocks
from ..blocks.partition import clusters, halves
from .condensation import Condensed
from .functions import Numbering, Traces, merged
from .skeleton import Front, Leaf, is_small

# The share of a solution's energy norm that automatic patches may lose.
TRUNCATION_TOLERANCE = 1e-3
_CLUSTER_SIZE = 36
_FIRST_LAYERS = 5
_KEPT_FRONTS = 400


@dataclass
class _Patch:
    """The blocks whose functions are wanted, and the blocks that those may live on."""

    core: np.ndarray
    blocks: np.ndarray


class PatchSolver:
    """Solves the patch problems of this rank's blocks.

    Attributes:
        lost_energy: The energy that truncation added to this rank's functions.
    """

    def __init__(
        self,
        owned: OwnedBlocks,
        condensed: dict[int, Condensed],
        numbering: Numbering,
        block_energy: float,
    ) -> None:
        self._comm, self._neighbours = owned.comm, owned.neighbours
        self._partition, self._numbering = owned.pieces.partition, numbering
        self._own, self._known = list(condensed), dict(condensed)
        self._allowance = TRUNCATION_TOLERANCE**2 * block_energy
        self._fronts: OrderedDict[tuple, Front] = OrderedDict()
        self._halves: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._weights: dict[int, np.ndarray] = {}
        self.lost_energy = 0.0

    def traces(self, layers: int | None, progress: Progress) -> Iterable[Traces]:
        """The traces on each owned block, with so many layers, or as many as are needed."""
        every, owners = np.arange(self._partition.count), self._partition.owners
        # With automatic layers, nearby blocks share a patch and so its factors.
        cores = clusters(every, self._partition.places, 1 if layers is not None else _CLUSTER_SIZE)
        patches = [
            _Patch(core, self._grown(core, _FIRST_LAYERS if layers is None else layers))
            for core in cores
            if owners[core[0]] == self._comm.rank
        ]
        found: list[Traces] = []
        while anywhere(self._comm, patches):
            self._fetch(patches)
            with shared_errors(self._comm):
                patches = [
                    patch
                    for patch in progress.over(patches, "patches")
                    if not self._attempt(patch, layers is None, found)
                ]
        self._fronts.clear()
        by_block: dict[int, list[Traces]] = {block: [] for block in self._own}
        for _, part in exchange(self._comm, ((owners[part.block], part) for part in found)):
            by_block[part.block].append(part)
        return (merged(by_block.pop(block)) for block in self._own)

    def _grown(self, blocks: np.ndarray, layers: int) -> np.ndarray:
        for _ in range(min(layers, self._partition.count)):
            blocks = np.unique(self._neighbours[blocks].indices)
        return blocks

    def _fetch(self, patches: list[_Patch]) -> None:
        """Get the condensed blocks that the patches need from their owners."""
        needed = {block for patch in patches for block in patch.blocks.tolist()} - set(self._known)
        requests = exchange(self._comm, ((self._partition.owners[b], b) for b in sorted(needed)))
        answers = exchange(self._comm, ((rank, (b, self._known[b])) for rank, b in requests))
        self._known.update(answer for _, answer in answers)

    def _attempt(self, patch: _Patch, adaptive: bool, found: list[Traces]) -> bool:
        """Solve on the patch, or, if it is too small, grow it where the flux is large."""
        core = {block: self._known[block] for block in patch.core.tolist()}
        inside = np.zeros(self._partition.count, bool)
        inside[patch.blocks] = True
        pending = []
        for second in (False, True):
            loads = self._numbering.loads(core, second)
            columns = np.concatenate([load.columns for load in loads.values()])
            root = self._front(np.arange(self._partition.count), inside, second)
            flux, backward = root.forward(loads, columns)
            lost = self._lost_by_block(patch, root.keys, (flux.values**2).sum(axis=1))
            allowed = self._allowance * len(core) / 4
            if adaptive and lost.sum() > allowed:
                # The flux falls about tenfold in energy with each layer, or faster.
                excess = np.log10(lost * np.count_nonzero(lost) / allowed + 1e-300)
                for layers in range(1, int(excess.max() / 1.3) + 2):
                    wider = self._grown(patch.blocks[excess > 1.3 * (layers - 1)], layers)
                    inside[wider] = True
                patch.blocks = np.flatnonzero(inside)
                return False
            pending.append(
                (lost.sum(), columns, backward(np.zeros((len(root.keys), len(columns)))))
            )
        for energy, columns, solution in pending:
            self.lost_energy += energy
            for block, values in solution:
                kept = self._matters(block, columns, values) if adaptive else slice(None)
                found.append(Traces(block, columns[kept], values[:, kept]))
        return True

    def _weight(self, block: int) -> np.ndarray:
        if block not in self._weights:
            self._weights[block] = self._known[block].matrix(second=False).diagonal().copy()
        return self._weights[block]

    def _lost_by_block(self, patch: _Patch, keys: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The truncation energy, shared out among the blocks on the patch's boundary."""
        blocks = patch.blocks.tolist()
        if len(keys) == 0:
            return np.zeros(len(blocks))
        held = [self._known[block].keys for block in blocks]
        holder = np.repeat(np.arange(len(blocks)), [len(part) for part in held])
        held_keys = np.concatenate(held)
        dof = np.minimum(np.searchsorted(keys, held_keys), len(keys) - 1)
        cut = keys[dof] == held_keys
        weights = np.concatenate([self._weight(block) for block in blocks])[cut]
        diagonal = np.bincount(dof[cut], weights, len(keys))
        return np.bincount(holder[cut], (squares / diagonal**2)[dof[cut]] * weights, len(blocks))

    def _matters(self, block: int, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which functions are large enough on a block to be kept there."""
        starts = self._numbering.starts
        own = (starts[block] <= columns) & (columns < starts[block + 1])
        return own | (self._weight(block) @ values**2 > self._allowance / 400)

    def _front(self, region: np.ndarray, inside: np.ndarray, second: bool) -> Front:
        """The patch's part of a region. Overlapping patches cut alike, and so share fronts."""
        blocks = region[inside[region]]
        name = (second, blocks.tobytes())
        if name in self._fronts:
            self._fronts.move_to_end(name)
            return self._fronts[name]
        if is_small(blocks, self._known):
            children: list = [Leaf(block, self._known[block], second) for block in blocks.tolist()]
        else:
            if region.tobytes() not in self._halves:
                self._halves[region.tobytes()] = halves(region, self._partition.places)
            parts = [part for part in self._halves[region.tobytes()] if inside[part].any()]
            children = [self._front(part, inside, second) for part in parts]
            if len(children) == 1:
                return children[0]
        front = self._fronts[name] = Front(children, reused=True)
        if len(self._fronts) > _KEPT_FRONTS:
            self._fronts.popitem(last=False)
        return front
