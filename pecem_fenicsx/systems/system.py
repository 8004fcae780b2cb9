"""The seam between spaces and schemes: d s(u)/dt + f(u) + g(u) = 0, in coefficients.

Vectors are NumPy arrays of this rank's entries, and are never changed in place once made.
"""

import weakref
from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..problem.forms.matrices import FineMatrix
from ..support.linalg import Matrix, combine, dot, multiple
from ..support.parallel import anywhere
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
        """From the weights of some loads, or from each column of them, to their projected sum."""

    def lifted(self, data: np.ndarray) -> np.ndarray:
        """Coefficients with these values on the owned Dirichlet dofs, and zero where free."""

    def rest_force(self, x: np.ndarray, parts: str) -> np.ndarray: ...

    def rest_jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None: ...

    def rest_energy(self, x: np.ndarray) -> float: ...


class _Sums:
    """factor * matrix @ x + load, with the clock's version and the weights that they are for."""

    version = -1
    operators: np.ndarray | None = None
    loads: np.ndarray | None = None
    factor: float
    matrix: Matrix | None
    load: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        product = np.zeros(len(x)) if self.matrix is None else self.matrix @ x
        return product if self.factor == 1 else self.factor * product


class System:
    """The mass, the forces and their Jacobians. `parts` is "f", "g" or "fg".

    Forces are those at the time last given to the clock, or to `FineTerms.go_to`.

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
        self._sums: dict[str, _Sums] = {}
        # To project a raster of loads costs many stages, and the result is the smaller of the two.
        self._has_raster = terms.loads.shape[1] > self.mass.size
        self._projected: dict[int, np.ndarray] = {}
        self._boundary: np.ndarray | None = None
        self._has_fixed = anywhere(self.comm, self.fixed.any())

    def operator_data(self) -> object:
        """What tells one Jacobian of a linear force from another."""
        return self.terms.operator_weights().tobytes(), self.equations.rest_data()

    def _present(self, parts: str) -> _Sums:
        """The linear terms. Each sum is made anew only when its weights change."""
        terms, known, version = self.terms, self._sums.get(parts), self.clock.version
        if known is not None and known.version == version:
            return known
        operators, loads, _ = terms.weights()
        known = self._sums[parts] = known or _Sums()
        if known.operators is not operators:
            pairs = zip(terms.operators, operators.tolist(), self._matrices, strict=True)
            own = [(w * op.factor, matrix) for op, w, matrix in pairs if op.part in parts]
            total = own[0] if len(own) == 1 else (1.0, combine(own) if own else None)
            known.factor, known.matrix = total
        if known.loads is not loads or self.equations.has_moving_loads:
            known.load = self._load(loads, parts)
        known.version, known.operators, known.loads = version, operators, loads
        return known

    def _load(self, weights: np.ndarray, parts: str) -> np.ndarray:
        if parts != "fg":
            weights = np.where(self.terms.in_g == (parts == "g"), weights, 0)
        total = self._projected.get(id(weights))
        if total is None:
            total = self._keep(weights, self._sum_of_loads(weights))
        for load in map(self.terms.moving_load, parts * self.equations.has_moving_loads):
            total = total if load is None else total + self.space.frame.moments(load)
        return total

    def _keep(self, weights: np.ndarray, load: np.ndarray) -> np.ndarray:
        if self._has_raster:
            self._projected[id(weights)] = load
            weakref.finalize(weights, self._projected.pop, id(weights))
        return load

    def foresee(self, times: np.ndarray) -> None:
        """Project the rasters of some coming times in one product, which is far faster."""
        coming = self.terms.kept_at(times) if self._has_raster else []
        new = {id(w.loads): w.loads for w in coming if id(w.loads) not in self._projected}
        if new:
            loads = self._sum_of_loads(np.column_stack(list(new.values())))
            for weights, load in zip(new.values(), loads.T, strict=True):
                self._keep(weights, load.copy())

    def force(self, x: np.ndarray, parts: str = "fg") -> np.ndarray:
        """The force at a state."""
        sums = self._present(parts)
        force = sums.times(x) + sums.load
        rest = self.equations.rest_among(parts)
        return force + self.space.rest_force(x, rest) if rest else force

    def slope(self, x: np.ndarray, direction: np.ndarray, nudge: float, parts: str) -> np.ndarray:
        """About J(x) times a direction, by a difference over `nudge` times that."""
        slope, force = self._present(parts).times(direction), self.space.rest_force
        if rest := self.equations.rest_among(parts):
            slope += (force(x + nudge * direction, rest) - force(x, rest)) / nudge
        return slope

    def jacobian(self, x: np.ndarray, parts: str = "fg", kind: str = "newton") -> Matrix:
        """The derivative of the force; with kind "picard", alpha(u) in f is held fixed."""
        rest, sums = self.equations.rest_among(parts), self._present(parts)
        terms = (
            (sums.factor, sums.matrix),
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
        sums = self._present("fg")
        mean_force = sums.times(x) / 2 + sums.load
        return energy + self.terms.constant_energy() + dot(self.comm, mean_force, x)

    def boundary_jump(self, x: np.ndarray) -> np.ndarray | None:
        """What takes a state to the present Dirichlet data; None if it has them."""
        if self._boundary is None or self.clock.moves_boundary:
            self._boundary = self.space.lifted(self.equations.boundary_data())
        if not self._has_fixed:
            return None
        jump = (self._boundary - x) * self.fixed
        return jump if anywhere(self.comm, jump.any()) else None

    def boundary_step(self, x: np.ndarray) -> np.ndarray:
        """The same, as a vector in any case."""
        jump = self.boundary_jump(x)
        return np.zeros(len(x)) if jump is None else jump

    def norm(self, x: np.ndarray) -> float:
        """The L2 norm, weighted by the capacity if every field has one."""
        return abs(dot(self.comm, x, self._l2 @ x)) ** 0.5
