"""A case as a mesh, a medium and a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..io.grids import cell_field
from ..problem.checks import positive_number
from ..problem.problem import Problem
from ..schemes.partially_explicit import PartiallyExplicit
from ..support.errors import InputError
from .catalogue import CONTRAST, T_END, Case, find_case, medium

PRINTED_SPACE: dict[str, Any] = {"modes": 3, "extra_modes": 3, "layers": 5}
PRINTED_SOLVE: dict[str, Any] = {"correct_source": False, "sampling": None}


@dataclass(frozen=True)
class Setup:
    """All that `build_space` and `solve` need for a case."""

    case: Case
    problem: Problem
    kappa: fem.Function
    source: fem.Function

    @property
    def times(self) -> dict[str, Any]:
        """`t_end` and the paper's `dt`."""
        return {"t_end": T_END, "dt": T_END / self.case.steps}

    def scheme(self, **options: bool) -> PartiallyExplicit:
        """The split scheme, with g where the paper has it for this case."""
        explicit = self.case.diffusion == "linear"
        return PartiallyExplicit("explicit" if explicit else "implicit", **options)


def set_up(
    name: str,
    *,
    contrast: float = CONTRAST,
    cells: int | None = None,
    field: np.ndarray | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Setup:
    """Make a case.

    Args:
        name: Its name.
        contrast: kappa in the channels of its own medium.
        cells: Square cells along x; by default one for each value of the medium.
        field: Another medium, indexed [y, x]. The box is then 1 wide, and as high as it needs.
        comm: The ranks to share the mesh.
    """
    case = find_case(name)
    values = medium(case.medium, positive_number("contrast", contrast)) if field is None else field
    if values.ndim != 2:
        raise InputError(f"The cases need one layer, not a field of shape {values.shape}.")
    across = values.shape[1] if cells is None else cells
    height = values.shape[0] / values.shape[1]
    counts = (across, max(round(across * height), 1))
    domain = mesh.create_rectangle(comm, [(0, 0), (1, height)], counts, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    kappa = cell_field(domain, values)

    def at_midpoints(formula: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> fem.Function:
        function = fem.Function(kappa.function_space)
        function.interpolate(lambda x: formula(x[0], x[1] / height))
        return function

    u, v = fem.Function(V), ufl.TestFunction(V)
    source = at_midpoints(_SOURCES[case.source])
    dx = ufl.dx(degree=4)
    forms = {"G": -source * u * dx}
    if case.reaction == "cubic":
        forms["G"] += (5 * u**2 - 2.5 * u**4) * dx
    elif case.reaction == "cosine":
        a1 = at_midpoints(lambda x, y: 2 * np.cos(20 * np.pi * x) * np.cos(20 * np.pi * y))
        # Its energy, sin(a1 u) / a1, would be 0 / 0 wherever a1 vanishes.
        forms["g"] = -(1 + ufl.cos(a1 * u)) * v * dx
    slope = ufl.inner(ufl.grad(u), ufl.grad(u))
    if case.diffusion == "linear":
        forms["F"] = kappa * slope / 2 * ufl.dx
    elif case.diffusion == "p = 3":
        forms["F"] = kappa * slope**1.5 / 3 * dx
    else:
        alpha = 1 + u**2 if case.diffusion == "1 + u^2" else 2 + ufl.cos(u)
        forms["f"] = kappa * alpha * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    return Setup(case, Problem(u, bcs=[fem.dirichletbc(0.0, walls, V)], **forms), kappa, source)


_SOURCES = {
    "singular": lambda x, y: 1000.0 * ((abs(x - 0.33) < 0.01) & (abs(y - 0.45) < 0.01)),
    "smooth": lambda x, y: 2 * np.pi**2 * np.sin(np.pi * x) * np.sin(np.pi * y),
}
