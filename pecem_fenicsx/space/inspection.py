"""Looking into one block."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh, create_submesh

from ..problem.checks import Coefficient
from ..support.errors import InputError
from ..support.parallel import one_thread, shared_errors
from .basis.functions import Numbering
from .blocks.medium import Medium, block_matrices
from .blocks.owned import OwnedBlocks
from .blocks.pieces import Pieces
from .modes.auxiliary import Request, solve_eigenproblems


@dataclass(frozen=True, eq=False)
class BlockView:
    """What `space.block(i)` returns.

    Attributes:
        mesh: The block's cells, on the ranks that hold them.
        entity_map: For `entity_maps=`, in forms on that mesh with coefficients from the whole one.
        eigenvalues: The lambda of a_K(psi, v) = lambda s_K(psi, v).
        modes: Their psi, with s_K(psi, psi) = 1.
        extra_eigenvalues: The mu of a_K(xi, v) = mu (xi, v), where xi is zero on the sides that
            the block shares, and s_K-orthogonal to every psi.
        extra_modes: Their xi, with (xi, xi) = 1.
    """

    mesh: Mesh
    entity_map: EntityMap
    eigenvalues: np.ndarray
    modes: list[fem.Function]
    extra_eigenvalues: np.ndarray
    extra_modes: list[fem.Function]


def view_block(
    pieces: Pieces,
    kappa: Coefficient,
    fixed: np.ndarray,
    options: Mapping[str, object],
    numbering: Numbering,
    index: int,
) -> BlockView:
    """Solve a block's eigenproblems again, in full: a space keeps no modes, and few digits."""
    comm, count = pieces.comm, pieces.partition.count
    if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= index < count:
        raise InputError(
            f"There is no block {index!r}. The blocks run from 0 to {count - 1}, as "
            "space.block_numbers() shows."
        )
    first, extra = (len(numbering.of_block(index, second)) for second in (False, True))
    request = Request(first, first, extra, options["mode_boundary"] == "natural")
    matrices = block_matrices(pieces, Medium.survey(pieces.V.mesh, kappa), str(options["weight"]))
    owned = OwnedBlocks(pieces, fixed, matrices)
    values, vectors = None, [np.zeros((len(block.keys), 0)) for block in owned.blocks]
    with shared_errors(comm), one_thread():
        for place, block in enumerate(owned.blocks):
            if block.index == index:
                (lambdas, psi), (mus, xi) = solve_eigenproblems(block, request)
                values = lambdas[:first], mus[:extra]
                vectors[place] = np.hstack([psi[:, :first], xi[:, :extra]])
    lambdas, mus = comm.bcast(values, root=pieces.partition.owners[index])
    by_piece = owned.spread((columns, None) for columns in vectors)
    broken = np.zeros((pieces.size, len(lambdas) + len(mus)))
    for block_index, rows, (columns, _) in zip(pieces.blocks, pieces.rows, by_piece, strict=True):
        if block_index == index:
            broken[rows] = columns
    mesh, entity_map, functions = _on_submesh(pieces, index, broken)
    split = len(lambdas)
    return BlockView(mesh, entity_map, lambdas, functions[:split], mus, functions[split:])


def _on_submesh(
    pieces: Pieces, index: int, broken: np.ndarray
) -> tuple[Mesh, EntityMap, list[fem.Function]]:
    """A block's submesh, and the columns of a broken array as functions on it."""
    whole, cells = pieces.V.mesh, np.flatnonzero(pieces.partition.of_cell == index).astype(np.int32)
    mesh, entity_map, *_ = create_submesh(whole, whole.topology.dim, cells)
    V = fem.functionspace(mesh, pieces.V.ufl_element())
    own = entity_map.sub_topology_to_topology(cells, inverse=True)
    functions: list[fem.Function] = []
    parent = fem.Function(pieces.V)
    for column in broken.T:
        parent.x.array[pieces.dofs[pieces.cell_dofs[cells]]] = column[pieces.cell_dofs[cells]]
        # Interpolation, since the two meshes may orient the dofs of an edge differently.
        functions.append(fem.Function(V, name=f"mode_{len(functions)}"))
        functions[-1].interpolate(parent, cells0=cells, cells1=own)
        functions[-1].x.scatter_forward()
    return mesh, entity_map, functions
