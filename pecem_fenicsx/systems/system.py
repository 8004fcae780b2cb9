"""The seam between spaces and schemes: M u' + f(u) + g(u) = 0, in coefficients.

Vectors are NumPy arrays of this rank's entries, and are never changed in place once made.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
import ufl

from ..forms.assembly import CompiledForm, density_form
from ..forms.rewriting import derivative, picard_derivative, total
from ..forms.splitting import Term
from ..linalg import Matrix, combine, count, dot
from ..problem import Problem


class Equations:
    """A problem's forms, split and compiled for a given set of inputs that vary."""

    def __init__(self, problem: Problem, varying: Collection[Any] = ()) -> None:
        self.problem, self.varying = problem, list(varying)
        clock = [] if problem.time is None else [problem.time]
        self.parts = {name: problem.split(name, [*varying, *clock]) for name in "fg"}
        self.nonlinear = "".join(name for name in "fg" if self.parts[name].rest is not None)
        self._compiled: dict[Any, CompiledForm | None] = {}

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

    @cached_property
    def loads(self) -> list[Term]:
        """The loads of both f and g."""
        return [term for split in self.parts.values() for term in split.loads]


class Rest(Protocol):
    """The terms that have to be assembled anew for each state. `parts` is "f", "g" or "fg"."""

    def force(self, x: np.ndarray, parts: str) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None: ...

    def energy(self, x: np.ndarray) -> float: ...


class Discretisation(Protocol):
    """A space in which forms become vectors and matrices.

    Attributes:
        comm: The communicator of those vectors and matrices.
        fixed: The unknowns that the Dirichlet data prescribe.
        slow: The unknowns of V_H2.
    """

    comm: MPI.Comm
    fixed: np.ndarray
    slow: np.ndarray

    def load(self, form: CompiledForm) -> np.ndarray: ...

    def operator(self, form: CompiledForm) -> Matrix: ...

    def integral(self, form: CompiledForm) -> float: ...

    def boundary_values(self) -> np.ndarray: ...


class _Operator:
    """A linear term, which remembers its last product: the next step starts from that state."""

    def __init__(self, term: Term, matrix: Matrix) -> None:
        self.term, self.matrix = term, matrix
        self._last: tuple[Any, Any] = (None, None)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._last[0] is not x:
            self._last = (x, self.matrix @ x)
        return self.term.weight() * self._last[1]


class System:
    """The mass, the forces and their Jacobians. `parts` is "f", "g" or "fg".

    Forces are those at the problem's present time. After a change of time or data, call `refresh`.
    """

    def __init__(self, equations: Equations, space: Discretisation, rest: Rest) -> None:
        self.equations, self.space, self.rest = equations, space, rest
        self.comm, self.fixed = space.comm, space.fixed
        self.has_fixed = count(self.comm, self.fixed) > 0
        self.mass = space.operator(equations.compiled(equations.problem.mass))
        self._operators = {
            name: [
                _Operator(term, space.operator(equations.compiled(term.form)))
                for term in split.operators
            ]
            for name, split in equations.parts.items()
        }
        self._assembled: dict[int, Any] = {}
        self._loads: dict[str, np.ndarray] = {}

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
            values = (self._value(t, self.space.load) for t in self.equations.parts[name].loads)
            self._loads[name] = sum(values, np.zeros(len(self.fixed)))
        return self._loads[name]

    def force(self, x: np.ndarray, parts: str = "fg") -> np.ndarray:
        """The force at a state."""
        nonlinear = "".join(name for name in parts if name in self.equations.nonlinear)
        force = self.rest.force(x, nonlinear) if nonlinear else np.zeros(len(x))
        for name in parts:
            force += self._load(name)
            for operator in self._operators[name]:
                force += operator(x)
        return force

    def jacobian(self, x: np.ndarray, parts: str = "fg", kind: str = "newton") -> Matrix:
        """The derivative of the force; with kind "picard", alpha(u) in f is held fixed."""
        terms = [(op.term.weight(), op.matrix) for name in parts for op in self._operators[name]]
        nonlinear = "".join(name for name in parts if name in self.equations.nonlinear)
        if nonlinear and (rest := self.rest.jacobian(x, nonlinear, kind)) is not None:
            terms.append((1.0, rest))
        return combine(terms or [(0.0, self.mass)])

    def energy(self, x: np.ndarray) -> float:
        """F(u) + G(u)."""
        energy = self.rest.energy(x) if self.equations.nonlinear else 0.0
        mean_force = self._load("f") + self._load("g")
        for name, split in self.equations.parts.items():
            energy += sum(self._value(term, self.space.integral) for term in split.offsets)
            for operator in self._operators[name]:
                mean_force += operator(x) / 2
        return energy + dot(self.comm, mean_force, x)

    def boundary_step(self, x: np.ndarray) -> np.ndarray:
        """What takes a state to the present Dirichlet data."""
        step = np.zeros(len(x))
        step[self.fixed] = self.space.boundary_values() - x[self.fixed]
        return step

    def norm(self, x: np.ndarray) -> float:
        """The L2 norm, weighted by the capacity."""
        return abs(dot(self.comm, x, self.mass @ x)) ** 0.5
