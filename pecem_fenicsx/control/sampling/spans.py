"""Finding what is new in some distributed vectors."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas

from ...support.parallel import summed

type Metric = Callable[[np.ndarray], np.ndarray]


def norms(comm: MPI.Comm, metric: Metric, vectors: np.ndarray) -> np.ndarray:
    """The norm of each column."""
    return np.sqrt(np.abs(summed(comm, np.einsum("ij,ij->j", vectors, metric(vectors)))))


def new_directions(
    comm: MPI.Comm, metric: Metric, known: np.ndarray, candidates: np.ndarray, floor: float
) -> np.ndarray:
    """Orthonormal directions that, with the known ones, leave no candidate a remainder above floor.

    This is Gram-Schmidt with pivoting: unlike a Gram matrix, it loses no digits.
    """
    remainders, found = np.array(candidates, order="C"), []
    for _ in range(2 if known.shape[1] else 0):
        remainders -= known @ summed(comm, known.T @ metric(remainders))
    images = np.ascontiguousarray(metric(remainders))
    for _ in range(candidates.shape[1]):
        sizes = np.sqrt(np.abs(summed(comm, np.einsum("ij,ij->j", remainders, images))))
        if not sizes.max() > floor:
            break
        # The last of those that are about the largest, so that rounding does not choose.
        best = np.flatnonzero(sizes > 0.97 * sizes.max())[-1]
        direction, image = remainders[:, best] / sizes[best], images[:, best] / sizes[best]
        overlaps = summed(comm, image @ remainders)
        for vectors, vector in ((remainders, direction), (images, image)) if len(image) else ():
            blas.dger(-1.0, overlaps, vector, a=vectors.T, overwrite_a=True)
        found.append(direction)
    return np.column_stack(found) if found else candidates[:, :0]
