"""Snapshots of a problem's data, to notice changes and to undo them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..support.keys import uniform
from ..support.parallel import anywhere, summed
from .problem import Problem
from .zones import ZoneField

type Input = fem.Function | fem.Constant

_WEIGHTS = 1 + uniform(np.arange(256))


def values_of(item: Input) -> np.ndarray:
    """The live array of a constant, a zone field or a function."""
    if isinstance(item, ZoneField):
        return item.numbers
    return item.value if hasattr(item, "value") else item.x.array


def core_of(item: Input) -> object:
    """The compiled object, which is what a Dirichlet condition gives back as its value."""
    return item.core if isinstance(item, ZoneField) else getattr(item, "_cpp_object", item)


def digest(values: np.ndarray) -> bytes:
    """Weighted sums that tell arrays apart, and read half as much memory as a comparison."""
    if values.size < len(_WEIGHTS):
        return values.tobytes()
    flat, whole = values.ravel(), values.size - values.size % len(_WEIGHTS)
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
        cores = [core_of(item) for item in (*clock, *self.inputs)]
        self.inputs += [bc.g for bc in problem.bcs if not any(bc.g is core for core in cores)]
        self._live = [values_of(item) for item in (*self.inputs, *clock)]
        self._kept = [values.copy() for values in self._live]
        self._digests: dict[int, bytes] = {}

    def functions(self, but: Collection[Input]) -> list[Input]:
        """The functions among the inputs and boundary values, apart from some."""
        excepted = {id(side) for item in but for side in (item, core_of(item))}
        return [
            item for item in self.inputs if not hasattr(item, "value") and id(item) not in excepted
        ]

    def changed(self, numbers: Sequence[int] | None = None) -> list[Input]:
        """The inputs, of all or of those at some places, that differ on any rank."""
        numbers = range(len(self.inputs)) if numbers is None else numbers
        differs = [self._differs(number) for number in numbers]
        if not (numbers and anywhere(self._comm, any(differs))):
            return []
        flags = summed(self._comm, np.array(differs, np.int8), MPI.MAX)
        return [self.inputs[number] for number, flag in zip(numbers, flags, strict=True) if flag]

    def _differs(self, number: int) -> bool:
        if (present := digest(self._live[number])) != self._digests.get(number):
            if not np.array_equal(self._live[number], self._kept[number], equal_nan=True):
                return True
            self._digests[number] = present
        return False

    def retake(self, items: Collection[Input]) -> None:
        """Bring the snapshot up to date for some inputs."""
        for number in self.places(items):
            self._kept[number][...] = self._live[number]
            self._digests.pop(number, None)

    def restore(self, items: Collection[Input] | None = None) -> None:
        """Put the values back: all, or those of some inputs."""
        for number in range(len(self._live)) if items is None else self.places(items):
            self._live[number][...] = self._kept[number]
            if number < len(self.inputs) and isinstance(self.inputs[number], ZoneField):
                self.inputs[number].fill_cells()

    def places(self, items: Collection[Input]) -> list[int]:
        """Those of some inputs."""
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
