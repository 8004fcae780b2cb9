"""Changes of a deck's arrays, which run only if they bear on the array that is asked for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....support.errors import InputError
from ..numbers import joined
from .syntax import Block
from .vocabulary import PROPERTIES, SIZES, default_of

Box = tuple[slice, ...]

WHOLE: Box = (slice(None),) * 3
_REGIONS = ("MULTNUM", "FLUXNUM", "OPERNUM")


class Step(NamedTuple):
    """A change of the array `target`.

    Attributes:
        run: Gets that array, and then those in `sources`.
        check: Finds a wrong count before any memory is taken for the grid.
    """

    keyword: str
    place: str
    target: str
    sources: tuple[str, ...]
    run: Callable[..., None]
    check: Callable[[], None] = lambda: None


def evaluate(steps: list[Step], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array after the steps that lead to it."""
    needed, chosen = {name}, []
    for step in reversed(steps):
        if step.target in needed:
            step.check()
            needed.update(step.sources)
            chosen.append(step)
    arrays = {key: np.full(shape, default_of(key) or np.nan) for key in needed}
    given = {key for key in needed if default_of(key) and key not in _REGIONS}
    for step in reversed(chosen):
        if unset := set(step.sources) - given:
            raise InputError(
                f"{step.place}: {step.keyword} uses {min(unset)}, which has no values yet. "
                "Set it first."
            )
        for source in step.sources:
            _copy_down(source, arrays[source])
        step.run(*(arrays[key] for key in (step.target, *step.sources)))
        given.add(step.target)
    _copy_down(name, arrays[name])
    return arrays[name]


def assignment(block: Block, place: str, box: Box, shape: tuple[int, ...]) -> Step:
    """Return the step that puts an array's values into a box; a default keeps the old value."""
    layers, *plane = (len(range(length)[axis]) for axis, length in zip(box, shape, strict=True))

    def check() -> None:
        # Sizes may stop after a whole layer; the layers below then follow from it.
        whole, rest = divmod(block.size, math.prod(plane))
        if not (block.keyword in SIZES and 0 < whole < layers and not rest):
            require_length(place, block.keyword, block.size, layers * math.prod(plane))

    def run(array: np.ndarray) -> None:
        values = joined(block.runs).reshape(-1, *plane)
        np.copyto(array[box][: len(values)], values, where=~np.isnan(values))

    return Step(block.keyword, place, block.keyword, (), run, check)


def require_length(place: str, keyword: str, found: int, expected: int) -> None:
    """Refuse an array that does not fit its box."""
    if found != expected:
        raise InputError(
            f"{place}: {keyword} has {found:,} values, but the grid or BOX takes {expected:,}. "
            "Check the dimensions and the repeat counts."
        )


def unsupported(place: str, what: str) -> InputError:
    """Return the error for a keyword that may change the answer."""
    if not what[0].isalpha():
        return InputError(
            f"{place}: {what[:40]!r} stands where a keyword should. Remove it or the '/' before "
            "it, or start a comment with '--'."
        )
    return InputError(
        f"{place}: {what[:40]} is not supported, and may change the result. Export the final "
        "arrays from your simulator, or remove it if it does not matter."
    )


def refusal(what: str, place: str, target: str) -> Step:
    """Return a step that refuses the deck if `target` is needed."""

    def run(array: np.ndarray) -> None:
        raise unsupported(place, what)

    return Step(what, place, target, (), run)


def _copy_down(name: str, array: np.ndarray) -> None:
    """A property that is given for the top layer alone holds for all layers."""
    if name in PROPERTIES and np.isnan(array[-1]).all() and np.isnan(array[1:]).all():
        array[1:] = array[0]
