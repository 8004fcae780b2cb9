"""The fine problem in a space's broken numbering, where projections and residuals start from."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ..problem.forms.assembly import CompiledForm
from ..problem.forms.splitting import Term
from ..problem.storage import NO_CAPACITY
from ..space.basis.projections import Multiple
from ..space.multiscale import MultiscaleSpace
from ..support.keys import owned_cells
from ..support.parallel import anywhere, require
from .elements import Elements
from .equations import Equations
from .fine import as_function


class BrokenSystem:
    """The equations on a space's pieces. Loads are left unsummed where pieces meet."""

    def __init__(self, equations: Equations, space: MultiscaleSpace) -> None:
        self.equations, self.space, self.pieces = equations, space, space.pieces
        self.comm, V = space.pieces.comm, space.V
        require(
            self.comm,
            equations.V.mesh is V.mesh and np.array_equal(equations.V.dofmap.list, V.dofmap.list),
            "The space was built on another mesh or element than that of u. Build it on "
            "u.function_space.",
        )
        require(
            self.comm,
            np.array_equal(equations.fixed[self.pieces.dofs], space.fixed),
            "The problem's boundary conditions fix other dofs than those that the space was built "
            "for. Pass the same bcs to Problem and to build_space.",
        )
        self._boundary_dofs = self.pieces.dofs[space.fixed]
        self._bound: dict[CompiledForm, fem.Form] = {}
        self._matrices: dict[CompiledForm, Multiple] = {}
        self._vectors: dict[CompiledForm, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def elements(self) -> Elements:
        """The rest on all cells."""
        return Elements(self.equations, owned_cells(self.space.V.mesh), self.pieces.cell_dofs)

    def vector(self, form: CompiledForm) -> np.ndarray:
        """A linear form that does not depend on u, with the present data."""
        if form not in self._bound:
            self._bound[form] = self.pieces.local.bind(form)
        return self.pieces.local.vector(self._bound[form])

    def steady_vector(self, form: CompiledForm) -> tuple[np.ndarray, np.ndarray]:
        """One whose data never change, and this rank's share of its moments in the space."""
        if form not in self._vectors:
            vector = self.vector(form)
            self._vectors[form] = vector, self.space.basis.restrict(vector)
        return self._vectors[form]

    def load(self, term: Term) -> np.ndarray:
        """A load, without its factor."""
        form = self.equations.compiled(term.form)
        return self.vector(form) if term.factor is None else self.steady_vector(form)[0]

    def matrices(self, form: CompiledForm) -> Multiple:
        """A steady bilinear form: its broken matrix, and its projection."""
        if form is self.equations.mass and not self.equations.has_capacity:
            return self.space.projected_mass
        if form not in self._matrices:
            local, known, u = self.pieces.local, self.space.projections, self.equations.u
            local.state[:] = known.probe
            action = CompiledForm(ufl.action(form.form, u), u.function_space.mesh)
            response = local.vector(local.bind(action, u))
            finite = np.isfinite(response).all()
            require(self.comm, finite, "A linear term is NaN or infinite. Check its data.")
            self._matrices[form] = known.recognise(response) or known.project(
                local.matrix(local.bind(form))
            )
        return self._matrices[form]

    @cached_property
    def mass(self) -> Multiple:
        """That of `System`."""
        return self.matrices(self.equations.mass)

    @cached_property
    def operators(self) -> list[Multiple]:
        """The linear terms, without their factors."""
        return [self.matrices(self.equations.compiled(t.form)) for t in self.equations.operators]

    def rest(self, values: np.ndarray, parts: str) -> np.ndarray:
        """Some parts of the rest, at the present time."""
        return self.elements.force(values, parts) if parts else np.zeros(len(values))

    def force(self, values: np.ndarray) -> np.ndarray:
        """f(u) + g(u), at the present time."""
        force = self.rest(values, self.equations.nonlinear)
        for term in self.equations.loads:
            if weight := term.weight():
                force += weight * self.load(term)
        for term, matrix in zip(self.equations.operators, self.operators, strict=True):
            force += term.weight() * (matrix @ values)
        return force

    def boundary_data(self) -> np.ndarray:
        """The present values of the broken Dirichlet dofs."""
        return self.equations.boundary_values(self._boundary_dofs)

    def copied(self, values: np.ndarray) -> np.ndarray:
        """From this rank's dofs of V."""
        return as_function(self.space.V, values).x.array[self.pieces.dofs]

    def owned(self, broken: np.ndarray) -> np.ndarray:
        """To this rank's dofs of V."""
        return self.pieces.joined(broken).x.array[: self.space.V.dofmap.index_map.size_local].copy()

    @cached_property
    def dead(self) -> np.ndarray:
        """The free dofs that neither conduct nor store. They keep their initial values."""
        pieces, plain = self.pieces, self.space.projected_mass.of.fine.diagonal()
        closed = pieces.summed(self.space.fine_stiffness.diagonal()).x.array == 0
        if not anywhere(self.comm, closed.any()):
            return np.zeros(pieces.size, bool)
        held, volume = (pieces.summed(d).x.array for d in (self.mass @ (0 * plain + 1), plain))
        capacity = np.abs(held) / volume
        largest = self.comm.allreduce(capacity.max(initial=0.0), op=max)
        dead = closed & (capacity < 1e3 * NO_CAPACITY * largest)
        return dead[pieces.dofs] & ~self.space.fixed
