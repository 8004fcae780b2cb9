"""What `observe=` records at every step."""

from collections.abc import Mapping
from functools import cached_property
from itertools import groupby
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..problem.clock import Clock
from ..problem.forms.assembly import JIT_OPTIONS
from ..problem.forms.rewriting import derivative, is_linear_in
from ..problem.inputs import digest, values_of
from ..problem.points import coordinates, point_functionals
from ..schemes.base import State
from ..support.errors import InputError
from ..support.linalg import dot
from ..support.parallel import anywhere, summed
from ..support.sharing import Dofs
from ..systems.system import Frame, System

type Observed = Mapping[str, ufl.Form | fem.DirichletBC | ArrayLike]

_COLUMNS = ("t", "energy", "speed")
# To find a point takes a look at every cell, so the runs on one space share what they have found.
_FUNCTIONALS: WeakKeyDictionary[Dofs, dict[bytes, scipy.sparse.csc_array]] = WeakKeyDictionary()


class _Observer:
    """An entry of `observe`, or a row of points. Its gradients are columns on the owned dofs."""

    is_linear = True
    _known: tuple[Frame, object, np.ndarray, np.ndarray | scipy.sparse.csr_array] | None = None

    def __init__(self, dofs: Dofs) -> None:
        self._dofs = dofs

    def of_field(self, u: fem.Function) -> np.ndarray:
        raise NotImplementedError

    def gradients(self, system: System, state: State) -> scipy.sparse.csr_array:
        raise NotImplementedError

    def _data(self, system: System, state: State) -> object:
        return None

    def _as_columns(self, shares: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(
            self._dofs.share(self._dofs.summed(shares)[: self._dofs.owned])
        )

    def __call__(self, system: System, state: State) -> np.ndarray:
        """What is linear in u is projected once for each frame, and then costs no fine work."""
        frame, data = system.space.frame, self._data(system, state)
        if not self.is_linear:
            return self.of_field(frame.field(state.x))
        known = self._known
        if (
            known is None
            or known[0] is not frame
            or (data and anywhere(self._dofs.comm, known[1] != data))
        ):
            known = self._known = (
                frame,
                data,
                self.of_field(frame.origin),
                frame.readings(self.gradients(system, state)),
            )
        return known[2] + summed(system.comm, known[3] @ state.x)


class _Points(_Observer):
    """u at some points, with all its components."""

    def __init__(self, dofs: Dofs, points: list[ArrayLike]) -> None:
        super().__init__(dofs)
        known, columns = _FUNCTIONALS.setdefault(dofs, {}), []
        for point in points:
            if (key := coordinates(dofs.V.mesh, point).tobytes()) not in known:
                functionals = point_functionals(dofs.V, point)
                shares = np.zeros((dofs.size, len(functionals)))
                for column, (own, weights) in zip(shares.T, functionals, strict=True):
                    column[own] = weights
                known[key] = self._as_columns(shares).tocsc()
            columns.append(known[key])
        self._gradients = scipy.sparse.hstack(columns, "csc").tocsr()

    def of_field(self, u: fem.Function) -> np.ndarray:
        return summed(self._dofs.comm, u.x.array @ self._gradients)

    def gradients(self, system: System, state: State) -> scipy.sparse.csr_array:
        return self._gradients


class _Integral(_Observer):
    """A form in u."""

    def __init__(
        self, dofs: Dofs, name: str, form: ufl.Form, clock: Clock, by_caller: bool
    ) -> None:
        super().__init__(dofs)
        problem = clock.problem
        if form.arguments() or form.ufl_domains() != (problem.V.mesh.ufl_domain(),):
            raise InputError(
                f"observe[{name!r}] must be an integral over the mesh of u, with no test function."
            )
        self._u = fem.Function(problem.V)
        form = ufl.replace(form, {problem.u: self._u})
        self._form, self._slope = fem.form(form, jit_options=JIT_OPTIONS), derivative(form, self._u)
        self.is_linear = is_linear_in(form, self._u)
        may_change = problem.update is not None or by_caller
        functions = [
            item
            for item in form.coefficients()
            if item is not self._u
            and may_change
            and (
                problem.changing is None
                or hasattr(item, "value")
                or any(item is f for f in problem.changing)
            )
        ]
        self._inputs = [*form.constants(), *functions]

    def of_field(self, u: fem.Function) -> np.ndarray:
        self._u.x.array[:] = u.x.array
        return summed(self._dofs.comm, np.array([float(fem.assemble_scalar(self._form))]))

    @cached_property
    def _compiled_slope(self) -> fem.Form:
        return fem.form(self._slope, jit_options=JIT_OPTIONS)

    def gradients(self, system: System, state: State) -> scipy.sparse.csr_array:
        if self._slope.empty():
            return scipy.sparse.csr_array((self._dofs.size, 1))
        system.clock.set(state.time)
        if not self.is_linear:
            self._u.x.array[:] = system.space.frame.field(state.x).x.array
        return self._as_columns(
            np.nan_to_num(fem.assemble_vector(self._compiled_slope).array[:, None])
        )

    def _data(self, system: System, state: State) -> object:
        system.clock.set(state.time)
        return [digest(values_of(item)) for item in self._inputs]


class _Flow(_Observer):
    """What flows in through the dofs of a Dirichlet condition: the residual of their equations.

    Attributes:
        trace: One on those of the owned Dirichlet dofs whose values the condition sets.
    """

    def __init__(
        self, dofs: Dofs, name: str, bc: fem.DirichletBC, bcs: list[fem.DirichletBC]
    ) -> None:
        super().__init__(dofs)
        if not any(bc is other for other in bcs):
            raise InputError(
                f"observe[{name!r}] must be one of the conditions that the problem has as bcs."
            )
        # Where conditions overlap, the last one sets the value, and so gets the flow.
        self._owner = np.full(dofs.size, -1.0)
        for other in bcs:
            is_held = np.zeros(dofs.size)
            is_held[other.dof_indices()[0]] = 1
            self._owner[dofs.summed(is_held) > 0] = other is bc
        self.trace = self._owner[: dofs.owned][self._owner[: dofs.owned] >= 0]

    def of_field(self, u: fem.Function) -> np.ndarray:
        """No flow, but a number that tells these dofs from others."""
        return summed(
            self._dofs.comm,
            np.array([u.x.array[: self._dofs.owned] @ (self._owner[: self._dofs.owned] > 0)]),
        )

    def gradients(self, system: System, state: State) -> scipy.sparse.csr_array:
        """Of its linear terms, for an error that is made within one step."""
        terms = system.terms
        lift = self._dofs.with_ghosts(system.space.frame.values(system.space.lifted(self.trace)))
        total = terms.mass.factor / state.dt * (terms.mass.of @ lift)
        for operator, weight in zip(terms.operators, terms.operator_weights(), strict=True):
            total += weight * operator.factor * (operator.matrix @ lift)
        return self._as_columns(total[:, None] * ~terms.equations.fixed[:, None])

    def __call__(self, system: System, state: State) -> np.ndarray:
        system.clock.set(state.time, later=state.dt == np.inf)
        gain = system.stored(state.x) - system.stored(state.x - state.increment)
        for stage in state.inner:
            gain -= state.reach * (
                system.stored(stage.x) - system.stored(state.x - state.increment)
            )
        residual = gain / (state.share * state.dt) + system.force(state.x)
        return np.array([dot(system.comm, residual, system.space.lifted(self.trace))])


class Observers:
    """Points, forms and flows. Their values at a state are one flat array.

    Attributes:
        traces: For each flow, the values on the owned Dirichlet dofs that pick it out.
    """

    def __init__(self, observe: Observed | None, clock: Clock, dofs: Dofs, by_caller: bool) -> None:
        if not isinstance(observe, Mapping | None):
            raise InputError('observe must be a dict, such as {"well": (0.5, 0.5)}.')
        entries = dict(observe or {})
        for name, what in entries.items():
            if not isinstance(name, str) or name in _COLUMNS:
                raise InputError(
                    f"The names in observe must be text other than {', '.join(_COLUMNS)}, "
                    f"not {name!r}."
                )
            if isinstance(what, ufl.classes.Expr):
                raise InputError(f"observe[{name!r}] must be a point or a form: multiply it by dx.")
        self._dofs, self.names, self._observers = dofs, list(entries), list[_Observer]()
        self._shapes = [tuple(dofs.V.value_shape) * _is_point(what) for what in entries.values()]
        for are_points, row in groupby(entries.items(), lambda entry: _is_point(entry[1])):
            if are_points:
                self._observers.append(_Points(dofs, [point for _, point in row]))
                continue
            self._observers += [
                _Flow(dofs, name, what, clock.problem.bcs)
                if isinstance(what, fem.DirichletBC)
                else _Integral(dofs, name, what, clock, by_caller)
                for name, what in row
            ]
        self.traces = [each.trace for each in self._observers if isinstance(each, _Flow)]

    def __call__(self, system: System, state: State) -> np.ndarray:
        """Their values at a state."""
        return np.concatenate([np.zeros(0), *[each(system, state) for each in self._observers]])

    def of_field(self, u: fem.Function) -> np.ndarray:
        """Their values for any function, which tell them from other observations."""
        return np.concatenate([np.zeros(0), *[each.of_field(u) for each in self._observers]])

    def gradients(self, system: System, state: State) -> scipy.sparse.csr_array:
        """How their values change with u at a state: a column for each, on the owned dofs."""
        columns = (each.gradients(system, state) for each in self._observers)
        return scipy.sparse.hstack([scipy.sparse.csr_array((self._dofs.size, 0)), *columns], "csr")

    def by_name(self, rows: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Each one's values in some rows."""
        table, named = np.array(rows), {}
        for name, shape in zip(self.names, self._shapes, strict=True):
            own, table = np.hsplit(table, [int(np.prod(shape))])
            named[name] = own.reshape(-1, *shape).copy()
        return named


def _is_point(what: object) -> bool:
    return not isinstance(what, ufl.Form | fem.DirichletBC)
