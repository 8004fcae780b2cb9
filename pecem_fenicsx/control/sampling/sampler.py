"""Which cells the nonlinear terms are assembled on."""

from ...schemes.base import State
from ...space.multiscale import MultiscaleSpace
from ...support.parallel import anywhere
from ...systems.projected import ProjectedSpace
from ...systems.sampled import CellSum, Rule
from ...systems.system import System
from .rules import random_rule, train_rule
from .snapshots import Sample
from .yardstick import Yardstick

# Before there are states to fit a rule to, so many cells a block are drawn at random.
_ROUGH_CELLS = 100


class Sampler:
    """Keeps a run's rule, and the states that it was fitted to.

    Attributes:
        is_on: Whether the run samples.
        rule: The fitted rule, if any.
        fittings: How many have been fitted.
    """

    def __init__(self, space: MultiscaleSpace, wish: object, span: float) -> None:
        self._pieces, self._span = space.pieces, span
        cells = space.pieces.comm.allreduce(len(space.pieces.cell_keys))
        pays = cells >= 5000 and cells >= 64 * space.pieces.partition.count
        self.is_on = pays if wish == "auto" else bool(wish)
        self.rule: Rule | None = None
        self.fittings = 0
        self._samples: list[Sample] = []
        self._yardstick: Yardstick | None = None

    def rest(self, space: ProjectedSpace) -> CellSum:
        """The nonlinear terms of a space, with the best rule there is."""
        if not (self.is_on and space.broken.equations.nonlinear):
            return CellSum(space, None, self._span)
        return CellSum(space, self.rule or self._rough_rule(), self._span)

    def _rough_rule(self) -> Rule | None:
        """A random rule, unless blocks are so small that it would save little."""
        rule = random_rule(self._pieces, _ROUGH_CELLS)
        return rule if anywhere(self._pieces.comm, (rule.weights > 2).any()) else None

    def fit(
        self, space: ProjectedSpace, samples: list[Sample], start: State, aim: float, limit: float
    ) -> None:
        """Fit a rule to some states, and to the last of the earlier ones, for a relative error."""
        earlier = self._samples[
            len(self._samples) - min(len(self._samples), max(6 - len(samples), 2)) :
        ]
        self._samples = [sample._replace(x=space.padded(sample.x)) for sample in earlier + samples]
        # The measure of a rule's errors must not rest on that rule.
        system = System(
            space.broken.equations, space, CellSum(space, self._rough_rule(), self._span)
        )
        system.clock.set(samples[-1].time)
        self._yardstick = Yardstick(system, self._samples[-1].x, space.padded(start.x), self._span)
        self.rule = train_rule(space, self._samples, self._yardstick, aim, limit)
        self.fittings += 1

    def forget_states(self) -> None:
        """Their coefficients have lost their meaning."""
        self._samples = []

    def stop(self) -> None:
        """Assemble on all cells from now on."""
        self.is_on, self.rule = False, None

    def drift(self, system: System, state: State) -> float:
        """The relative error that the rule causes at a state, from the force on all cells."""
        space, parts = system.space, system.equations.nonlinear
        assert isinstance(space, ProjectedSpace)
        if self._yardstick is None or not self._yardstick.fits(system):
            return float("inf")
        system.clock.set(state.time)
        missed = space.rest_force(state.x) - system.rest.force(state.x, parts)
        # A nonlinear f may weigh the channels quite otherwise than kappa does.
        energy = space.matrix(space.multiscale.projected_stiffness) if "f" in parts else None
        return self._yardstick.error(missed, state.x, energy)
