"""MODFLOW arrays under their control records: INTERNAL, CONSTANT or OPEN/CLOSE, one a layer."""

import re
import shlex
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from .files import require_count, require_size
from .modflow_binary import read_modflow_binary
from .numbers import NUMBER, line_breaks, to_float
from .rows import Body, without_comments
from .source import BLANKS, Source, words

_KEYWORD = re.compile(rf"(?i)[{BLANKS}]*(INTERNAL|CONSTANT|OPEN/CLOSE|EXTERNAL)\b(.*)")
_ARGUMENTS = re.compile(r"(?i)[\s,;]*($|#|FACTOR|IPRN|[+-]?\.?\d)")
_FACTOR = re.compile(r"(?i)^[\s,;\"]*([+-]?[\d.]\S*?)[,;\"]*(?:\s|\(|$)|FACTOR[\s,;]+([^\s;]+)")
# A fixed record has a unit, a factor and a format: in columns of ten, which may touch, or apart.
_FORMAT = r"(?i: *\( *(?:FREE|BINARY|[\dPX,( ]*[IFEGD][SN]?\d).*)"
_IN_COLUMNS = re.compile(rf"(?= *-?\d)([ \d-]{{9}}\d)( *[\d.EeDd+-]* *)(?<=^.{{20}})({_FORMAT})")
_APART = re.compile(rf"[{BLANKS}]*(-?\d+)[ \t]+([\d.EeDd+-]+)({_FORMAT})")
# Unit 0 stands for a constant, and then the format may be blank.
_UNIT_0 = " " * 9 + "0"
_NO_FORMAT = re.compile(rf"({_UNIT_0})( *[\d.EeDd+-]+ *)(?<=^.{{20}})( *$| {{20}}.*| +[A-Za-z#].*)")
_EVEN_FIELDS = re.compile(
    r"(?i)\( *(\dP,?)?(?P<count>\d*)\(?(\dP,?)?([IFGD]|E[SN]?)(?P<width>\d+)(\.\d+(E\d)?)? *\)"
)
_IMPLIED_POINT = re.compile(r"(?i)\([\dPX,( ]*[FEGD][SN]?\d+\.0*[1-9][^ ]*\)")
_IMPLIED_EXPONENT = re.compile(r"(?i)\((?:[\dX,( ]*[,(])?[1-9]P[^ ]*\)")


class _Record(NamedTuple):
    """A control record in the words of free format, and where its line starts and ends."""

    kind: str
    arguments: str
    start: int
    end: int


def is_modflow(source: Source) -> bool:
    """Tell whether a control record stands above the first number."""
    for line in source.first_lines:
        record = _record(line.text, line.start)
        if record and (_ARGUMENTS.match(record.arguments) or "/" in record.kind):
            return True
        if NUMBER.fullmatch(words(line.text, 1)[0]) and not _NO_FORMAT.match(line.text):
            break
    return False


def read_modflow(source: Source) -> np.ndarray:
    """Return the layers in the file's order, each times its factor."""
    source.require_no_name("a MODFLOW array")
    text, layers, total = source.text, [], 0
    records, line, previous = _records(text), 1, 0
    if any(
        word in without_comments(text[: records[0].start]).upper() for word in ("BEGIN", "DELR")
    ):
        raise InputError(
            f"{source.path} is a whole package. Pass mfsim.nam to read_reservoir, or copy one "
            "array to a file of its own and give its `shape`."
        )
    for record, end in zip(records, [*(r.start for r in records[1:]), len(text)], strict=True):
        line, previous = line + line_breaks(text[previous : record.start]), record.start
        layers.append(_layer(source, record, without_comments(text[record.end : end]), line))
        require_size(source.path, [total := total + layers[-1].size])
    if source.shape is None:
        plane = next((layer.shape for layer in layers if layer.ndim), ())
        if len(plane) < 2:
            raise InputError(
                f"{source.path} does not tell the grid. Give shape=(nrow, ncol) or "
                "shape=(nlay, nrow, ncol)."
            )
    else:
        plane = source.shape if len(layers) == 1 else source.shape[-2:]
    require_size(source.path, (len(layers), *plane))
    for index, layer in enumerate(layers):
        if layer.ndim:
            require_count(f"{source.path}: array {index + 1}", layer.size, int(np.prod(plane)))
        layers[index] = layer.reshape(plane) if layer.ndim else np.full(plane, layer)
    return np.ma.stack(layers) if len(layers) > 1 else layers[0]


def _record(line: str, start: int) -> _Record | None:
    end = start + len(line)
    if free := _KEYWORD.match(line):
        return _Record(free[1].upper(), free[2].partition("#")[0], start, end)
    if fixed := _IN_COLUMNS.match(line) or _APART.match(line):
        unit = int(fixed[1].replace(" ", ""))
        kind = "INTERNAL" if unit > 0 else "EXTERNAL" if unit else "CONSTANT"
        return _Record(kind, f"{fixed[2].strip() or 0} {fixed[3].partition('#')[0]}", start, end)
    return None


def _records(text: str) -> list[_Record]:
    """Find the records by their N, bracket or unit 0: far quicker than a pattern at every line."""
    starts = set()
    for mark in "N", "n", "(", _UNIT_0:
        position = text.find(mark)
        while position >= 0:
            starts.add(text.rfind("\n", 0, position) + 1)
            position = text.find(mark, text.find("\n", position) + 1 or len(text))
    records: list[_Record] = []
    for start in sorted(starts):
        line = text[start : (text.find("\n", start) + 1 or len(text) + 1) - 1]
        if record := _record(line, start):
            records.append(record)
        elif (bare := _NO_FORMAT.match(line)) and (bare[3].strip() or not _may_be_data(records)):
            records.append(_Record("CONSTANT", bare[2], start, start + len(line)))
    return records


def _may_be_data(above: list[_Record]) -> bool:
    """Tell whether two fields of ten columns may be values of the last array."""
    if not above or above[-1].kind != "INTERNAL":
        return False
    fields = _EVEN_FIELDS.search(above[-1].arguments)
    return not fields or fields["width"] == "10"


def _layer(source: Source, record: _Record, text: str, line: int) -> np.ndarray:
    """Return a constant, a matrix if the lines show one, or a list."""
    kind, arguments, path = record.kind, record.arguments, source.path
    if kind == "EXTERNAL" or (kind == "INTERNAL" and "BINARY" in arguments.upper()):
        raise InputError(
            f"{path}, line {line}: the array is in a Fortran unit. Pass the file that holds it."
        )
    if kind != "INTERNAL" and text.strip(BLANKS):
        raise InputError(f"{path}, line {line}: more follows {kind}. Keep one array in the file.")
    if kind == "OPEN/CLOSE":
        name, *rest = shlex.split(arguments.replace("\\", "/"))
        path, arguments = path.parent / name, " ".join(rest)
    given = _FACTOR.search(arguments)
    number = (given[1] or given[2]) if given else "1" * (kind != "CONSTANT")
    factor = to_float(number.rstrip(",").replace(",", "."))
    if kind == "CONSTANT":
        return np.array(factor)
    if "BINARY" in arguments.upper():
        values = read_modflow_binary(Source(path, source.shape, notes=source.notes))
    else:
        if kind == "OPEN/CLOSE":
            text, line = without_comments(Source(path).text), 1
        values = _values(source, Body(path, text, line, source.decimal), arguments)
    # Every version of MODFLOW takes 0 for no factor.
    return (factor or 1) * values


def _values(source: Source, body: Body, arguments: str) -> np.ndarray:
    if fields := _EVEN_FIELDS.search(arguments):
        body.text = _spaced(body.text, int(fields["width"]))
    rows = body.parse()
    values, widths = rows.values(), rows.widths
    _require_unscaled(body, arguments, int(np.count_nonzero(values)))
    if source.shape is not None or len(widths) < 2 or widths[0] < 2:
        return values
    # Each row starts a line, so a line that is not full ends one.
    lines = int((widths != widths[0]).argmax()) + 1
    if lines > 1:
        whole = lines < len(widths) and widths[lines - 1] < widths[0] and not len(widths) % lines
        whole = whole and (widths.reshape(-1, lines) == widths[:lines]).all()
        return values.reshape(len(widths) // lines, -1) if whole else values
    if fields and widths[0] == int(fields["count"] or 1):
        return values
    note = (
        f"each line is taken for a row, which gives {len(widths)} rows of {widths[0]}, but MODFLOW "
        "lets a row run over several lines. Give `shape`"
    )
    if not (fields and widths[0] < int(fields["count"] or 1)) and note not in source.notes:
        source.notes.append(note)
    return values.reshape(len(widths), -1)


def _require_unscaled(body: Body, arguments: str, count: int) -> None:
    """Refuse values to which a fixed format would add a decimal point or an exponent."""
    point = "," if "." not in body.text and body.separator != "," else "."
    for implied, marks, what in (
        (_IMPLIED_POINT, point, "a decimal point"),
        (_IMPLIED_EXPONENT, "EeDd+-", "an exponent"),
    ):
        layout = implied.search(arguments)
        if layout and sum(map(body.text.count, marks)) < count and "*" not in body.text:
            raise InputError(
                f"{body.path}, line {body.line}: in the format {layout[0]}, Fortran scales a value "
                f"without {what}. Give each value one, or change the format to (FREE)."
            )


def _spaced(text: str, width: int) -> str:
    """Part the fields of a fixed format, if any fill their width and so touch the one before."""
    codes = np.frombuffer(f" {text} ".encode("ascii", "replace"), np.uint8)
    if "," in text or np.diff(np.flatnonzero(codes <= ord(" "))).max() <= width + 1:
        return text
    return re.sub(f"(.{{{width}}})", r"\1 ", text)
