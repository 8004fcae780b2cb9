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
    unit = np.ascontiguousarray((columns / sizes).T)
    gram, moments = unit @ unit.T, unit @ target
    chosen, weights, residual = np.zeros(0, int), np.zeros(0), target
    for _ in range(3 * len(sizes)):
        merit = (unit @ residual) * bias
        merit[chosen] = 0
        best, distance = merit.argmax(), np.sqrt(residual @ residual)
        if distance <= tolerance or merit[best] <= 1e-7 * distance:
            break
        active, current = np.append(chosen, best), np.append(weights, 0.0)
        while True:
            _, solved, failed = lapack.dposv(gram.take(active, 0).take(active, 1), moments[active])
            if failed or solved.min() > 0:
                break
            # Go towards the solution until a weight reaches zero, and drop that one.
            falling = np.flatnonzero(solved <= 0)
            reach = current[falling] / (current[falling] - solved[falling] + 1e-300)
            current += reach.min() * (solved - current)
            kept = np.arange(len(active)) != falling[reach.argmin()]
            active, current = active[kept], current[kept]
        if failed or best not in active:
            break
        chosen, weights, residual = active, solved, target - solved @ unit.take(active, 0)
    result = np.zeros(len(sizes))
    result[chosen] = weights / sizes[chosen]
    return result
