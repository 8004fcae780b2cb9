"""The mesh of a structured model, with the rock of each of its cells."""

from typing import NamedTuple

import numpy as np

from ..readers.cells import collapsed_cells
from ..readers.cornerpoint import Model, stacked_pairs
from .contacts import gaps, joined, with_bridges
from .hexahedra import fit_hexahedra, hexahedra
from .tetrahedra import tetrahedra


class Rock(NamedTuple):
    """A whole mesh, whose cells each lie in one cell of the model.

    Attributes:
        kind: "hexahedron" or "tetrahedron".
        points: The nodes (x, y, depth).
        cells: The nodes of each cell.
        origin: The flat index of the model's cell that holds each.
        properties: PERMX, PERMY, PERMZ and perhaps PORO, as arrays of the model.
        reversed_axes: As in the model.
        directions: As in the model.
    """

    kind: str
    points: np.ndarray
    cells: np.ndarray
    origin: np.ndarray
    properties: dict[str, np.ndarray]
    reversed_axes: tuple[int, ...]
    directions: np.ndarray | None


def mesh_model(model: Model) -> Rock:
    """Mesh the active cells, as hexahedra if they meet face to face; add to the model's notes."""
    given, model = model.active, with_bridges(model)
    model.note(
        np.flatnonzero(model.active & ~given),
        "are inactive, but stay in the mesh to join the cells above and below. They have no "
        "porosity, and conduct only along z",
    )
    above, below = stacked_pairs(model.active)
    apart = (gaps(model.grid, 0, above, below) > 0).any(axis=1) & joined(model, 0, above, below)
    model.note(above[apart], "do not touch the next layer, so no fluid passes to it there")
    kind, points, cells, origin = _cells(model)
    properties = dict(zip(("PERMX", "PERMY", "PERMZ"), model.permeability, strict=True))
    if model.porosity is not None:
        properties["PORO"] = model.porosity
    return Rock(kind, points, cells, origin, properties, model.reversed_axes, model.directions)


def _cells(model: Model) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    if fit_hexahedra(model):
        points, cells, origin = hexahedra(model)
        # Closing the gaps that rounding leaves between thick cells may flatten a thin one.
        if not collapsed_cells("hexahedron", points, cells).any():
            return "hexahedron", points, cells, origin
    return "tetrahedron", *tetrahedra(model)
