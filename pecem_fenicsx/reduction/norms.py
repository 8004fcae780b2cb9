"""Global norms and errors of fine functions."""

import math

import ufl
from dolfinx import fem

from ..problem.checks import check_space
from ..problem.forms.assembly import CompiledForm
from ..space.blocks.medium import as_energy, energy_product
from ..support.errors import InputError


def norms(u: fem.Function, kappa: object) -> tuple[float, float]:
    """The L2 norm and the energy norm, the same on every rank."""
    V = u.function_space
    forms = (ufl.inner(u, u) * ufl.dx, energy_product(as_energy(V, kappa), u, u))
    squares = (fem.assemble_scalar(CompiledForm(form, V.mesh).bind(V)) for form in forms)
    l2, energy = (math.sqrt(abs(V.mesh.comm.allreduce(square))) for square in squares)
    return l2, energy


def relative_errors(u: fem.Function, reference: fem.Function, kappa: object) -> tuple[float, float]:
    """The relative L2 and energy errors, the same on every rank.

    Where the reference has norm zero, the error is zero if u has too, and else infinite.
    """
    if not (isinstance(u, fem.Function) and isinstance(reference, fem.Function)):
        raise InputError("relative_errors compares two Functions: pass solution.u, not solution.")
    V, other = reference.function_space, u.function_space
    check_space(V)
    if other.mesh is not V.mesh or other.ufl_element() != V.ufl_element():
        raise InputError("u and reference are in different spaces. Interpolate one to the other.")
    difference = fem.Function(V)
    difference.x.array[:] = u.x.array - reference.x.array
    pairs = zip(norms(difference, kappa), norms(reference, kappa), strict=True)
    l2, energy = (error / size if size else math.inf if error else 0.0 for error, size in pairs)
    return l2, energy
