"""Rows of numbers in text, with any separator and decimal mark."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .files import fault_of, require_size
from .numbers import (
    REPEAT,
    Runs,
    blanked,
    joined,
    line_breaks,
    parse_runs,
    pieces,
    to_float,
    word_starts,
)
from .source import COMMENT_MARKS, Line, Source, lines

_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//|--).*")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?(0|[1-9]\d*)(,\d+)?([ed][+-]?\d+)?", re.IGNORECASE)
_TO_PYTHON = str.maketrans(",_\u2212", ".?-")
_SAMPLE = 2**16


@dataclass(frozen=True)
class Rows:
    """The numbers of a text.

    Attributes:
        runs: All of them, in reading order.
        widths: How many each row has.
        lines: The line number of each row.
    """

    runs: list[Runs]
    widths: np.ndarray
    lines: np.ndarray

    @property
    def size(self) -> int:
        """The number of values."""
        return int(self.widths.sum())

    def values(self) -> np.ndarray:
        """Return them as one list."""
        return joined(self.runs)


@dataclass
class Body:
    """The part of a text that holds the numbers, and how they are written.

    Attributes:
        text: The rows, without comments.
        line: The line of the file on which they start.
        width: The number of values in a row, if a header tells it.
        separator: The character between values, or None for white space.
        skipped: The columns that are no part of the field.
        signed: The columns that may be negative; None leaves every check to the caller.
    """

    path: Path
    text: str
    line: int
    decimal: str | None
    width: int | None = None
    separator: str | None = field(init=False)
    skipped: set[int] = field(default_factory=set)
    signed: set[int] | None = None

    def __post_init__(self) -> None:
        sample = self.text[:_SAMPLE]
        # Fortran lets a comma end a line of values between blanks.
        if (
            "," in sample
            and not re.search(r",[^\n]*\S", sample)
            and re.search(r"\d[ \t]+[\d.]", sample)
        ):
            self.text = re.sub(r"(?m),[ \t]*$", "", self.text)
        self.separator = self._separator()

    def __iter__(self) -> Iterator[Line]:
        return lines(self.text, 0, self.line)

    def split(self, line: str) -> list[str]:
        """Return the fields of a row."""
        if self.separator is None:
            return line.replace('"', " ").replace("'", " ").split()
        if '"' in line:
            fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            fields = line.split(self.separator)
        fields = [field.strip().strip("'") for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def parse(self) -> Rows:
        """Parse the rows: whole pieces at once, and row by row only where that fails."""
        if self.decimal is None:
            self._require_one_decimal_mark()
        parts, line, total = [], self.line, 0
        for _, piece in pieces(self.text, whole_lines=True):
            parts.append(self._plain_rows(piece, line) or self._any_rows(piece, line))
            line += line_breaks(piece)
            require_size(self.path, [total := total + parts[-1].size])
        none = np.empty(0, dtype=int)
        return Rows(
            [runs for part in parts for runs in part.runs],
            np.concatenate([none, *(part.widths for part in parts)]),
            np.concatenate([none, *(part.lines for part in parts)]),
        )

    def _separator(self) -> str | None:
        text = self.text
        for separator in ";|":
            if separator in text:
                return separator
        if "," in text and (self.decimal != "," or '",' in text or ',"' in text):
            sample = text[text.rfind("\n", 0, text.index(",")) + 1 :][:_SAMPLE]
            sample = sample[: sample.rfind("\n") + 1] or sample
            between = re.search(r'",|,"|,[ \t]|[ \t],|,$|,[^\s,]*,', sample, re.MULTILINE)
            if self.decimal == "." or between:
                return ","
            if self.width != 1 and not re.search(r'\S[^\S\n]+\S|"', sample):
                self._require_two_columns()
                return ","
        # Spreadsheets mark an empty cell by two tabs; aligned columns use them unevenly.
        if "\t" not in text or "\t\t" not in text or re.search(r"\S +\S", text):
            return None
        return "\t" if len({line.text.rstrip().count("\t") for line in self}) == 1 else None

    def _require_two_columns(self) -> None:
        several = self.width is None and len(list(islice(self, 2))) > 1
        if several and all(_DECIMAL_COMMA.fullmatch(line.text.strip()) for line in self):
            line = next(line for line in self if "," in line.text)
            raise InputError(
                f"{self.path}, line {line.number}: {line.text.strip()!r} may be one value or two. "
                "Set decimal=',' for one, or decimal='.' for two."
            )

    def _require_one_decimal_mark(self) -> None:
        """Refuse commas that may group thousands."""
        if "," not in self.text or (self.separator == "," and '"' not in self.text):
            return
        with_comma = (
            (line.number, field)
            for line in self
            if "," in line.text
            for field in self.split(line.text)
            if "," in field
        )
        number, first = next(with_comma, (0, ""))
        grouped = self.separator != ";" and bool(_THOUSANDS.fullmatch(first))
        grouped = grouped and all(_THOUSANDS.fullmatch(field) for _, field in with_comma)
        if first and (grouped or "." in self.text):
            raise InputError(
                f"{self.path}, line {number}: the comma in {first!r} may be a decimal mark or "
                "group thousands. Write one decimal mark and no grouping, or set decimal=','."
            )

    def _plain_rows(self, piece: str, line: int) -> Rows | None:
        """Return the rows of a piece that holds nothing but valid numbers."""
        separator, piece = self.separator, piece.rstrip("\n")
        if self.decimal == "," and "." in piece:
            return None
        if separator != "," and self.decimal != ".":
            piece = piece.replace(",", ".")
        if separator and piece.endswith(separator):
            piece = piece[:-1].replace(separator + "\n", "\n")
        try:
            runs = parse_runs(piece, separator)
            widths = _widths(piece, separator, runs)
        except ValueError:
            return None
        filled = np.flatnonzero(widths)
        widths, checked = widths[filled], runs.values
        if self.skipped or self.signed:
            if runs.counts is not None or not len(widths) or np.ptp(widths):
                return None
            matrix = runs.values.reshape(len(widths), -1)
            kept = [column for column in range(widths[0]) if column not in self.skipped]
            checked = matrix[:, [column for column in kept if column not in (self.signed or ())]]
            if self.skipped:
                runs, widths = Runs(matrix[:, kept].ravel(), None), np.full_like(widths, len(kept))
        valid = self.signed is None or (np.isfinite(runs.values).all() and (checked >= 0).all())
        return Rows([runs], widths, line + filled) if valid else None

    def _any_rows(self, piece: str, start: int) -> Rows:
        values, counts, widths, numbers = [], [], [], []
        for line in lines(piece, 0, start):
            width = 0
            for column, word in enumerate(self.split(line.text)):
                if column not in self.skipped:
                    repeat = REPEAT.fullmatch(word)
                    values.append(self._number(repeat[2] if repeat else word, line.number, column))
                    counts.append(int(repeat[1]) if repeat else 1)
                    width += counts[-1]
            require_size(self.path, [width])
            widths.append(width)
            numbers.append(line.number)
        runs = Runs(np.array(values), np.array(counts))
        return Rows([runs], np.array(widths, dtype=int), np.array(numbers, dtype=int))

    def _number(self, word: str, line: int, column: int) -> float:
        other_mark = {",": ".", ".": ","}.get(self.decimal or "", "\0")
        try:
            value = to_float("" if other_mark in word else word.translate(_TO_PYTHON))
            if (
                self.signed is None
                or 0 <= (abs(value) if column in self.signed else value) < np.inf
            ):
                return value
        except ValueError:
            value = np.nan
        found = repr(word[:40]) if word else "an empty cell"
        raise InputError(
            f"{self.path}, line {line}, column {column + 1}: {found} {fault_of(value)}, "
            "or put # before a line that is no part of the field."
        )


def without_comments(text: str) -> str:
    """Blank the comments, and keep the lines."""
    return blanked(text, _COMMENT, COMMENT_MARKS)


def rows_from(
    source: Source, first: Line, end: int | None = None, width: int | None = None
) -> Rows:
    """Parse the numbers under a header, from the line `first` up to the position `end`."""
    text = without_comments(source.text[first.start : end])
    return Body(source.path, text, first.number, source.decimal, width).parse()


def _widths(piece: str, separator: str | None, runs: Runs) -> np.ndarray:
    """Count the values in each line of a piece."""
    codes = np.frombuffer(f"{piece}\n".encode("ascii"), np.uint8)
    breaks = codes == ord("\n")
    single = runs.counts is None and np.count_nonzero(breaks) == len(runs.values)
    if single and np.count_nonzero(codes <= ord(" ")) == len(runs.values):
        return np.ones(len(runs.values), dtype=int)
    ends = np.flatnonzero(breaks)
    if separator:
        ends = np.searchsorted(np.flatnonzero(codes == ord(separator)), ends) + np.arange(
            1, len(ends) + 1
        )
    else:
        ends = np.searchsorted(word_starts(piece), ends)
    if ends[-1] != len(runs.values):
        raise ValueError("the words are not the values")
    if runs.counts is not None:
        ends = np.append(0, runs.counts.cumsum())[ends].clip(max=2**40).astype(int)
    return np.diff(ends, prepend=0)
