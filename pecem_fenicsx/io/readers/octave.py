"""Octave's text files: each variable has comment lines with its name, type and size."""

import math
import re
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from .files import distinct, require_count
from .matlab import choose_variable, flat_if_vector
from .rows import rows_from
from .source import BLANKS, Line, Source, lines, words

_KEY = re.compile(rf"[{BLANKS}]*[#%]\s*(\w+)\s*:(.*)")
_NUMERIC = re.compile(r"(global )?(float |bool |u?int\d+ |sparse (bool )?)?matrix")


class _Variable(NamedTuple):
    name: str
    keys: dict[str, str]
    shape: tuple[int, ...]
    first_row: Line
    end: int


def is_octave(source: Source) -> bool:
    """Tell whether the first comments give a name and then a type."""
    keys = [match[1] for line in source.first_lines[:40] if (match := _KEY.match(line.text))]
    return "name type" in " ".join(keys) and bool(
        {"rows", "ndims"} & set(keys) or _by_octave(source)
    )


def read_octave(source: Source) -> np.ndarray:
    """Return a variable with the indices that it has in Octave; a vector comes back flat."""
    found = _variables(source)
    variables = dict(zip(distinct([item.name for item in found]), found, strict=True))
    name = choose_variable(source, {key: item.shape for key, item in variables.items()})
    _, keys, shape, first_row, end = variables[name]
    place, sparse = f"{source.path}: {name}", "sparse" in keys["type"]
    width = 3 if sparse else 1 if "ndims" in keys else shape[1]
    rows = rows_from(source, first_row, end, width)
    require_count(place, rows.size, 3 * int(keys["nnz"]) if sparse else math.prod(shape))
    if not sparse:
        return flat_if_vector(rows.values().reshape(shape, order="F" if "ndims" in keys else "C"))
    entries = rows.values().reshape(-1, 3)
    if ((entries[:, :2] < 1) | (entries[:, :2] > shape)).any():
        raise InputError(f"{place} has an entry outside its size. Save it again.")
    array = np.zeros(shape)
    array[tuple(entries[:, :2].astype(int).T - 1)] = entries[:, 2]
    return flat_if_vector(array)


def _by_octave(source: Source) -> bool:
    return "Created by Octave" in source.text[:1000]


def _variables(source: Source) -> list[_Variable]:
    """Return the numeric arrays, those inside structs and cell arrays too."""
    text, starts = source.text, []
    # A search for one rare character is far quicker than a pattern tried at every line.
    position = text.find(":")
    while position >= 0:
        start = text.rfind("\n", 0, position) + 1
        if (
            (match := _KEY.match(text, start))
            and match[1] == "name"
            and match.start(2) == position + 1
        ):
            starts.append(start)
        position = text.find(":", position + 1)
    variables, number, previous = [], 1, 0
    for start, end in zip(starts, [*starts[1:], len(text)], strict=False):
        number, previous = number + text.count("\n", previous, start), start
        keys, first = {}, Line(number, end, "")
        sizes: list[str] = []
        for line in lines(text, start, number):
            if line.start >= end:
                break
            if match := _KEY.match(line.text):
                keys[match[1]] = match[2].strip(BLANKS)
            elif "ndims" in keys and not sizes:
                sizes = words(line.text)
            else:
                first = line
                break
        if _NUMERIC.fullmatch(keys.get("type", "")):
            shape = tuple(map(int, sizes or (keys["rows"], keys["columns"])))
            variables.append(_Variable(keys["name"], keys, shape, first, end))
    return variables
