"""Reading a saved space onto a mesh with any numbering, on any number of ranks."""

import os
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from ..problem.checks import as_conditions, check_space, dirichlet_mask
from ..problem.forms.matrices import l2_product
from ..support.archive import Archive
from ..support.errors import StorageError
from ..support.keys import cell_keys
from ..support.parallel import look_up, one_thread, positions, shared_errors
from .basis.basis import Basis, LocalBasis
from .basis.functions import Numbering
from .basis.parts import Parts
from .basis.storing import stored_blocks, stored_functions
from .blocks.medium import as_energy, broken_matrices, energy_form
from .blocks.partition import make_partition
from .blocks.pieces import Pieces
from .joining import as_functions, joined
from .modes.auxiliary import Modes
from .multiscale import MultiscaleSpace
from .products import Products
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
    kappa, conditions = as_energy(V, kappa), as_conditions(V, bcs)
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
    fixed = dirichlet_mask(V, conditions)
    stiffness, mass = broken_matrices(V, [energy_form(V, kappa), l2_product(V)], pieces)
    with np.errstate(all="ignore"):
        medium = kappa_fingerprint(pieces, stiffness)
    numbering = Numbering.from_counts(*np.array([header["first_modes"], header["second_modes"]]))

    by_piece: list[dict[str, np.ndarray]] = []
    if header["version"] == 1:
        with shared_errors(comm):
            for block, rows in zip(pieces.blocks, pieces.rows, strict=True):
                by_piece.append(_read_piece(archive, block, pieces.keys[rows]))
        stored = np.vstack(
            [np.zeros((0, 2)), *(np.column_stack([p["kappa"], p["fixed"]]) for p in by_piece)]
        )
    else:
        stored = look_up(comm, *archive.table("dofs", (2,)), pieces.keys)[0]
    with shared_errors(comm):
        if not np.array_equal(stored[:, 1], fixed[pieces.dofs]):
            raise mismatch("other Dirichlet dofs")
        if not np.allclose(stored[:, 0], medium[pieces.dofs], rtol=0, atol=1e-9):
            raise mismatch("another kappa")
        modes = [
            Modes(first=int(numbering.first[block]), **next(archive.read(f"modes {block}")))
            for block in np.flatnonzero(pieces.partition.owners == comm.rank)
        ]

    products, truncated = Products.on_pieces(pieces, kappa, stiffness, mass), header["truncated"]
    with one_thread():
        if header["version"] == 1:
            local = [
                LocalBasis(*(piece[name] for name in LocalBasis._fields)) for piece in by_piece
            ]
            functions = joined(
                pieces, local, numbering, products, stiffness.diagonal(), fixed, truncated
            )
        else:
            dofs, blocks = products.dofs, stored_blocks(archive, "part", pieces.dof_keys)
            owners = dofs.with_ghosts(np.full(dofs.owned, float(comm.rank))).astype(int)
            basis = Basis(Parts(dofs, blocks, owners, fixed), products.weights)
            sources = stored_functions(archive, "part", basis, pieces.dof_keys)
            functions = as_functions(basis, sources, numbering, header["functions"], truncated)
    return MultiscaleSpace(
        V, kappa, header["options"], truncated, header["truncation_error"],
        pieces, products, medium, modes, numbering, functions,
    )  # fmt: skip


def _read_piece(archive: Archive, block: int, keys: np.ndarray) -> dict[str, np.ndarray]:
    """From format 1: a block's arrays at these dofs, from however many pieces it was saved in."""
    parts = list(archive.read(f"piece {block}"))
    stored_keys = np.concatenate([part["keys"] for part in parts])
    if np.array_equal(stored_keys, keys):
        return parts[0]
    rows, found = positions(stored_keys, keys)
    if not found.all():
        raise StorageError(f"{archive.path} was built for another mesh. Build a new space.")
    by_dof = ("kappa", "fixed", "vectors")
    return parts[0] | {name: np.concatenate([p[name] for p in parts])[rows] for name in by_dof}
