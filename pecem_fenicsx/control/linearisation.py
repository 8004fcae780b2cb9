"""The derivatives M_i of the storage and J_i of the force along a window, on the fine mesh.

The linear terms are exact. The rest is assembled at a few stages, the *nodes*, and interpolated.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..support.products import Terms
from ..systems.joiner import Joiner
from ..systems.projected import ProjectedSpace
from .window import Path


class Part(NamedTuple):
    """A broken matrix, with its weight in M at the start and at each stage, and in J at each."""

    matrix: scipy.sparse.csr_array
    in_mass: np.ndarray
    in_stiffness: np.ndarray


class Node(NamedTuple):
    """The derivatives of the rest of the force and of the storage, where they are not zero."""

    stiffness: scipy.sparse.csr_array | None = None
    mass: scipy.sparse.csr_array | None = None


class Linearisation:
    """M_i and J_i as sums of parts.

    Attributes:
        linear: The parts that are exact.
        nodes: By stage. Under -1 stands one from an earlier window.
    """

    def __init__(self, space: ProjectedSpace, joiner: Joiner, path: Path) -> None:
        self._space, self._joiner, self._path, self._broken = space, joiner, path, space.broken
        equations, count = space.broken.equations, len(path.times)
        self._equations = equations
        self.nodes: dict[int, Node] = {}
        linear: dict[int, Part] = {}

        def part(matrix: scipy.sparse.csr_array) -> Part:
            return linear.setdefault(id(matrix), Part(matrix, np.zeros(count + 1), np.zeros(count)))

        if equations.stores_linearly:
            part(self._broken.mass.of.fine).in_mass[:] += self._broken.mass.factor
        factors = equations.factors(equations.operators, path.times)
        for (factor, projection), weights in zip(self._broken.operators, factors.T, strict=True):
            part(projection.fine).in_stiffness[:] += factor * weights
        self.linear = list(linear.values())

    def _state(self, stage: int) -> np.ndarray:
        self._equations.clock.set(float(self._path.times[stage]))
        return self._joiner.conforming(self._space.prolonged(self._path.xs[stage + 1][None])[0])

    def add_node(self, stage: int) -> None:
        """Assemble the derivatives of the rest at a stage."""
        values, elements = self._state(stage), self._broken.elements
        parts = (self._equations.nonlinear, "s")
        self.nodes[stage] = Node(*(elements.jacobian(values, p, "newton") for p in parts))

    def last_node(self) -> Node | None:
        """The one to start the next window from."""
        return self.nodes[max(self.nodes)] if self.nodes else None

    def _hats(self) -> dict[int, np.ndarray]:
        """Each node's weight at each stage, in eighths, so that few different sums occur."""
        stages, times = sorted(self.nodes), self._path.times
        place = (
            np.round(8 * np.interp(times, times[stages], range(len(stages)))) / 8 if stages else 0
        )
        return {stage: np.maximum(1 - np.abs(place - n), 0) for n, stage in enumerate(stages)}

    def parts(self) -> list[Part]:
        """All of them."""
        parts = list(self.linear)
        for stage, hat in self._hats().items():
            stiffness, mass = self.nodes[stage]
            if stiffness is not None:
                parts.append(Part(stiffness, np.zeros(len(hat) + 1), hat))
            if mass is not None:
                parts.append(Part(mass, np.append(hat[0], hat), 0 * hat))
        return parts

    def mean(self, tau: float) -> Terms:
        """J + M / tau, averaged over the stages."""
        weights = ((p.in_stiffness.mean() + p.in_mass.mean() / tau, p.matrix) for p in self.parts())
        return [(float(weight), matrix) for weight, matrix in weights]

    def misfit(self, stage: int, direction: np.ndarray, tau: float) -> np.ndarray:
        """What J + M / tau misses at a stage, times a short direction."""
        values, broken = self._state(stage), self._broken
        load = np.zeros(len(values))
        stored = "" if self._equations.stores_linearly else "s"
        for number, (parts, weight) in enumerate(
            [(self._equations.nonlinear, 1), (stored, 1 / tau)]
        ):
            if parts:
                load += weight * (
                    broken.rest(values + direction, parts) - broken.rest(values, parts)
                )
            for node, hat in self._hats().items():
                if hat[stage] and (matrix := self.nodes[node][number]) is not None:
                    load -= weight * hat[stage] * (matrix @ direction)
        return load
