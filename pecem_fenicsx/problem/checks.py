"""Checks of the arguments that several entry points share."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..support.errors import InputError
from ..support.keys import owned_cells
from ..support.parallel import require
from .forms.assembly import CompiledForm


def check_space(V: Any) -> None:
    """Refuse anything but real, scalar, continuous Lagrange elements."""
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"Expected a dolfinx FunctionSpace, not {type(V).__name__}.")
    element = V.ufl_element()
    remedy = 'Use a scalar space, such as functionspace(mesh, ("Lagrange", 1)).'
    if element.is_mixed:
        raise InputError(f"Mixed spaces are not supported. {remedy}")
    if V.value_shape != ():
        raise InputError(f"Vector and tensor spaces are not supported. {remedy}")
    if element.family_name != "P" or element.discontinuous:
        raise InputError(f"Only continuous Lagrange elements are supported. {remedy}")
    if V.mesh.geometry.x.dtype != np.float64:
        raise InputError("Single-precision meshes are not supported. Make the mesh in float64.")


def positive_number(name: str, value: Any) -> float:
    """The value as a float, if it is positive and finite."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def as_conditions(V: fem.FunctionSpace, bcs: Any) -> list[fem.DirichletBC]:
    """The boundary conditions as a list, if they are Dirichlet conditions on V."""
    conditions = list(bcs) if isinstance(bcs, Iterable) else [] if bcs is None else [bcs]
    for bc in conditions:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(
                f"bcs must hold dolfinx DirichletBC objects, not {type(bc).__name__}. "
                "Write flux and Robin conditions as ds integrals in the problem's forms."
            )
        other = bc.function_space
        same_mesh = other.mesh.topology is V.mesh._cpp_object.topology
        require(
            V.mesh.comm,
            same_mesh and np.array_equal(other.dofmap.map(), V.dofmap.list),
            "A boundary condition belongs to another mesh or element. Make it on the space of u.",
        )
    return conditions


def dirichlet_mask(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Which of the local dofs, ghosts too, any rank holds fixed."""
    marks = fem.Function(V).x
    for bc in bcs:
        marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def as_coefficient(V: fem.FunctionSpace, name: str, value: Any) -> Any:
    """A material property as a UFL expression: a scalar, or a tensor of the mesh's dimension.

    It may be a number, a UFL expression, a function of x, or an array; a vector is a diagonal.
    """
    mesh = V.mesh
    if not isinstance(value, ufl.classes.Expr):
        if callable(value):
            field = fem.Function(fem.functionspace(mesh, ("DG", 0)))
            field.interpolate(value)
            return field
        try:
            value = fem.Constant(mesh, np.asarray(value, dtype=float))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{name} must be a number, a Function or a UFL expression, not {value!r}."
            ) from None
    dim = mesh.geometry.dim
    if value.ufl_shape not in ((), (dim,), (dim, dim)):
        raise InputError(
            f"{name} has shape {value.ufl_shape}, but must be a scalar, a diagonal ({dim},) or a "
            f"tensor ({dim}, {dim}). Turn an array of cell values into a field with cell_field."
        )
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise InputError(f"{name} lives on another mesh. Define it on the mesh of the space.")
    return ufl.diag(value) if len(value.ufl_shape) == 1 else value


def check_positive(V: fem.FunctionSpace, name: str, value: Any) -> None:
    """Refuse a scalar that is not positive, or a tensor that is not symmetric positive definite."""
    mesh = V.mesh
    fault = ufl.le(value, 0) if value.ufl_shape == () else _is_indefinite(value)
    # NaN fails every comparison, so it needs a test that it cannot pass.
    size = ufl.inner(value, value)
    indicator = ufl.conditional(fault, 1, 0) + ufl.conditional(ufl.lt(size, 1e300), 0, 1)
    cellwise = fem.functionspace(mesh, ("DG", 0))
    form = indicator * ufl.TestFunction(cellwise) * ufl.dx(mesh, degree=2)
    faults = fem.assemble_vector(CompiledForm(form, mesh).bind(cellwise)).array
    bad = np.flatnonzero(faults[cellwise.dofmap.list[owned_cells(mesh), 0]])
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][bad[:1]], : mesh.geometry.dim]
    place = ", ".join(f"{x:.6g}" for x in corners.mean(axis=1).ravel())
    wanted = "positive" if value.ufl_shape == () else "symmetric positive definite"
    require(
        mesh.comm,
        len(bad) == 0,
        f"{name} must be {wanted} and finite, but is not in {mesh.comm.allreduce(len(bad))} "
        f"cells, one of them at ({place}). Give them a small positive value, or leave them out "
        "of the mesh.",
    )


def _is_indefinite(tensor: Any) -> Any:
    skew = ufl.skew(tensor)
    fault = ufl.gt(ufl.inner(skew, skew), 1e-20 * ufl.inner(tensor, tensor))
    for size in range(1, tensor.ufl_shape[0] + 1):
        minor = ufl.as_matrix([[tensor[i, j] for j in range(size)] for i in range(size)])
        fault = ufl.Or(fault, ufl.le(ufl.det(minor) if size > 1 else tensor[0, 0], 0))
    return fault
