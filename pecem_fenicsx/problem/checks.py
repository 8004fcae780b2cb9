"""Checks of the arguments that several entry points share."""

import math
from collections.abc import Iterable, Iterator
from numbers import Real

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.corealg.traversal import traverse_unique_terminals

from ..support.components import components
from ..support.errors import InputError
from ..support.keys import owned_cells
from ..support.parallel import anywhere, require, warn
from .forms.assembly import expression_at

# A scalar, or a square tensor of the mesh's dimension.
type Coefficient = ufl.classes.Expr

_BATCH = 50_000


def check_space(V: object) -> None:
    """Refuse anything but real, continuous Lagrange elements: scalars, vectors or a mix."""
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"Expected a dolfinx FunctionSpace, not {type(V).__name__}.")
    if len(V.component()):
        raise InputError("A subspace has no dofs of its own. Use the whole space, or collapse it.")
    if _holds_tensors(V.ufl_element()):
        raise InputError("Tensor spaces are not supported. Use a vector of the tensor's entries.")
    for _, element, _ in components(V):
        if element.is_quadrature or element.family_name != "P" or element.discontinuous:
            raise InputError(
                "Only continuous Lagrange elements are supported. Use a space such as "
                'functionspace(mesh, ("Lagrange", 1)), or a vector or a mix of such elements.'
            )
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("Single-precision meshes are not supported. Make the mesh in float64.")


def _holds_tensors(element: ufl.AbstractFiniteElement) -> bool:
    is_tensor = len(element.reference_value_shape) > 1 or element.is_symmetric
    return is_tensor or any(map(_holds_tensors, element.sub_elements))


def positive_number(name: str, value: object) -> float:
    """The value as a float, if it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def as_conditions(V: fem.FunctionSpace, bcs: object) -> list[fem.DirichletBC]:
    """The boundary conditions as a list, if they are Dirichlet conditions on V or its parts."""
    conditions = list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
    for number, bc in enumerate(conditions):
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(
                f"bcs must hold dolfinx DirichletBC objects, not {type(bc).__name__}. "
                "Write flux and Robin conditions as ds integrals in the problem's forms."
            )
        require(
            V.mesh.comm,
            _is_on(V, bc),
            "A boundary condition belongs to another mesh or element. Make it on the space of u, "
            "or on a subspace such as V.sub(0) that is not collapsed.",
        )
        if not anywhere(V.mesh.comm, len(bc.dof_indices()[0])):
            warn(
                V.mesh.comm,
                f"The Dirichlet condition bcs[{number}] holds no dofs, so it does nothing. Check "
                "the marker or the tag that located them.",
            )
    return conditions


def _is_on(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Whether a condition's space has the dofs of V, or of the same subspace of V."""
    other, part = bc.function_space, V
    for number in other.component():
        if number >= part.ufl_element().num_sub_elements:
            return False
        part = part.sub(number)
    return (
        other.mesh.topology is V.mesh._cpp_object.topology
        and other.dofmap.bs == part.dofmap.bs
        and np.array_equal(other.dofmap.map(), part.dofmap.list)
    )


def dirichlet_mask(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Which of the local dofs, ghosts too, any rank holds fixed."""
    marks = fem.Function(V).x
    for bc in bcs:
        marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def as_expression(mesh: Mesh, name: str, value: object) -> Coefficient:
    """A number, an array, a function of x or a UFL expression on this mesh, as the latter."""
    given: Coefficient = value
    if not isinstance(given, ufl.classes.Expr):
        if callable(value) and not isinstance(value, ufl.Form):
            field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
            field.interpolate(value)
            return field
        try:
            given = fem.Constant(mesh, np.asarray(value, dtype=float))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{name} must be a number, a Function or a UFL expression, not {value!r}."
            ) from None
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(given)):
        raise InputError(f"{name} lives on another mesh. Define it on the mesh of the space.")
    return given


def as_coefficient(V: fem.FunctionSpace, name: str, value: object) -> Coefficient:
    """A material property: a scalar, or a tensor of the mesh's dimension, or its diagonal."""
    given, dim = as_expression(V.mesh, name, value), V.mesh.geometry.dim
    if given.ufl_shape not in ((), (dim,), (dim, dim)):
        raise InputError(
            f"{name} has shape {given.ufl_shape}, but must be a scalar, a diagonal ({dim},) or a "
            f"tensor ({dim}, {dim}). Turn an array of cell values into a field with cell_field."
        )
    return ufl.diag(given) if len(given.ufl_shape) == 1 else given


def sampled(mesh: Mesh, value: Coefficient) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of owned cells, each with a coefficient's values by cell and quadrature point."""
    cells = owned_cells(mesh)
    by_cell = all(part.is_cellwise_constant() for part in traverse_unique_terminals(value))
    if by_cell and isinstance(value, fem.Function) and value.ufl_shape == ():
        yield cells, value.x.array[value.function_space.dofmap.list[cells]]
        return
    points = basix.make_quadrature(mesh.basix_cell(), 0 if by_cell else 2)[0]
    expression = expression_at(mesh, value, points)
    for start in range(0, len(cells), _BATCH):
        batch = cells[start : start + _BATCH]
        yield batch, expression.eval(mesh, batch)


def principal_values(values: np.ndarray) -> np.ndarray:
    """Those of sampled scalars or tensors, along a last axis; NaN for a skew tensor."""
    if values.ndim == 2:
        return values[..., None]
    principal = values.diagonal(axis1=2, axis2=3).copy()
    full = values[..., ~np.eye(values.shape[-1], dtype=bool)].any(axis=-1)
    tensors = values[full]
    size = np.abs(tensors).max(axis=(1, 2), initial=0)
    with np.errstate(invalid="ignore"):
        sound = np.isfinite(size) & (np.abs(tensors - tensors.mT).max(axis=(1, 2)) <= 1e-10 * size)
    found = np.full(tensors.shape[:2], np.nan)
    found[sound] = np.linalg.eigvalsh(tensors[sound])
    # A tensor that is singular, and not along an axis, is so only to rounding.
    found[np.abs(found) < 1e-15 * len(found.T) * size[:, None]] = 0
    principal[full] = found
    return principal


def check_positive(V: fem.FunctionSpace, name: str, value: Coefficient) -> None:
    """`check_not_negative`, for a coefficient that must also be positive somewhere."""
    if not check_not_negative(V, name, value):
        wanted = _positive(value)
        raise InputError(f"{name} must be {wanted} somewhere, but is zero in every cell. Set it.")


def _positive(value: Coefficient) -> str:
    return "positive" if value.ufl_shape == () else "symmetric positive definite"


def cell_place(mesh: Mesh, cells: np.ndarray) -> str:
    """The centre of the first of some cells, for a message."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[:1]], : mesh.geometry.dim]
    return ", ".join(f"{x:.6g}" for x in corners.mean(axis=1).ravel())


def check_not_negative(V: fem.FunctionSpace, name: str, value: Coefficient) -> bool:
    """Refuse a negative scalar, or a tensor that is not symmetric positive semidefinite.

    Returns:
        Whether it differs from zero anywhere.
    """
    mesh, bad, nonzero = V.mesh, np.zeros(0, int), False
    if not isinstance(value, ufl.classes.Zero):
        for cells, values in sampled(mesh, value):
            principal = principal_values(values)
            sound = (principal >= 0) & (principal < 1e150)
            bad = np.append(bad, cells[~sound.all(axis=(1, 2))])
            nonzero |= bool(values.any())
    require(
        mesh.comm,
        len(bad) == 0,
        f"{name} must be {_positive(value)} and finite, or zero, but is not in "
        f"{mesh.comm.allreduce(len(bad))} cells, one of them at ({cell_place(mesh, bad)}). Give "
        "them zero or a positive value, or leave them out of the mesh.",
    )
    return anywhere(mesh.comm, nonzero)
