"""The seam between spaces and schemes: d s(u)/dt + f(u) + g(u) = 0, in coefficients.

Vectors are NumPy arrays of this rank's entries, and are never changed in place once made.
"""

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..problem.forms.matrices import FineMatrix
from ..support.linalg import Matrix, combine, dot, multiple
from .terms import FineTerms


class Frame(Protocol):
    """What gives coefficients their meaning. It outlives the system, and holds no solver."""

    @property
    def offset(self) -> float:
        """What is added to their sum."""

    @property
    def origin(self) -> fem.Function:
        """The solution whose coefficients are all zero."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """The sum of the functions, at this rank's owned dofs."""

    def field(self, x: np.ndarray) -> fem.Function:
        """The solution u, with its offset."""

    def moments(self, loads: np.ndarray) -> np.ndarray:
        """The functions' products with a load, or with each column, given this rank's share."""

    def readings(self, gauges: scipy.sparse.csr_array) -> np.ndarray | scipy.sparse.csr_array:
        """This rank's columns of the matrix of some functionals, given as columns on owned dofs."""


class Discretisation(Protocol):
    """A space on which the fine terms are projected.

    The *rest* is what must be assembled anew for each state, as `Equations` names it.

    Attributes:
        comm: The communicator of its vectors and matrices.
        fixed: The unknowns that the Dirichlet data prescribe.
        slow: The unknowns of V_H2.
    """

    comm: MPI.Comm
    fixed: np.ndarray
    slow: np.ndarray

    @property
    def frame(self) -> Frame: ...

    def matrix(self, fine: FineMatrix) -> Matrix: ...

    def loads(self, fine: scipy.sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        """From the weights of some loads to their projected sum."""

    def lifted(self, data: np.ndarray) -> np.ndarray:
        """Coefficients with these values on the owned Dirichlet dofs, and zero where free."""

    def rest_force(self, x: np.ndarray, parts: str) -> np.ndarray: ...

    def rest_jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None: ...

    def rest_energy(self, x: np.ndarray) -> float: ...


class System:
    """The mass, the forces and their Jacobians. `parts` is "f", "g" or "fg".

    Forces are those at the time to which the clock is set.

    Attributes:
        mass: The matrix of the storage if that is linear, else of the L2 product.
    """

    def __init__(self, terms: FineTerms, space: Discretisation) -> None:
        self.terms, self.equations, self.space = terms, terms.equations, space
        self.clock, self.comm, self.fixed = self.equations.clock, space.comm, space.fixed
        self.mass = self._l2 = multiple(terms.mass.factor, space.matrix(terms.mass.of))
        if not self.equations.has_definite_mass:
            self._l2 = space.matrix(terms.plain_mass)
        self._matrices = [space.matrix(operator.matrix) for operator in terms.operators]
        self._sum_of_loads = space.loads(terms.loads)
        self._version, self._weights = -1, (np.zeros(0), np.zeros(0))
        self._stiffness: dict[str, tuple[bytes, float, Matrix | None]] = {}
        self._loads: dict[str, tuple[object, np.ndarray]] = {}
        self._boundary: np.ndarray | None = None

    def _present(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the operators and of the loads."""
        if self._version != self.clock.version:
            self._weights = self.terms.operator_weights(), self.terms.load_weights()
            self._version = self.clock.version
        return self._weights

    def operator_data(self) -> object:
        """What tells one Jacobian of a linear force from another."""
        return self._present()[0].tobytes(), self.equations.rest_data()

    def _linear_terms(self, parts: str) -> tuple[float, Matrix | None]:
        """Their sum, as a number and a matrix. It is made anew only when a weight changes."""
        weights = self._present()[0]
        if parts not in self._stiffness or self._stiffness[parts][0] != weights.tobytes():
            pairs = zip(self.terms.operators, weights.tolist(), self._matrices, strict=True)
            terms = [(w * op.factor, matrix) for op, w, matrix in pairs if op.part in parts]
            total = terms[0] if len(terms) == 1 else (1.0, combine(terms) if terms else None)
            self._stiffness[parts] = weights.tobytes(), total[0], total[1]
        return self._stiffness[parts][1:]

    def _load(self, parts: str) -> np.ndarray:
        weights, moves = self._present()[1], self.equations.has_moving_loads
        data = self.clock.version if moves else weights.tobytes()
        if parts not in self._loads or self._loads[parts][0] != data:
            own = (
                weights
                if parts == "fg"
                else np.where(self.terms.in_g == (parts == "g"), weights, 0)
            )
            total = self._sum_of_loads(own)
            for load in map(self.terms.moving_load, parts * moves):
                total = total if load is None else total + self.space.frame.moments(load)
            self._loads[parts] = data, total
        return self._loads[parts][1]

    def _linear_force(self, x: np.ndarray, parts: str) -> np.ndarray:
        weight, matrix = self._linear_terms(parts)
        return np.zeros(len(x)) if matrix is None else weight * (matrix @ x)

    def force(self, x: np.ndarray, parts: str = "fg") -> np.ndarray:
        """The force at a state."""
        force = self._linear_force(x, parts) + self._load(parts)
        rest = self.equations.rest_among(parts)
        return force + self.space.rest_force(x, rest) if rest else force

    def slope(self, x: np.ndarray, direction: np.ndarray, nudge: float, parts: str) -> np.ndarray:
        """About J(x) times a direction, by a difference over `nudge` times that."""
        slope, force = self._linear_force(direction, parts), self.space.rest_force
        if rest := self.equations.rest_among(parts):
            slope += (force(x + nudge * direction, rest) - force(x, rest)) / nudge
        return slope

    def jacobian(self, x: np.ndarray, parts: str = "fg", kind: str = "newton") -> Matrix:
        """The derivative of the force; with kind "picard", alpha(u) in f is held fixed."""
        rest = self.equations.rest_among(parts)
        terms = (
            self._linear_terms(parts),
            (1.0, self.space.rest_jacobian(x, rest, kind) if rest else None),
        )
        return combine([(w, matrix) for w, matrix in terms if matrix] or [(0.0, self.mass)])

    def stored(self, x: np.ndarray) -> np.ndarray:
        """s(u), against each function."""
        return self.mass @ x if self.equations.stores_linearly else self.space.rest_force(x, "s")

    def capacity(self, x: np.ndarray) -> Matrix:
        """Its derivative."""
        if self.equations.stores_linearly:
            return self.mass
        return self.space.rest_jacobian(x, "s", "newton") or combine([(0.0, self.mass)])

    def energy(self, x: np.ndarray) -> float:
        """F(u) + G(u)."""
        energy = self.space.rest_energy(x) if self.equations.nonlinear else 0.0
        mean_force = self._linear_force(x, "fg") / 2 + self._load("fg")
        return energy + self.terms.constant_energy() + dot(self.comm, mean_force, x)

    def boundary_step(self, x: np.ndarray) -> np.ndarray:
        """What takes a state to the present Dirichlet data."""
        if self._boundary is None or self.clock.moves_boundary:
            self._boundary = self.space.lifted(self.equations.boundary_data())
        return (self._boundary - x) * self.fixed

    def norm(self, x: np.ndarray) -> float:
        """The L2 norm, weighted by the capacity if every field has one."""
        return abs(dot(self.comm, x, self._l2 @ x)) ** 0.5
