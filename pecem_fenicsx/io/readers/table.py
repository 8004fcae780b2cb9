"""Rows of numbers in text, as programs, spreadsheets and people write them."""

import csv
import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .files import reading, require_size

Line = tuple[int, str]

COORDINATES = {"x", "y", "z", "i", "j"}
_COLUMN_NAMES = {*COORDINATES, "kx", "ky", "kz", "permx", "permy", "permz", "poro", "id", "index"}

_BLANKS = " \t\n\v\f\xa0,;|\"'"
_WORDS_AS_X = bytes(ord(" " if chr(byte) in _BLANKS else "x") for byte in range(256))
_COMMENT_MARKS = ("#", "%", "!", "//", "--")
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//|--).*")
_BETWEEN_WORDS = re.compile(f"[{_BLANKS}]+")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[+\-\u2212]?\.?\d")
_MISSING = re.compile(r"na|n/a|null|none|#.*", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?(0|[1-9]\d*)(,\d+)?([ed][+-]?\d+)?", re.IGNORECASE)
_TO_PYTHON = str.maketrans("dD,_", "ee.?")


@dataclass(frozen=True)
class Table:
    """The numbers of a text file.

    Attributes:
        values: All of them, in reading order.
        widths: How many each row has.
        lines: The line number of each row.
        header: The column names, if a row above the numbers has one for each.
    """

    values: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    header: list[str]


def parse_table(path: Path, text: str, decimal: str | None = None) -> Table:
    """Parse the text of `path`; `decimal` is the decimal mark, or None to detect it."""
    commented = text
    if any(mark in text for mark in _COMMENT_MARKS):
        text = _COMMENT.sub("", text)
    word_count = (" " + text).encode().translate(_WORDS_AS_X).count(b" x")
    require_size(path, [max(word_count, text.count("\n"))])
    numbered = enumerate(text.split("\n"), start=1)
    lines = [(number, line) for number, line in numbered if line.strip(_BLANKS)]
    start = next((row for row in range(len(lines)) if not _is_title(lines, row)), len(lines))
    titles, body = lines[:start], lines[start:]
    if not body:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    separator = _separator(path, body, decimal)
    with reading(path, "a table"):
        first = _split(body[0][1], separator)
        if _numbers_the_columns(path, body, separator):
            header, body = first, body[1:]
        else:
            above = commented.split("\n", body[0][0])[: body[0][0] - 1]
            header = _header(path, titles, above, separator, len(first))
        if decimal is None:
            _require_one_decimal_mark(path, body, separator)
        labels = _label_columns(header, body, separator)
        signed = {column for column, name in enumerate(header) if name.lower() in COORDINATES}
        values, widths = array("d"), []
        for number, line in body:
            row = _numbers(path, number, _split(line, separator), decimal, labels, signed)
            values.extend(row)
            widths.append(len(row))
    if not values:
        raise InputError(f"{path} holds only labels. Check that it is the right file.")
    header = [name for column, name in enumerate(header) if column not in labels]
    return Table(np.array(values), np.array(widths), np.array([n for n, _ in body]), header)


def lists_cells(header: list[str]) -> bool:
    """Tell whether column names describe one cell a row, and so no matrix."""
    return len(header) > 1 and any(name.lower() in _COLUMN_NAMES for name in header)


def _header(
    path: Path, titles: list[Line], above: list[str], separator: str | None, width: int
) -> list[str]:
    """Return the column names, which may stand above a row of units or in a comment."""
    for line in above:
        names = _split(line.lstrip("#%!/ "), separator)
        if len(names) == width and lists_cells(names):
            return names
    names = _split(titles[-1][1], separator) if titles else []
    if len(names) > width and {"x", "y"} <= {name.lower() for name in names[:3]}:
        raise InputError(
            f"{path}, line {titles[-1][0]}: the header names {len(names)} columns, but the first "
            f"row has {width} values. Fill in the missing ones, or remove the header."
        )
    return names if len(names) == width else []


def _label_columns(header: list[str], body: list[Line], separator: str | None) -> set[int]:
    """Return the columns that are no part of the field: a margin, row labels, or remarks."""
    # An empty corner above a column marks row labels, as data frames write them.
    margin = header[:1] == [""] or all(line.lstrip(" ")[0] == separator for _, line in body)
    remarks = set(range(len(header)))
    for _, line in body:
        if not remarks:
            break
        fields = enumerate(_split(line, separator))
        remarks -= {column for column, field in fields if field and not _is_word(field)}
    return remarks | ({0} if margin else set())


def _is_word(field: str) -> bool:
    return field[0].isalpha() and not (_NUMBER.fullmatch(field) or _MISSING.fullmatch(field))


def _words(line: str) -> list[str]:
    return [word for word in _BETWEEN_WORDS.split(line) if word]


def _is_title(lines: list[Line], row: int) -> bool:
    """Tell a title or a header from a first row with a slip in it, which must not be dropped."""
    words = _words(lines[row][1])
    numbers = sum(bool(_NUMBER.fullmatch(word) or _MISSING.fullmatch(word)) for word in words)
    if numbers == len(words) or all(_STARTS_AS_NUMBER.match(word) for word in words):
        return False
    if 2 * numbers < len(words):
        return True
    below = _words(lines[row + 1][1]) if row + 1 < len(lines) else []
    return _is_word(words[0]) and numbers == 1 and len(below) != 2


def _separator(path: Path, body: list[Line], decimal: str | None) -> str | None:
    """Return the character between values, or None for white space."""
    text = "\n".join(line for _, line in body)
    for separator in ";|":
        if separator in text:
            return separator
    if "," in text and (decimal != "," or '",' in text or ',"' in text):
        if decimal == "." or re.search(r'",|,"|,[ \t]|[ \t],|,$|,[^\s,]*,', text, re.MULTILINE):
            return ","
        if not re.search(r'\S[^\S\n]+\S|"', text):
            if len(body) > 1 and all(_DECIMAL_COMMA.fullmatch(line.strip()) for _, line in body):
                number, line = next(item for item in body if "," in item[1])
                raise InputError(
                    f"{path}, line {number}: {line.strip()!r} may be one value or two. "
                    "Set decimal=',' for one, or decimal='.' for two."
                )
            return ","
    # Spreadsheets mark an empty cell by two tabs; aligned columns use them unevenly.
    if "\t\t" not in text or re.search(r"\S +\S", text):
        return None
    return "\t" if len({line.rstrip().count("\t") for _, line in body}) == 1 else None


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.replace('"', " ").replace("'", " ").split()
    if '"' in line:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(separator)
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _numbers_the_columns(path: Path, body: list[Line], separator: str | None) -> bool:
    """Tell whether the first row is a data frame's header 0, 1, 2, ..."""
    first = _split(body[0][1], separator)
    counting = [str(column) for column in range(len(first))]
    if len(body) < 2 or len(first) < 3:
        return False
    if first == counting and not all(map(str.isdigit, _split(body[1][1], separator))):
        raise InputError(
            f"{path}, line {body[0][0]}: 0, 1, 2, ... may be a header or values. "
            "Put # before a header, or write the first value as 0.0."
        )
    return first == ["", *counting[:-1]] and _split(body[1][1], separator)[0] == "0"


def _require_one_decimal_mark(path: Path, body: list[Line], separator: str | None) -> None:
    """Refuse commas that may group thousands."""
    with_comma = [
        (number, field)
        for number, line in body
        if "," in line and (separator != "," or '"' in line)
        for field in _split(line, separator)
        if "," in field
    ]
    if not with_comma:
        return
    grouped = separator != ";" and all(_THOUSANDS.fullmatch(field) for _, field in with_comma)
    if grouped or any("." in line for _, line in body):
        number, field = with_comma[0]
        raise InputError(
            f"{path}, line {number}: the comma in {field!r} may be a decimal mark or group "
            "thousands. Write one decimal mark and no grouping, or set decimal=','."
        )


def _numbers(
    path: Path,
    number: int,
    fields: list[str],
    decimal: str | None,
    labels: set[int],
    signed: set[int],
) -> list[float]:
    # Most rows are plain numbers, which need no look at each one.
    if not labels and decimal != "," and "_" not in "".join(fields):
        try:
            plain = list(map(float, fields))
            if sum(plain) < np.inf and min(plain) >= 0:
                return plain
        except ValueError:
            pass
    other_mark = {",": ".", ".": ","}.get(decimal or "", "\0")
    values = []
    for column, field in enumerate(fields):
        if column in labels:
            continue
        try:
            value = np.nan if other_mark in field else float(field.translate(_TO_PYTHON))
        except ValueError:
            value = np.nan
        if not 0 <= (abs(value) if column in signed else value) < np.inf:
            found = repr(field[:40]) if field else "an empty cell"
            raise InputError(
                f"{path}, line {number}, column {column + 1}: {found} is not a finite number that "
                "is zero or more. Correct it, or put # before a line that is no part of the field."
            )
        values.append(value)
    return values
