"""The two inner products of a space on the fine mesh: the energy and L2."""

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..problem.fields import field_names, field_numbers
from ..problem.forms.assembly import CompiledForm
from ..problem.forms.matrices import Assembler, FineMatrix, l2_product
from ..problem.forms.recipes import Recipe
from ..problem.storage import NO_CAPACITY
from ..support.parallel import anywhere, summed
from ..support.sharing import Dofs
from .blocks.medium import Energy, energy_form
from .blocks.pieces import Pieces


@dataclass(frozen=True, eq=False)
class Products:
    """The matrices of a(u, v) and of (u, v)."""

    energy: FineMatrix
    mass: FineMatrix

    @classmethod
    def of(
        cls, V: fem.FunctionSpace, kappa: Energy, *shares: scipy.sparse.csr_array | None
    ) -> "Products":
        """Assemble them, unless this rank's shares of them are given."""
        assembler, forms, matrices = Assembler(Dofs(V)), (energy_form(V, kappa), l2_product(V)), []
        for form, share in zip_longest(forms, shares):
            if share is None:
                share = assembler.matrix(CompiledForm(form, V.mesh)).entries
            matrices.append(FineMatrix(assembler.dofs, share, None, Recipe.of(form, V)).compact())
        return cls(*matrices)

    @classmethod
    def on_pieces(
        cls, pieces: Pieces, kappa: Energy, *broken: scipy.sparse.csr_array
    ) -> "Products":
        """From their broken matrices, which hold only a part of a dS term."""
        energy, mass = map(pieces.assembled, broken)
        crosses = energy_form(pieces.V, kappa).integrals_by_type("interior_facet")
        return cls.of(pieces.V, kappa, None if crosses else energy, mass)

    @property
    def dofs(self) -> Dofs:
        """Those that they act on."""
        return self.mass.dofs

    @cached_property
    def fields(self) -> np.ndarray:
        """The field of each local dof."""
        return field_numbers(self.dofs.V)

    @cached_property
    def slowest(self) -> np.ndarray:
        """For each field, a low estimate of its slowest rate of diffusion.

        That is the harmonic mean of A_ii / M_ii, brought from a cell's size to the domain's.
        """
        dofs, count = self.dofs, len(field_names(self.dofs.V))
        stiffness, mass = (matrix.diagonal()[: dofs.owned] for matrix in (self.energy, self.mass))
        conducts = np.flatnonzero(stiffness > 0)
        weights = np.ones(len(conducts)), mass[conducts] / stiffness[conducts]
        sums = np.array([np.bincount(self.fields[conducts], w, count) for w in weights], float)
        number, times = summed(dofs.comm, sums)
        rates = np.divide(
            number, times, out=np.full(count, number.sum() / times.sum()), where=times > 0
        )
        return rates / (dofs.total / count) ** (2 / dofs.V.mesh.topology.dim)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The square of the L2 norm of one, for each field."""
        shares = np.bincount(self.fields, self.mass @ np.ones(self.dofs.size), len(self.slowest))
        return summed(self.dofs.comm, shares.astype(float))

    @cached_property
    def weights(self) -> np.ndarray:
        """A positive diagonal that bounds the energy."""
        return self.energy.diagonal() + self.slowest[self.fields] * self.mass.diagonal()

    @cached_property
    def by_field(self) -> list[FineMatrix]:
        """The energy of each field, the L2 product of each and, with several, all energy."""
        if len(self.slowest) == 1:
            return [self.energy, self.mass]
        supports = [np.flatnonzero(self.fields == number) for number in range(len(self.slowest))]
        wholes = self.energy.whole(), self.mass.whole()
        blocks = [(scipy.sparse.csr_array(m[own][:, own]), own) for m in wholes for own in supports]
        return [*(FineMatrix(self.dofs, *block) for block in blocks), self.energy]

    def dead_dofs(self, storage: FineMatrix, fixed: np.ndarray) -> np.ndarray:
        """The owned free dofs that neither conduct nor store."""
        dofs, mass = self.dofs, self.mass.diagonal()
        is_dead = (self.weights == self.slowest[self.fields] * mass) & ~fixed
        if anywhere(dofs.comm, is_dead.any()):
            capacity = np.abs(dofs.summed(storage @ np.ones(dofs.size))) / mass
            largest = dofs.comm.allreduce(capacity.max(initial=0.0), op=max)
            is_dead &= capacity < 1e3 * NO_CAPACITY * largest
        return np.flatnonzero(is_dead[: dofs.owned])
