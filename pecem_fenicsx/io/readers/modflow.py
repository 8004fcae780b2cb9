"""MODFLOW arrays under their control records: INTERNAL, CONSTANT or OPEN/CLOSE, one a layer."""

import re
import shlex

import numpy as np

from ...support.errors import InputError
from .files import require_count, require_size
from .numbers import NUMBER, line_breaks
from .rows import Body, without_comments
from .source import BLANKS, Source, words

# The record of fixed format starts with a unit's number, which stands for INTERNAL.
_RECORD = re.compile(
    rf"[{BLANKS}]*(INTERNAL|CONSTANT|OPEN/CLOSE|EXTERNAL"
    r"|[1-9]\d*(?= +[\d.E+-]+ *\((?:FREE|\d+[IFEG])))\b(.*)",
    re.IGNORECASE,
)
_ARGUMENTS = re.compile(r"(?i)[\s,;]*($|#|FACTOR|IPRN|[+-]?\.?\d)")
_FIXED_FORMAT = re.compile(
    r"\((\d+P,?)?(?P<count>\d*)(I|F|ES?|G|D)(?P<width>\d+)(\.(?P<decimals>\d+))?\)", re.IGNORECASE
)


def is_modflow(source: Source) -> bool:
    """Tell whether a control record stands above the first number."""
    for line in source.first_lines:
        record = _RECORD.match(line.text)
        if record and (_ARGUMENTS.match(record[2]) or "/" in record[1]):
            return True
        if NUMBER.fullmatch(words(line.text, 1)[0]):
            break
    return False


def read_modflow(source: Source) -> np.ndarray:
    """Return the layers in the file's order, each times its factor."""
    source.require_no_name("a MODFLOW array")
    text, layers, total = source.text, [], 0
    records, line, previous = _records(text), 1, 0
    if any(
        word in without_comments(text[: records[0].start()]).upper() for word in ("BEGIN", "DELR")
    ):
        raise InputError(f"{source.path} is a whole package. Copy one array to a file of its own.")
    for record, end in zip(records, [*(r.start() for r in records[1:]), len(text)], strict=True):
        line, previous = line + line_breaks(text[previous : record.start(1)]), record.start(1)
        layers.append(_layer(source, record, without_comments(text[record.end() : end]), line))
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
    return np.stack(layers) if len(layers) > 1 else layers[0]


def _records(text: str) -> list[re.Match[str]]:
    """Find the records by their N or bracket: far quicker than a pattern at every line."""
    starts = set()
    for letter in "Nn(":
        position = text.find(letter)
        while position >= 0:
            starts.add(text.rfind("\n", 0, position) + 1)
            position = text.find(letter, position + 1)
    return [record for start in sorted(starts) if (record := _RECORD.match(text, start))]


def _layer(source: Source, record: re.Match[str], text: str, line: int) -> np.ndarray:
    """Return a constant, a matrix if the lines show one, or a list."""
    kind, arguments, path = record[1].upper(), record[2].partition("#")[0], source.path
    if kind == "EXTERNAL" or "BINARY" in arguments.upper():
        raise InputError(
            f"{path}, line {line}: the array is binary or in a Fortran unit. Pass it as text."
        )
    if kind in ("CONSTANT", "OPEN/CLOSE") and text.strip(BLANKS):
        raise InputError(f"{path}, line {line}: more follows {kind}. Keep one array in the file.")
    if kind == "OPEN/CLOSE":
        name, *rest = shlex.split(arguments.replace("\\", "/"))
        path, arguments, line = path.parent / name, " ".join(rest), 1
        text = without_comments(Source(path).text)
    given = re.search(r"(?i)^[\s,;\"]*([+-]?[\d.]\S*?)[,;\"]*(\s|\(|$)|FACTOR\s+(\S+)", arguments)
    number = (given[1] or given[3]) if given else "1" * (kind != "CONSTANT")
    factor = float(number.upper().replace("D", "E").replace(",", "."))
    if kind == "CONSTANT":
        return np.array(factor)
    # Before MODFLOW 6 and its word FACTOR, 0 stood for no factor.
    scale = factor if given and given[3] else factor or 1
    return scale * _values(Body(path, text, line, source.decimal), _FIXED_FORMAT.search(arguments))


def _values(body: Body, layout: re.Match[str] | None) -> np.ndarray:
    if layout:
        body.text = _spaced(body.text, int(layout["width"]))
    rows = body.parse()
    values, widths = rows.values(), rows.widths
    if layout and int(layout["decimals"] or 0):
        marks = body.text.count("," if "." not in body.text and body.separator != "," else ".")
        if marks < np.count_nonzero(values) and "*" not in body.text:
            raise InputError(
                f"{body.path}, line {body.line}: in the format {layout[0]}, Fortran scales a value "
                "without a decimal point. Write the points, or change the format to (FREE)."
            )
    regular = len(widths) > 1 and widths[0] > 1 and not np.ptp(widths)
    # The full lines of a fixed format may be rows, or parts of longer ones.
    if not regular or (layout and widths[0] == int(layout["count"] or 1)):
        return values
    return values.reshape(len(widths), -1)


def _spaced(text: str, width: int) -> str:
    """Part the fields of a fixed format, if any fill their width and so touch the one before."""
    codes = np.frombuffer(f" {text} ".encode("ascii", "replace"), np.uint8)
    if "," in text or np.diff(np.flatnonzero(codes <= ord(" "))).max() <= width + 1:
        return text
    return re.sub(f"(.{{{width}}})", r"\1 ", text)
