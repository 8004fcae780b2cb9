"""The arrays that the grid section of an Eclipse deck or keyword file defines."""

import math
import re
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .eclipse_syntax import Scanner, keywords
from .files import choose_name, require_size

Box = tuple[slice, ...]

_PROPERTIES = ("PERMX", "PERMY", "PERMZ", "PORO", "ACTNUM")
_SIZES = ("DX", "DY", "DZ", "TOPS")
_MULTIPLIERS = ("NTG", "MULTPV", "MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-")
_CELL_ARRAYS = (*_PROPERTIES, *_SIZES, *_MULTIPLIERS)
_OPERATIONS = ("EQUALS", "ADD", "MULTIPLY", "COPY")
_ALIASES = {"KX": "PERMX", "KY": "PERMY", "KZ": "PERMZ"}

_LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"}
_OTHER_GRID_KINDS = {"RADIAL", "SPIDER", "DUALPORO", "DUALPERM"}
# These change neither the cells nor their permeability and porosity.
_REGION_ARRAYS = {
    *("FIPNUM", "SATNUM", "PVTNUM", "EQLNUM", "IMBNUM", "ROCKNUM", "FLUXNUM", "MULTNUM", "OPERNUM")
}
_IGNORED_FLAGS = {
    *("ECHO", "NOECHO", "INIT", "NEWTRAN", "OLDTRAN", "NOGGF", "NONNC", "NOWARN", "WARN"),
    *("METRIC", "FIELD", "LAB"),
}
_IGNORED_RECORDS = {
    *("GRIDFILE", "GRIDUNIT", "MAPAXES", "MAPUNITS", "GDORIENT", "COORDSYS", "RPTGRID", "RPTINIT"),
    *("MESSAGES", "FILEUNIT", "PINCH", *_REGION_ARRAYS),
}
_TELLTALE = re.compile(
    r"^[ \t]*(RUNSPEC|DIMENS|SPECGRID|INCLUDE|EQUALS|PERM[XYZ]|PORO|ACTNUM)(?!\S)",
    re.MULTILINE | re.IGNORECASE,
)


def looks_like_deck(text: str) -> bool:
    """Tell Eclipse keywords from a table, which may have PERMX as its header but has no '/'."""
    return "/" in text and bool(
        _TELLTALE.search(text) and re.search(r"(?<![a-zA-Z/])/[ \t]*($|--)", text, re.MULTILINE)
    )


class Deck:
    """The state of a deck at the end of its GRID and EDIT sections.

    Attributes:
        path: The main file.
        shape: The cell counts (nz, ny, nx).
        arrays: Cell arrays indexed [k, j, i], NaN where no value is set, and the flat arrays
            COORD and ZCORN.
    """

    def __init__(self, path: Path, text: str, shape: tuple[int, ...] | None = None) -> None:
        """Run the keywords in `text`; `shape` serves a file without DIMENS or SPECGRID."""
        self.path = path
        self.shape = () if shape is None else (1, *shape)[-3:]
        self.arrays: dict[str, np.ndarray] = {}
        self._box: Box = (slice(None),) * 3
        self._places: dict[str, str] = {}
        in_runspec = False
        for keyword, scanner in keywords(path, text):
            if keyword in _LATER_SECTIONS:
                break
            if keyword in ("RUNSPEC", "GRID", "EDIT"):
                in_runspec = keyword == "RUNSPEC"
            elif not self._run(keyword, scanner):
                if not in_runspec or keyword in _OTHER_GRID_KINDS:
                    raise _unsupported(scanner, keyword)
                scanner.skip_rest_of_line()
        self._refuse_multipliers()

    def active(self) -> np.ndarray:
        """Return which cells ACTNUM keeps."""
        flags = np.nan_to_num(self.arrays.get("ACTNUM", np.ones(self.shape)), nan=1)
        self.require("ACTNUM", (flags == 0) | (flags == 1), "is neither 0 nor 1")
        return flags == 1

    def cell_values(self, name: str, needed: np.ndarray) -> np.ndarray:
        """Return an array that is valid in the needed cells; other invalid values become 0."""
        if name not in self.arrays:
            hint = f", or COPY PERMX to {name}" if name in ("PERMY", "PERMZ") else ""
            raise InputError(f"{self.path} does not set {name}. Add the keyword{hint}.")
        values = self.arrays[name]
        self.require(name, np.isfinite(values) | ~needed, "has no finite value")
        self.require(name, (values >= 0) | ~needed, "is negative")
        return np.where(np.isfinite(values) & (values >= 0), values, 0.0)

    def field(self, name: str | None) -> np.ndarray:
        """Return the property that `name` picks, by default PERMX."""
        present = [key for key in _PROPERTIES if key in self.arrays]
        if name is not None:
            name = _ALIASES.get(name.upper(), name.upper())
        elif "PERMX" in present:
            name = "PERMX"
        elif "DX" in self.arrays or "ZCORN" in self.arrays:
            raise InputError(f"{self.path} does not set PERMX. Read the deck that does.")
        name = choose_name(self.path, name, present)
        return self.active() if name == "ACTNUM" else self.cell_values(name, self.active())

    def require(self, name: str, valid: np.ndarray, fault: str, remedy: str = "") -> None:
        """Name the first cell that is not valid, and the line that last set the array."""
        if not valid.all():
            k, j, i = np.array(np.unravel_index(valid.argmin(), valid.shape)) + 1
            raise InputError(
                f"{self._places.get(name, self.path)}: {name} {fault} in cell I={i}, J={j}, "
                f"K={k}. {remedy or 'Correct the value.'}"
            )

    def _run(self, keyword: str, scanner: Scanner) -> bool:
        """Read a keyword's data and apply it; return whether it is known."""
        if keyword in ("DIMENS", "SPECGRID"):
            self._set_dimensions(keyword, scanner)
        elif keyword in _CELL_ARRAYS:
            self._read_cell_array(keyword, scanner)
        elif keyword in ("DXV", "DYV", "DZV", "COORD", "ZCORN"):
            self._read_geometry(keyword, scanner)
        elif keyword in _OPERATIONS:
            box = self._box
            while record := scanner.record(keyword):
                box = self._narrowed(box, record[2:], keyword, scanner)
                self._operate(keyword, [*record, None], box, scanner)
        elif keyword in ("BOX", "ENDBOX"):
            limits = scanner.record(keyword) if keyword == "BOX" else []
            self._box = self._narrowed((slice(None),) * 3, limits, keyword, scanner)
        elif keyword == "TITLE":
            scanner.skip_line()
        elif keyword == "FAULTS":
            # It only names faces; MULTFLT, which acts on them, is refused.
            while scanner.record(keyword):
                pass
        elif keyword in _IGNORED_RECORDS:
            for token in scanner.tokens(keyword):
                if token in _OPERATIONS or (token in _CELL_ARRAYS and keyword[:3] != "RPT"):
                    raise scanner.error(f"{keyword} is still open at {token}. Close it with '/'.")
        else:
            return keyword in _IGNORED_FLAGS
        return True

    def _set_dimensions(self, keyword: str, scanner: Scanner) -> None:
        record = scanner.record(keyword)
        counts = [scanner.number(keyword, item) for item in [*record, None, None, None][:3]]
        if any(count < 1 or count % 1 for count in counts):
            raise scanner.error(f"{keyword} needs three whole numbers above 0: NX NY NZ.")
        if record[4:5] == ["T"]:
            raise _unsupported(scanner, "A radial SPECGRID")
        shape = tuple(int(count) for count in reversed(counts))
        require_size(scanner.place, shape)
        if self.arrays and shape != self.shape:
            raise scanner.error(f"{keyword} changes the grid's size. Give one size, at the top.")
        self.shape = shape

    def _array(self, name: str, scanner: Scanner) -> np.ndarray:
        """Return a cell array that is about to change."""
        self._require_dimensions(name, scanner)
        self._places[name] = scanner.place
        if name not in self.arrays:
            self.arrays[name] = np.full(self.shape, 1.0 if name in _MULTIPLIERS else np.nan)
        return self.arrays[name]

    def _require_dimensions(self, keyword: str, scanner: Scanner) -> None:
        if not self.shape:
            raise scanner.error(
                f"{keyword} comes before the grid's size. Put DIMENS or SPECGRID above it, or "
                "give read_field shape=(nz, ny, nx)."
            )

    def _read_cell_array(self, keyword: str, scanner: Scanner) -> None:
        target = self._array(keyword, scanner)[self._box]
        values = scanner.numbers(keyword, target.size)
        # Sizes may stop after a whole layer; the layers below then follow from it.
        layers_only = keyword in _SIZES and values.size and values.size % target[0].size == 0
        if not layers_only:
            _require_count(scanner, keyword, values.size, target.size)
        values = values.reshape(-1, *target.shape[1:])
        np.copyto(target[: len(values)], values, where=~np.isnan(values))

    def _read_geometry(self, keyword: str, scanner: Scanner) -> None:
        self._require_dimensions(keyword, scanner)
        nz, ny, nx = self.shape
        shape = {
            "DXV": (nx,),
            "DYV": (ny, 1),
            "DZV": (nz, 1, 1),
            "COORD": (6 * (ny + 1) * (nx + 1),),
            "ZCORN": (8 * nz * ny * nx,),
        }[keyword]
        require_size(scanner.place, shape)
        self._places[keyword] = scanner.place
        values = scanner.numbers(keyword, math.prod(shape))
        _require_count(scanner, keyword, int(np.isfinite(values).sum()), math.prod(shape))
        if keyword.endswith("V"):
            self._array(keyword[:2], scanner)[:] = values.reshape(shape)
        else:
            self.arrays[keyword] = values

    def _narrowed(self, box: Box, limits: list[str | None], keyword: str, scanner: Scanner) -> Box:
        """Apply the limits I1 I2 J1 J2 K1 K2; a default keeps that of `box`."""
        self._require_dimensions(keyword, scanner)
        if len(limits) > 6:
            raise scanner.error(f"{keyword} has too many items. End each record with '/'.")
        given = iter(limits)
        axes = []
        for letter, axis, length in zip("IJK", box[::-1], self.shape[::-1], strict=True):
            start, stop, _ = axis.indices(length)
            first = scanner.number(keyword, next(given, None) or str(start + 1))
            last = scanner.number(keyword, next(given, None) or str(stop))
            if not 1 <= first <= last <= length or first % 1 or last % 1:
                raise scanner.error(
                    f"{keyword} takes {letter} from {first:g} to {last:g}, but the grid has 1 to "
                    f"{length}. Correct the limits."
                )
            axes.append(slice(int(first) - 1, int(last)))
        return tuple(axes[::-1])

    def _operate(self, keyword: str, record: list[str | None], box: Box, scanner: Scanner) -> None:
        first, second = ((item or "").strip().upper() for item in record[:2])
        name = second if keyword == "COPY" else first
        if name in _REGION_ARRAYS:
            return
        if name not in _CELL_ARRAYS:
            raise _unsupported(scanner, f"{keyword} on {name!r}")
        if keyword != "EQUALS" and first not in self.arrays and first not in _MULTIPLIERS:
            raise scanner.error(f"{keyword} uses {first}, which has no values yet. Set it first.")
        if keyword == "COPY":
            if first not in _CELL_ARRAYS:
                raise _unsupported(scanner, f"COPY from {first}")
            self._array(name, scanner)[box] = self.arrays[first][box] if first in self.arrays else 1
            return
        target, value = self._array(name, scanner)[box], scanner.number(keyword, second)
        if keyword == "EQUALS":
            target[:] = value
        elif keyword == "ADD":
            target += value
        else:
            target *= value

    def _refuse_multipliers(self) -> None:
        for name in _MULTIPLIERS:
            if name in self.arrays:
                self.require(
                    name,
                    (self.arrays[name] == 1) | ~self.active(),
                    "is not supported, and differs from 1",
                    "Fold it into PERMX, PERMY, PERMZ and PORO, and remove it.",
                )


def _require_count(scanner: Scanner, keyword: str, found: int, expected: int) -> None:
    if found != expected:
        raise scanner.error(
            f"{keyword} has {found:,} values, but the grid or BOX takes {expected:,}. "
            "Check the dimensions and the repeat counts."
        )


def _unsupported(scanner: Scanner, what: str) -> InputError:
    if not what[0].isalpha():
        return scanner.error(
            f"{what[:40]!r} stands where a keyword should. Remove it or the '/' before it, or "
            "start a comment with '--'."
        )
    return scanner.error(
        f"{what[:40]} is not supported, and may change the field. Export the final arrays from "
        "your simulator, or remove it if it does not matter."
    )
