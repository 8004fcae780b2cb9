"""The seam between spaces and schemes: M u' + f(u) + g(u) = 0, in coefficients.

Vectors are NumPy arrays of this rank's entries, and are never changed in place once made.
"""

from collections.abc import Collection
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import ufl

from ..problem.forms.assembly import CompiledForm, density_form
from ..problem.forms.geometry import CellMaps, cell_maps
from ..problem.forms.pointwise import NotPointwise
from ..problem.forms.rewriting import derivative, picard_derivative, total
from ..problem.forms.splitting import Term
from ..problem.forms.tabulated import TabulatedForm
from ..problem.problem import Problem
from ..support.linalg import Matrix, combine, count, dot, multiple


class Equations:
    """A problem's forms, split and compiled for a given set of inputs that vary."""

    def __init__(self, problem: Problem, varying: Collection[Any] = ()) -> None:
        self.problem, self.varying = problem, list(varying)
        self._moving = [*varying] if problem.time is None else [*varying, problem.time]
        self.parts = {name: problem.split(name, self._moving) for name in "fg"}
        self.nonlinear = "".join(name for name in "fg" if self.parts[name].rest is not None)
        self._compiled: dict[Any, CompiledForm | None] = {}
        self._tabulated: dict[CompiledForm, TabulatedForm | None] = {}

    def compiled(self, form: ufl.Form) -> CompiledForm:
        """One of the problem's forms; an energy comes back as its `density_form`."""
        V = self.problem.V
        if (compiled := self._compiled.get(id(form))) is None:
            cellwise = form if form.arguments() else density_form(form, V)
            compiled = self._compiled[id(form)] = CompiledForm(cellwise, V.mesh)
        return compiled

    def rest(self, parts: str, kind: str) -> CompiledForm | None:
        """The "force", "energy", "newton" or "picard" form of the rest, unless that is zero."""
        parts = "".join(part for part in parts if part in self.nonlinear)
        if (parts, kind) not in self._compiled:
            form = total(*(self._rest_form(part, kind) for part in parts))
            mesh = self.problem.V.mesh
            self._compiled[parts, kind] = None if form is None else CompiledForm(form, mesh)
        return self._compiled[parts, kind]

    def _rest_form(self, part: str, kind: str) -> ufl.Form | None:
        split, u = self.parts[part], self.problem.u
        if kind == "energy":
            return density_form(split.rest_energy, self.problem.V)
        if kind == "picard" and part == "f":
            return picard_derivative(split.rest, u)
        return split.rest if kind == "force" else derivative(split.rest, u)

    def tabulated(self, form: CompiledForm) -> TabulatedForm | None:
        """A linear form of the rest, for quick evaluation, unless it needs its kernel."""
        if form not in self._tabulated:
            arguments = (self.problem.u, self._moving, self._maps)
            try:
                self._tabulated[form] = TabulatedForm(form, *arguments)
            except NotPointwise:
                self._tabulated[form] = None
        return self._tabulated[form]

    @cached_property
    def _maps(self) -> CellMaps:
        return cell_maps(self.problem.V.mesh)

    @cached_property
    def loads(self) -> list[Term]:
        """The loads of both f and g."""
        return [term for split in self.parts.values() for term in split.loads]


class Rest(Protocol):
    """The terms that have to be assembled anew for each state. `parts` is "f", "g" or "fg"."""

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

    Forces are those at the problem's present time. After a change of time or data, call `refresh`.
    """

    def __init__(self, equations: Equations, space: Discretisation, rest: Rest) -> None:
        self.equations, self.space, self.rest = equations, space, rest
        self.comm, self.fixed = space.comm, space.fixed
        self.has_fixed = count(self.comm, self.fixed) > 0
        self.mass = multiple(*space.operator(equations.compiled(equations.problem.mass)))
        self._operators = {
            name: [
                _Operator(term, *space.operator(equations.compiled(term.form)))
                for term in split.operators
            ]
            for name, split in equations.parts.items()
        }
        self._assembled: dict[int, Any] = {}
        self._loads: dict[str, np.ndarray] = {}
        self._last: dict[Matrix, tuple[np.ndarray, np.ndarray]] = {}

    def set_time(self, time: float) -> None:
        """Bring the problem's data, and so the forces, to a time."""
        self.equations.problem.set_time(time)
        self.refresh()

    def refresh(self) -> None:
        """Forget the loads, as the data may have changed."""
        self._loads = {}

    def is_linear(self, parts: str) -> bool:
        """Whether the Jacobian never changes."""
        return not any(
            name in self.equations.nonlinear
            or any(not operator.term.is_steady for operator in self._operators[name])
            for name in parts
        )

    def _value(self, term: Term, assemble: Any) -> Any:
        if term.factor is None or id(term) not in self._assembled:
            self._assembled[id(term)] = assemble(self.equations.compiled(term.form))
        return term.weight() * self._assembled[id(term)]

    def _load(self, name: str) -> np.ndarray:
        if name not in self._loads:
            values = (
                self._value(term, partial(self.space.load, steady=term.factor is not None))
                for term in self.equations.parts[name].loads
            )
            self._loads[name] = sum(values, np.zeros(len(self.fixed)))
        return self._loads[name]

    def _product(self, matrix: Matrix, x: np.ndarray) -> np.ndarray:
        """Each matrix remembers its last product: the next step starts from that state."""
        if matrix not in self._last or self._last[matrix][0] is not x:
            self._last[matrix] = (x, matrix @ x)
        return self._last[matrix][1]

    def _add_linear(self, total: np.ndarray, x: np.ndarray, parts: str, share: float) -> np.ndarray:
        for name in parts:
            for operator in self._operators[name]:
                total += share * operator.weight() * self._product(operator.matrix, x)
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

    def energy(self, x: np.ndarray) -> float:
        """F(u) + G(u)."""
        energy = self.rest.energy(x) if self.equations.nonlinear else 0.0
        for split in self.equations.parts.values():
            energy += sum(self._value(term, self.space.integral) for term in split.offsets)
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
