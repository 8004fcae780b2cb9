"""The syntax of Eclipse files: keywords, records, repeat counts and INCLUDE."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from .files import MAX_TEXT_BYTES, read_text, require_size

MAX_INCLUDE_DEPTH = 16
MAX_INCLUDES = 1000
_MAX_RECORD_ITEMS = 20

_QUOTED_OR_COMMENT = r"""'[^']*'|"[^"]*"|--.*"""
_TOKEN = re.compile(_QUOTED_OR_COMMENT + r"|/.*|(?:[^\s/-]|-(?!-))+")
# A file name without quotes may hold slashes, so only one at its end closes the record.
_PATH_TOKEN = re.compile(_QUOTED_OR_COMMENT + r"|/(?!\S).*|(?:[^\s/]|/(?=[^\s-]))+")
_REPEAT = re.compile(r"0*([1-9][0-9]{0,17})\*(.*)")
_TO_PYTHON = str.maketrans("dD_", "ee?")


class Scanner:
    """A position in one file of a deck."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._lines = text.split("\n")
        self._line_number = 0
        self._rest = ""

    @property
    def place(self) -> str:
        """The file and the line last read."""
        return f"{self.path}, line {self._line_number}"

    def error(self, message: str) -> InputError:
        """Return an error at the current place."""
        return InputError(f"{self.place}: {message}")

    def keyword(self) -> str | None:
        """Return the next word in upper case, or None at the end of the file."""
        while (line := self._next_line()) is not None:
            match = _TOKEN.search(line)
            if match and not match[0].startswith(("--", "/")):
                self._rest = line[match.end() :]
                return match[0].upper()
        return None

    def skip_line(self) -> None:
        """Drop the rest of this line, or the next line if nothing is left of this one."""
        self._next_line()

    def skip_rest_of_line(self) -> None:
        """Drop what follows the last keyword on its line."""
        self._rest = ""

    def tokens(self, keyword: str) -> Iterator[str]:
        """Yield the words up to the slash that ends a record, without their quotes."""
        pattern = _PATH_TOKEN if keyword == "INCLUDE" else _TOKEN
        start = self._line_number
        while (line := self._next_line()) is not None:
            for token in pattern.findall(line):
                if token[0] == "/" and (pattern is _TOKEN or not token[1:2].strip()):
                    return
                if not token.startswith("--"):
                    yield token.strip("'\"")
        raise InputError(
            f"{self.path}, line {start}: the file ends inside {keyword}. Close it with '/', "
            "and check that the file is complete."
        )

    def record(self, keyword: str) -> list[str | None]:
        """Return the items of a short record, with None for a default (`n*`)."""
        items: list[str | None] = []
        for token in self.tokens(keyword):
            count, item = _repeated(token)
            if len(items) + count > _MAX_RECORD_ITEMS:
                raise self.error(f"{keyword} has too many items. End each record with '/'.")
            items += [item or None] * count
        return items

    def numbers(self, keyword: str, most: int) -> np.ndarray:
        """Return the values of an array of at most `most` entries, with NaN for a default."""
        values, counts, total = [], [], 0
        for token in self.tokens(keyword):
            count, item = _repeated(token)
            values.append(self.number(keyword, item) if item else np.nan)
            counts.append(count)
            total += count
            if total > most:
                require_size(self.place, [total])
                raise self.error(
                    f"{keyword} has more than the {most:,} values that the grid or BOX takes. "
                    "Check the dimensions and the repeat counts."
                )
        return np.repeat(np.array(values), np.array(counts, dtype=int))

    def number(self, keyword: str, item: str | None) -> float:
        """Return the finite number that an item spells."""
        try:
            value = float((item or "").translate(_TO_PYTHON))
        except ValueError:
            value = np.nan
        if not -np.inf < value < np.inf:
            raise self.error(
                f"{keyword} needs a finite number, not {(item or '')[:40]!r}. Correct it, or add "
                "the '/' that is missing before it."
            )
        return value

    def _next_line(self) -> str | None:
        rest, self._rest = self._rest, ""
        if rest.strip():
            return rest
        if self._line_number == len(self._lines):
            return None
        self._line_number += 1
        return self._lines[self._line_number - 1]


def keywords(path: Path, text: str) -> Iterator[tuple[str, Scanner]]:
    """Yield each keyword of a deck and its included files, with the scanner for its data."""
    open_files = [Scanner(path, text)]
    includes, size = 0, len(text)
    while open_files:
        scanner = open_files[-1]
        keyword = scanner.keyword()
        if keyword is None or keyword == "ENDINC":
            open_files.pop()
        elif keyword == "SKIP":
            while scanner.keyword() not in ("ENDSKIP", None):
                scanner.skip_rest_of_line()
        elif keyword == "INCLUDE":
            included = _included_file(open_files)
            text = read_text(included)
            includes, size = includes + 1, size + len(text)
            if includes > MAX_INCLUDES or size > MAX_TEXT_BYTES:
                raise scanner.error(
                    f"the deck is above the limit of {MAX_INCLUDES} INCLUDEs or of "
                    f"{MAX_TEXT_BYTES // 2**20} MiB of text. Join or crop its files."
                )
            open_files.append(Scanner(included, text))
        else:
            yield keyword, scanner


def _included_file(open_files: list[Scanner]) -> Path:
    scanner = open_files[-1]
    names = list(scanner.tokens("INCLUDE"))
    if len(names) != 1:
        raise scanner.error("INCLUDE takes one file name. Quote it, and end the record with '/'.")
    name = names[0].strip().replace("\\", "/")
    # Eclipse looks beside the main file; some tools write paths from the including one.
    candidates = [source.path.parent / name for source in (open_files[0], scanner)]
    found = next((candidate for candidate in candidates if candidate.is_file()), None)
    if found is None:
        raise scanner.error(f"the included file {candidates[0]} is missing. Check its path.")
    if any(found.samefile(source.path) for source in open_files):
        raise scanner.error(f"{found} includes itself. Remove the cycle of INCLUDEs.")
    if len(open_files) > MAX_INCLUDE_DEPTH:
        raise scanner.error(
            f"INCLUDEs nest deeper than the limit of {MAX_INCLUDE_DEPTH}. Include the files "
            "from the main one."
        )
    return found


def _repeated(token: str) -> tuple[int, str]:
    match = _REPEAT.fullmatch(token) if "*" in token else None
    return (int(match[1]), match[2]) if match else (1, token)
