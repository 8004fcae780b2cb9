"""Snapshots of a problem's data, to notice changes and to undo them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..support.keys import uniform
from ..support.parallel import summed
from .problem import Problem
from .zones import ZoneField

type Input = fem.Function | fem.Constant

_WEIGHTS = 1 + uniform(np.arange(256))


def values_of(item: Input) -> np.ndarray:
    """The live array of a constant, a zone field or a function."""
    if isinstance(item, ZoneField):
        return item.numbers
    return item.value if hasattr(item, "value") else item.x.array


def digest(values: np.ndarray) -> bytes:
    """Weighted sums that tell arrays apart, and read half as much memory as a comparison."""
    whole = values.size - values.size % len(_WEIGHTS)
    if whole == 0:
        return values.tobytes()
    flat = values.ravel()
    return (flat[:whole].reshape(-1, len(_WEIGHTS)) @ _WEIGHTS).tobytes() + flat[whole:].tobytes()


class Snapshot:
    """The values that a problem's constants, functions and boundary data have now.

    Attributes:
        inputs: Those, without the time.
    """

    def __init__(self, problem: Problem) -> None:
        self._comm = problem.comm
        clock = [] if problem.time is None else [problem.time]
        self.inputs = problem.inputs()
        # A condition gives back the compiled core of its value, so that is what to compare.
        cores = [item._cpp_object for item in (*clock, *self.inputs)]
        self.inputs += [bc.g for bc in problem.bcs if not any(bc.g is core for core in cores)]
        self._live = [values_of(item) for item in (*self.inputs, *clock)]
        self._kept = [values.copy() for values in self._live]
        self._digests: dict[int, bytes] = {}

    def functions(self, but: Collection[Input]) -> list[Input]:
        """The functions among the inputs and boundary values, apart from some."""
        excepted = {id(side) for item in but for side in (item, item._cpp_object)}
        return [
            item for item in self.inputs if not hasattr(item, "value") and id(item) not in excepted
        ]

    def changed(self, ignored: Collection[Input] = ()) -> list[Input]:
        """The inputs and boundary values that differ, on any rank, from the snapshot."""
        skipped = {id(item) for item in ignored}
        read = [number for number, item in enumerate(self.inputs) if id(item) not in skipped]
        if not read:
            return []
        differs = summed(self._comm, np.array([self._differs(n) for n in read], np.int8), MPI.MAX)
        return [self.inputs[number] for number, flag in zip(read, differs, strict=True) if flag]

    def _differs(self, number: int) -> bool:
        if (present := digest(self._live[number])) != self._digests.get(number):
            if not np.array_equal(self._live[number], self._kept[number], equal_nan=True):
                return True
            self._digests[number] = present
        return False

    def retake(self, items: Collection[Input]) -> None:
        """Bring the snapshot up to date for some inputs."""
        for number in self._numbers(items):
            self._kept[number][...] = self._live[number]
            self._digests.pop(number, None)

    def restore(self, items: Collection[Input] | None = None) -> None:
        """Put the values back: all, or those of some inputs."""
        for number in range(len(self._live)) if items is None else self._numbers(items):
            self._live[number][...] = self._kept[number]
            if number < len(self.inputs) and isinstance(self.inputs[number], ZoneField):
                self.inputs[number].fill_cells()

    def _numbers(self, items: Collection[Input]) -> list[int]:
        wanted = {*map(id, items)}
        return [number for number, item in enumerate(self.inputs) if id(item) in wanted]


@contextmanager
def preserved(problem: Problem) -> Iterator[None]:
    """Leave the problem's data as they were found."""
    snapshot = Snapshot(problem)
    try:
        yield
    finally:
        snapshot.restore()
