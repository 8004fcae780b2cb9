"""Reading a saved space onto a mesh with any numbering, on any number of ranks."""

import os
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..problem.checks import as_coefficient, as_conditions, check_space, dirichlet_mask
from ..support.archive import Archive
from ..support.errors import StorageError
from ..support.keys import cell_keys
from ..support.parallel import look_up, positions, shared_errors
from .basis.basis import Basis, LocalBasis
from .basis.distributed import DistributedBasis
from .basis.functions import Numbering
from .blocks.medium import stiffness_matrix
from .blocks.partition import make_partition
from .blocks.pieces import Pieces
from .modes.auxiliary import Modes
from .multiscale import MultiscaleSpace
from .saving import KIND, VERSION, kappa_fingerprint, mesh_fingerprint, mesh_mismatch


def load_space(
    path: str | os.PathLike,
    V: fem.FunctionSpace,
    kappa: object,
    *,
    bcs: Sequence[fem.DirichletBC] | None = None,
) -> MultiscaleSpace:
    """Read what `space.save` wrote.

    Args:
        path: The file.
        V: The fine space, on the same mesh; its numbering and partition may differ.
        kappa: The coefficient that the space was built for.
        bcs: Dirichlet conditions on the same dofs as then.

    Raises:
        StorageError: If the file is damaged, too new, or made for something else.
    """
    check_space(V)
    kappa, conditions = as_coefficient(V, "kappa", kappa), as_conditions(V, bcs)
    comm = V.mesh.comm
    archive = Archive(comm, path, KIND, VERSION)
    header = archive.header

    def mismatch(what: str) -> StorageError:
        return StorageError(
            f"{path} was built for {what}. Pass the original, or build a new space."
        )

    keys = cell_keys(V.mesh)
    if difference := mesh_mismatch(header["mesh"], mesh_fingerprint(V, keys)):
        raise mismatch(difference)
    labels, _ = look_up(comm, *archive.table("cells"), keys)
    pieces = Pieces(V, make_partition(V.mesh, labels.astype(np.int64), renumber=False), keys)
    fixed = dirichlet_mask(V, conditions)[pieces.dofs]
    stiffness = stiffness_matrix(pieces, kappa)
    with np.errstate(all="ignore"):
        medium = kappa_fingerprint(pieces, stiffness)
    numbering = Numbering.from_counts(*np.array([header["first_modes"], header["second_modes"]]))
    local, modes = [], []
    with shared_errors(comm):
        for block, rows in zip(pieces.blocks, pieces.rows, strict=True):
            stored = _read_piece(archive, block, pieces.keys[rows])
            if not np.array_equal(stored["fixed"], fixed[rows]):
                raise mismatch("other Dirichlet dofs")
            if not np.allclose(stored["kappa"], medium[rows], rtol=0, atol=1e-9):
                raise mismatch("another kappa")
            local.append(LocalBasis(*(stored[name] for name in LocalBasis._fields)))
        for block in np.flatnonzero(pieces.partition.owners == comm.rank):
            (arrays,) = archive.read(f"modes {block}")
            modes.append(Modes(first=int(numbering.first[block]), **arrays))
    if header["options"].get("route") == "krylov":
        values = np.zeros((pieces.size, numbering.size), order="F")
        for own in pieces.rows:
            vectors, functions, coefficients = local.pop(0)
            values[own, functions] = vectors @ coefficients
        basis: Basis = DistributedBasis.from_rows(pieces, values)
    else:
        basis = Basis.from_pieces(local, numbering.size)
    return MultiscaleSpace(
        V, kappa, header["options"], header["truncated"], header["truncation_error"],
        pieces, fixed, stiffness, modes, numbering, basis,
    )  # fmt: skip


def _read_piece(archive: Archive, block: int, keys: np.ndarray) -> dict[str, np.ndarray]:
    """A block's arrays at these dofs, from however many pieces it was saved in."""
    parts = list(archive.read(f"piece {block}"))
    stored_keys = np.concatenate([part["keys"] for part in parts])
    if np.array_equal(stored_keys, keys):
        return parts[0]
    rows, found = positions(stored_keys, keys)
    if not found.all():
        raise StorageError(f"{archive.path} was built for another mesh. Build a new space.")
    by_dof = ("kappa", "fixed", "vectors")
    return parts[0] | {name: np.concatenate([p[name] for p in parts])[rows] for name in by_dof}
