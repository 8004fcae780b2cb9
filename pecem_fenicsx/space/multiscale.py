"""The multiscale space V_H = V_H1 + V_H2."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from ..problem.checks import Coefficient
from ..support.keys import owned_cells
from ..support.linalg import dot, multiple
from ..support.parallel import summed
from .basis.basis import Basis
from .basis.coarse import CoarseLayout
from .basis.functions import Numbering
from .basis.projections import Multiple, ProjectionCache
from .blocks.medium import mass_matrix
from .blocks.pieces import Pieces
from .inspection import BlockView, view_block
from .modes.auxiliary import Modes
from .saving import save_space

# Past this many functions, sparse distributed matrices beat dense ones on every rank.
_LARGEST_DENSE = 2500


@dataclass(eq=False, repr=False)
class MultiscaleSpace:
    """What `build_space` and `load_space` return. One space serves many problems.

    Attributes:
        V: The fine space.
        kappa: The coefficient that the space was built for.
        options: The arguments that it was built with.
        truncated: Whether its functions are confined to patches.
        truncation_error: An estimate of the relative energy error that this adds.
        modes: The constraints of this rank's blocks; of reduced blocks, on their reduced dofs.
        seconds: The time that each stage of the build took.
    """

    V: fem.FunctionSpace
    kappa: Coefficient
    options: dict[str, object]
    truncated: bool
    truncation_error: float
    pieces: Pieces
    fixed: np.ndarray
    fine_stiffness: scipy.sparse.csr_array
    modes: Sequence[Modes]
    numbering: Numbering
    basis: Basis
    seconds: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        first = int(self.numbering.first.sum())
        reach = "on patches" if self.truncated else "not truncated"
        blocks = self.pieces.partition.count
        return f"MultiscaleSpace({first} + {self.dim - first} functions, {blocks} blocks, {reach})"

    @property
    def dim(self) -> int:
        """The number of basis functions."""
        return self.numbering.size

    def save(self, path: str | os.PathLike) -> None:
        """Write the space to one file, which `load_space` reads on any number of ranks."""
        save_space(self, path)

    def joined(self, broken: np.ndarray) -> fem.Function:
        """A broken field as a function in V.

        The copies of a dof differ by what was compressed or truncated. The stiffer side's copy
        must win, or the contrast would amplify that difference.
        """
        return self.pieces.summed(broken * self.copy_weights)

    @cached_property
    def copy_weights(self) -> np.ndarray:
        """Each broken dof's share of the stiffness at its dof."""
        diagonal = self.fine_stiffness.diagonal()
        total = self.pieces.summed(diagonal).x.array[self.pieces.dofs]
        # Among impermeable cells the copies count alike.
        even = 1 / self.pieces.copies[self.pieces.dofs]
        return np.divide(diagonal, total, out=even, where=total > 0)

    def block(self, index: int) -> BlockView:
        """A block's submesh, with the eigenpairs of its two local problems. Collective."""
        return view_block(self.pieces, self.kappa, self.fixed, self.options, self.numbering, index)

    def block_numbers(self) -> fem.Function:
        """The block of each cell, as a DG0 function."""
        cellwise = fem.functionspace(self.V.mesh, ("DG", 0))
        numbers = fem.Function(cellwise, name="block")
        cells = cellwise.dofmap.list[owned_cells(self.V.mesh), 0]
        numbers.x.array[cells] = self.pieces.partition.of_cell
        numbers.x.scatter_forward()
        return numbers

    def basis_matrix(self) -> PETSc.Mat:
        """R, from coefficients to the dofs of V, as a PETSc shell over the dense pieces."""
        rows = (self.V.dofmap.index_map.size_local, PETSc.DETERMINE)
        sizes = (rows, (PETSc.DECIDE, self.dim))
        return PETSc.Mat().createPython(sizes, _BasisShell(self), self.pieces.comm).setUp()

    def mass_matrix(self) -> PETSc.Mat:
        """R^T M R: dense on each rank for a small space, else sparse and distributed."""
        return self._coarse(self.projected_mass)

    def stiffness_matrix(self) -> PETSc.Mat:
        """R^T A R, laid out as the mass matrix is."""
        return self._coarse(self.projected_stiffness)

    def _coarse(self, projected: Multiple) -> PETSc.Mat:
        matrix = self.layout.matrix(self.basis, **vars(projected.of))
        return multiple(projected.factor, matrix).mat

    @cached_property
    def layout(self) -> CoarseLayout:
        """Where coarse vectors and matrices live."""
        dense = not self.truncated or self.dim <= _LARGEST_DENSE
        return CoarseLayout(self.pieces.comm, self.dim, dense)

    @cached_property
    def projections(self) -> ProjectionCache:
        """The matrices projected so far."""
        return ProjectionCache(self.basis, self.layout, self.pieces.keys)

    @cached_property
    def projected_stiffness(self) -> Multiple:
        """The matrix of the space's own kappa."""
        return self.projections.project(self.fine_stiffness)

    @cached_property
    def projected_mass(self) -> Multiple:
        """The matrix of the plain L2 product."""
        return self.projections.project(mass_matrix(self.pieces))

    def energy_norm(self, coefficients: np.ndarray) -> float:
        """That of a sum of the functions, from all coefficients."""
        (factor, projection), own = self.projected_stiffness, coefficients[self.layout.own]
        return abs(factor * dot(self.layout.comm, own, projection.rows @ coefficients)) ** 0.5

    @cached_property
    def function_norms(self) -> np.ndarray:
        """The energy norm of each function, on every rank."""
        factor, projection = self.projected_stiffness
        energies = factor * projection.rows.diagonal(self.layout.own.start)
        # One block with no Dirichlet dofs has the constant as a function, with no energy.
        norms = np.sqrt(np.abs(self.layout.gather(energies)))
        return np.maximum(norms, 1e-7 * norms.max() + 1e-300)


class _BasisShell:
    def __init__(self, space: MultiscaleSpace) -> None:
        self._space, self._pieces, self._basis = space, space.pieces, space.basis

    def mult(self, _: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        whole = np.concatenate(self._pieces.comm.allgather(coarse.array_r))
        values = self._space.joined(self._basis.prolong(whole)).x.array
        fine.array_w[:] = values[: fine.getLocalSize()]

    def multTranspose(self, _: PETSc.Mat, fine: PETSc.Vec, coarse: PETSc.Vec) -> None:
        load = fem.Function(self._pieces.V).x
        load.array[: fine.getLocalSize()] = fine.array_r
        load.scatter_forward()
        share = self._basis.restrict(load.array[self._pieces.dofs] * self._space.copy_weights)
        coarse.array_w[:] = summed(self._pieces.comm, share)[slice(*coarse.getOwnershipRange())]
