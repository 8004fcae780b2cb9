"""Finding what is new in some distributed vectors. Sets of vectors have one a row."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..support.linalg import row_dots
from ..support.parallel import summed

type Metric = Callable[[np.ndarray], np.ndarray]


def new_directions(
    comm: MPI.Comm, metric: Metric, known: np.ndarray, candidates: np.ndarray, floor: float
) -> np.ndarray:
    """Orthonormal directions that, with the known ones, leave no candidate a remainder above floor.

    This is Gram-Schmidt with pivoting: unlike a Gram matrix, it loses no digits.
    """
    remainders, found = np.array(candidates), []
    images = metric(remainders)
    for _ in range(2 if len(known) else 0):
        before = row_dots(comm, remainders, images)
        remainders -= summed(comm, images @ known.T) @ known
        images = metric(remainders)
        if (row_dots(comm, remainders, images) > 1e-3 * before).all():
            break
    for _ in range(len(candidates)):
        sizes = np.sqrt(np.abs(row_dots(comm, remainders, images)))
        if not sizes.max() > floor:
            break
        best = leading(sizes)
        direction, image = remainders[best] / sizes[best], images[best] / sizes[best]
        remainders, images = np.delete(remainders, best, 0), np.delete(images, best, 0)
        for row, overlap in enumerate(summed(comm, remainders @ image)):
            remainders[row] -= overlap * direction
            images[row] -= overlap * image
        found.append(direction)
    return np.array(found) if found else candidates[:0]


def leading(sizes: np.ndarray) -> int:
    """The last of those that are about the largest, so that rounding does not choose."""
    return int(np.flatnonzero(sizes >= 0.97 * sizes.max())[-1])


def principal_axes(gram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The mixes of some vectors that are orthogonal and longer than a floor, and their lengths."""
    squares, mixes = np.linalg.eigh(gram)
    kept = np.flatnonzero(squares > max(floor**2, 1e-10 * squares[-1]))[::-1]
    # The sign of an eigenvector is the solver's choice, so it is fixed here.
    signs = np.sign([mixes[leading(np.abs(mixes[:, k])), k] for k in kept])
    return (mixes[:, kept] * signs).T, np.sqrt(squares[kept])
