"""The Constants and zone fields of a forward model, as one flat array."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..problem.inputs import Input, Snapshot, preserved, values_of
from ..problem.problem import Problem
from ..problem.zones import ZoneField
from ..support.errors import InputError
from ..support.parallel import anywhere, require, shared_errors
from ..systems.equations import Equations


class Parameters:
    """Those of a problem.

    Args:
        problem: The problem.
        items: What the user has listed.
        observed: The forms that are observed, which may hold parameters too.
    """

    def __init__(self, problem: Problem, items: object, observed: list[ufl.Form]) -> None:
        if not (
            isinstance(items, list | tuple)
            and items
            and all(isinstance(item, fem.Constant | ZoneField) for item in items)
        ):
            raise InputError(
                "parameters must be a list of Constants and zone fields. For a value in each "
                "cell, make a zone_field with a label for each."
            )
        self._problem, self.items = problem, list[Input](items)
        used = [*problem.inputs(), *inputs_of(observed)]
        for number, item in enumerate(self.items):
            if any(item is other for other in self.items[:number]):
                raise InputError(f"parameters[{number}] is listed twice. List each once.")
            is_used = any(item is other for other in used) or self._sets_boundary(item)
            if item is problem.time or not is_used:
                raise InputError(
                    f"parameters[{number}] is the time, or is in none of the problem's forms, "
                    "boundary values or observations. Write the problem in that very object."
                )
        self._starts = np.cumsum([0, *(values_of(item).size for item in self.items)])
        self.size = int(self._starts[-1])

    def _sets_boundary(self, item: Input) -> bool:
        return any(bc.g is item._cpp_object for bc in self._problem.bcs)

    @property
    def values(self) -> np.ndarray:
        """The present ones."""
        return np.concatenate([values_of(item).ravel() for item in self.items])

    def checked(self, theta: ArrayLike) -> np.ndarray:
        """A user's values, flat."""
        comm = self._problem.comm
        values = finite_numbers(self._problem, "theta", theta).ravel()
        require(
            comm,
            values.size == self.size,
            f"theta must hold the {self.size} values of the parameters, not {values.size}.",
        )
        require(
            comm,
            np.array_equal(values, comm.bcast(values)),
            "theta differs from rank to rank. Draw it with one seed, or broadcast it.",
        )
        return values

    @contextmanager
    def at(self, theta: np.ndarray) -> Iterator[None]:
        """Give them some values for the time of a body."""
        before = self.values
        self._set(theta)
        try:
            yield
        finally:
            self._set(before)

    def _set(self, theta: np.ndarray) -> None:
        for item, values in zip(self.items, np.split(theta, self._starts[1:-1]), strict=True):
            item.value = values.reshape(values_of(item).shape)

    def boundary_slopes(self, equations: Equations) -> dict[int, np.ndarray]:
        """By place in theta, the derivative of the data on the owned Dirichlet dofs."""
        slopes, zeros = {}, np.zeros(self.size)
        for item, start, end in zip(self.items, self._starts, self._starts[1:], strict=False):
            for place in range(start, end) if self._sets_boundary(item) else ():
                with self.at(zeros):
                    base = equations.boundary_data()
                with self.at(1.0 * (np.arange(self.size) == place)):
                    slope = np.round(equations.boundary_data() - base)
                if anywhere(self._problem.comm, slope.any()):
                    slopes[place] = slope
        return slopes

    def check_update(self, times: Iterable[float]) -> None:
        """Refuse an `update` that sets a parameter, or that passes one on where UFL cannot see."""
        problem = self._problem
        if problem.update is None:
            return
        theta = self.values
        other = 1.01 * theta + 1e-3 * (theta == 0)
        for time in times:
            with preserved(problem), self.at(theta):
                with shared_errors(problem.comm):
                    problem.update(time)
                seen, is_set = Snapshot(problem), not np.array_equal(self.values, theta)
                with self.at(other), shared_errors(problem.comm):
                    problem.update(time)
                require(
                    problem.comm,
                    not (is_set or seen.changed()),
                    "update sets a parameter, or computes other data from one. Write the product "
                    "in the form instead, as in parameter * schedule, and update the schedule.",
                )


def inputs_of(forms: list[ufl.Form]) -> list[Input]:
    """The constants and functions in some forms."""
    return [item for form in forms for item in (*form.constants(), *form.coefficients())]


def holds_any(forms: list[ufl.Form], items: Iterable[object]) -> bool:
    """Whether one of these very objects stands in some forms."""
    return not set(map(id, items)).isdisjoint(map(id, inputs_of(forms)))


def finite_numbers(problem: Problem, name: str, given: ArrayLike) -> np.ndarray:
    """An argument as an array of its own."""
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    require(
        problem.comm,
        np.isfinite(values).all(),
        f"{name} must be an array of real numbers, with no NaN or infinity.",
    )
    return values
