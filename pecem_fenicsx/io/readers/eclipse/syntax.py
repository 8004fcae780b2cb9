"""The syntax of Eclipse files: keywords, records, repeat counts, PATHS and INCLUDE."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ....support.errors import InputError
from ..files import MAX_INCLUDE_DEPTH, MAX_INCLUDES, require_bytes
from ..numbers import NUMBER, REPEAT, Runs, blanked, line_breaks, parse_numbers
from ..source import Source

Record = list[str | None]

_MAX_RECORD_ITEMS = 20
_QUOTED_OR_COMMENT = r"""'[^']*'|"[^"]*"|--.*"""
_TOKEN = re.compile(_QUOTED_OR_COMMENT + r"|/.*|(?:[^\s/,-]|-(?!-))+")
# A file name without quotes may hold slashes, so only one at its end closes the record.
_PATH_TOKEN = re.compile(_QUOTED_OR_COMMENT + r"|/(?!\S).*|(?:[^\s/]|/(?=[^\s-]))+")
_KEYWORD = re.compile(r"\s*([A-Za-z](?:[\w+]|-(?!-))*)")
_NO_KEYWORD = re.compile(r"\s*(--|/|#|[^\w'\"]*$|[=*~_]{3})")
_PROSE = re.compile(r"[A-Za-z][a-z]*[,:]? +[A-Za-z][^/']*")
_COMMENT = re.compile("--.*")
_VALUE = re.compile(rf"(\d*\*)?({NUMBER.pattern})?", re.IGNORECASE)
_STARTS_A_RECORD = re.compile(
    r"""\s*(['"/]|\S+\.\w+\s*($|--))|((?!--).)*[\s\d'"*]/(\s|$|--)|\s*\S+/\s*$"""
)
_NEXT_WORD = re.compile(r"(?:\s+|--.*)*+(.?)")
_WORD_FIRST = re.compile(r"^[ \t]*(?!nan\b|inf\b)([a-z]\S*)", re.IGNORECASE | re.MULTILINE)
_NUMERIC = b"0123456789+-.,*eEdD \t\n"


@dataclass
class Block:
    """The text of an array, which is parsed only if it is needed."""

    path: Path
    line: int
    keyword: str
    text: str

    @cached_property
    def runs(self) -> list[Runs]:
        """The values, with NaN for a default (`n*`)."""
        text = self.text.replace(",", " ")
        return parse_numbers(self.path, text, self.line, self.keyword, finite=True)

    @property
    def size(self) -> int:
        """The number of values."""
        return sum(part.size for part in self.runs)


class Scanner:
    """A position in one file of a deck."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._text, self._position, self._line = text, 0, 0
        self._rest = ""

    @property
    def place(self) -> str:
        """The file and the line last read."""
        return f"{self.path}, line {self._line}"

    def error(self, message: str) -> InputError:
        """Return an error at the current place."""
        return InputError(f"{self.place}: {message}")

    def keyword(self) -> str | None:
        """Return the first word of the next line in upper case, or None at the end of the file."""
        self._rest = ""
        while (line := self._next_line()) is not None:
            if match := _KEYWORD.match(line):
                self._rest = line[match.end() :]
                return match[1].upper()
            if not _NO_KEYWORD.match(line):
                return line.split()[0]
        return None

    def skip_title(self) -> None:
        """Drop the rest of this line, or the next line if nothing is left of this one."""
        if self._rest.strip().startswith("--"):
            self._rest = ""
        self._next_line()

    def is_prose(self) -> bool:
        """Tell whether the line of the last keyword is a sentence, which Eclipse passes over."""
        line = self._text[self._text.rfind("\n", 0, self._position - 1) + 1 : self._position]
        return bool(_PROSE.fullmatch(line.strip()))

    def numbers_follow(self) -> bool:
        """Tell whether the keyword's data start as an array does."""
        self._drop_remark(numeric=True)
        for text, start in ((self._rest, 0), (self._text, self._position)):
            if (match := _NEXT_WORD.match(text, start)) and match[1]:
                return match[1] in "0123456789+-.*"
        return False

    def tokens(self, keyword: str, paths: bool = False) -> Iterator[str]:
        """Yield the words up to the slash that ends a record, without their quotes."""
        self._drop_remark(numeric=False)
        start = self._line
        while (line := self._next_line()) is not None:
            for token in (_PATH_TOKEN if paths else _TOKEN).findall(line):
                if token[0] == "/" and (not paths or not token[1:2].strip()):
                    return
                if not token.startswith("--"):
                    yield token.strip("'\"").strip()
        raise self._unclosed(keyword, start)

    def record(self, keyword: str) -> Record:
        """Return the items of a short record in upper case, with None for a default."""
        items: Record = []
        for token in self.tokens(keyword):
            match = REPEAT.fullmatch("1*" if token == "*" else token)
            count, item = (int(match[1]), match[2]) if match else (1, token)
            if len(items) + count > _MAX_RECORD_ITEMS:
                raise self.error(f"{keyword} has too many items. End each record with '/'.")
            items += [item.upper() or None] * count
        return items

    def block(self, keyword: str) -> Block:
        """Pass over an array."""
        self._drop_remark(numeric=True)
        text, first = self._text, self._line + (not self._rest)
        start = self._position - len(self._rest) - bool(self._rest)
        self._rest, end = "", text.find("/", start)
        while end >= 0 and "--" in text[max(text.rfind("\n", start, end), start) : end]:
            end = text.find("/", self._line_end(end))
        if end < 0:
            raise self._unclosed(keyword, first - 1)
        numbers = text[start:end]
        self._line, self._position = first + line_breaks(numbers), self._line_end(end) + 1
        block = Block(self.path, first, keyword, blanked(numbers, _COMMENT, ["--"]))
        # Without its slash, an array would swallow the next keyword, needed or not.
        if block.text.encode().translate(None, _NUMERIC) and (
            word := _WORD_FIRST.search(block.text)
        ):
            self._line = first + block.text.count("\n", 0, word.start())
            self.number(keyword, word[1])
        return block

    def number(self, keyword: str, item: str | None) -> float:
        """Return the finite number that an item spells."""
        spelt = NUMBER.fullmatch(item or "")
        value = float(spelt[0].upper().replace("D", "E")) if spelt else float("nan")
        if not abs(value) < float("inf"):
            raise self.error(
                f"{keyword} needs a finite number, not {(item or '')[:40]!r}. Correct it, or add "
                "the '/' that is missing before it."
            )
        return value

    def _drop_remark(self, numeric: bool) -> None:
        """Drop what follows a keyword on its line, as Eclipse does, unless it is plainly data."""
        first = re.split("/|--", self._rest[:200])[0].replace(",", " ").split()[:4]
        only_numbers = all(map(_VALUE.fullmatch, first))
        if not (only_numbers or (not numeric and _STARTS_A_RECORD.match(self._rest))):
            self._rest = ""

    def _unclosed(self, keyword: str, line: int) -> InputError:
        return InputError(
            f"{self.path}, line {line}: the file ends inside {keyword}. Close it with '/', "
            "and check that the file is complete."
        )

    def _line_end(self, position: int) -> int:
        end = self._text.find("\n", position)
        return len(self._text) if end < 0 else end

    def _next_line(self) -> str | None:
        rest, self._rest = self._rest, ""
        if rest.strip():
            return rest
        if self._position >= len(self._text):
            return None
        start, self._position = self._position, self._line_end(self._position) + 1
        self._line += 1
        return self._text[start : self._position - 1]


def keywords(path: Path, text: str) -> Iterator[tuple[str, Scanner]]:
    """Yield each keyword of a deck and its included files, with the scanner for its data."""
    open_files, aliases = [Scanner(path, text)], {}
    includes, size = 0, len(text)
    while open_files:
        scanner = open_files[-1]
        keyword = scanner.keyword()
        if keyword is None or keyword == "ENDINC":
            open_files.pop()
        elif keyword in ("SKIP", "SKIP100"):
            while scanner.keyword() not in ("ENDSKIP", None):
                pass
        elif keyword == "PATHS":
            while pair := list(scanner.tokens(keyword, paths=True)):
                if len(pair) != 2:
                    raise scanner.error("PATHS takes an alias and a folder. End its list with '/'.")
                aliases[pair[0]] = pair[1]
        elif keyword == "INCLUDE":
            included = _included_file(open_files, aliases)
            text = Source(included).text
            includes, size = includes + 1, size + len(text)
            require_bytes(f"{path} with its included files", size)
            if includes > MAX_INCLUDES:
                raise scanner.error(f"the deck has over {MAX_INCLUDES} INCLUDEs. Join its files.")
            open_files.append(Scanner(included, text))
        else:
            yield keyword, scanner


def _included_file(open_files: list[Scanner], aliases: dict[str, str]) -> Path:
    scanner = open_files[-1]
    names = list(scanner.tokens("INCLUDE", paths=True))
    if len(names) != 1:
        raise scanner.error("INCLUDE takes one file name. Quote it, and end the record with '/'.")
    name = re.sub(r"\$([\w-]+)", lambda alias: aliases.get(alias[1], alias[0]), names[0])
    # Eclipse looks beside the main file; some tools write paths from the including one.
    candidates = [file.path.parent / name.replace("\\", "/") for file in (open_files[0], scanner)]
    found = next((item for item in map(_in_any_case, candidates) if item.is_file()), None)
    if found is None:
        remedy = "Give its alias in PATHS" if "$" in name else "Check its path"
        raise scanner.error(f"the included file {candidates[0]} is missing. {remedy}.")
    if any(found.samefile(file.path) for file in open_files):
        raise scanner.error(f"{found} includes itself. Remove the cycle of INCLUDEs.")
    if len(open_files) > MAX_INCLUDE_DEPTH:
        raise scanner.error(
            f"INCLUDEs nest deeper than the limit of {MAX_INCLUDE_DEPTH}. Include the files "
            "from the main one."
        )
    return found


def _in_any_case(path: Path) -> Path:
    """Find a path as Windows would, on which many decks are written."""
    if path.exists() or path.parent == path:
        return path
    folder = _in_any_case(path.parent)
    items = folder.iterdir() if folder.is_dir() else ()
    alike = [item for item in items if item.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else folder / path.name
