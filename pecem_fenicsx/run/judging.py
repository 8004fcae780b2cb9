"""Which steps of a window are judged, on what scales, and what errors are stated for them."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ..problem.timeline import Timeline
from ..reduction.estimate import Estimate, Position
from ..reduction.target import LEAST_SIGNAL, Signals, Target
from ..schemes.window import Window
from ..support.parallel import summed
from ..systems.measure import Norms
from .observers import Observers

# Steps that are only observed may have this many times the energy error of saved ones.
_ENERGY_SLACK = 30


class Checked(NamedTuple):
    """Steps that may be accepted.

    Attributes:
        window: Their states.
        errors: The error of each in the measure, and then in the energy norm over the state's.
        position: Gives where the run stands after a step.
        miss: The largest error of a saved state or an observation.
    """

    window: Window
    errors: np.ndarray
    position: Callable[[int], Position]
    miss: float = 0.0


def stated_errors(estimate: Estimate, scales: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`Checked.errors`, given the measure's scales and sizes at each step.

    Only the judged steps are ever asked for their errors, so the others' are interpolated.
    """
    target, count, whole = estimate.target, scales.shape[1], estimate.target.norms.whole_energy
    norms = estimate.errors[:, :count] * target.scales[:, :count]
    in_measure = (norms / scales[target.steps]).max(axis=1)
    in_energy = norms[:, whole] / (sizes[target.steps, 0, whole] + 1e-100)
    steps = range(len(scales))
    return np.transpose([np.interp(steps, target.steps, e) for e in (in_measure, in_energy)])


def largest_miss(estimate: Estimate, saved: np.ndarray) -> float:
    """The largest error of a state or an observation at some saved steps."""
    return float(estimate.errors[np.isin(estimate.target.steps, saved)].max(initial=0.0))


def saved_steps(window: Window, timeline: Timeline) -> np.ndarray:
    """The steps at or around the times to save, the run's end among them."""
    times = np.array([state.time for state in window.states])
    saves = np.append(timeline.saves, timeline.end)
    saves = saves[np.isfinite(saves)]
    slack = timeline.rounding(saves)
    inside = (window.start.time < saves - slack) & (saves - slack <= times[-1])
    around = [
        times.searchsorted((saves - slack)[inside]),
        times.searchsorted((saves + slack)[inside], "right") - 1,
    ]
    return np.unique(np.concatenate(around).clip(min=0))


def target_of(
    window: Window,
    norms: Norms,
    scales: np.ndarray,
    saved: np.ndarray,
    observers: Observers,
    earlier: np.ndarray,
    only_saves: bool,
) -> Target:
    """The saved steps and the last; with observations, also a spread of the others.

    Args:
        window: The window.
        norms: Those of the measure.
        scales: The measure's, at each step.
        saved: The steps that are saved.
        observers: The observations.
        earlier: Their values at the start of the run and at the saved times so far, one a row.
        only_saves: Whether the other steps count only for what they leave to the saved ones.
    """
    count, system = len(window.states), window.system
    steps = np.union1d(saved, [count - 1]).astype(int)
    if not observers.names:
        return Target(
            norms, steps, scales[steps], scipy.sparse.csr_array((system.terms.dofs.size, 0)), steps
        )
    spread = (
        np.append(np.geomspace(1, count, 12), np.linspace(1, count, 12)).round().astype(int) - 1
    )
    judged = np.union1d(steps, spread)
    following = steps[steps.searchsorted(judged)]
    own = scales[following] * np.where(
        (following == judged)[:, None] | norms.is_l2, 1, _ENERGY_SLACK
    )

    gauges = observers.gradients(system, window.end)
    values = np.vstack([earlier, *(observers(system, window.states[step]) for step in saved)])
    past, changes = np.split(values - values[0], [len(earlier)])
    least = np.maximum(
        np.abs(past).max(axis=0), _least_signals(window, norms, gauges, scales, steps)
    )
    signals = np.maximum(np.abs(changes).max(axis=0, initial=0), least)
    own = np.hstack([own, np.where(np.isin(judged, saved)[:, None], signals, np.inf)])
    probed = steps if only_saves else judged
    return Target(norms, judged, own, gauges, probed, Signals(changes, least))


def _least_signals(
    window: Window,
    norms: Norms,
    gauges: scipy.sparse.csr_array,
    scales: np.ndarray,
    saved: np.ndarray,
) -> np.ndarray:
    """What each observation would show if u changed everywhere by a share of its largest change."""
    products, dofs = norms.products, norms.products.dofs
    l2, fields = scales[:, norms.is_l2], products.fields[: dofs.owned]
    # The scales are running maxima, so the change is largest where they first reach their top.
    # A peak between the saved steps is never seen, and must not loosen the floor.
    state = window.states[saved[saved.searchsorted((l2 / l2[-1]).sum(axis=1).argmax())]]
    change = window.system.space.frame.values(state.x) - norms.start[: dofs.owned]
    largest = np.zeros(l2.shape[1])
    np.maximum.at(largest, fields, np.abs(change))
    largest = np.maximum(summed(dofs.comm, largest, MPI.MAX), l2[-1] / products.volumes**0.5)
    return LEAST_SIGNAL * summed(dofs.comm, largest[fields] @ abs(gauges[: dofs.owned])) + 1e-100
