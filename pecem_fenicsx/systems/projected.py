"""The problem projected on a multiscale space and on the extra functions that it needs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..problem.checks import dirichlet_mask
from ..problem.forms.assembly import CompiledForm
from ..problem.problem import Problem
from ..space.basis.projections import Multiple, Projection
from ..space.multiscale import MultiscaleSpace
from ..support.keys import owned_cells
from ..support.linalg import LinearSolver, Matrix, multiple
from ..support.parallel import anywhere, require, summed
from .elements import Elements
from .system import Equations


class BrokenForms:
    """A problem's data on a space's pieces. Steady forms are assembled once."""

    def __init__(self, problem: Problem, space: MultiscaleSpace) -> None:
        self.problem, self.space, self._local = problem, space, space.pieces.local
        V, comm = space.V, problem.comm
        require(
            comm,
            problem.V.mesh is V.mesh and np.array_equal(problem.V.dofmap.list, V.dofmap.list),
            "The space was built on another mesh or element than that of u. Build it on "
            "u.function_space.",
        )
        require(
            comm,
            np.array_equal(dirichlet_mask(V, problem.bcs)[space.pieces.dofs], space.fixed),
            "The problem's boundary conditions fix other dofs than those that the space was built "
            "for. Pass the same bcs to Problem and to build_space.",
        )
        self._boundary_dofs = space.pieces.dofs[space.fixed]
        self._work = np.zeros(len(problem.u.x.array))
        self._bound: dict[CompiledForm, fem.Form] = {}
        self._matrices: dict[CompiledForm, Multiple] = {}
        self._vectors: dict[CompiledForm, tuple[np.ndarray, np.ndarray]] = {}
        self._elements: Elements | None = None

    def elements(self, equations: Equations) -> Elements:
        """The rest of these equations on all cells."""
        if self._elements is None or self._elements.equations is not equations:
            cells = owned_cells(self.space.V.mesh)
            self._elements = Elements(equations, cells, self.space.pieces.cell_dofs)
        return self._elements

    def vector(self, form: CompiledForm) -> np.ndarray:
        """A linear form that does not depend on u, with the present data."""
        if form not in self._bound:
            self._bound[form] = self._local.bind(form)
        return self._local.vector(self._bound[form])

    def steady_vector(self, form: CompiledForm) -> tuple[np.ndarray, np.ndarray]:
        """One whose data never change, and this rank's share of its moments in the space."""
        if form not in self._vectors:
            vector = self.vector(form)
            self._vectors[form] = vector, self.space.basis.restrict(vector)
        return self._vectors[form]

    def matrices(self, form: CompiledForm) -> Multiple:
        """A steady bilinear form: its broken matrix, and its projection."""
        if form.form is self.problem.mass and not self.problem.has_capacity:
            return self.space.projected_mass
        if form not in self._matrices:
            local, known, u = self._local, self.space.projections, self.problem.u
            local.state[:] = known.probe
            action = CompiledForm(ufl.action(form.form, u), u.function_space.mesh)
            response = local.vector(local.bind(action, u))
            finite = np.isfinite(response).all()
            require(self.problem.comm, finite, "A linear term is NaN or infinite. Check its data.")
            self._matrices[form] = known.recognise(response) or known.project(
                local.matrix(local.bind(form))
            )
        return self._matrices[form]

    def boundary_data(self) -> np.ndarray:
        """The present values of the broken Dirichlet dofs."""
        for bc in self.problem.bcs:
            bc.set(self._work)
        return self._work[self._boundary_dofs]

    def initial_values(self) -> np.ndarray:
        """u, broken, with the Dirichlet data on the boundary."""
        field = self.problem.u.copy()
        field.x.scatter_forward()
        values = field.x.array[self.space.pieces.dofs]
        values[self.space.fixed] = self.boundary_data()
        return values


class ProjectedSpace:
    """V_H and some extra functions, as a discretisation.

    An extra function is a *lift*, whose coefficient the Dirichlet data prescribe, or a
    *correction*, which is zero on the boundary and joins the implicit unknowns.

    Args:
        forms: The problem on the space's pieces.
        extra: The broken extra functions, one a column.
        is_lift: Which of them are lifts.
    """

    def __init__(
        self, forms: BrokenForms, extra: np.ndarray | None = None, is_lift: Any = ()
    ) -> None:
        self.forms, self.multiscale = forms, forms.space
        self.pieces, self.layout = forms.space.pieces, forms.space.layout
        self.comm = self.layout.comm
        self.basis = forms.space.basis if extra is None else forms.space.basis.extended(extra)
        self.is_lift = np.array(is_lift, bool)
        own = self.layout.own
        self.fixed = np.append(np.zeros(self.basis.count, bool), self.is_lift)[own]
        self.slow = np.append(~forms.space.numbering.in_first_space, self.is_lift & False)[own]
        self._matrices: dict[Projection, Matrix] = {}

    def extended(self, functions: np.ndarray, lifts: bool) -> "ProjectedSpace":
        """With more extra functions, whose coefficients come last."""
        is_lift = np.append(self.is_lift, np.full(functions.shape[1], lifts))
        return ProjectedSpace(self.forms, np.hstack([self.basis.extra, functions]), is_lift)

    def padded(self, x: np.ndarray) -> np.ndarray:
        """A vector from before the last extensions, in this space."""
        return x if len(x) == len(self.fixed) else np.pad(x, (0, len(self.fixed) - len(x)))

    def load(self, form: CompiledForm, steady: bool = False) -> np.ndarray:
        """R^T b."""
        if not steady:
            return self.layout.reduce(self.basis.restrict(self.forms.vector(form)))
        vector, own = self.forms.steady_vector(form)
        return self.layout.reduce(np.append(own, vector @ self.basis.extra))

    def _matrix(self, projection: Projection) -> Matrix:
        if projection not in self._matrices:
            self._matrices[projection] = self.layout.matrix(self.basis, **vars(projection))
        return self._matrices[projection]

    def operator(self, form: CompiledForm) -> tuple[float, Matrix]:
        """R^T A R, as a factor and a matrix."""
        factor, projection = self.forms.matrices(form)
        return factor, self._matrix(projection)

    def mass(self, equations: Equations) -> Matrix:
        """R^T M R."""
        return multiple(*self.operator(equations.compiled(equations.problem.mass)))

    @cached_property
    def stiffness(self) -> Matrix:
        """R^T A R for the space's own kappa."""
        factor, projection = self.multiscale.projected_stiffness
        return multiple(factor, self._matrix(projection))

    def integral(self, form: CompiledForm) -> float:
        """The energy behind a density form."""
        return self.pieces.comm.allreduce(self.forms.vector(form).sum())

    @cached_property
    def boundary_weights(self) -> np.ndarray:
        """Weights under which each Dirichlet dof counts once, however many copies it has."""
        return 1 / self.pieces.copies[self.pieces.dofs[self.multiscale.fixed]]

    @cached_property
    def lift_traces(self) -> np.ndarray:
        """The lifts on the Dirichlet dofs. They are orthonormal there."""
        return self.basis.extra[self.multiscale.fixed][:, self.is_lift]

    def boundary_values(self) -> np.ndarray:
        """The coefficients of the lifts for the present Dirichlet data."""
        if not self.is_lift.any():
            return np.zeros(0)
        moments = (self.boundary_weights * self.forms.boundary_data()) @ self.lift_traces
        return summed(self.pieces.comm, moments)[: self.fixed.sum()]

    def initial_state(self, equations: Equations) -> np.ndarray:
        """The L2 projection of u on the whole space, with the Dirichlet data on the boundary."""
        x, free, values = np.zeros(len(self.fixed)), ~self.fixed, self.forms.initial_values()
        if not anywhere(self.pieces.comm, values.any()):
            return x
        x[self.fixed], matrix = self.boundary_values(), self.mass(equations)
        fine = self.forms.matrices(equations.compiled(equations.problem.mass)) @ values
        load = self.layout.reduce(self.basis.restrict(fine)) - matrix @ x
        x[free] = LinearSolver(matrix.on(free))(load[free])
        return x

    def broken(self, x: np.ndarray) -> np.ndarray:
        """R x."""
        return self.basis.prolong(self.layout.gather(x))

    def rest_force(self, equations: Equations, x: np.ndarray) -> np.ndarray:
        """The rest of the force, from all cells and with no short cut."""
        fine = self.forms.elements(equations).force(self.broken(x), equations.nonlinear)
        return self.layout.reduce(self.basis.restrict(fine))

    def reconstruction(self) -> Callable[[np.ndarray], fem.Function]:
        """From x, of this space or from before an extension, to R x as a function in V."""
        space, basis, layout = self.multiscale, self.basis, self.layout

        def field(x: np.ndarray) -> fem.Function:
            whole = layout.gather(x)
            return space.joined(basis.prolong(np.pad(whole, (0, basis.size - len(whole)))))

        return field
