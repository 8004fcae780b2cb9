"""Between a space's broken numbering and the free dofs of the fine mesh."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..space.multiscale import MultiscaleSpace
from ..support.linalg import Matrix
from ..support.parallel import anywhere, lasting
from .fine import as_function


def _mapped(
    apply: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec, y: PETSc.Vec, vectors: np.ndarray
) -> np.ndarray:
    """What a PETSc product makes of each vector, with no copies on the way."""
    images = np.empty((*vectors.shape[:-1], y.getLocalSize()))
    for vector, image in zip(np.atleast_2d(vectors), np.atleast_2d(images), strict=True):
        x.placeArray(vector)
        y.placeArray(image)
        apply(x, y)
        x.resetArray()
        y.resetArray()
    return images


class Joiner:
    """P, which copies the free dofs of V to the pieces. P^T adds their loads up."""

    def __init__(self, space: MultiscaleSpace, dead: np.ndarray) -> None:
        pieces, self.comm = space.pieces, lasting(space.pieces.comm)
        free, self._dead = ~(space.fixed | dead), dead
        owned = pieces.summed(1.0 * free).x.array[: space.V.dofmap.index_map.size_local] > 0
        numbers = as_function(space.V, self._numbers(owned)).x.array[pieces.dofs]
        self._copies = self._picking(numbers, free, int(owned.sum()))
        self._joined, self._broken = self._copies.createVecs()
        self.size = self._joined.getSize()
        # Only the dofs on the seams between pieces have copies to reconcile.
        shared = owned & (pieces.copies[: len(owned)] > 1)
        self._seam = np.flatnonzero(free & (pieces.copies[pieces.dofs] > 1))
        numbers = as_function(space.V, self._numbers(shared)).x.array[pieces.dofs[self._seam]]
        self._seam_copies = self._picking(numbers, np.ones(len(numbers), bool), int(shared.sum()))
        self._seam_vectors = self._seam_copies.createVecs()
        self._weights, self._dead_rows = space.copy_weights[self._seam], np.flatnonzero(dead)

    def _numbers(self, chosen: np.ndarray) -> np.ndarray:
        """Count some of the owned dofs through all ranks."""
        first = sum(self.comm.allgather(int(chosen.sum()))[: self.comm.rank])
        return first + np.cumsum(chosen) - 1.0

    def _picking(self, numbers: np.ndarray, rows: np.ndarray, width: int) -> PETSc.Mat:
        """The matrix whose chosen rows each pick the entry with their number."""
        pointers = np.append(0, np.cumsum(rows)).astype(PETSc.IntType)
        entries = pointers, numbers[rows].astype(PETSc.IntType), np.ones(pointers[-1])
        sizes = (len(rows), PETSc.DETERMINE), (width, PETSc.DETERMINE)
        return PETSc.Mat().createAIJ(sizes, csr=entries, comm=self.comm)

    def _over_seams(self, values: np.ndarray) -> np.ndarray:
        """For each copy, the sum over all copies of its dof."""
        sums, copies = self._seam_vectors
        copies.array_w[:] = values
        self._seam_copies.multTranspose(copies, sums)
        self._seam_copies.mult(sums, copies)
        return copies.array_r

    def is_for(self, dead: np.ndarray) -> bool:
        """Whether it leaves out just these dofs."""
        return not anywhere(self.comm, not np.array_equal(dead, self._dead))

    def summed(self, loads: np.ndarray) -> np.ndarray:
        """P^T r, for one load or for each row."""
        return _mapped(self._copies.multTranspose, self._broken, self._joined, loads)

    def copied(self, values: np.ndarray) -> np.ndarray:
        """P u, likewise."""
        return _mapped(self._copies.mult, self._joined, self._broken, values)

    def conforming(self, broken: np.ndarray) -> np.ndarray:
        """Make the copies of each dof equal, as `joined` does, in place."""
        broken[self._seam] = self._over_seams(self._weights * broken[self._seam])
        broken[self._dead_rows] = 0
        return broken

    def shared(self, load: np.ndarray) -> np.ndarray:
        """The transpose of `conforming`, in place too."""
        load[self._seam] = self._weights * self._over_seams(load[self._seam])
        load[self._dead_rows] = 0
        return load

    def matrix(self, broken: scipy.sparse.csr_array) -> Matrix:
        """P^T A P."""
        first, size = self._copies.getOwnershipRange()[0], (broken.shape[0], PETSc.DETERMINE)
        indices = (i.astype(PETSc.IntType, copy=False) for i in (broken.indptr, broken.indices))
        pointers, columns = indices
        entries = pointers, columns + first if first else columns, broken.data
        pieces = PETSc.Mat().createAIJ((size, size), csr=entries, comm=self.comm)
        product = pieces.ptap(self._copies)
        # The product would hold on to its factors.
        matrix = Matrix(product.copy(), self.comm)
        product.destroy()
        pieces.destroy()
        return matrix
