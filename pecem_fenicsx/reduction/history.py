"""The data of a window as a few functions of the time, and the time scales that those bring.

The *data* are the weights of the loads, a one for the initial state, and the lifts' changes.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..schemes.window import Path
from .stages import Loads, Stages
from .transfer import Sources

# Below this share of a datum, a difference is rounding.
_ROUNDING = 1e-9


def data_of(stages: Stages, start: np.ndarray, lifts: np.ndarray) -> np.ndarray:
    """Those [stage, datum], given the lifts' coefficients at the start and at each stage."""
    loads, held = stages.loads, np.full(len(stages.path.times), 1.0 * start.any())
    changes = lifts[1:] - lifts[0]
    changes[abs(changes) <= 1e-14 * abs(lifts).max(initial=0)] = 0
    return np.column_stack([loads.weights[loads.rows], held, changes])


def time_scales(path: Path, data: np.ndarray, read: np.ndarray) -> tuple[float, float]:
    """The shortest rest of the data before a stage that is read, and the path's span."""
    changes = np.append(0, 1 + np.flatnonzero(np.diff(data, axis=0).any(axis=1)))
    since = np.append(path.start, path.times)[changes[changes.searchsorted(read, "right") - 1]]
    return float((path.times[read] - since).min()), path.span


def independent(columns: np.ndarray) -> np.ndarray:
    """The places of a few columns that make up all of them."""
    units = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    R, order = scipy.linalg.qr(units, mode="r", pivoting=True)
    return order[: np.count_nonzero(abs(R.diagonal()) > _ROUNDING)]


class History(NamedTuple):
    """Some data as combinations of a few of them.

    Attributes:
        chosen: Those few.
        shares: How much of each [chosen, datum] there is in all the data.
    """

    chosen: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray) -> "History":
        """For data [stage, datum]."""
        lengths = np.linalg.norm(few := data[:, (chosen := independent(data))], axis=0)
        return cls(chosen, np.linalg.lstsq(few / lengths, data)[0] / lengths[:, None])

    def covers(self, data: np.ndarray) -> bool:
        """Whether some other data are the same combinations."""
        if data.shape[1] != self.shares.shape[1]:
            return False
        misses = np.linalg.norm(data[:, self.chosen] @ self.shares - data, axis=0)
        return bool((misses <= 10 * _ROUNDING * np.linalg.norm(data, axis=0)).all())

    def sources(self, loads: Loads, start: np.ndarray) -> Sources:
        """What each of the few drives, as a change from a start in Q."""
        mixed, held, lifts = np.split(self.shares.T, loads.fine.shape[1] + np.arange(2))
        return Sources(loads, mixed, start[:, None] * held, lifts)
