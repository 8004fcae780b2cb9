"""Long runs of numbers in text, with Fortran's exponents (1D3, 0.5-120) and repeats (4*0.5)."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...support.errors import InputError
from .files import require_size

NUMBER = re.compile(
    r"[+-]?(\d?\.\d+[+-][1-3]\d\d|(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE
)
REPEAT = re.compile(r"0*([1-9][0-9]{0,17})\*(.*)")

# Pieces of this many characters stay in the cache, and a fault is soon found in one.
_PIECE = 2**17
_SPACE = re.compile(r"\s")
_LINE_END = re.compile("\n")
# Fortran drops the E to make room for a third digit.
_BARE_EXPONENT = re.compile(r"(?<![\d.])(\d?\.\d+)([+-][1-3]\d\d)(?![\d.])")


class Runs(NamedTuple):
    """Values, and how often each is repeated; `counts` is None where none is."""

    values: np.ndarray
    counts: np.ndarray | None

    @property
    def size(self) -> int:
        """The number of values after repeating."""
        return len(self.values) if self.counts is None else int(self.counts.sum())

    def expanded(self) -> np.ndarray:
        """Return the values after repeating."""
        return self.values if self.counts is None else self.values.repeat(self.counts.astype(int))


def pieces(text: str, start: int = 0, whole_lines: bool = False) -> Iterator[tuple[int, str]]:
    """Cut a text between words or lines, and yield each piece with its position."""
    while start < len(text):
        cut = (_LINE_END if whole_lines else _SPACE).search(text, start + _PIECE)
        end = cut.end() if cut else len(text)
        yield start, text[start:end]
        start = end


def line_breaks(text: str) -> int:
    """Count the line breaks, several times quicker than `str.count` does."""
    return int(np.count_nonzero(_codes(text) == ord("\n")))


def blanked(text: str, comment: re.Pattern[str], marks: Sequence[str]) -> str:
    """Remove comments, trying their slow pattern only on the pieces that hold one of the marks."""

    def marked(piece: str, mark: str) -> bool:
        if len(mark) == 1 or mark[0] not in piece:
            return mark[0] in piece
        codes = _codes(piece)
        return bool(((codes[:-1] == ord(mark[0])) & (codes[1:] == ord(mark[1]))).any())

    marks = [mark for mark in marks if mark[0] in text]
    if not marks:
        return text
    return "".join(
        comment.sub("", piece) if any(marked(piece, mark) for mark in marks) else piece
        for _, piece in pieces(text, whole_lines=True)
    )


def to_float(word: str) -> float:
    """Parse one number, which may be spelt as in Fortran."""
    return float(_BARE_EXPONENT.sub(r"\1e\2", word).replace("D", "e").replace("d", "e"))


def word_starts(text: str) -> np.ndarray:
    """Return the position of each word in an ASCII text."""
    filled = np.frombuffer(f" {text}".encode("ascii"), np.uint8) > ord(" ")
    return np.flatnonzero(filled[1:] > filled[:-1])


def parse_runs(text: str, separator: str | None = None) -> Runs:
    """Parse a piece at NumPy's speed; `n*` gives NaN. Raises ValueError for any other word."""
    text = text.replace("\n", separator or " ").replace("D", "e").replace("d", "e")
    if "*" not in text or separator:
        return Runs(_floats(text, separator), None)
    text = f" {text} ".replace("\t", " ").replace("\xa0", " ")
    codes = _codes(text)
    stars = np.flatnonzero(codes == ord("*"))
    if (codes[stars + 1] == ord(" ")).any():
        return parse_runs(text.replace("* ", "*nan ").replace(" *nan", " nan"))
    spaced = text.replace("*", " ")
    numbers = _floats(spaced, None)
    repeated = np.searchsorted(word_starts(spaced), stars)
    given = numbers[repeated - 1]
    digit_before = codes[stars - 1] - ord("0") < 10
    if not (digit_before & (given >= 1) & (given < 1e18) & (given % 1 == 0)).all():
        raise ValueError("a repeat count is no whole number above 0")
    if (np.diff(repeated) < 2).any():
        raise ValueError("a word has two repeat counts")
    counts, kept = np.ones(len(numbers)), np.ones(len(numbers), dtype=bool)
    counts[repeated], kept[repeated - 1] = given, False
    return Runs(numbers[kept], counts[kept])


def parse_numbers(
    path: object, text: str, line: int | None = None, what: str = "the array", finite: bool = False
) -> list[Runs]:
    """Parse numbers between blanks, which start on `line` of a file, without yet repeating any."""
    found, total = [], 0
    for start, piece in pieces(text):
        runs = _tried(piece, finite)
        if runs is None:
            word = next(w for w in re.finditer(r"\S+", piece) if _tried(w[0], finite) is None)
            if line is not None:
                path = f"{path}, line {line + line_breaks(text[: start + word.start()])}"
            raise InputError(
                f"{path}: {what} needs a finite number, not {word[0][:40]!r}. "
                "Correct it, and check that the file is complete."
            )
        found.append(runs)
        require_size(f"{path}: {what}", [total := total + runs.size])
    return found


def joined(runs: list[Runs]) -> np.ndarray:
    """Return all the values after repeating."""
    return np.concatenate([np.empty(0), *(part.expanded() for part in runs)])


def _codes(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(errors="replace"), np.uint8)


def _floats(text: str, separator: str | None) -> np.ndarray:
    if not text or text.isspace():
        return np.empty(0)
    parse = partial(np.loadtxt, delimiter=separator, comments=None, ndmin=1)
    try:
        return parse([text])
    except ValueError:
        return parse([_BARE_EXPONENT.sub(r"\1e\2", text)])


def _tried(text: str, finite: bool) -> Runs | None:
    try:
        runs = parse_runs(text)
    except ValueError:
        return None
    faulty = finite and ("n" in text or "N" in text or np.isinf(runs.values).any())
    return None if faulty else runs
