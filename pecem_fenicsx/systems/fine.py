"""The problem on the fine space itself."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from dolfinx.fem import petsc

from ..problem.forms.assembly import CompiledForm
from ..support.linalg import Matrix
from ..support.parallel import lasting
from .equations import Equations
from .system import System


def as_function(V: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
    """The function with these values at this rank's dofs."""
    function = fem.Function(V)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


@dataclass(frozen=True, eq=False)
class FineFrame:
    """Coefficients that are the values of u - offset at this rank's dofs."""

    V: fem.FunctionSpace
    offset: float

    def values(self, x: np.ndarray) -> np.ndarray:
        """The coefficients themselves."""
        return x

    moments = values

    def field(self, x: np.ndarray) -> fem.Function:
        """The solution u."""
        return as_function(self.V, x + self.offset)


class FineSpace:
    """V as a discretisation, and the rest of the forces in it. Unknowns are the owned dofs."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._V = equations, equations.V
        self.comm, self.frame = lasting(self._V.mesh.comm), FineFrame(self._V, equations.offset)
        self._owned = self._V.dofmap.index_map.size_local
        self.fixed, self.slow = equations.fixed[: self._owned], np.zeros(self._owned, bool)
        self._boundary_dofs = np.flatnonzero(self.fixed)
        self._state, self._work = fem.Function(self._V), fem.Function(self._V).x
        self._bound: dict[CompiledForm, fem.Form] = {}

    def system(self) -> System:
        """The system to step."""
        return System(self._equations, self, self)

    def _set_state(self, x: np.ndarray) -> None:
        self._state.x.array[: self._owned] = x
        self._state.x.scatter_forward()

    def _bind(self, form: CompiledForm) -> fem.Form:
        if form not in self._bound:
            self._bound[form] = form.bind(self._V, {self._equations.u: self._state})
        return self._bound[form]

    def load(self, form: CompiledForm, steady: bool = False) -> np.ndarray:
        """A linear form's vector."""
        self._work.array[:] = 0
        fem.assemble_vector(self._work.array, self._bind(form))
        self._work.scatter_reverse(la.InsertMode.add)
        return self._work.array[: self._owned].copy()

    def load_at(self, x: np.ndarray, form: CompiledForm) -> np.ndarray:
        """A linear form's vector at a state."""
        self._set_state(x)
        return self.load(form)

    def operator(self, form: CompiledForm) -> tuple[float, Matrix]:
        """A bilinear form's matrix, with the factor one."""
        return 1.0, self._matrix(form)

    def _matrix(self, form: CompiledForm) -> Matrix:
        mat = petsc.assemble_matrix(self._bind(form))
        mat.assemble()
        pointers, columns, entries = mat.getValuesCSR()
        shape = (self._owned, mat.getSize()[1])
        mat.destroy()
        return Matrix.from_rows(
            scipy.sparse.csr_array((entries, columns, pointers), shape), self.comm
        )

    def integral(self, form: CompiledForm) -> float:
        """The energy behind a density form."""
        return self.comm.allreduce(self.load(form).sum())

    def boundary_values(self) -> np.ndarray:
        """The present Dirichlet data."""
        return self._equations.boundary_values(self._boundary_dofs)

    def force(self, x: np.ndarray, parts: str) -> np.ndarray:
        """The rest of the force."""
        form = self._equations.rest(parts, "force")
        return np.zeros(len(x)) if form is None else self.load_at(x, form)

    def response(self, x: np.ndarray, direction: np.ndarray, size: float, parts: str) -> np.ndarray:
        """What a nudge changes in it."""
        return self.force(x + size * direction, parts) - self.force(x, parts)

    def jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None:
        """Its derivative."""
        self._set_state(x)
        form = self._equations.rest(parts, kind)
        return None if form is None else self._matrix(form)

    def energy(self, x: np.ndarray) -> float:
        """Its energy."""
        self._set_state(x)
        form = self._equations.rest("fg", "energy")
        return 0.0 if form is None else self.integral(form)
