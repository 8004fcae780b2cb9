"""The error of steps that were not checked, from the few of their states that were kept."""

import numpy as np
import scipy.sparse

from ..schemes.base import State
from ..schemes.window import Path
from ..space.basis.directions import Directions
from ..systems.measure import Measure
from .estimate import Estimate
from .nonlinear import residuals_at
from .reductor import Reductor
from .stages import Loads, Stages, read_linear_terms
from .target import Target

_MOST_STRIDES = 256


def is_mark(step: int, steps: int) -> bool:
    """Whether a run of so many steps keeps this one: the first few, then at most 16 evenly."""
    return step % (1 << max(steps.bit_length() - 4, 0)) == 0 or step.bit_count() == 1 or step == 3


def in_hindsight(
    reductor: Reductor,
    marks: list[State],
    step_times: np.ndarray,
    saves: np.ndarray,
    error: np.ndarray | None,
) -> tuple[np.ndarray, Estimate, np.ndarray]:
    """Some times that end with the last mark, the estimate at those, and the sizes there.

    Args:
        reductor: One whose basis holds the marks.
        marks: The start and some later steps, in Q. The residual is taken as linear between them.
        step_times: The times of all steps.
        saves: The times that matter.
        error: That of the start, in Q.
    """
    basis, full, (start, *marks) = reductor.basis, reductor.full, marks
    known = np.array([mark.time for mark in marks])
    later = step_times[(start.time < step_times) & (step_times <= known[-1])]
    times = np.union1d(later[:: len(later) // _MOST_STRIDES + 1], known)
    shares = np.transpose([np.interp(times, known, hat) for hat in np.eye(len(marks))])

    # Each mark is a step of backward Euler from the state before it.
    pairs = [basis.padded(x) for mark in marks for x in (mark.x - mark.increment, mark.x)]
    states = Directions.of(basis, np.column_stack([*pairs, basis.padded(start.x)]))
    unit = np.eye(states.size)
    twice = np.repeat([known, [mark.dt for mark in marks]], 2, axis=1)[:, 1:]
    single = Path(
        start.time, twice[0], twice[1], np.ones(twice.shape[1]), unit[:-1], np.zeros(0, int)
    )
    residuals = residuals_at(full.terms, full.everywhere, states, single, 2 * np.arange(len(marks)))

    xs, steps = np.vstack([unit[-1], shares @ unit[1::2]]), np.arange(len(times))
    path = Path(
        start.time, times, np.diff(times, prepend=start.time), np.ones(len(times)), xs, steps
    )
    measure = Measure(full.norms, states.matrix, states.restrict, unit[-1])
    sizes = measure.sizes(xs)
    judged = np.union1d(
        times.searchsorted(saves[saves > start.time]).clip(max=steps[-1]), steps[-1:]
    )
    scales = measure.scales(np.maximum.accumulate(sizes)[1:][judged])
    target = Target(full.norms, judged, scales, scipy.sparse.csr_array((full.dofs.size, 0)), judged)
    stages = Stages(
        path, read_linear_terms(full.terms, times)[0], [], Loads(residuals, shares, steps)
    )
    estimate = reductor.estimator.of_error(
        stages, states, target, error, lambda worst: max(worst / 8, 1e-7), path.span, 1e-7
    )
    return times[judged], estimate, sizes
