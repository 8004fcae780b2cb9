"""What the RUNSPEC, GRID and EDIT sections of an Eclipse deck or keyword file define."""

import numpy as np

from ....support.errors import InputError
from ..files import require_size
from ..numbers import joined
from ..source import Source
from . import vocabulary
from .operations import OPERATIONS, Operations, narrowed
from .steps import WHOLE, Step, assignment, evaluate, require_length, unsupported
from .syntax import Block, Record, Scanner, keywords

_SETTINGS = ("MINPV", "MINPORV", "PINCH", "GRIDUNIT", "GRIDOPTS")
_UNITS = ("METRIC", "FIELD", "LAB", "PVT-M")
_GEOMETRY = ("DXV", "DYV", "DZV", "DEPTHZ", "COORD", "ZCORN")
_WEIGHTY = {
    *vocabulary.PROPERTIES,
    *vocabulary.SIZES,
    *vocabulary.MULTIPLIERS,
    "NTG",
    "ACTNUM",
    "BOX",
}


class Deck:
    """A deck up to the end of EDIT. An array is worked out when it is asked for.

    Attributes:
        path: The main file.
        shape: The cell counts (nz, ny, nx).
        places: The line that last sets each array or setting.
        settings: The records of MINPV, PINCH, GRIDUNIT and GRIDOPTS.
        records: Those of FAULTS and MULTFLT, each with its place and its section.
        units: The unit system; None for a file with neither RUNSPEC nor a keyword for it.
        obstacles: The keywords, with their places, that change the flow in a way that cannot be
            honoured, but leave the arrays as they are.
    """

    def __init__(self, source: Source) -> None:
        """Scan the keywords; the source's `shape` serves a file without DIMENS or SPECGRID."""
        self.path = source.path
        self.shape = () if source.shape is None else (1, *source.shape)[-3:]
        self.places: dict[str, str] = {}
        self.settings: dict[str, Record] = {}
        self.records: dict[str, list[tuple[str, str, Record]]] = {"FAULTS": [], "MULTFLT": []}
        self.units: str | None = None
        self.obstacles: dict[str, str] = {}
        self._format = source.format
        self._steps: list[Step] = []
        self._geometry: dict[str, Block] = {}
        self._box, self._section = WHOLE, "GRID"
        local = False
        for keyword, scanner in keywords(source.path, source.text):
            if keyword in vocabulary.LATER_SECTIONS:
                break
            if keyword in ("RUNSPEC", "GRID", "EDIT"):
                self._box, self._section, local = WHOLE, keyword, False
                if keyword == "RUNSPEC":
                    self.units = self.units or "METRIC"
            elif local or keyword in vocabulary.LOCAL_GRIDS:
                # Up to ENDFIN, keywords belong to a local grid.
                self.obstacles |= {} if local else {keyword: scanner.place}
                local = keyword != "ENDFIN"
            elif not self._scan(keyword, scanner) and self._section != "RUNSPEC":
                self._scan_array(keyword, scanner)

    @property
    def names(self) -> list[str]:
        """The cell arrays that the deck sets."""
        return list(dict.fromkeys(step.target for step in self._steps))

    def array(self, name: str) -> np.ndarray:
        """Return a cell array indexed [k, j, i], NaN where it has neither a value nor a default."""
        if name not in self.names and vocabulary.default_of(name) is None:
            raise InputError(f"{self.path} does not set {name}. Add the keyword.")
        return evaluate(self._steps, name, self.shape)

    def geometry(self, keyword: str) -> np.ndarray | None:
        """Return DXV, DYV, DZV, DEPTHZ, COORD or ZCORN as a list, if the deck has it."""
        if keyword not in self._geometry:
            return None
        nz, ny, nx = self.shape
        pillars = (ny + 1) * (nx + 1)
        sizes = (nx, ny, nz, pillars, 6 * pillars, 8 * nz * ny * nx)
        block, expected = self._geometry[keyword], sizes[_GEOMETRY.index(keyword)]
        require_length(self.places[keyword], keyword, block.size, expected)
        values = joined(block.runs)
        require_length(self.places[keyword], keyword, int(np.isfinite(values).sum()), expected)
        return values

    def item(self, keyword: str, index: int) -> str | None:
        """Return an item of a setting, or None if it is left to its default."""
        return [*self.settings.get(keyword, []), *[None] * (index + 1)][index]

    def number(self, keyword: str, index: int, default: float) -> float:
        """Return a numeric item of a setting."""
        item = self.item(keyword, index)
        try:
            return default if item is None else float(item.replace("D", "E"))
        except ValueError:
            raise InputError(
                f"{self.places[keyword]}: {keyword} needs a number, not {item!r}."
            ) from None

    def active(self) -> np.ndarray:
        """Return which cells ACTNUM keeps."""
        flags = self.array("ACTNUM")
        self.require("ACTNUM", (flags == 0) | (flags == 1), "is neither 0 nor 1")
        return flags == 1

    def valid(self, name: str, values: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Require valid values in the needed cells; other invalid values become 0."""
        self.require(name, np.isfinite(values) | ~needed, "has no finite value")
        self.require(name, (values >= 0) | ~needed, "is negative")
        return np.where(np.isfinite(values) & (values >= 0), values, 0.0)

    def require(self, name: str, valid: np.ndarray, fault: str, remedy: str = "") -> None:
        """Name the first cell that is not valid, and the line that last set the array."""
        if not valid.all():
            k, j, i = np.array(np.unravel_index(valid.argmin(), valid.shape)) + 1
            raise InputError(
                f"{self.places.get(name, self.path)}: {name} {fault} in cell I={i}, J={j}, "
                f"K={k}. {remedy or 'Correct the value.'}"
            )

    def _scan(self, keyword: str, scanner: Scanner) -> bool:
        """Take in a keyword other than a cell array; return whether it is known."""
        if keyword in ("DIMENS", "SPECGRID"):
            self._set_dimensions(keyword, scanner)
        elif keyword in _GEOMETRY:
            self._require_dimensions(keyword, scanner)
            self._geometry[keyword], self.places[keyword] = scanner.block(keyword), scanner.place
        elif keyword in OPERATIONS:
            self._require_dimensions(keyword, scanner)
            operations = Operations(keyword, scanner, self.shape, self._box, self._format)
            regions = "MULTNUM" if self.number("GRIDOPTS", 1, 0) else "FLUXNUM"
            while record := scanner.record(keyword):
                self._add(operations.step(record, regions))
        elif keyword in ("BOX", "ENDBOX"):
            self._require_dimensions(keyword, scanner)
            limits = scanner.record(keyword) if keyword == "BOX" else []
            self._box = narrowed(WHOLE, limits, self.shape, keyword, scanner)
        elif keyword in _SETTINGS:
            name, record = keyword.replace("MINPORV", "MINPV"), scanner.record(keyword)
            _require_closed(keyword, record, scanner)
            self.settings[name], self.places[name] = record, scanner.place
        elif keyword == "PINCHOUT":
            self.settings["PINCH"], self.places["PINCH"] = [], scanner.place
        elif keyword in self.records:
            while record := scanner.record(keyword):
                _require_closed(keyword, record, scanner)
                self.records[keyword].append((scanner.place, self._section, record))
        elif keyword in vocabulary.RULES:
            self.places[keyword] = scanner.place
        elif keyword in _UNITS:
            self.units = keyword
        elif keyword == "TITLE":
            scanner.skip_title()
        elif (records := (vocabulary.HARMLESS | vocabulary.FLOW).get(keyword)) is not None:
            if keyword in vocabulary.FLOW:
                self.obstacles.setdefault(keyword, scanner.place)
            while records and (items := list(scanner.tokens(keyword, paths=keyword == "GDFILE"))):
                _require_closed(keyword, [*items], scanner)
                records -= 1
        else:
            return keyword == "ENDFIN"
        return True

    def _scan_array(self, keyword: str, scanner: Scanner) -> None:
        place = scanner.place
        known = vocabulary.KNOWN_ARRAY.fullmatch(keyword) or vocabulary.FLOW_ARRAYS.fullmatch(
            keyword
        )
        if not known and scanner.is_prose():
            return
        if not known and not (keyword[0].isalpha() and scanner.numbers_follow()):
            raise unsupported(place, keyword)
        self._require_dimensions(keyword, scanner)
        block = scanner.block(keyword)
        step = assignment(block, scanner.place, self._box, self.shape)
        if not known:
            # One number a cell is a property of the user's own. Anything else may be an order.
            try:
                step.check()
            except InputError as error:
                raise InputError(f"{unsupported(place, keyword)} As an array: {error}") from None
        self._add(step)

    def _add(self, step: Step) -> None:
        if self._section == "EDIT" and step.target in vocabulary.MULTIPLIERS:
            own = f"{step.target} in EDIT"
            sources = tuple(own if source == step.target else source for source in step.sources)
            step = step._replace(target=own, sources=sources)
        if vocabulary.FLOW_ARRAYS.fullmatch(step.target):
            self.obstacles.setdefault(step.target, step.place)
        self._steps.append(step)
        self.places[step.target] = step.place

    def _set_dimensions(self, keyword: str, scanner: Scanner) -> None:
        record = scanner.record(keyword)
        counts = [scanner.number(keyword, item) for item in [*record, None, None, None][:3]]
        if any(count < 1 or count % 1 for count in counts):
            raise scanner.error(f"{keyword} needs three whole numbers above 0: NX NY NZ.")
        if record[4:5] == ["T"]:
            self.obstacles["A radial SPECGRID"] = scanner.place
        shape = tuple(int(count) for count in reversed(counts))
        require_size(scanner.place, shape)
        if (self._steps or self._geometry) and shape != self.shape:
            raise scanner.error(f"{keyword} changes the grid's size. Give one size, at the top.")
        self.shape = shape

    def _require_dimensions(self, keyword: str, scanner: Scanner) -> None:
        if not self.shape:
            raise scanner.error(
                f"{keyword} comes before the grid's size. Put DIMENS or SPECGRID above it, or "
                "give read_field shape=(nz, ny, nx)."
            )


def _require_closed(keyword: str, record: Record, scanner: Scanner) -> None:
    """Refuse a record that lacks its slash, and so has swallowed a keyword that matters."""
    for item in record:
        if item in (*OPERATIONS, "INCLUDE") or (keyword[:3] != "RPT" and item in _WEIGHTY):
            raise scanner.error(f"{keyword} is still open at {item}. Close it with '/'.")
