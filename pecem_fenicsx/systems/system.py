"""The seam between spaces and schemes: d s(u)/dt + f(u) + g(u) = 0, in coefficients.

Vectors are NumPy arrays of this rank's entries, and are never changed in place once made.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..problem.forms.assembly import CompiledForm
from ..problem.forms.splitting import Term
from ..support.linalg import Matrix, combine, dot, multiple
from .equations import Equations


class Frame(Protocol):
    """What gives coefficients their meaning. It outlives the system, and holds no solver."""

    @property
    def offset(self) -> float:
        """What is added to their sum."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """The sum of the functions, at this rank's dofs of V."""

    def field(self, x: np.ndarray) -> fem.Function:
        """The solution u, with its offset."""

    def moments(self, load: np.ndarray) -> np.ndarray:
        """The transpose of `values`."""


class Rest(Protocol):
    """The terms that have to be assembled anew for each state, as `Equations` names them."""

    def force(self, x: np.ndarray, parts: str) -> np.ndarray: ...

    def response(
        self, x: np.ndarray, direction: np.ndarray, size: float, parts: str
    ) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None: ...

    def energy(self, x: np.ndarray) -> float: ...


class Discretisation(Protocol):
    """A space in which forms become vectors and matrices.

    An operator is a factor and a matrix, so that forms can share a matrix.

    Attributes:
        comm: The communicator of those vectors and matrices.
        fixed: The unknowns that the Dirichlet data prescribe.
        slow: The unknowns of V_H2.
    """

    comm: MPI.Comm
    fixed: np.ndarray
    slow: np.ndarray

    @property
    def frame(self) -> Frame: ...

    def load(self, form: CompiledForm, steady: bool = False) -> np.ndarray: ...

    def operator(self, form: CompiledForm) -> tuple[float, Matrix]: ...

    def integral(self, form: CompiledForm) -> float: ...

    def boundary_values(self) -> np.ndarray: ...


class _Operator(NamedTuple):
    """A linear term."""

    term: Term
    factor: float
    matrix: Matrix

    def weight(self) -> float:
        return self.factor * self.term.weight()


class System:
    """The mass, the forces and their Jacobians. `parts` is "f", "g" or "fg".

    Forces are those at the time to which the clock is set.

    Attributes:
        mass: The matrix of the storage if that is linear, else of the L2 product.
    """

    def __init__(self, equations: Equations, space: Discretisation, rest: Rest) -> None:
        self.equations, self.space, self.rest = equations, space, rest
        self.clock, self.comm, self.fixed = equations.clock, space.comm, space.fixed
        self.mass = multiple(*space.operator(equations.mass))
        self._operators = {
            name: [
                _Operator(term, *space.operator(equations.compiled(term.form)))
                for term in split.operators
            ]
            for name, split in equations.parts.items()
        }
        self._integrals: dict[int, float] = {}
        self._loads: dict[str, tuple[int, np.ndarray]] = {}
        self._last: dict[Matrix, tuple[np.ndarray, np.ndarray]] = {}

    def is_linear(self, parts: str) -> bool:
        """Whether the Jacobian never changes."""
        return not any(
            name in self.equations.nonlinear
            or any(not operator.term.is_steady for operator in self._operators[name])
            for name in parts
        )

    def _constant_energy(self, term: Term) -> float:
        if term.factor is None or id(term) not in self._integrals:
            self._integrals[id(term)] = self.space.integral(self.equations.compiled(term.form))
        return weight * self._integrals[id(term)] if (weight := term.weight()) else 0.0

    def _load(self, name: str) -> np.ndarray:
        if name not in self._loads or self._loads[name][0] != self.clock.version:
            total = np.zeros(len(self.fixed))
            for term in self.equations.parts[name].loads:
                if term.factor is None:
                    total += self.space.load(self.equations.compiled(term.form))
                elif weight := term.weight():
                    total += weight * self._steady_loads[id(term)]
            self._loads[name] = self.clock.version, total
        return self._loads[name][1]

    @cached_property
    def _steady_loads(self) -> dict[int, np.ndarray]:
        terms = (term for term in self.equations.loads if term.factor is not None)
        return {id(t): self.space.load(self.equations.compiled(t.form), True) for t in terms}

    def _product(self, matrix: Matrix, x: np.ndarray) -> np.ndarray:
        """Each matrix remembers its last product: the next step starts from that state."""
        if matrix not in self._last or self._last[matrix][0] is not x:
            self._last[matrix] = (x, matrix @ x)
        return self._last[matrix][1]

    def _add_linear(self, total: np.ndarray, x: np.ndarray, parts: str, share: float) -> np.ndarray:
        for name in parts:
            for operator in self._operators[name]:
                if weight := share * operator.weight():
                    total += weight * self._product(operator.matrix, x)
        return total

    def _nonlinear(self, parts: str) -> str:
        return "".join(name for name in parts if name in self.equations.nonlinear)

    def force(self, x: np.ndarray, parts: str = "fg") -> np.ndarray:
        """The force at a state."""
        nonlinear = self._nonlinear(parts)
        force = self.rest.force(x, nonlinear) if nonlinear else np.zeros(len(x))
        for name in parts:
            force += self._load(name)
        return self._add_linear(force, x, parts, 1.0)

    def slope(self, x: np.ndarray, direction: np.ndarray, nudge: float, parts: str) -> np.ndarray:
        """About J(x) times a direction, by a difference over `nudge` times that."""
        slope = np.zeros(len(x))
        if nonlinear := self._nonlinear(parts):
            slope = self.rest.response(x, direction, nudge, nonlinear) / nudge
        for operator in (operator for name in parts for operator in self._operators[name]):
            slope += operator.weight() * (operator.matrix @ direction)
        return slope

    def jacobian(self, x: np.ndarray, parts: str = "fg", kind: str = "newton") -> Matrix:
        """The derivative of the force; with kind "picard", alpha(u) in f is held fixed."""
        terms = [(op.weight(), op.matrix) for name in parts for op in self._operators[name]]
        nonlinear = self._nonlinear(parts)
        if nonlinear and (rest := self.rest.jacobian(x, nonlinear, kind)) is not None:
            terms.append((1.0, rest))
        return combine(terms or [(0.0, self.mass)])

    def stored(self, x: np.ndarray) -> np.ndarray:
        """s(u), against each function."""
        return self.mass @ x if self.equations.stores_linearly else self.rest.force(x, "s")

    def capacity(self, x: np.ndarray) -> Matrix:
        """Its derivative."""
        if self.equations.stores_linearly:
            return self.mass
        return self.rest.jacobian(x, "s", "newton") or combine([(0.0, self.mass)])

    def energy(self, x: np.ndarray) -> float:
        """F(u) + G(u)."""
        energy = self.rest.energy(x) if self.equations.nonlinear else 0.0
        for split in self.equations.parts.values():
            energy += sum(map(self._constant_energy, split.offsets))
        mean_force = self._add_linear(self._load("f") + self._load("g"), x, "fg", 0.5)
        return energy + dot(self.comm, mean_force, x)

    def boundary_step(self, x: np.ndarray) -> np.ndarray:
        """What takes a state to the present Dirichlet data."""
        step = np.zeros(len(x))
        step[self.fixed] = self.space.boundary_values() - x[self.fixed]
        return step

    def norm(self, x: np.ndarray) -> float:
        """The L2 norm, weighted by the capacity."""
        return abs(dot(self.comm, x, self._product(self.mass, x))) ** 0.5
