"""Sparse non-negative least squares."""

import numpy as np
from scipy.linalg import lapack


def sparse_weights(
    columns: np.ndarray, target: np.ndarray, tolerance: float, bias: np.ndarray
) -> np.ndarray:
    """Few weights w >= 0 with |columns w - target| <= tolerance, or as near as they get.

    This is Lawson and Hanson's method stopped early; SciPy's cannot stop at a tolerance.

    Args:
        columns: One candidate a column.
        target: What their weighted sum should be.
        tolerance: The residual to stop at.
        bias: Factors near one on the candidates' merit, which settle ties.
    """
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = np.inf
    unit = columns / sizes
    gram, moments = unit.T @ unit, target @ unit
    chosen, weights, slopes = np.zeros(0, int), np.zeros(0), moments
    for _ in range(3 * len(sizes)):
        merit = slopes * bias
        merit[chosen] = 0
        best, distance = merit.argmax(), max(target @ target - weights @ moments[chosen], 0) ** 0.5
        if distance <= tolerance or merit[best] <= 1e-7 * distance:
            break
        active, current = np.append(chosen, best), np.append(weights, 0.0)
        rows = gram.take(active, axis=0)
        while True:
            _, solved, failed = lapack.dposv(
                rows.take(active, axis=1).T, moments[active], True, True
            )
            if failed or solved.min() > 0:
                break
            # Go towards the solution until a weight reaches zero, and drop that one.
            falling = np.flatnonzero(solved <= 0)
            reach = current[falling] / (current[falling] - solved[falling] + 1e-300)
            current += reach.min() * (solved - current)
            dropped = falling[reach.argmin()]
            for each in active, current, rows:
                each[dropped] = each[-1]
            active, current, rows = active[:-1], current[:-1], rows[:-1]
        if failed or best not in active:
            break
        chosen, weights, slopes = active, solved, moments - solved @ rows
    result = np.zeros(len(sizes))
    result[chosen] = weights / sizes[chosen]
    return result
