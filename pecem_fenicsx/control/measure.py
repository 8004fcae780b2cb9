"""The error measure: at a time, the larger of

    the energy norm of the error, over the largest that the solution has had, and
    its L2 norm, over the largest that u less its initial mean has had.

Norms come in pairs, the energy norm first.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from ..problem.forms.assembly import CompiledForm
from ..space.blocks.medium import energy_product
from ..support.keys import bounding_box
from ..support.linalg import Matrix, count, row_dots
from ..support.parallel import anywhere, summed
from ..systems.fine import FineSpace
from ..systems.projected import ProjectedSpace
from ..systems.system import System


@dataclass(frozen=True)
class Level:
    """The initial mean of u, and the offset that systems subtract from u."""

    mean: float
    offset: float
    volume: float

    @classmethod
    def of(cls, u: fem.Function) -> "Level":
        """The offset is the mean, where that dwarfs what varies."""
        V, comm = u.function_space, u.function_space.mesh.comm
        weights = fem.assemble_vector(CompiledForm(ufl.TestFunction(V) * ufl.dx, V.mesh).bind(V))
        volume, total = summed(comm, np.array([weights.array.sum(), weights.array @ u.x.array]))
        low = comm.allreduce(u.x.array.min(initial=np.inf), op=min)
        high = comm.allreduce(u.x.array.max(initial=-np.inf), op=max)
        middle = float(low + high) / 2
        return cls(
            float(np.clip(total / volume, low, high)),
            middle * bool(abs(middle) > 10 * (high - low)),
            volume,
        )


class Measure:
    """The two norms for the coefficients of one system.

    Args:
        matrices: Those of the two norms.
        ones: The integral of each function.
        level: The mean and the offset.
        slowest: A low estimate of the medium's slowest rate of diffusion.
    """

    def __init__(
        self, matrices: tuple[Matrix, Matrix], ones: np.ndarray, level: Level, slowest: float
    ) -> None:
        self.matrices, self._ones, self._level, self._slowest = matrices, ones, level, slowest
        self._comm = matrices[0].comm

    @classmethod
    def projected(cls, space: ProjectedSpace, level: Level, slowest: float) -> "Measure":
        """On a multiscale space, with its kappa."""
        known = space.multiscale.projected_stiffness, space.multiscale.projected_mass
        ones = np.zeros(len(space.fixed))
        if level.mean != level.offset:
            ones = space.restricted((known[1] @ np.ones(space.pieces.size))[None])[0]
        return cls((space.matrix(known[0]), space.matrix(known[1])), ones, level, slowest)

    @classmethod
    def fine(cls, system: System, level: Level, kappa: object) -> "Measure":
        """On the fine space. With no kappa, the energy is that of f near a state."""
        V, space = system.equations.V, system.space
        assert isinstance(space, FineSpace)
        trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
        mass = space.operator(CompiledForm(trial * test * ufl.dx, V.mesh))[1]
        energy = _diffusion(system) if kappa is None else None
        if energy is None:
            form = energy_product(1.0 if kappa is None else kappa, trial, test)
            energy = space.operator(CompiledForm(form, V.mesh))[1]
        slowest = slowest_rate(V, energy.diagonal(), mass.diagonal())
        return cls((energy, mass), mass @ np.ones(len(system.fixed)), level, slowest)

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """The pair [vector, norm] for each row."""
        squares = [row_dots(self._comm, vectors, m.rows(vectors)) for m in self.matrices]
        return np.sqrt(np.abs(np.array(squares).T))

    def sizes(self, states: np.ndarray) -> np.ndarray:
        """Those of some states. No size is so small that rounding would count as an error."""
        sizes, level = self.norms(states), self._level
        if shift := level.mean - level.offset:
            cross = summed(self._comm, states @ self._ones)
            sizes[:, 1] = np.sqrt(
                np.abs(sizes[:, 1] ** 2 + shift * (shift * level.volume - 2 * cross))
            )
        sizes[:, 1] = np.maximum(sizes[:, 1], 1e-11 * abs(level.mean) * level.volume**0.5 + 1e-150)
        sizes[:, 0] = np.maximum(sizes[:, 0], 1e-3 * self._slowest**0.5 * sizes[:, 1])
        return sizes


def slowest_rate(V: fem.FunctionSpace, stiffness: np.ndarray, mass: np.ndarray) -> float:
    """The harmonic mean of A_ii / M_ii, brought from the scale of a cell to that of the domain."""
    open_dofs = stiffness > 0
    sums = np.array([open_dofs.sum(), (mass[open_dofs] / stiffness[open_dofs]).sum()])
    dofs, times = summed(V.mesh.comm, sums)
    return float(dofs / times / V.dofmap.index_map.size_global ** (2 / V.mesh.topology.dim))


def _diffusion(system: System) -> Matrix | None:
    """The diffusion in f, at a nearly uniform state with one slope: a multiple of its kappa."""
    V, comm, equations = system.equations.V, system.comm, system.equations
    x = equations.u.x.array[: len(system.fixed)] - equations.offset
    x += system.boundary_step(x)
    low, high = (
        comm.allreduce(x.min(initial=np.inf), op=min),
        comm.allreduce(x.max(initial=-np.inf), op=max),
    )
    if "f" in system.equations.nonlinear:
        lower, sides = bounding_box(V.mesh)
        tilt = (V.tabulate_dof_coordinates()[: len(x)] - lower).sum(axis=1) / sides.sum()
        spread = (high - low) or 1.0
        x = (low + high + spread * (high == low)) / 2 + 1e-3 * spread * tilt
    matrix = system.jacobian(x, "f").symmetric_part()
    # A reaction or a wall in f must not make the norm depend on the level of u.
    matrix.add_to_diagonal(-(matrix @ np.ones(len(x))))
    diagonal = matrix.diagonal()
    usable = (
        matrix.is_finite()
        and count(comm, diagonal > 0)
        and not anywhere(comm, (diagonal < 0).any())
    )
    return matrix if usable else None
