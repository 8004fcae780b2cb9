"""What a forward model keeps of a run whose operator will not come again.

Probes that are solved with another operator's factors reach a solution only in several rounds, and
each leaves functions that no later operator needs. So the run's states are kept in their place.
"""

import numpy as np

from ..problem.forms.matrices import as_one
from ..reduction import spans
from ..reduction.knowledge import Knowledge
from ..run.run import Run
from ..space.basis.basis import Basis
from ..space.basis.directions import Directions, Metric
from ..space.basis.pod import LocalPOD
from ..support.parallel import summed

# Where the states are cut, over the tolerance; and the weight of those that lead up to a saved one.
_CUT, _HISTORY = 1 / 10, 0.3
# States that add less than this share of what the probes added do not show what was lacking.
_LEAST_SHARE = 1 / 30
# On parts with fewer dofs, the work among the local functions would outweigh that on the fine mesh.
_SMALLEST_PART = 150
# A change below this share of the largest counts as that much, so that rounding is not learnt.
_REST = 1e-5
_MOST_SAVED = 24


def distilled(run: Run, before: Knowledge | None) -> Knowledge:
    """What was known before an affine run, with the local POD modes of that run's states."""
    assert run.reductor is not None and run.space is not None
    known, invariants = run.reductor.knowledge, run.reductor.invariants
    grown = known.directions.basis
    start = run.space.basis if before is None else before.directions.basis
    # A run that has dropped what was known starts from the space again.
    goes_on = grown.extends(start) and not grown.extends(run.space.basis)
    basis = start.copy() if goes_on else _constants(grown)
    first, lifts = basis.size, grown.padded(known.directions.lifts())
    exact = basis.absorb(grown.prolong(np.column_stack([lifts, *map(grown.padded, invariants)])))
    absorbed = before.absorbed + basis.size - first if before and goes_on else 0

    metric = run.full.norms.metric(run.model.measure.scales(run.position.peaks))
    modes, pod = _modes(run, metric), LocalPOD(basis, metric, _CUT * run.tol)
    pod.add(modes)
    pod.append()
    if goes_on and basis.size - first < _LEAST_SHARE * (grown.size - first):
        return known
    seed = Directions.none(basis).with_columns(exact[:, : lifts.shape[1]], fixed=True)
    boundary = run.full.equations.boundary
    free = [spans.free_part(seed, boundary, mode)[1] for mode in basis.coefficients(modes).T]
    directions = spans.spanning(seed, np.hstack([np.zeros((basis.size, 0)), *free]), metric)
    return Knowledge(directions, has_paper=False, gain=known.gain, absorbed=absorbed)


def _constants(like: Basis) -> Basis:
    """A new basis. The smaller a part is, the sooner it has seen all that happens on it."""
    parts, dofs = like.parts, like.parts.dofs
    count = np.count_nonzero(~parts.is_fixed) * 2**dofs.V.mesh.geometry.dim
    basis = Basis(parts.halved() if dofs.total >= _SMALLEST_PART * count else parts, like.weights)
    basis.absorb(1.0 * ~parts.is_fixed[parts.of_dof][:, None])
    return basis


def _modes(run: Run, metric: Metric) -> np.ndarray:
    """The POD of a run's changes since the start, each on the scale of the next saved one."""
    record, dofs, position = run.record, run.full.dofs, run.position
    saved = [(s.time, s.frame, s.x) for s in record.saved if s.time < run.time]
    saved = saved[:: len(saved) // _MOST_SAVED + 1]
    saved.append((run.time, position.frame, position.state.x))
    states = saved + [(state.time, frame, state.x) for state, frame in record.marks.values()]
    changes = np.array([frame.values(x) for _, frame, x in states]) - run.full.start[: dofs.owned]
    changes = dofs.with_ghosts(np.ascontiguousarray(changes.T))
    gram = summed(dofs.comm, changes.T @ (as_one(metric) @ changes))

    times, count = np.array([time for time, _, _ in states]), len(saved)
    peaks = np.maximum.accumulate(np.abs(gram.diagonal()[:count])) ** 0.5
    weights = 1 / peaks[times[:count].searchsorted(times).clip(max=count - 1)].clip(min=_REST)
    weights[count:] *= _HISTORY / max(len(record.marks), 1) ** 0.5
    squares, axes = np.linalg.eigh(gram * weights * weights[:, None])
    return changes @ (weights[:, None] * axes[:, squares > (_CUT * run.tol) ** 2])
