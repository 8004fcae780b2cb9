"""The forms of the medium: the energy product a, and the weighted product s."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh

from ...problem.checks import Coefficient, as_coefficient, check_positive, principal_values, sampled
from ...problem.forms.assembly import CompiledForm, LocalSpace
from ...problem.forms.element_matrices import facet_shares
from ...problem.forms.rewriting import with_least_rules
from ...support.keys import bounding_box, owned_cells
from ...support.parallel import summed
from .bilinear import check_bilinear, conductivities
from .pieces import Pieces

WEIGHTS = ("kappa", "partition")

# What sets the energy a: kappa, or the bilinear form itself.
type Energy = Coefficient | ufl.Form


def as_energy(V: fem.FunctionSpace, kappa: object) -> Energy:
    """What a user passes as kappa, as a UFL expression or as a bilinear form on V."""
    if not isinstance(kappa, ufl.Form):
        return as_coefficient(V, "kappa", kappa)
    check_bilinear(V, kappa)
    return kappa


def energy_form(V: fem.FunctionSpace, kappa: object) -> ufl.Form:
    """a as a bilinear form on V, from kappa or from a."""
    given = kappa if isinstance(kappa, ufl.Form) else as_coefficient(V, "kappa", kappa)
    return energy_product(given, ufl.TrialFunction(V), ufl.TestFunction(V))


def energy_product(kappa: Energy, u: ufl.classes.Expr, v: ufl.classes.Expr) -> ufl.Form:
    """a(u, v). A scalar or tensor kappa acts on the gradient of each component."""
    if isinstance(kappa, ufl.Form):
        return ufl.replace(kappa, dict(zip(kappa.arguments(), (v, u), strict=True)))
    flux = ufl.grad(u) * kappa if u.ufl_shape else kappa * ufl.grad(u)
    return ufl.inner(flux, ufl.grad(v)) * ufl.dx


@dataclass(frozen=True)
class Medium:
    """What a build needs to know about a.

    Attributes:
        definite: kappa or a with a floor added, so that every dof has some energy.
        floor: That small conductivity; zero if there is no need of one.
        typical: kappa's mean along each axis, in which the cells that carry the flow count most.
        harmonic: Its harmonic mean, below which no effective conductivity lies.
        contrast: Its largest value over that mean.
    """

    mesh: Mesh
    definite: Energy
    floor: float
    typical: np.ndarray
    harmonic: float
    contrast: float

    @classmethod
    def survey(cls, V: fem.FunctionSpace, kappa: Energy) -> "Medium":
        """Look at the values, and refuse those that give no energy product."""
        if isinstance(kappa, ufl.Form):
            return cls._of_form(V, energy_form(V, kappa))
        check_positive(V, "kappa", kappa)
        mesh = V.mesh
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
        floor = float(_floor(least, most)) if singular else 0.0
        typical = summed(mesh.comm, by_axis) / count + floor
        harmonic = count / (resistance + (dead and dead / floor))
        if floor:
            unit = ufl.Identity(kappa.ufl_shape[0]) if kappa.ufl_shape else 1
            kappa = kappa + fem.Constant(mesh, floor) * unit
        return cls(mesh, kappa, floor, typical, harmonic, most / harmonic)

    @classmethod
    def _of_form(cls, V: fem.FunctionSpace, a: ufl.Form) -> "Medium":
        """Each component has its own units, and gets a floor: a may have any null space."""
        comm, (values, typical) = V.mesh.comm, conductivities(V, a, energy_form(V, 1))
        least = summed(comm, values.min(axis=0, initial=np.inf, where=values > 0), MPI.MIN)
        most = summed(comm, values.max(axis=0, initial=0), MPI.MAX)
        floors = _floor(least, most)
        floors[most == 0] = floors.min()
        harmonic = comm.allreduce(len(values)) / summed(comm, (1 / (values + floors)).sum(axis=0))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        floor = fem.Constant(V.mesh, floors.reshape(V.value_shape))
        a += energy_product(1, ufl.elem_mult(floor, u), v)
        return cls(V.mesh, a, floors.max(), typical, harmonic.min(), (most / harmonic).max())

    def block_energy(self, block_volume: float) -> float:
        """A low estimate of a(u, u) on one block, for a smooth solution of size one."""
        return self.harmonic * (np.pi / bounding_box(self.mesh)[1].max()) ** 2 * block_volume


def _floor(least: np.ndarray | float, most: np.ndarray | float) -> np.ndarray:
    """Far below every open cell, unless the factors could not bear that contrast."""
    return np.maximum(1e-6 * least, 1e-10 * most)


def _magnitude(kappa: Energy) -> Coefficient:
    if isinstance(kappa, ufl.Form):
        return 1
    return ufl.tr(kappa) / kappa.ufl_shape[0] if kappa.ufl_shape else kappa


def broken_matrices(
    V: fem.FunctionSpace, forms: list[ufl.Form], pieces: Pieces, entity_map: EntityMap | None = None
) -> list[scipy.sparse.csr_array]:
    """Bilinear forms of V on some pieces: its own, or those of a submesh with this entity map.

    Their pattern is found once. Each side of an interior facet gets its share of a dS term.
    """
    compiled, matrices = [CompiledForm(with_least_rules(form, V), V.mesh) for form in forms], []
    local, shape = (
        LocalSpace(pieces.V, owned_cells(pieces.V.mesh), pieces.cell_dofs),
        (pieces.size,) * 2,
    )
    bound = [local.bind(form.within_cells or form, None, entity_map) for form in compiled]
    work = fem.create_matrix(bound[0])
    pattern = work.indices.copy(), work.indptr[: pieces.size + 1].astype(np.int32)
    for form, within_cells in zip(compiled, bound, strict=True):
        work.data[:] = 0
        fem.assemble_matrix(work, within_cells)
        matrix = scipy.sparse.csr_array((work.data, *pattern), shape=shape)
        if V.value_shape:
            # Most pairs of components are not coupled.
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        else:
            matrix.data = matrix.data.copy()
        if form.on_interior_facets is not None:
            cells, shares = facet_shares(V, form.on_interior_facets)
            if entity_map is not None:
                cells = entity_map.sub_topology_to_topology(cells, inverse=True)
            dofs, shares = pieces.cell_dofs[cells[cells >= 0]], shares[cells >= 0]
            places = (x.ravel() for x in np.broadcast_arrays(dofs[:, :, None], dofs[:, None]))
            matrix += scipy.sparse.csr_array((shares.ravel(), tuple(places)), shape=shape)
        matrices.append(matrix)
    return matrices


def _mass_form(V: fem.FunctionSpace, weight: Coefficient) -> ufl.Form:
    return weight * ufl.dot(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def block_forms(pieces: Pieces, medium: Medium, weight: str) -> list[ufl.Form]:
    """The definite a, then s and the L2 product.

    A general a has no kappa to put in s. Then the Laplacian follows, so that each
    block can weigh s by the ratio of the two diagonals.
    """
    V, kappa = pieces.V, medium.definite
    masses = [_mass_form(V, factor) for factor in (spectral_weight(pieces, kappa, weight), 1)]
    return [energy_form(V, kappa), *masses, *[energy_form(V, 1)] * isinstance(kappa, ufl.Form)]


def spectral_weight(pieces: Pieces, kappa: Energy, weight: str) -> Coefficient:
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
