"""The forms of the medium: the energy product a, and the weighted product s."""

from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ...problem.forms.assembly import CompiledForm, density_form
from ...support.keys import bounding_box, owned_cells
from .pieces import Pieces

WEIGHTS = ("kappa", "partition")


def energy_product(kappa: Any, u: Any, v: Any) -> ufl.Form:
    """a(u, v), for a scalar or a tensor kappa."""
    return ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx


def _magnitude(kappa: Any) -> Any:
    return ufl.tr(kappa) / kappa.ufl_shape[0] if kappa.ufl_shape else kappa


def assemble(pieces: Pieces, form: ufl.Form) -> Any:
    """A linear or bilinear form in the broken numbering."""
    bound = pieces.local.bind(CompiledForm(form, pieces.V.mesh))
    return pieces.local.matrix(bound) if bound.rank == 2 else pieces.local.vector(bound)


def stiffness_matrix(pieces: Pieces, kappa: Any) -> scipy.sparse.csr_array:
    """The broken matrix of a."""
    V = pieces.V
    return assemble(pieces, energy_product(kappa, ufl.TrialFunction(V), ufl.TestFunction(V)))


def mass_matrix(pieces: Pieces, weight: Any = 1) -> scipy.sparse.csr_array:
    """The broken matrix of a weighted L2 product."""
    V = pieces.V
    return assemble(pieces, weight * (ufl.TrialFunction(V) * ufl.TestFunction(V)) * ufl.dx)


def spectral_weight(pieces: Pieces, kappa: Any, weight: str) -> Any:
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


def block_energy(pieces: Pieces, kappa: Any) -> float:
    """A low estimate of a(u, u) on one block, for a smooth solution of size one.

    It takes the harmonic mean of kappa, below which no effective conductivity lies.
    """
    mesh = pieces.V.mesh

    def integral(density: Any) -> float:
        form = density_form(density * ufl.dx(mesh, degree=2), pieces.V)
        return mesh.comm.allreduce(assemble(pieces, form).sum())

    volume = integral(ufl.as_ufl(1.0))
    slope = np.pi / bounding_box(mesh)[1].max()
    return volume / integral(1 / _magnitude(kappa)) * slope**2 * volume / pieces.partition.count
