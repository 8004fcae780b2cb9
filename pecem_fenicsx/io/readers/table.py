"""Tables in text, as programs, spreadsheets and people write them: titles, a header, rows."""

import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from ...support.errors import InputError
from .columns import axis_of, lists_cells
from .numbers import NUMBER
from .rows import Body, Rows, without_comments
from .source import Line, Source, lines, words

_STARTS_AS_NUMBER = re.compile(r"[+\-\u2212]?\.?\d")
_MISSING = re.compile(r"na|n/a|null|none|#.*", re.IGNORECASE)
_MOST_WORDS_SEEN = 1000


def parse_table(source: Source) -> tuple[list[str], Rows]:
    """Return the column names, if a row above the numbers has one for each, and the rows."""
    path, text = source.path, without_comments(source.text)
    title, first = _start(lines(text))
    if first is None:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    # A slash ends a list in Fortran.
    numbers = text[first.start :].rstrip().removesuffix("/")
    body = Body(path, numbers, first.number, source.decimal)
    if _numbers_the_columns(body):
        header = body.split(first.text)
        body.text = numbers[len(first.text) :]
    else:
        above = source.text.split("\n", first.number - 1)[:-1]
        header = _header(body, title, above, len(body.split(first.text)))
    body.skipped = _label_columns(header, body)
    body.signed = {column for column, name in enumerate(header) if axis_of(name)}
    if not header and len(body.split(first.text)) in (3, 4):
        body.signed = set(range(len(body.split(first.text)) - 1)) if _is_long(body) else set()
    if source.labels or source.signed:
        body.signed = None
    rows = body.parse()
    if not rows.size:
        raise InputError(f"{path} holds only labels. Check that it is the right file.")
    return [name for column, name in enumerate(header) if column not in body.skipped], rows


def _is_long(body: Body) -> bool:
    """Tell whether there are rows enough for a table of positions, which may be negative."""
    return len(list(islice(body, 4))) == 4


def _start(rows: Iterator[Line]) -> tuple[Line | None, Line | None]:
    """Return the last title and the first row of numbers."""
    title = None
    for row, below in pairwise(chain(rows, [Line(0, 0, "")])):
        if not _is_title(row.text, below.text):
            return title, row
        title = row
    return title, None


def _is_title(line: str, below: str) -> bool:
    """Tell a title or a header from a first row with a slip in it, which must not be dropped."""
    row = words(line, _MOST_WORDS_SEEN)
    numbers = sum(bool(NUMBER.fullmatch(word) or _MISSING.fullmatch(word)) for word in row)
    if numbers == len(row) or all(_STARTS_AS_NUMBER.match(word) for word in row):
        return False
    if 2 * numbers < len(row):
        return True
    return _is_word(row[0]) and numbers == 1 and len(words(below, 3)) != 2


def _is_word(field: str) -> bool:
    return field[0].isalpha() and not (NUMBER.fullmatch(field) or _MISSING.fullmatch(field))


def _header(body: Body, title: Line | None, above: list[str], width: int) -> list[str]:
    """Return the column names, which may stand above a row of units or in a comment."""
    for line in above:
        names = body.split(line.lstrip("#%!/ "))
        if len(names) == width and lists_cells(names):
            return names
    if title is None:
        return []
    names = body.split(title.text)
    if len(names) > width and {"x", "y"} <= {name.lower() for name in names[:3]}:
        raise InputError(
            f"{body.path}, line {title.number}: the header names {len(names)} columns, but the "
            f"first row has {width} values. Fill in the missing ones, or remove the header."
        )
    return names if len(names) == width else []


def _label_columns(header: list[str], body: Body) -> set[int]:
    """Return the columns that are no part of the field: a margin, row labels, or remarks."""
    # An empty corner above a column marks row labels, as data frames write them.
    margin = header[:1] == [""] or all(row.text.lstrip(" ")[0] == body.separator for row in body)
    remarks = set(range(len(header)))
    for row in body:
        if not remarks:
            break
        fields = enumerate(body.split(row.text))
        remarks -= {column for column, field in fields if field and not _is_word(field)}
    return remarks | ({0} if margin else set())


def _numbers_the_columns(body: Body) -> bool:
    """Tell whether the first row is a data frame's header 0, 1, 2, ..."""
    rows = list(islice(body, 2))
    if len(rows) < 2:
        return False
    first, second = (body.split(row.text) for row in rows)
    counting = [str(column) for column in range(len(first))]
    if len(first) < 3:
        return False
    if first == counting and not all(map(str.isdigit, second)):
        raise InputError(
            f"{body.path}, line {rows[0].number}: 0, 1, 2, ... may be a header or values. "
            "Put # before a header, or write the first value as 0.0."
        )
    return first == ["", *counting[:-1]] and second[0] == "0"
