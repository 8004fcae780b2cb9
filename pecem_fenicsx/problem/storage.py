"""The term d s(u)/dt as forms."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.classes import Expr

from ..support.errors import InputError
from ..support.parallel import anywhere
from .checks import as_coefficient, check_positive
from .forms.assembly import CompiledForm
from .forms.rewriting import derivative, simplified

# Where nothing is stored, a dof gets this share of the largest capacity. Without it, a sealed
# pocket would have no pressure at all.
NO_CAPACITY = 1e-10


def storage_forms(
    u: fem.Function, time: fem.Constant | None, capacity: object, storage: object, lumped: bool
) -> tuple[ufl.Form, ufl.Form | None]:
    """The mass matrix's form and None or, if s is not linear, the L2 product and (s(u), v)."""
    V = u.function_space
    test, product = ufl.TestFunction(V), ufl.TrialFunction(V) * ufl.TestFunction(V)
    if storage is None:
        measure = _nodal_measure(V) if lumped else ufl.dx
        if capacity is None:
            return product * measure, None
        field = as_coefficient(V, "capacity", capacity)
        form = field * product * measure if field.ufl_shape == () else None
        if form is None or u in form.coefficients() or time in set(form.constants()):
            raise InputError(
                "capacity must be a scalar c(x) that depends on neither u nor time. Pass a storage "
                "that is not linear in u as storage=."
            )
        check_positive(V, "capacity", field, allow_zero=True)
        return _never_empty(form, V), None
    if capacity is not None:
        raise InputError("Pass capacity or storage, not both: capacity=c is storage=c * u.")
    if not isinstance(storage, Expr) or storage.ufl_shape or extract_arguments(storage):
        raise InputError(
            "storage must be a scalar UFL expression in u, with no dx or test function."
        )
    measure = _nodal_measure(V) if lumped else ufl.dx(degree=2 * V.ufl_element().degree + 1)
    stored = simplified(as_coefficient(V, "storage", storage) * test * measure, u)
    if u not in stored.coefficients() or time in set(stored.constants()):
        raise InputError("storage must depend on u, and not on the time. Put sources in G.")
    slope = ufl.diff(ufl.replace(storage, {u: (value := ufl.variable(u))}), value)
    check_positive(V, "The slope of storage at the initial state", slope, allow_zero=True)
    if u in (mass := derivative(stored, u)).coefficients():
        return product * ufl.dx, stored
    return _never_empty(mass, V), None


def _nodal_measure(V: fem.FunctionSpace) -> ufl.Measure:
    degree, cell = V.ufl_element().degree, V.mesh.topology.cell_name()
    if degree == 1:
        return ufl.dx(scheme="vertex", degree=1)
    if cell not in ("interval", "quadrilateral", "hexahedron"):
        raise InputError(
            f"lumped=True has no positive weights for degree {degree} on a {cell}. Use degree 1, "
            "quadrilaterals or hexahedra, or leave it out."
        )
    return ufl.dx(scheme="GLL", degree=2 * degree - 1)


def _never_empty(mass: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """The form, with a trace of capacity in the cells that have none."""
    cellwise, mesh = fem.functionspace(V.mesh, ("DG", 0)), V.mesh
    test, trial = mass.arguments()
    totals = ufl.replace(mass, {test: ufl.TestFunction(cellwise), trial: ufl.as_ufl(1.0)})
    volumes = ufl.TestFunction(cellwise) * ufl.dx(mesh)
    owned = cellwise.dofmap.index_map.size_local
    held = fem.assemble_vector(CompiledForm(totals, mesh).bind(cellwise)).array[:owned]
    if not anywhere(mesh.comm, not held.all()):
        return mass
    volume = fem.assemble_vector(CompiledForm(volumes, mesh).bind(cellwise)).array[:owned]
    largest = mesh.comm.allreduce((held / volume).max(initial=0.0), op=max)
    if largest == 0:
        raise InputError("The capacity is zero everywhere. Give it a positive value somewhere.")
    trace = fem.Function(cellwise)
    trace.x.array[:owned] = np.where(held == 0, NO_CAPACITY * largest, 0)
    # At the nodes, so that dofs among such cells do not follow their neighbours.
    return mass + trace * trial * test * (
        _nodal_measure(V) if V.ufl_element().degree == 1 else ufl.dx
    )
