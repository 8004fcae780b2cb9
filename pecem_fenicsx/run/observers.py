"""What `observe=` records at every step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike

from ..problem.clock import Clock
from ..problem.forms.assembly import JIT_OPTIONS
from ..problem.forms.rewriting import derivative
from ..problem.inputs import digest, values_of
from ..problem.points import point_weights
from ..schemes.base import State
from ..support.errors import InputError
from ..support.linalg import dot
from ..support.parallel import anywhere, summed
from ..systems.system import System

type Observed = Mapping[str, ufl.Form | ArrayLike]

_COLUMNS = ("t", "energy", "speed")


class _Point:
    """u at a point."""

    def __init__(self, V: fem.FunctionSpace, point: ArrayLike) -> None:
        self._V, (self._dofs, self._weights) = V, point_weights(V, point)

    def value(self, u: fem.Function) -> float:
        return float(self._weights @ u.x.array[self._dofs])

    def gradient(self) -> la.Vector | None:
        vector = fem.Function(self._V).x
        vector.array[self._dofs] = self._weights
        return vector

    def data(self) -> object:
        return None


class _Integral:
    """A form in u."""

    def __init__(self, name: str, form: ufl.Form, clock: Clock, by_caller: bool) -> None:
        problem = clock.problem
        if form.arguments() or form.ufl_domains() != (problem.V.mesh.ufl_domain(),):
            raise InputError(
                f"observe[{name!r}] must be an integral over the mesh of u, with no test function."
            )
        self._u = fem.Function(problem.V)
        form = ufl.replace(form, {problem.u: self._u})
        self._form = fem.form(form, jit_options=JIT_OPTIONS)
        slope = derivative(form, self._u)
        linear = (
            not slope.empty()
            and self._u not in slope.coefficients()
            and not _has_kink(form, self._u)
        )
        self._slope = fem.form(slope, jit_options=JIT_OPTIONS) if linear else None
        may_change = problem.update is not None or by_caller
        functions = [
            item
            for item in form.coefficients()
            if item is not self._u and may_change
            and (problem.changing is None or any(item is other for other in problem.changing))
        ]  # fmt: skip
        self._inputs = [*form.constants(), *functions]

    def value(self, u: fem.Function) -> float:
        self._u.x.array[:] = u.x.array
        return float(fem.assemble_scalar(self._form))

    def gradient(self) -> la.Vector | None:
        return None if self._slope is None else fem.assemble_vector(self._slope)

    def data(self) -> object:
        return [digest(values_of(item)) for item in self._inputs]


def _has_kink(form: ufl.Form, u: fem.Function) -> bool:
    """Whether a condition holds u. A step in u has no derivative to show it."""
    nodes = (
        n
        for term in form.integrals()
        for n in ufl.corealg.traversal.unique_pre_traversal(term.integrand())
    )
    conditions = (node for node in nodes if isinstance(node, ufl.classes.Condition))
    return any(u in ufl.algorithms.extract_coefficients(node) for node in conditions)


@dataclass
class _Shortcut:
    """An observation as `constant + weights . x`, for one frame and one set of data."""

    frame: object
    data: object
    constant: float
    weights: np.ndarray | None


class Observers:
    """Points and forms. Those that are linear in u are projected once, and cost no fine work."""

    def __init__(self, observe: Observed | None, clock: Clock, by_caller: bool) -> None:
        if not isinstance(observe, Mapping | None):
            raise InputError('observe must be a dict, such as {"well": (0.5, 0.5)}.')
        self._clock, self._V = clock, clock.problem.V
        self._observers: dict[str, _Point | _Integral] = {}
        for name, what in (observe or {}).items():
            if not isinstance(name, str) or name in _COLUMNS:
                raise InputError(
                    f"The names in observe must be text other than {', '.join(_COLUMNS)}, "
                    f"not {name!r}."
                )
            if isinstance(what, ufl.classes.Expr):
                raise InputError(f"observe[{name!r}] must be a point or a form: multiply it by dx.")
            is_form = isinstance(what, ufl.Form)
            observer = _Integral(name, what, clock, by_caller) if is_form else _Point(self._V, what)
            self._observers[name] = observer
        self.names = list(self._observers)
        self._has_forms = any(isinstance(o, _Integral) for o in self._observers.values())
        self._shortcuts: dict[str, _Shortcut] = {}
        self._origin: tuple[object, fem.Function] | None = None

    def __call__(self, system: System, state: State) -> np.ndarray:
        """Their values at a state."""
        values, frame, field = np.zeros(len(self.names)), system.space.frame, None
        if self._has_forms:
            self._clock.set(state.time)
        for number, (name, observer) in enumerate(self._observers.items()):
            known, data = self._shortcuts.get(name), observer.data()
            moved = (
                known is not None
                and data is not None
                and anywhere(self._V.mesh.comm, known.data != data)
            )
            if known is None or known.frame is not frame or moved:
                known = self._shortcuts[name] = self._shortcut(observer, system, data)
            if known.weights is not None:
                values[number] = known.constant + dot(system.comm, known.weights, state.x)
            else:
                field = frame.field(state.x) if field is None else field
                values[number] = self._total(observer.value(field))
        return values

    def _total(self, share: float) -> float:
        return float(summed(self._V.mesh.comm, np.array([share]))[0])

    def _shortcut(self, observer: _Point | _Integral, system: System, data: object) -> _Shortcut:
        frame = system.space.frame
        if (gradient := observer.gradient()) is None:
            return _Shortcut(frame, data, 0.0, None)
        gradient.scatter_reverse(la.InsertMode.add)
        if self._origin is None or self._origin[0] is not frame:
            self._origin = frame, frame.field(np.zeros(len(system.fixed)))
        weights = frame.moments(gradient.array[: self._V.dofmap.index_map.size_local].copy())
        return _Shortcut(frame, data, self._total(observer.value(self._origin[1])), weights)
