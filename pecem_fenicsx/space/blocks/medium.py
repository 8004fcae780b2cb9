"""The forms of the medium: the energy product a, and the weighted product s."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...problem.checks import Coefficient, principal_values, sampled
from ...problem.forms.assembly import CompiledForm
from ...support.keys import bounding_box, owned_cells
from ...support.parallel import summed
from .pieces import Pieces

WEIGHTS = ("kappa", "partition")


@dataclass(frozen=True)
class Medium:
    """kappa, and what a build needs to know about it.

    Attributes:
        floor: Where kappa has zeros, the small number that the build adds to it; else zero.
        typical: Its mean along each axis, in which the cells that carry the flow count most.
        harmonic: Its harmonic mean, below which no effective conductivity lies.
        most: Its largest value.
    """

    mesh: Mesh
    kappa: Coefficient
    floor: float
    typical: np.ndarray
    harmonic: float
    most: float

    @classmethod
    def survey(cls, mesh: Mesh, kappa: Coefficient) -> "Medium":
        """Look at the values of a kappa that has passed `check_positive`."""
        dim, least, most = mesh.geometry.dim, np.inf, 0.0
        by_axis, totals = np.zeros(dim), np.zeros(4)
        for _, values in sampled(mesh, kappa):
            principal = principal_values(values)
            least = min(least, principal.min(initial=np.inf, where=principal > 0))
            most = max(most, principal.max(initial=0))
            along = values[..., None] if values.ndim == 2 else values.diagonal(0, 2, 3)
            by_axis += along.sum(axis=(0, 1))
            size = principal.mean(axis=2)
            totals += (
                (principal == 0).sum(),
                (size == 0).sum(),
                (1 / size[size > 0]).sum(),
                size.size,
            )
        singular, dead, resistance, count = summed(mesh.comm, totals)
        least, most = mesh.comm.allreduce(least, MPI.MIN), mesh.comm.allreduce(most, MPI.MAX)
        # Far below every open cell, unless the factors could not bear that contrast.
        floor = float(max(1e-6 * least, 1e-10 * most)) if singular else 0.0
        typical = summed(mesh.comm, by_axis) / count + floor
        return cls(
            mesh, kappa, floor, typical, count / (resistance + (dead and dead / floor)), most
        )

    @property
    def definite(self) -> Coefficient:
        """kappa with the floor added, so that every dof has some energy."""
        if not self.floor:
            return self.kappa
        unit = ufl.Identity(self.kappa.ufl_shape[0]) if self.kappa.ufl_shape else 1
        return self.kappa + fem.Constant(self.mesh, self.floor) * unit

    def block_energy(self, block_volume: float) -> float:
        """A low estimate of a(u, u) on one block, for a smooth solution of size one."""
        return self.harmonic * (np.pi / bounding_box(self.mesh)[1].max()) ** 2 * block_volume


def energy_product(kappa: Coefficient, u: ufl.classes.Expr, v: ufl.classes.Expr) -> ufl.Form:
    """a(u, v), for a scalar or a tensor kappa."""
    return ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx


def _magnitude(kappa: Coefficient) -> Coefficient:
    return ufl.tr(kappa) / kappa.ufl_shape[0] if kappa.ufl_shape else kappa


def _assembled(pieces: Pieces, forms: list[ufl.Form]) -> list[scipy.sparse.csr_array]:
    """Bilinear forms on all cells, in the broken numbering. Their pattern is found once."""
    bound = [pieces.local.bind(CompiledForm(form, pieces.V.mesh)) for form in forms]
    work, matrices = fem.create_matrix(bound[0]), []
    for form in bound:
        work.data[:] = 0
        fem.assemble_matrix(work, form)
        rows = work.indptr[: pieces.size + 1].astype(np.int32)
        arrays = (work.data.copy(), work.indices.copy(), rows)
        matrices.append(scipy.sparse.csr_array(arrays, shape=(pieces.size, pieces.size)))
    return matrices


def _forms(pieces: Pieces, kappa: Coefficient, *weights: Coefficient) -> list[ufl.Form]:
    u, v = ufl.TrialFunction(pieces.V), ufl.TestFunction(pieces.V)
    return [energy_product(kappa, u, v), *(weight * (u * v) * ufl.dx for weight in weights)]


def stiffness_matrix(pieces: Pieces, kappa: Coefficient) -> scipy.sparse.csr_array:
    """The broken matrix of a."""
    return _assembled(pieces, _forms(pieces, kappa))[0]


def mass_matrix(pieces: Pieces, weight: Coefficient = 1) -> scipy.sparse.csr_array:
    """The broken matrix of a weighted L2 product."""
    return _assembled(pieces, _forms(pieces, 1, weight)[1:])[0]


def block_matrices(pieces: Pieces, medium: Medium, weight: str) -> list[scipy.sparse.csr_array]:
    """The broken matrices of a, of s and of the L2 product, for the definite kappa."""
    kappa = medium.definite
    return _assembled(pieces, _forms(pieces, kappa, spectral_weight(pieces, kappa, weight), 1))


def spectral_weight(pieces: Pieces, kappa: Coefficient, weight: str) -> Coefficient:
    """The weight of s: kappa / H^2, or kappa sum |grad chi|^2 over the hats of the block's box."""
    mesh, partition = pieces.V.mesh, pieces.partition
    cellwise = fem.functionspace(mesh, ("DG", 0))

    def by_block(values: np.ndarray) -> fem.Function:
        field = fem.Function(cellwise)
        field.x.array[cellwise.dofmap.list[owned_cells(mesh), 0]] = values[partition.of_cell]
        return field

    if weight == "kappa":
        return _magnitude(kappa) * by_block(partition.sides.max(axis=1) ** -2.0)
    sides = np.where(partition.sides > 0, partition.sides, np.inf)
    inverse = [by_block(1 / sides[:, axis]) for axis in range(mesh.geometry.dim)]
    x = ufl.SpatialCoordinate(mesh)
    local = [(x[i] - by_block(partition.lower[:, i])) * inverse[i] for i in range(len(x))]
    squares = [t * t + (1 - t) * (1 - t) for t in local]
    hats = 0
    for axis in range(len(x)):
        term = 2 * inverse[axis] * inverse[axis]
        for square in squares[:axis] + squares[axis + 1 :]:
            term = term * square
        hats += term
    return _magnitude(kappa) * hats
