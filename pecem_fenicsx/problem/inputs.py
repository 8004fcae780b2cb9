"""Snapshots of a problem's data, to notice changes and to undo them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ..support.keys import uniform
from ..support.parallel import summed
from .problem import Problem

_LARGE = 20_000
_WEIGHTS = 1 + uniform(np.arange(256))


def values_of(item: Any) -> np.ndarray:
    """The live array of a constant or a function."""
    return item.value if hasattr(item, "value") else item.x.array


class Snapshot:
    """The values that a problem's constants, functions and boundary data have now."""

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.comm
        clock = [] if problem.time is None else [problem.time]
        # A condition gives back the compiled core of its value, so that is what to compare.
        cores = [item._cpp_object for item in clock]
        self._inputs = problem.inputs()
        self._inputs += [bc.g for bc in problem.bcs if not any(bc.g is core for core in cores)]
        items = [*self._inputs, *clock]
        self._arrays = [(values_of(item), values_of(item).copy()) for item in items]
        self._digests: dict[int, bytes] = {}

    def functions(self, but: Collection[Any]) -> list[Any]:
        """The functions among the inputs and boundary values, apart from some."""
        excepted = {id(side) for item in but for side in (item, item._cpp_object)}
        return [item for item in self._inputs if hasattr(item, "x") and id(item) not in excepted]

    def changed(self, ignored: Collection[Any] = ()) -> list[Any]:
        """The inputs and boundary values that differ, on any rank, from the snapshot."""
        skipped = {id(item) for item in ignored}
        flags = [
            id(item) not in skipped and self._differs(n) for n, item in enumerate(self._inputs)
        ]
        differs = summed(self._comm, np.array(flags, np.int8), MPI.MAX)
        return [item for item, flag in zip(self._inputs, differs, strict=True) if flag]

    def _differs(self, number: int) -> bool:
        live, kept = self._arrays[number]
        if live.size < _LARGE:
            return not np.array_equal(live, kept)
        # Weighted sums read half as much memory as a comparison, and settle most calls.
        whole = live.size - live.size % len(_WEIGHTS)
        digest = np.append(
            live[:whole].reshape(-1, len(_WEIGHTS)) @ _WEIGHTS, live[whole:]
        ).tobytes()
        if digest != self._digests.get(number):
            if not np.array_equal(live, kept):
                return True
            self._digests[number] = digest
        return False

    def restore(self) -> None:
        """Put the values back."""
        for live, kept in self._arrays:
            live[...] = kept


@contextmanager
def preserved(problem: Problem) -> Iterator[None]:
    """Leave the problem's data as they were found."""
    snapshot = Snapshot(problem)
    try:
        yield
    finally:
        snapshot.restore()
