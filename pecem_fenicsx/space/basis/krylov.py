"""The basis by way of PETSc's KSP: one solve on the whole mesh for each function.

With B_1 the constraints of V_aux,1, W positive weights and K = A + B_1^T W B_1, the columns of
X = K^-1 B^T span V_H, and those of B_1 span V_H1. So, with no truncation,

    phi = X_1 (B_1 X_1)^-1,    zeta = X (B X)^-1 [0; I].

K is never assembled. Its preconditioner is that of A plus the diagonal of s.

Any W gives the same span, so a rough space takes none: K is A plus a little of that diagonal, which
multigrid solves several times faster.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...problem.fields import global_dofs, global_size, owned_size
from ...support.errors import PecemError
from ...support.linalg import Matrix
from ...support.parallel import anywhere, lasting, summed
from ...support.progress import Progress
from ...support.sharing import Dofs
from ...support.solvers import (
    INCOMPLETE_SHIFT,
    Options,
    Settings,
    beneath,
    configured,
    fine_defaults,
)
from ..blocks.owned import OwnedBlocks
from ..blocks.pieces import Pieces
from ..modes.auxiliary import Modes, Request
from .basis import LocalBasis
from .distributed import Scratch, dense_matrix
from .functions import Numbering

_BATCH = 20_000
_ROUGH_SHIFT = 1e-2
_FACTOR_NAMES = ("pc_type", "sub_pc_type")


class _Penalised:
    """K, from P = A + diag(shift)."""

    def __init__(self, P: PETSc.Mat, shift: np.ndarray, loads: PETSc.Mat, W: np.ndarray) -> None:
        self._P, self._shift, self._loads, self.values = P, shift, loads, loads.createVecRight()
        self._weights = W[slice(*self.values.getOwnershipRange())]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._loads.multTranspose(x, self.values)
        self.values.array[:] *= self._weights
        self._P.mult(x, y)
        self._loads.multAdd(self.values, y, y)
        y.array[:] -= self._shift * x.array_r


def by_krylov(
    owned: OwnedBlocks,
    fixed: np.ndarray,
    stiffness: scipy.sparse.csr_array,
    shift: np.ndarray,
    modes: Sequence[Modes],
    numbering: Numbering,
    request: Request,
    rtol: float,
    watch: Progress,
) -> list[LocalBasis]:
    """The functions on each piece, to `rtol` in energy. `shift` is the broken diagonal of s."""
    pieces, comm, first = owned.pieces, owned.comm, numbering.in_first_space
    energies, of_one = np.zeros((2, numbering.size))
    for block, its in zip(owned.blocks, modes, strict=True):
        own = slice(*numbering.starts[block.index : block.index + 2])
        energies[own], of_one[own] = its.energies, its.constraints.sum(axis=1)
    energies, of_one = summed(comm, energies), summed(comm, of_one)
    with Scratch() as scratch:
        dofs, loads = Dofs(pieces.V), scratch(_loads(owned, modes, numbering))
        with watch.stage("global solves"), Scratch() as solving:
            if request.rough:
                shift = _ROUGH_SHIFT * shift
            elif "icc" in map(request.petsc.get, _FACTOR_NAMES):
                shift = shift + INCOMPLETE_SHIFT * stiffness.diagonal()
            diagonal = pieces.summed(shift).x.array[: dofs.owned]

            def shifted(groups: np.ndarray) -> PETSc.Mat:
                """P, with links only between the free dofs of one group."""
                broken, counts = stiffness.copy(), np.diff(stiffness.indptr)
                rows, columns = np.where(fixed, -1, groups), np.where(fixed, -2, groups)
                broken.data *= rows.repeat(counts) == columns.take(broken.indices)
                share = pieces.assembled(broken) + scipy.sparse.diags_array(dofs.share(diagonal))
                return solving(dofs.matrix(share).mat)

            K = P = shifted(np.zeros(pieces.size, np.int32))
            if not request.rough:
                operator = _Penalised(P, diagonal, loads, energies * first)
                solving(operator.values)
                K = solving(PETSc.Mat().createPython(P.getSizes(), operator, P.comm).setUp())
            defaults = _defaults(pieces, P, request, rtol)
            method = request.petsc.get("pc_type") or defaults["pc_type"]
            if pieces.V.value_shape and method in ("hypre", "gamg"):
                # Our multigrid is for scalars, so it gets the components uncoupled.
                P = shifted(pieces.components)
            X = _solutions(K, P, loads, request.petsc, defaults, watch)
        # In these units, each function and each constraint has an energy of about one.
        scale = np.sqrt(energies)
        X *= scale
        is_free_scalar = not (pieces.V.value_shape or anywhere(comm, fixed.any()))
        if request.rough and request.natural and is_free_scalar:
            _mend_constants(X, scale * of_one * first)
        solutions = scratch(dense_matrix(comm, X))
        values = scratch(loads.transposeMatMult(solutions)).getDenseArray().copy()
        gram = scale[:, None] * np.vstack(comm.allgather(values))
        combination = np.linalg.inv(gram) * ~first
        combination[np.ix_(first, first)] = np.linalg.inv(gram[np.ix_(first, first)])
        for start in range(0, len(X), _BATCH):
            X[start : start + _BATCH] = X[start : start + _BATCH] @ (combination * scale)
    X, functions = dofs.with_ghosts(X), np.arange(len(first))
    dofs.release()
    by_piece = (X[pieces.dofs[own]] * ~fixed[own, None] for own in pieces.rows)
    return [LocalBasis(values, functions, np.eye(len(first))) for values in by_piece]


def _loads(owned: OwnedBlocks, modes: Sequence[Modes], numbering: Numbering) -> PETSc.Mat:
    """B^T."""
    pieces, V = owned.pieces, owned.pieces.V
    sizes = ((owned_size(V), global_size(V)), (PETSc.DECIDE, numbering.size))
    loads = PETSc.Mat().createAIJ(sizes, comm=lasting(pieces.comm)).setUp()
    by_piece = owned.spread((its.constraints.T, None) for its in modes)
    for block, rows, (values, _) in zip(pieces.blocks, pieces.rows, by_piece, strict=True):
        functions = np.arange(*numbering.starts[block : block + 2], dtype=PETSc.IntType)
        places = global_dofs(V, pieces.dofs[rows]).astype(PETSc.IntType)
        loads.setValues(places, functions, np.ascontiguousarray(values))
    loads.assemble()
    return loads


def _defaults(pieces: Pieces, P: PETSc.Mat, request: Request, rtol: float) -> Settings:
    """Conjugate gradients, with the preconditioner that suits a fine matrix of this size."""
    chosen = fine_defaults(Matrix(P, lasting(pieces.comm)), pieces.V.mesh.topology.dim, rtol)
    chosen = beneath(request.petsc, chosen)
    chosen |= {"ksp_type": "cg", "ksp_rtol": rtol, "ksp_max_it": 20_000, "ksp_norm_type": "natural"}
    if request.petsc.get("ksp_type") not in (None, "cg", "preonly"):
        del chosen["ksp_norm_type"]
    return chosen


def _solutions(
    K: PETSc.Mat,
    P: PETSc.Mat,
    loads: PETSc.Mat,
    petsc: Options,
    defaults: Settings,
    watch: Progress,
) -> np.ndarray:
    """This rank's rows of K^-1 B^T."""
    X = np.empty((P.getLocalSize()[0], loads.getSize()[1]), order="F")
    with Scratch() as scratch:
        ksp, (x, load) = scratch(PETSc.KSP().create(P.comm)), map(scratch, P.createVecs())
        ksp.setOperators(K, P)
        with configured(ksp, petsc, defaults):
            # Even exact factors are only those of P.
            if ksp.getType() == PETSc.KSP.Type.PREONLY:
                ksp.setType(PETSc.KSP.Type.CG)
            ksp.setUp()
            ksp.setUpOnBlocks()
        for column in watch.over(range(X.shape[1]), "global solves"):
            ksp.solve(loads.getColumnVector(column, load), x)
            if (reason := ksp.getConvergedReason()) < 0:
                raise PecemError(
                    f"The solve for a basis function failed after {ksp.getIterationNumber()} "
                    f"iterations (KSP reason {reason}). Choose another pc_type in petsc_options, "
                    "or raise ksp_max_it or ksp_rtol."
                )
            X[:, column] = x.array_r
    return X


def _mend_constants(X: np.ndarray, coefficients: np.ndarray) -> None:
    """Share out among the functions what their sum lacks of being one."""
    defect = 1 - X @ coefficients
    for column, share in zip(X.T, coefficients / (coefficients @ coefficients), strict=True):
        column += share * defect
