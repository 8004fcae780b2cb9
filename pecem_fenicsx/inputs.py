"""Snapshots of a problem's data, to notice changes and to undo them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from .parallel import summed
from .problem import Problem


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

    def changed(self, ignored: Collection[Any] = ()) -> list[Any]:
        """The inputs and boundary values that differ, on any rank, from the snapshot."""
        skipped = {id(item) for item in ignored}
        flags = [
            id(item) not in skipped and not np.array_equal(*pair)
            for item, pair in zip(self._inputs, self._arrays, strict=False)
        ]
        differs = summed(self._comm, np.array(flags, np.int8), MPI.MAX)
        return [item for item, flag in zip(self._inputs, differs, strict=True) if flag]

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
