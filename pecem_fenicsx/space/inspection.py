"""Looking into one block."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh, create_submesh

from ..support.errors import InputError
from ..support.keys import owned_cells
from ..support.parallel import one_thread, shared_errors
from .basis.functions import Numbering
from .blocks.medium import Energy, Medium, block_forms, broken_matrices
from .blocks.owned import OwnedBlocks
from .blocks.partition import make_partition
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
    kappa: Energy,
    fixed: np.ndarray,
    options: Mapping[str, object],
    numbering: Numbering,
    index: int,
) -> BlockView:
    """Assemble a block's eigenproblems on its submesh, and solve them in full."""
    comm, count = pieces.comm, pieces.partition.count
    if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= index < count:
        raise InputError(
            f"There is no block {index!r}. The blocks run from 0 to {count - 1}, as "
            "space.block_numbers() shows."
        )
    first, extra = (len(numbering.of_block(index, second)) for second in (False, True))
    request = Request(first, first, extra, options["mode_boundary"] == "natural")
    V, cells = pieces.V, np.flatnonzero(pieces.partition.of_cell == index).astype(np.int32)
    mesh, entity_map, *_ = create_submesh(V.mesh, V.mesh.topology.dim, cells)
    # The submesh is one block, whose pieces are the ranks' parts of it.
    whole = make_partition(mesh, np.zeros(len(cells), int))
    own = Pieces(fem.functionspace(mesh, V.ufl_element()), whole)
    forms = block_forms(pieces, Medium.survey(V, kappa), str(options["weight"]))
    matrices = broken_matrices(V, forms, own, entity_map)

    origins = np.empty(own.size, int)
    parents = entity_map.sub_topology_to_topology(owned_cells(mesh), inverse=False)
    origins[own.cell_dofs] = pieces.cell_dofs[parents]
    elsewhere = np.ones(pieces.size)
    elsewhere[origins] = 0
    is_shared = pieces.summed(elsewhere).x.array[pieces.dofs[origins]] > 0
    shared = np.concatenate(comm.allgather(own.keys[is_shared]))

    owned, values, vectors = OwnedBlocks(own, fixed[origins], matrices), None, []
    with shared_errors(comm), one_thread():
        for block in owned.blocks:
            block.sharers = 1 + np.isin(block.keys, shared)
            (lambdas, psi), (mus, xi) = solve_eigenproblems(block, request)
            values = lambdas[:first], mus[:extra]
            vectors.append((np.hstack([psi[:, :first], xi[:, :extra]]), None))
    lambdas, mus = comm.bcast(values, root=whole.owners[0])
    empty = np.zeros((0, len(lambdas) + len(mus)))
    columns = np.vstack([empty, *(rows for rows, _ in owned.spread(vectors))])
    functions = [own.joined(column) for column in columns.T]
    for number, function in enumerate(functions):
        function.name = f"mode_{number}"
    split = len(lambdas)
    return BlockView(mesh, entity_map, lambdas, functions[:split], mus, functions[split:])
