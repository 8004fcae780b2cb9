"""Writing a space, and the fingerprint that ties it to its mesh, element, kappa and boundary."""

import os
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..support.archive import Record, write_archive
from ..support.components import components
from ..support.keys import bounding_box, checksum, uniform
from .basis.storing import basis_records
from .blocks.pieces import Pieces

if TYPE_CHECKING:
    from .multiscale import MultiscaleSpace

KIND, VERSION = "space", 2


class MeshFingerprint(TypedDict):
    """The checksum of the cells' keys, the corners of the bounding box, and the element."""

    cells: int
    box: list[float]
    element: str


def mesh_fingerprint(V: fem.FunctionSpace, cell_keys: np.ndarray) -> MeshFingerprint:
    """What identifies the mesh and the element, whatever their numbering."""
    kinds = [
        f"degree {element.degree}, "
        + (element.lagrange_variant.name if element.degree > 2 else "equispaced")
        for element in (component.element for component in components(V))
    ]
    fields = [component.field for component in components(V)]
    if len(kinds) > 1:
        kinds = [f"field {n} of {kind}" for n, kind in zip(fields, kinds, strict=True)]
    lower, sides = bounding_box(V.mesh)
    return {
        "cells": checksum(V.mesh.comm, cell_keys),
        "box": [*lower.tolist(), *(lower + sides).tolist()],
        "element": ", ".join([V.mesh.topology.cell_name(), *kinds]),
    }


def mesh_mismatch(stored: MeshFingerprint, present: MeshFingerprint) -> str | None:
    """What differs between two mesh fingerprints, if anything."""
    tolerance = 1e-9 * np.abs(stored["box"]).max()
    if stored["cells"] != present["cells"] or not np.allclose(
        stored["box"], present["box"], rtol=0, atol=tolerance
    ):
        return "another mesh"
    if stored["element"] != present["element"]:
        return f"another element ({stored['element']}, not {present['element']})"
    return None


def kappa_fingerprint(pieces: Pieces, stiffness: scipy.sparse.csr_array) -> np.ndarray:
    """A number for each local dof that moves with the relative change of kappa around it."""
    probe = uniform(pieces.keys)
    response = pieces.summed(stiffness @ probe).x.array
    diagonal = pieces.summed(stiffness.diagonal()).x.array
    # A dof among impermeable cells gets a number that no other can have.
    marks, live = np.full(len(diagonal), -1000.0), diagonal != 0
    marks[live] = np.log(diagonal[live]) + response[live] / diagonal[live]
    return marks


def save_space(space: "MultiscaleSpace", path: str | os.PathLike) -> None:
    """Write each rank's parts and blocks; see docs/output-formats.md."""
    pieces, owned = space.pieces, slice(space.products.dofs.owned)
    by_dof = np.column_stack([space.medium, space.fixed])
    records = [
        Record("cells", {"keys": pieces.cell_keys, "values": pieces.partition.of_cell}),
        Record("dofs", {"keys": pieces.dof_keys[owned], "values": by_dof[owned]}),
        *basis_records("part", space.basis, space.functions.C, pieces.dof_keys),
    ]
    blocks = np.flatnonzero(pieces.partition.owners == pieces.comm.rank)
    for block, modes in zip(blocks, space.modes, strict=True):
        arrays = {
            "keys": modes.keys,
            "constraints": modes.constraints,
            "energies": modes.energies,
            "eigenvalues": modes.eigenvalues,
        }
        records.append(Record(f"modes {block}", arrays))
    header = {
        "kind": KIND,
        "version": VERSION,
        "mesh": mesh_fingerprint(space.V, pieces.cell_keys),
        "options": space.options,
        "functions": space.dim,
        "truncated": space.truncated,
        "truncation_error": space.truncation_error,
        "first_modes": space.numbering.first.tolist(),
        "second_modes": (np.diff(space.numbering.starts) - space.numbering.first).tolist(),
    }
    write_archive(pieces.comm, path, header, records)
