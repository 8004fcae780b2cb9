"""The problem on the fine space itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..problem.forms.assembly import CompiledForm
from ..problem.forms.matrices import FineMatrix
from ..support.linalg import Matrix
from ..support.sharing import Dofs
from .terms import FineTerms


@dataclass(frozen=True, eq=False)
class FineFrame:
    """Coefficients that are the values of u - offset at this rank's owned dofs."""

    dofs: Dofs
    offset: float

    @property
    def origin(self) -> fem.Function:
        """The offset."""
        return self.field(np.zeros(self.dofs.owned))

    def values(self, x: np.ndarray) -> np.ndarray:
        """The coefficients themselves."""
        return x

    def field(self, x: np.ndarray) -> fem.Function:
        """The solution u."""
        return self.dofs.function(x + self.offset)

    def moments(self, loads: np.ndarray) -> np.ndarray:
        """The sum of the ranks' shares."""
        return self.dofs.summed(loads)[: self.dofs.owned]

    def readings(self, gauges: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The functionals themselves."""
        return scipy.sparse.csr_array(gauges[: self.dofs.owned].T)


class FineSpace:
    """V as a `Discretisation`. Its unknowns are the owned dofs."""

    def __init__(self, terms: FineTerms) -> None:
        self._equations, self._assembler, self._dofs = terms.equations, terms.assembler, terms.dofs
        self.comm, self.frame = self._dofs.comm, FineFrame(self._dofs, self._equations.offset)
        self.fixed = self._equations.fixed[: self._dofs.owned]
        self.slow = np.zeros(self._dofs.owned, bool)

    def matrix(self, fine: FineMatrix) -> Matrix:
        return self._dofs.matrix(fine.whole())

    def loads(self, fine: scipy.sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
        return lambda weights: self.frame.moments(fine @ weights)

    def lifted(self, data: np.ndarray) -> np.ndarray:
        x = np.zeros(len(self.fixed))
        x[self.fixed] = data
        return x

    def _set_state(self, x: np.ndarray) -> None:
        self._assembler.state.x.array[: len(x)] = x
        self._assembler.state.x.scatter_forward()

    def load_at(self, x: np.ndarray, form: CompiledForm | None) -> np.ndarray:
        """A linear form's vector at a state."""
        self._set_state(x)
        return (
            np.zeros(len(x)) if form is None else self.frame.moments(self._assembler.vector(form))
        )

    def rest_force(self, x: np.ndarray, parts: str) -> np.ndarray:
        return self.load_at(x, self._equations.rest(parts, "force"))

    def rest_jacobian(self, x: np.ndarray, parts: str, kind: str) -> Matrix | None:
        self._set_state(x)
        form = self._equations.rest(parts, kind)
        return None if form is None else self.matrix(self._assembler.matrix(form))

    def rest_energy(self, x: np.ndarray) -> float:
        return self.comm.allreduce(self.load_at(x, self._equations.rest("fg", "energy")).sum())
