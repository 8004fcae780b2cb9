"""A window's linear equations, what their solution y is compared to, and how good it must be."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..space.basis.directions import Directions
from ..support.linalg import row_dots
from ..support.parallel import summed
from .levels import LocalLevel
from .probes import Probes
from .stages import Stages
from .target import Target

# With more data than this, no run has enough long spells to stand for another's.
_MOST_DATA = 32


class Correction(NamedTuple):
    """A trajectory y, and how far the run is from it.

    Attributes:
        errors: That distance [judged step, column of the target], over the run's scales.
        target: The run's, but with the scales of y.
        doubt: How far y itself may be from the fine trajectory, at its worst.
    """

    directions: Directions
    trajectory: np.ndarray
    errors: np.ndarray
    target: Target
    doubt: float = math.inf


@dataclass
class Task:
    """What to solve, and how well.

    Attributes:
        seed: Directions that W must hold: the lifts and the first free ones.
        start: y at the start, in Q.
        lifts: The lifts' coefficients at each stage.
        run: The run's directions and its coefficients at the judged steps. None if y is its error.
        goal: The doubt that may be left, given the largest error.
        settle: Gives the same span in directions that are quicker to step.
        relinearise: Improves the equations, given a correction, and says whether it did.
        tol: That of an affine problem's window.
        is_first: Whether that starts the run, and no mode grows in it.
    """

    stages: Stages
    probes: Probes
    target: Target
    seed: Directions
    start: np.ndarray
    lifts: np.ndarray
    run: tuple[Directions, np.ndarray] | None
    goal: Callable[[float], float]
    settle: Callable[[Directions], Directions] = lambda directions: directions
    relinearise: Callable[[Correction], bool] = lambda _: False
    tol: float = 0.0
    is_first: bool = False

    @property
    def is_certifiable(self) -> bool:
        """Whether y is the solution for a constant, symmetric operator and few data."""
        count = self.stages.loads.weights.shape[1] + 2 * self.lifts.shape[1]
        return self.run is not None and self.stages.pencil is not None and count <= _MOST_DATA

    @property
    def is_schedule(self) -> bool:
        """Whether those data also change many times. Other such runs may well follow."""
        return self.is_certifiable and len(self.stages.loads.weights) > _MOST_DATA

    @cached_property
    def spread(self) -> np.ndarray:
        """Enough of the judged steps to steer by."""
        count = len(self.target.steps)
        places = np.append(np.geomspace(1, count, 16), np.linspace(1, count, 32))
        return np.unique(places.round().astype(int)) - 1

    def start_in(self, directions: Directions) -> np.ndarray:
        """The coefficients of y at the start."""
        start = directions.basis.padded(self.start)[:, None]
        return directions.nearest(start, self.target.metric)[:, 0]

    def judged(self, trajectory: np.ndarray) -> np.ndarray:
        """Its rows at the judged steps."""
        return trajectory[self.stages.path.ends[self.target.steps] + 1]

    def solve(self, directions: Directions, local: LocalLevel) -> Correction:
        """y in some directions, with errors that are good enough to steer by."""
        trajectory = self.stages.solve(directions, self.start_in(directions), self.lifts)
        return self.compared(directions, trajectory, local, self.spread)

    def compared(
        self,
        directions: Directions,
        trajectory: np.ndarray,
        local: LocalLevel,
        some: np.ndarray | slice = slice(None),
    ) -> Correction:
        """With the run. Norms that have to be taken in Q are taken only at `some` steps."""
        target, own, comm = self.target, self.judged(trajectory), directions.layout.comm
        gauges = local.moments(target.gauges).toarray()
        theirs, states = self.run or (directions, 0 * own)
        readings = summed(comm, own @ directions.contract(gauges))
        readings -= summed(theirs.layout.comm, states @ theirs.contract(gauges))
        if theirs.C is directions.C:
            apart, matrices = own - states, map(directions.matrix, target.norms.matrices)
            norms = np.sqrt(np.abs([row_dots(comm, apart, m.rows(apart)) for m in matrices])).T
        else:
            apart = directions.expand(own[some].T) - theirs.expand(states[some].T)
            scales, steps = target.scales[:, : len(target.top)], target.steps
            norms = local.values(target, apart)[:, : len(target.top)] / scales[some]
            norms = norms[steps[some].searchsorted(steps)] * scales
        errors = np.hstack([norms, np.abs(readings)]) / target.scales
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        return Correction(directions, trajectory, errors, target.moved(norms, readings))
