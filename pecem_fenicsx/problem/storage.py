"""The term d s(u)/dt as forms."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, Grad

from ..support.components import components
from ..support.errors import InputError
from ..support.parallel import anywhere
from .checks import as_expression, check_not_negative, check_positive
from .forms.assembly import CompiledForm
from .forms.element_matrices import is_definite
from .forms.rewriting import derivative, lowered, simplified

# Where nothing is stored, a dof gets this share of the largest capacity. Without it, a sealed
# pocket would have no pressure at all.
NO_CAPACITY = 1e-10


class Storage(NamedTuple):
    """What `Problem` has as `mass`, `stored` and `stores_every_field`."""

    mass: ufl.Form
    stored: ufl.Form | None
    is_definite: bool


def storage_forms(
    u: fem.Function, time: fem.Constant | None, capacity: object, storage: object, lumped: bool
) -> Storage:
    """The mass matrix's form and None or, if s is not linear, the L2 product and (s(u), v)."""
    V = u.function_space
    if storage is None:
        return _from_capacity(u, time, capacity, lumped)
    if capacity is not None:
        raise InputError("Pass capacity or storage, not both: capacity=c is storage=c * u.")
    weak = storage if isinstance(storage, ufl.Form) else _tested(V, storage)
    stored = simplified(_lumped(weak, V) if lumped else weak, u)
    if u not in stored.coefficients() or time in set(stored.constants()):
        raise InputError("storage must depend on u, and not on the time. Put sources in G.")
    mass, is_law = derivative(stored, u), _is_scalar_law(storage, u)
    if is_law:
        slope = ufl.diff(ufl.replace(storage, {u: (value := ufl.variable(u))}), value)
        check_positive(V, "The slope of storage at the initial state", slope)
    definite = is_law or is_definite(V, CompiledForm(mass, V.mesh))
    if u in mass.coefficients():
        return Storage(_from_capacity(u, time, None, False).mass, stored, definite)
    return Storage(_never_empty(mass, V, 0) if is_law else mass, None, definite)


def _from_capacity(
    u: fem.Function, time: fem.Constant | None, capacity: object, lumped: bool
) -> Storage:
    """sum_i (c_i u_i, v_i). A component whose c_i is zero everywhere stores nothing."""
    V = u.function_space
    pairs = list(zip(_entries(ufl.TrialFunction(V)), _entries(ufl.TestFunction(V)), strict=True))
    terms = [
        (trial * test, _nodal_measure(V, part.element.degree) if lumped else ufl.dx(V.mesh))
        for (trial, test), part in zip(pairs, components(V), strict=True)
    ]
    if capacity is None:
        return Storage(sum(product * dx for product, dx in terms), None, True)
    field = as_expression(V.mesh, "capacity", capacity)
    inputs = extract_coefficients(field), extract_type(field, ufl.Constant)
    if field.ufl_shape not in ((), u.ufl_shape) or u in inputs[0] or time in inputs[1]:
        raise InputError(
            "capacity must be a scalar c(x), or a vector with an entry for each component of u, "
            "that depends on neither u nor time. Pass a storage that is not linear in u as "
            "storage=."
        )
    factors = _entries(field) if field.ufl_shape else [field] * len(terms)
    stores = [check_not_negative(V, "capacity", factor) for factor in factors]
    if not any(stores):
        raise InputError("capacity must be positive somewhere, but is zero in every cell. Set it.")
    masses = [factor * product * dx for factor, (product, dx) in zip(factors, terms, strict=True)]
    filled = (_never_empty(mass, V, n) if stores[n] else mass for n, mass in enumerate(masses))
    return Storage(sum(filled), None, all(stores))


def _entries(value: Expr) -> list[Expr]:
    return list(value) if value.ufl_shape else [value]


def _tested(V: fem.FunctionSpace, storage: object) -> ufl.Form:
    """(s(u), v)."""
    test = ufl.TestFunction(V)
    if (
        not isinstance(storage, Expr)
        or storage.ufl_shape != test.ufl_shape
        or extract_arguments(storage)
    ):
        raise InputError(
            "storage must be a scalar UFL expression in u with no dx or test function, or a vector "
            "of those with an entry for each component of u, or a weak form."
        )
    degree = max(part.element.degree for part in components(V))
    pairs = zip(_entries(as_expression(V.mesh, "storage", storage)), _entries(test), strict=True)
    return sum(law * hat for law, hat in pairs) * ufl.dx(V.mesh, degree=2 * degree + 1)


def _is_scalar_law(storage: object, u: fem.Function) -> bool:
    """Whether it is a function of one number, the value of u."""
    if not isinstance(storage, Expr) or storage.ufl_shape:
        return False
    slopes = extract_type(expand_derivatives(storage), Grad)
    return not any(u in extract_coefficients(slope) for slope in slopes)


def _lumped(weak: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """The form with each equation's dx terms integrated at the nodes of its test function."""
    test, degrees, terms = ufl.TestFunction(V), [p.element.degree for p in components(V)], []
    for degree in sorted(set(degrees)):
        own, rule = weak, _nodal_measure(V, degree).metadata()
        if len(set(degrees)) > 1:
            kept = [hat * int(its == degree) for hat, its in zip(test, degrees, strict=True)]
            own = lowered(ufl.replace(lowered(weak), {test: ufl.as_vector(kept)}))
        terms += [
            term.reconstruct(metadata=rule) if term.integral_type() == "cell" else term
            for term in own.integrals()
        ]
    return ufl.Form(terms)


def _nodal_measure(V: fem.FunctionSpace, degree: int) -> ufl.Measure:
    cell = V.mesh.topology.cell_name()
    if degree == 1:
        return ufl.dx(scheme="vertex", degree=1)
    if cell not in ("interval", "quadrilateral", "hexahedron"):
        raise InputError(
            f"lumped=True has no positive weights for degree {degree} on a {cell}. Use degree 1, "
            "quadrilaterals or hexahedra, or leave it out."
        )
    return ufl.dx(scheme="GLL", degree=2 * degree - 1)


def _never_empty(mass: ufl.Form, V: fem.FunctionSpace, component: int) -> ufl.Form:
    """One component's form, with a trace of capacity in the cells that have none."""
    cellwise, mesh = fem.functionspace(V.mesh, ("DG", 0)), V.mesh
    test, trial = mass.arguments()
    ones = ufl.as_vector([1.0] * len(test)) if test.ufl_shape else ufl.as_ufl(1.0)
    totals = ufl.replace(mass, {test: ufl.TestFunction(cellwise) * ones, trial: ones})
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
    measure = _nodal_measure(V, 1) if components(V)[component].element.degree == 1 else ufl.dx
    return mass + trace * _entries(trial)[component] * _entries(test)[component] * measure
