"""The multiscale space V_H = V_H1 + V_H2."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from ..support.keys import owned_cells
from .basis.basis import Basis
from .basis.directions import Directions
from .basis.functions import Numbering
from .blocks.medium import Energy
from .blocks.pieces import Pieces
from .inspection import BlockView, view_block
from .modes.auxiliary import Modes
from .products import Products
from .saving import save_space

# So many columns of R are made at a time.
_BATCH = 32


@dataclass(eq=False, repr=False)
class MultiscaleSpace:
    """What `build_space` and `load_space` return. One space serves many problems.

    Attributes:
        V: The fine space.
        kappa: The coefficient, or the bilinear form, that the space was built for.
        options: The arguments that it was built with.
        truncated: Whether its functions are confined to patches.
        truncation_error: An estimate of the relative energy error that this adds.
        products: The energy product and the L2 product, as they were at the build.
        medium: For each local dof, a number that tells this kappa from others.
        modes: The constraints of this rank's blocks; of reduced blocks, on their reduced dofs.
        numbering: That of the paper's functions.
        functions: The paper's functions, and then any that a run has added.
        seconds: The time that each stage of the build took.
    """

    V: fem.FunctionSpace
    kappa: Energy
    options: dict[str, object]
    truncated: bool
    truncation_error: float
    pieces: Pieces
    products: Products
    medium: np.ndarray
    modes: Sequence[Modes]
    numbering: Numbering
    functions: Directions
    seconds: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        first, second = int(self.numbering.first.sum()), int(self.functions.slow.sum())
        counts = [first, second, *[learnt := self.dim - first - second] * (learnt > 0)]
        reach = "on patches" if self.truncated else "not truncated"
        blocks = self.pieces.partition.count
        return (
            f"MultiscaleSpace({' + '.join(map(str, counts))} functions, {blocks} blocks, {reach})"
        )

    @property
    def dim(self) -> int:
        """The number of basis functions: the columns of R."""
        return self.functions.size

    @property
    def basis(self) -> Basis:
        """Q, the local functions that those are made of."""
        return self.functions.basis

    @cached_property
    def fixed(self) -> np.ndarray:
        """Which local dofs are Dirichlet dofs."""
        return self.basis.parts.is_fixed[self.basis.of_row]

    def save(self, path: str | os.PathLike) -> None:
        """Write the space to one file, which `load_space` reads on any number of ranks."""
        save_space(self, path)

    def block(self, index: int) -> BlockView:
        """A block's submesh, with the eigenpairs of its two local problems. Collective."""
        fixed = self.fixed[self.pieces.dofs]
        return view_block(self.pieces, self.kappa, fixed, self.options, self.numbering, index)

    def block_numbers(self) -> fem.Function:
        """The block of each cell, as a DG0 function."""
        return self._by_block("block", np.arange(self.pieces.partition.count))

    def function_counts(self) -> fem.Function:
        """The number of local functions on the block of each cell, as a DG0 function."""
        blocks = self.basis.parts.block[self.basis.part_of[self.basis.is_free]]
        return self._by_block(
            "functions", np.bincount(blocks, minlength=self.pieces.partition.count)
        )

    def _by_block(self, name: str, values: np.ndarray) -> fem.Function:
        cellwise = fem.functionspace(self.V.mesh, ("DG", 0))
        function = fem.Function(cellwise, name=name)
        cells = cellwise.dofmap.list[owned_cells(self.V.mesh), 0]
        function.x.array[cells] = values[self.pieces.partition.of_cell]
        function.x.scatter_forward()
        return function

    def basis_matrix(self) -> PETSc.Mat:
        """R, from coefficients to the dofs of V. It is formed whole, so it is large."""
        dofs, C = self.basis.parts.dofs, scipy.sparse.csc_array(self.functions.C)
        columns = (
            self.basis.padded(C[:, n : n + _BATCH].toarray()) for n in range(0, self.dim, _BATCH)
        )
        rows = scipy.sparse.hstack(
            [scipy.sparse.csr_array(self.basis.prolong(y)[: dofs.owned]) for y in columns], "csr"
        )
        sizes = (dofs.owned, dofs.total), (PETSc.DECIDE, self.dim)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=dofs.comm)

    def mass_matrix(self) -> PETSc.Mat:
        """R^T M R: dense on each rank for a small space, else sparse and distributed."""
        return self.functions.matrix(self.products.mass).mat

    def stiffness_matrix(self) -> PETSc.Mat:
        """R^T A R, laid out as the mass matrix is."""
        return self.functions.matrix(self.products.energy).mat
