"""A file as the readers see it: unpacked, decoded, and with what the user said about it."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from ...support.errors import InputError
from .files import listed, reading, require_bytes, require_file

BLANKS = " \t\n\v\f\xa0,;|\"'"
COMMENT_MARKS = ("#", "%", "!", "//", "--")

_HEAD_BYTES = 4096
_BYTES_AT_ONCE = 2**22
_HEAD_LINES = 5000
_MOST_NUMERIC_LINES = 50
_MOST_WRAPPERS = 3
_BETWEEN_WORDS = re.compile(f"[{BLANKS}]+")
_FILLED = re.compile(f"[^{BLANKS}]")
# The UTF-32 mark starts with the UTF-16 one, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Line(NamedTuple):
    """A line of a text, with its number and the position at which it starts."""

    number: int
    start: int
    text: str


@dataclass
class Source:
    """A file, with the options of `read_field`.

    Attributes:
        labels: How many `values` the user gave, or 0.
        notes: What the user must be warned of, once the file is read.
    """

    path: Path
    shape: tuple[int, ...] | None = None
    name: str | None = None
    decimal: str | None = None
    format: str | None = None
    labels: int = 0
    signed: bool = False
    notes: list[str] = field(default_factory=list)

    def open(self) -> IO[bytes]:
        """Return the content as a stream."""
        return self.path.open("rb") if self._unpacked is None else io.BytesIO(self._unpacked)

    @property
    def is_packed(self) -> bool:
        """Whether the content is compressed or in an archive."""
        return self._unpacked is not None

    @cached_property
    def head(self) -> bytes:
        """The first bytes of the content."""
        with reading(self.path, "a file"), self.open() as file:
            return file.read(_HEAD_BYTES)

    @cached_property
    def suffix(self) -> str:
        """The suffix in lower case, without that of a compressor."""
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", self.path.name.lower())).suffix

    def data(self) -> bytes:
        """Return the whole content."""
        with reading(self.path, "a file"), self.open() as file:
            return _limited(self.path, file)

    @cached_property
    def text(self) -> str:
        """The content decoded, with plain line ends."""
        with reading(self.path, "text"):
            text = _decode(self.data())
        if "\0" in text:
            raise InputError(
                f"{self.path} is not text, nor of a binary format that can be read. Check that it "
                "is complete, or save the field as .npy or CSV."
            )
        # Joined files carry marks inside, and old DOS editors end a file with Ctrl-Z.
        text = text.replace("\ufeff", "").rstrip("\x1a")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text

    @cached_property
    def first_lines(self) -> list[Line]:
        """The lines that are not blank, as far as a header may reach."""
        found, numeric = [], 0
        for line in islice(lines(self.text), _HEAD_LINES):
            found.append(line)
            numeric += line.text[:80].lstrip(BLANKS + "+-.")[:1].isdigit()
            if numeric > _MOST_NUMERIC_LINES:
                break
        return found

    def require_no_name(self, kind: str) -> None:
        """Refuse `name` for a format that holds one array."""
        if self.name is not None:
            raise InputError(f"{self.path} is {kind}, which has no named arrays. Leave `name` out.")

    @cached_property
    def _unpacked(self) -> bytes | None:
        require_file(self.path)
        content = None
        with reading(self.path, "an archive"):
            for _ in range(_MOST_WRAPPERS):
                with self.path.open("rb") if content is None else io.BytesIO(content) as file:
                    inner = _unwrap(self.path, file)
                if inner is None:
                    break
                content = inner
        return content


def lines(text: str, start: int = 0, number: int = 1) -> Iterator[Line]:
    """Yield the lines from position `start` on that hold more than blanks and separators."""
    while filled := _FILLED.search(text, start):
        number += text.count("\n", start, filled.start())
        start = max(start, text.rfind("\n", start, filled.start()) + 1)
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield Line(number, start, text[start:end])
        start = end


def words(line: str, most: int = 0) -> list[str]:
    """Split a line at blanks, separators and quotes; `most` keeps only the first words."""
    return _BETWEEN_WORDS.split(line.strip(BLANKS), maxsplit=most)[: most or None]


def _limited(path: Path, file: IO[bytes] | io.BufferedIOBase) -> bytes:
    parts, size = [], 0
    while part := file.read(_BYTES_AT_ONCE):
        require_bytes(path, size := size + len(part))
        parts.append(part)
    return b"".join(parts)


def _unwrap(path: Path, file: IO[bytes]) -> bytes | None:
    """Return what a compressed file or an archive of one file holds, or None for other files."""
    head = file.read(512)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        return _limited(path, gzip.GzipFile(fileobj=file))
    if re.match(rb"BZh\d1AY&SY", head):
        return _limited(path, bz2.BZ2File(file))
    if head.startswith(b"\xfd7zXZ\0"):
        return _limited(path, lzma.LZMAFile(file))
    if head[257:263] in (b"ustar\0", b"ustar "):
        with tarfile.open(fileobj=file) as tar:
            member = tar.extractfile(_only(path, [item.name for item in tar if item.isfile()]))
            return _limited(path, member or io.BytesIO())
    if head.startswith(b"PK\3\4"):
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
            if not any(name.endswith(".npy") for name in names):
                return _limited(path, archive.open(_only(path, names)))
    return None


def _only(path: Path, names: list[str]) -> str:
    # macOS adds hidden files to the archives that it makes.
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(
            f"{path} is an archive of {len(names)} files ({listed(names)}). Unpack it and pass "
            "one of them; save a spreadsheet as CSV."
        )
    return names[0]


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if data[:2].count(0) == 1 and len(data) % 2 == 0:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII, so the code page matters only to titles and comments.
        return data.decode("latin-1")
