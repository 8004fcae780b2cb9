"""The records that a simulator leaves, through resfo: INIT, EGRID, restart and .bgrdecl files."""

import math
import re
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from ....support.errors import InputError
from ..files import MAX_VALUES, choose_name, distinct, optional_module, reading, require_size
from ..source import Source
from .geometry import falling_axes

if TYPE_CHECKING:
    from resfo.array_entry import ResArray

_BINARY = re.compile(rb"\0\0\0\x10[ -~]{8}....[A-Z0-9]{4}\0\0\0\x10", re.DOTALL)
_FORMATTED = re.compile(rb"\s*'[ -~]{8}' +\d+ +'(INTE|REAL|DOUB|CHAR|LOGI)'")
# Where each header has nx, ny and nz.
_SIZES_AT = {"INTEHEAD": 8, "GRIDHEAD": 1, "SPECGRID": 0, "DIMENS": 0}
_NOT_BY_CELL = re.compile(
    r"(.*HEAD|TAB.*|MAPAXES|SPECGRID|DIMENS|COORD|ZCORN|SEQNUM|.*NNC.?)(:.*)?"
)
_ALIASES = {"KX": "PERMX", "KY": "PERMY", "KZ": "PERMZ"}
_NUMERIC = re.compile("INTE|REAL|DOUB")
_LOCAL = "its local grids are left out"
# What a simulator writes for a value that was left to its default.
_UNSET = -1e20


def is_eclipse_binary(source: Source) -> bool:
    """Tell whether the file starts with a keyword's header, perhaps written as text."""
    return bool(_BINARY.match(source.head) or _FORMATTED.match(source.head))


def read_eclipse_binary(source: Source) -> np.ndarray:
    """Return the array that `name` picks, by default PERMX, masked in the cells that it omits."""
    with ExitStack() as stack:
        case = _Case(source, stack)
        shape = case.shape() or source.shape
        require_size(source.path, shape or [0])
        cells = math.prod(shape) if shape else MAX_VALUES
        name = source.name and _ALIASES.get(source.name.upper(), source.name.upper())
        if name is None and "PERMX" in case.records:
            name = "PERMX"
        names = [
            key
            for key, record in case.records.items()
            if record.read_length() <= cells and not _NOT_BY_CELL.fullmatch(key)
        ]
        if name not in case.records:
            name = choose_name(source.path, name, names or list(case.records))
        values = _array(source, case.records[name])
        values = np.ma.masked_array(values, np.isclose(values, _UNSET))
        if shape is None or values.size > cells:
            return values
        if values.size < cells:
            active = case.active(name, values.size, cells)
            values, given = np.ma.masked_array(np.zeros(cells), True), values
            values[active] = given
        return np.flip(values.reshape(shape), case.falling_axes())


class _Case:
    """A file's records, and those of the EGRID and INIT files that belong to it."""

    def __init__(self, source: Source, stack: ExitStack) -> None:
        self._source, self.records = source, _records(source, stack)
        self._files = [self.records]
        if self.arrays("INTEHEAD"):
            for suffix in "INIT", "EGRID", "FINIT", "FEGRID":
                spelt = suffix if source.path.suffix.isupper() else suffix.lower()
                path = source.path.with_suffix(f".{spelt}")
                if path != source.path and path.is_file():
                    with reading(path, "a binary Eclipse file"):
                        self._files.append(_records(Source(path), stack))

    def arrays(self, name: str) -> list[np.ndarray]:
        """Return each file's first array of this name."""
        found = (records.get(name) or records.get(f"{name}:0") for records in self._files)
        return [_array(self._source, record) for record in found if record is not None]

    def shape(self) -> tuple[int, ...] | None:
        """Return (nz, ny, nx), if a header tells it."""
        for name, start in _SIZES_AT.items():
            for header in self.arrays(name):
                return tuple(header[start : start + 3].tolist()[::-1])
        return None

    def falling_axes(self) -> tuple[int, ...]:
        """Return the axes to reverse, so that the array lies as that of the deck does."""
        shape, pillars = self.shape(), self.arrays("COORD")
        if shape is None or not pillars:
            return ()
        axes = falling_axes(pillars[0].reshape(-1, shape[1] + 1, shape[2] + 1, 2, 3)[0])
        if letters := " and ".join("KJI"[axis] for axis in axes):
            self._source.notes.append(
                f"the array is reversed in {letters}, along which COORD falls"
            )
        return axes

    def active(self, name: str, count: int, cells: int) -> np.ndarray:
        """Tell which cells an array of `count` values covers."""
        # PORV comes first: the ACTNUM of a geomodel keeps cells that the simulator has dropped.
        for marks in *self.arrays("PORV"), *self.arrays("ACTNUM"):
            if marks.size == cells and np.count_nonzero(marks > 0) == count:
                return marks > 0
        raise InputError(
            f"{self._source.path}: {name} has {count:,} values for {cells:,} cells, and no PORV or "
            "ACTNUM marks that many as active. Put the run's INIT and EGRID files beside it, "
            "under one name, and check `shape`."
        )


def _records(source: Source, stack: ExitStack) -> "dict[str, ResArray]":
    """Return the numeric records of the main grid; those of several times are numbered."""
    resfo = optional_module("resfo", source.path, "eclipse")
    if _BINARY.match(source.head):
        entries = resfo.lazy_read(stack.enter_context(source.open()), resfo.Format.UNFORMATTED)
    else:
        entries = resfo.lazy_read(stack.enter_context(source.path.open()), resfo.Format.FORMATTED)
    names, records, local = [], [], False
    for record in entries:
        name = record.read_keyword().strip()
        local = name == "LGR" or (local and name not in ("ENDLGR", "LGRSGONE"))
        if local and _LOCAL not in source.notes:
            source.notes.append(_LOCAL)
        if not local and record.read_length() and _NUMERIC.search(str(record.read_type())):
            names.append(name)
            records.append(record)
    return dict(zip(distinct(names), records, strict=True))


def _array(source: Source, record: "ResArray") -> np.ndarray:
    require_size(source.path, [record.read_length()])
    return np.asarray(record.read_array())
