"""A bilinear form in the place of kappa: its checks, and the conductivities that it amounts to."""

import numpy as np
import ufl
from dolfinx import fem

from ...problem.checks import cell_place
from ...problem.fields import dof_coordinates
from ...problem.forms.assembly import CompiledForm
from ...problem.forms.element_matrices import cell_matrices, facet_matrices, unsound_cells
from ...problem.forms.measures import check_measures
from ...problem.forms.rewriting import lowered
from ...support.components import cell_dofs, components
from ...support.errors import InputError
from ...support.parallel import anywhere, require, summed


def check_bilinear(V: fem.FunctionSpace, a: ufl.Form) -> None:
    """Refuse a form that is not bilinear on V."""
    plain = lowered(a)
    arguments = () if plain.empty() else plain.arguments()
    if [argument.ufl_element() for argument in arguments] != [V.ufl_element()] * 2:
        raise InputError(
            "A form in the place of kappa must be bilinear, in a TrialFunction and a TestFunction "
            "of V. For an energy F, pass ufl.derivative(ufl.derivative(F, u), u)."
        )
    check_measures("a", plain, V.mesh)
    if not plain.integrals_by_type("cell"):
        raise InputError("The form a has no dx term. Add the energy within the cells.")


def conductivities(
    V: fem.FunctionSpace, a: ufl.Form, laplacian: ufl.Form
) -> tuple[np.ndarray, np.ndarray]:
    """Refuse an a that is not symmetric and semidefinite on each cell and facet; else survey it.

    Returns:
        By owned cell and component, the trace of its matrix over the Laplacian's, which is kappa
        for kappa grad u . grad v; and the energy of a unit slope along each axis.
    """
    mesh, parts, points, dofs = V.mesh, components(V), dof_coordinates(V), cell_dofs(V)
    compiled, unit = CompiledForm(a, mesh), CompiledForm(laplacian, mesh)
    bad = [unsound_cells(V, b, False) for b in facet_matrices(V, compiled.on_interior_facets)]
    values, slopes = [], np.zeros(3)
    batches = zip(cell_matrices(V, compiled.within_cells), cell_matrices(V, unit), strict=True)
    for batch, reference in batches:
        bad.append(unsound_cells(V, batch, False))
        own, of_unit = (
            np.column_stack([each.diagonal(0, 1, 2)[:, part.places].sum(axis=1) for part in parts])
            for each in (batch.matrices, reference.matrices)
        )
        values.append(own / of_unit)
        x = points[dofs[batch.cells]]
        x -= x.mean(axis=1, keepdims=True)
        slopes += (x * (batch.matrices @ x)).sum(axis=(0, 1))
    cells = np.concatenate(bad)
    require(
        mesh.comm,
        len(cells) == 0,
        "The form a must be finite, symmetric and positive semidefinite on each cell and facet, "
        f"but is not at ({cell_place(mesh, cells)}). Pass the second derivative of a convex "
        "energy, and leave advection and unsymmetric couplings to the Problem.",
    )
    if not anywhere(mesh.comm, any(part.any() for part in values)):
        raise InputError("The form a must be positive somewhere, but is zero in every cell.")
    slopes = summed(mesh.comm, slopes)[: mesh.geometry.dim]
    return np.concatenate(values), np.maximum(slopes, 1e-10 * slopes.max() + 1e-300)
