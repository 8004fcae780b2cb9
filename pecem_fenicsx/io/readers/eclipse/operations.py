"""The keywords that change arrays, in a box or in a region."""

from collections.abc import Callable

import numpy as np

from ....support.errors import InputError
from ..files import ambiguous
from .steps import WHOLE, Box, Step, refusal
from .syntax import Record, Scanner

Formula = Callable[[np.ndarray, np.ndarray, float, float], np.ndarray | float]

# The new value from the old one r, the source array x, and the constants a and b.
_FORMULAS: dict[str, Formula] = {
    "MULTA": lambda r, x, a, b: a * x + b,
    "POLY": lambda r, x, a, b: r + a * x**b,
    "SLOG": lambda r, x, a, b: 10 ** (a + b * x),
    "LOG10": lambda r, x, a, b: np.log10(x),
    "LOGE": lambda r, x, a, b: np.log(x),
    "INV": lambda r, x, a, b: 1 / x,
    "MULTX": lambda r, x, a, b: a * x,
    "ADDX": lambda r, x, a, b: a + x,
    "COPY": lambda r, x, a, b: x,
    "MAXLIM": lambda r, x, a, b: np.minimum(x, a),
    "MINLIM": lambda r, x, a, b: np.maximum(x, a),
    "MULTP": lambda r, x, a, b: a * x**b,
    "ABS": lambda r, x, a, b: np.abs(x),
    "MULTIPLY": lambda r, x, a, b: r * x,
    "EQUALS": lambda r, x, a, b: a,
}
_IN_A_BOX = {
    **{"EQUALS": "EQUALS", "ADD": "ADDX", "MULTIPLY": "MULTX", "COPY": "COPY"},
    **{"MINVALUE": "MINLIM", "MAXVALUE": "MAXLIM"},
}
_IN_A_REGION = {"EQUALREG": "EQUALS", "ADDREG": "ADDX", "MULTIREG": "MULTX", "COPYREG": "COPY"}
_REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
OPERATIONS = {*_IN_A_BOX, *_IN_A_REGION, "OPERATE", "OPERATER", "COPYBOX"}


class Operations:
    """The records of one keyword, which inherit their box from one another."""

    def __init__(
        self, keyword: str, scanner: Scanner, shape: tuple[int, ...], box: Box, format: str | None
    ) -> None:
        self._keyword, self._scanner, self._shape, self._format = keyword, scanner, shape, format
        # Eclipse takes each defaulted limit from the box before. OPM does so if all six are.
        self._boxes = {"eclipse": box, "opm": box}

    def step(self, record: Record, regions: str) -> Step:
        """Return the step of a record; `regions` is the array that region numbers refer to."""
        keyword, place = self._keyword, self._scanner.place
        items = [*record, *[None] * 12]
        target, region, where = items[0] or "", None, WHOLE
        if keyword == "COPYBOX":
            return refusal(keyword, place, target)
        if keyword.startswith("OPERATE"):
            first = 7 if keyword == "OPERATE" else 2
            name, source, constants = items[first], items[first + 1], items[first + 2 : first + 4]
            limits, region = (items[1:7], None) if keyword == "OPERATE" else ([], items[1] or "")
            regions = items[6] or "OPERNUM"
        else:
            name, source = (_IN_A_BOX | _IN_A_REGION)[keyword], target
            constants = [items[1] or "", None]
            limits, region = (record[2:], None) if keyword in _IN_A_BOX else ([], items[2] or "")
            if name == "COPY":
                target, constants = items[1] or "", [None, None]
            if region is not None and items[3]:
                regions = _REGION_ARRAYS.get(items[3], items[3])
        if not target[:1].isalpha():
            raise self._scanner.error(
                f"{keyword} needs the name of an array. Close its list with '/'."
            )
        if name not in _FORMULAS:
            return refusal(f"{keyword} with {name}", place, target)
        a, b = (0.0 if item is None else self._scanner.number(keyword, item) for item in constants)
        formula = _FORMULAS[name]
        sources: tuple[str, ...] = () if name == "EQUALS" else (source or "",)
        if region is None:
            where, doubt = self._narrowed(limits)
        else:
            number, doubt = self._scanner.number(keyword, region), None
            sources += (regions,)

        def run(array: np.ndarray, *given: np.ndarray) -> None:
            if doubt:
                raise doubt
            cells = where if region is None else given[-1] == number
            with np.errstate(all="ignore"):
                array[cells] = formula(array[cells], (*given, array)[0][cells], a, b)

        return Step(keyword, place, target, sources, run)

    def _narrowed(self, limits: Record) -> tuple[Box, InputError | None]:
        """Return the record's box, and the error to raise if simulators differ on it."""
        boxes, scanner = self._boxes, self._scanner
        opm = WHOLE if any(limits) else boxes["opm"]
        boxes["opm"] = narrowed(opm, limits, self._shape, self._keyword, scanner)
        if self._format != "opm":
            boxes["eclipse"] = narrowed(
                boxes["eclipse"], limits, self._shape, self._keyword, scanner
            )
        if self._format in boxes or boxes["eclipse"] == boxes["opm"]:
            return boxes[self._format or "opm"], None
        meanings = {
            "those of the box before, as in Eclipse": "format='eclipse'",
            "those of the whole grid, as in OPM Flow": "format='opm'",
        }
        return WHOLE, ambiguous(scanner.place, f"the defaulted limits in {self._keyword}", meanings)


def narrowed(
    box: Box, limits: Record, shape: tuple[int, ...], keyword: str, scanner: Scanner
) -> Box:
    """Apply the limits I1 I2 J1 J2 K1 K2; a default keeps that of `box`."""
    if any(limits[6:]):
        raise scanner.error(f"{keyword} has too many items. End each record with '/'.")
    given = iter(limits)
    axes = []
    for letter, axis, length in zip("IJK", box[::-1], shape[::-1], strict=True):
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
