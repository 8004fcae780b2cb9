"""A problem as systems see it: d s(u)/dt + f(u) + g(u) = 0, split and compiled."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem

from ..problem.checks import dirichlet_mask
from ..problem.clock import Clock
from ..problem.fields import owned_size
from ..problem.forms.assembly import CompiledForm, density_form
from ..problem.forms.geometry import CellMaps, cell_maps
from ..problem.forms.pointwise import NotPointwise
from ..problem.forms.rewriting import derivative, is_linear_in, picard_derivative, shifted, total
from ..problem.forms.splitting import SplitForce
from ..problem.forms.tabulated import TabulatedForm
from ..problem.inputs import Input, digest, values_of
from ..problem.problem import Problem
from ..support.parallel import anywhere

type _Split = tuple[fem.Constant | None, dict[str, SplitForce]]

_LATEST_SPLITS: WeakKeyDictionary[Problem, tuple[object, _Split]] = WeakKeyDictionary()


def _split(problem: Problem, moving: list[Input], offset: float) -> _Split:
    """The offset as a constant, and f and g in parts. Runs that would split alike do it once."""
    mesh, varying = problem.V.mesh, {*map(id, moving)}
    # The split looks at the shapes of the cells, and at whether steady constants may divide.
    steady = [c for c in problem.inputs() if isinstance(c, fem.Constant) and id(c) not in varying]
    key = varying, offset, digest(mesh.geometry.x), [values_of(c).tobytes() for c in steady]
    if anywhere(problem.comm, _LATEST_SPLITS.get(problem, [None])[0] != key):
        level = fem.Constant(mesh, offset) if offset else None
        parts = {name: problem.split(name, moving, level) for name in "fg"}
        _LATEST_SPLITS[problem] = key, (level, parts)
    return _LATEST_SPLITS[problem][1]


class Equations:
    """The forms in the unknown u - offset, for the inputs that the clock knows to vary.

    The *rest* is what must be assembled for each state. Its parts are "f", "g" and, where the
    storage is not linear, "s".

    Attributes:
        nonlinear: Which of "f" and "g" have a rest.
        stores_linearly: Whether s(u) is the mass matrix times u.
    """

    def __init__(self, clock: Clock, offset: float = 0.0) -> None:
        problem = clock.problem
        self.clock, self.offset, self.V, self.u = clock, offset, problem.V, problem.u
        self.has_energy, self.is_unsteady = problem.has_energy, problem.is_unsteady
        self.is_lumped, self._bcs = problem.lumped, problem.bcs
        self.has_definite_mass = problem.stores_every_field or problem.stored is not None
        self._inputs = {*map(id, problem.inputs())}
        self._known, self._work = len(clock.varying), np.zeros(len(self.u.x.array))
        self._moving = [item for item in clock.varying if id(item) in self._inputs] + (
            [] if problem.time is None else [problem.time]
        )
        level, self.parts = _split(problem, self._moving, offset)
        self.nonlinear = "".join(name for name in "fg" if self.parts[name].rest is not None)
        self.loads = [term for split in self.parts.values() for term in split.loads]
        self.operators = [term for split in self.parts.values() for term in split.operators]
        self.offsets = [term for split in self.parts.values() for term in split.offsets]
        self.has_moving_loads = any(term.factor is None for term in self.loads)
        stored, self.stores_linearly = problem.stored, problem.stored is None
        if stored is not None and level is not None:
            stored = shifted(stored, self.u, level)
        self._rests = self.parts | {"s": SplitForce(rest=stored)}
        self._compiled: dict[object, CompiledForm | None] = {}
        self._tabulated: dict[CompiledForm, TabulatedForm | None] = {}
        self.mass = self.compiled(problem.mass)

    @property
    def is_outdated(self) -> bool:
        """Whether an input that these forms take as steady has changed."""
        return any(id(item) in self._inputs for item in self.clock.varying[self._known :])

    def rest_among(self, parts: str) -> str:
        """Those of some parts that have a rest."""
        return "".join(part for part in parts if part in self.nonlinear) if self.nonlinear else ""

    @cached_property
    def _moving_in_rest(self) -> list[Input]:
        rests = [split.rest for split in self.parts.values() if split.rest is not None]
        held = {id(item) for form in rests for item in (*form.constants(), *form.coefficients())}
        return [item for item in self._moving if id(item) in held]

    def rest_data(self) -> list[bytes]:
        """What tells the present data in the rest from others."""
        return [digest(values_of(item)) for item in self._moving_in_rest]

    @property
    def is_separable(self) -> bool:
        """Whether the data enter only through the factors of the loads and operators."""
        return not (self._moving_in_rest or self.has_moving_loads)

    @property
    def is_affine(self) -> bool:
        """Whether the equation is linear in u and in those factors."""
        return self.stores_linearly and not self.nonlinear and self.is_separable

    def is_linear(self, parts: str = "fg") -> bool:
        """Whether the force is linear in u. Its coefficients may still change."""
        rests = (self.parts[part].rest for part in self.rest_among(parts))
        return all(is_linear_in(form, self.u) for form in rests)

    def has_constant_jacobian(self, parts: str = "fg") -> bool:
        """Whether they do not change either."""
        steady = all(term.is_steady for part in parts for term in self.parts[part].operators)
        return steady and not self.rest_among(parts)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Which local dofs are Dirichlet dofs."""
        return dirichlet_mask(self.V, self._bcs)

    @cached_property
    def boundary(self) -> np.ndarray:
        """The owned ones among them."""
        return np.flatnonzero(self.fixed[: owned_size(self.V)])

    def boundary_data(self) -> np.ndarray:
        """Their present values."""
        for bc in self._bcs:
            bc.set(self._work)
        return self._work[self.boundary] - self.offset

    def compiled(self, form: ufl.Form) -> CompiledForm:
        """One of the problem's forms; an energy comes back as its `density_form`."""
        if (compiled := self._compiled.get(id(form))) is None:
            cellwise = form if form.arguments() else density_form(form, self.V)
            compiled = self._compiled[id(form)] = CompiledForm(cellwise, self.V.mesh)
        return compiled

    def rest(self, parts: str, kind: str) -> CompiledForm | None:
        """The "force", "energy", "newton" or "picard" form of the rest, unless that is zero."""
        parts = "".join(part for part in parts if self._rests[part].rest is not None)
        if (parts, kind) not in self._compiled:
            form = total(*(self._rest_form(part, kind) for part in parts))
            self._compiled[parts, kind] = None if form is None else CompiledForm(form, self.V.mesh)
        return self._compiled[parts, kind]

    def _rest_form(self, part: str, kind: str) -> ufl.Form | None:
        split = self._rests[part]
        if kind == "energy":
            return density_form(split.rest_energy, self.V)
        if kind == "picard" and part == "f":
            return picard_derivative(split.rest, self.u)
        return split.rest if kind == "force" else derivative(split.rest, self.u)

    def tabulated(self, form: CompiledForm) -> TabulatedForm | None:
        """A linear form of the rest, for quick evaluation, unless it needs its kernel."""
        if form not in self._tabulated:
            try:
                self._tabulated[form] = TabulatedForm(form, self.u, self._moving, self._maps)
            except NotPointwise:
                self._tabulated[form] = None
        return self._tabulated[form]

    @cached_property
    def _maps(self) -> CellMaps:
        return cell_maps(self.V.mesh)
