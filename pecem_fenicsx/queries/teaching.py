"""Teaching the local functions what the derivatives for a constant, symmetric operator need.

A derivative is a product of the state and an adjoint. Both are responses of the same operator: to
the problem's data, and to the gradients of the readings. Directions that hold all those transfer
functions serve tangents as well as adjoints.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from ..reduction.history import History, data_of, independent, time_scales
from ..reduction.lesson import Lesson
from ..reduction.reductor import Reductor
from ..reduction.stages import Loads, Stages, read_linear_terms
from ..reduction.transfer import Sources, Transfer
from ..reduction.transfer_probes import probes
from ..schemes.window import Path
from ..support.keys import uniform
from .sweep import Side

# The first round takes so many Krylov steps, and each later one so many times more.
_FIRST_STEPS, _MORE_STEPS = 6, 1.5
# With more sources, the directions would be too many for dense matrices.
_MOST_SOURCES = 160
# Loads are told apart by so many random sums, of which each dof enters a few.
_SUMS, _SUMS_OF_A_DOF = 2 * _MOST_SOURCES, 8


class Teacher:
    """Finds those directions, and grows the basis by what they lack.

    Args:
        reductor: Its directions are those of the path.
        path: The stages.
        read: The side of the readings.

    Attributes:
        is_fit: Whether the sources are few enough.
    """

    def __init__(self, reductor: Reductor, path: Path, read: Side) -> None:
        self._reductor, self._steps = reductor, _FIRST_STEPS
        exact, loads = read_linear_terms(reductor.full.terms, path.times)
        stages, directions = Stages(path, exact, [], loads), reductor.directions
        assert stages.pencil is not None
        self._pencil, self._lifts = stages.pencil, directions.only_lifts()
        start = directions.expand(path.xs[0])
        data = data_of(stages, start, directions.layout.gather(path.xs.T)[directions.fixed].T)
        # A source that is now zero has a derivative too, and may change at any step.
        moves = reductor.full.equations.is_unsteady * path.times[:, None]
        self._times = time_scales(path, np.hstack([data, moves]), read.shares.tocoo().row)

        own, gauges = History.of(data).sources(loads, start), self._gauges(read)
        system = reductor.project().system
        lifted = [directions.layout.gather(system.space.lifted(trace)) for trace in read.traces]
        traces = np.reshape(lifted, (len(lifted), directions.size))[:, directions.fixed].T
        # The state's sources come first. The adjoints' are the gauges, and then the traces.
        count, adjoints = gauges.shape[1], gauges.shape[1] + len(lifted)
        mixed = scipy.linalg.block_diag(own.mixed, np.eye(count, adjoints))
        self._sources = Sources(
            Loads.of(scipy.sparse.hstack([loads.fine, gauges], "csr")),
            mixed,
            np.pad(own.starts, ((0, 0), (0, adjoints))),
            np.hstack([own.lifts, np.zeros((len(traces), count)), traces]),
        )
        self._groups = np.split(np.arange(mixed.shape[1]), [own.mixed.shape[1]])
        self.is_fit = 0 < mixed.shape[1] <= _MOST_SOURCES

    def direct(self) -> None:
        """Have the reductor step directions that make the most of the present Q.

        They take more Krylov steps each time, so that a change shows their error too.
        """
        reductor, local = self._reductor, self._reductor.greedy.local
        transfer = Transfer(local, self._pencil, self._lifts, self._sources, self._times)
        self._transfer, self._steps = transfer.advance(self._steps), int(_MORE_STEPS * self._steps)
        reductor.use(self._transfer.directions, has_paper=False)
        reductor.hold(reductor.invariants[:1])
        reductor.use(reductor.estimator.as_modes(reductor.directions))

    def teach(self) -> float:
        """Cut fine probes of those directions into Q. Returns their largest relative size."""
        fine, norms = self._reductor.greedy.fine, self._reductor.full.norms
        lesson, size = Lesson(fine.basis, norms.metric()), 0.0
        for probe in probes(self._transfer, fine, norms, groups=self._groups):
            size = max(size, lesson.add_within(probe, 0.0))
        lesson.learn()
        return size

    def _gauges(self, read: Side) -> scipy.sparse.csr_array:
        """A few of the readings' loads that make up all of them."""
        dofs = self._reductor.full.dofs
        loads = scipy.sparse.hstack([load() for load in read.loads], "csr")
        rows = np.flatnonzero(np.diff(loads.indptr)).repeat(_SUMS_OF_A_DOF)
        sums, weights = uniform(np.arange(2 * len(rows)) + (dofs.comm.rank << 40)).reshape(2, -1)
        entries = 2 * weights - 1, ((_SUMS * sums).astype(int), rows)
        sketch = scipy.sparse.csr_array(entries, (_SUMS, dofs.size)) @ loads
        return loads[:, independent(dofs.comm.allreduce(sketch).toarray())]
