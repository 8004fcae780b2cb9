"""What every reader shares: size limits, decoding, and errors that name the file."""

import codecs
import gzip
import importlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ...support.errors import InputError, PecemError

MAX_TEXT_BYTES = 256 * 2**20
MAX_VALUES = 30_000_000

# The UTF-32 mark starts with the UTF-16 one, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_file(path: Path) -> None:
    """Refuse what is not a regular file; reading a pipe or a device may never end."""
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")


def require_size(place: object, shape: Sequence[int]) -> None:
    """Refuse an array above the limit before any memory is taken for it."""
    count = math.prod(int(length) for length in shape)
    if count > MAX_VALUES:
        raise InputError(
            f"{place}: {count:,} values are above the limit of {MAX_VALUES:,}. "
            "Crop or coarsen the model."
        )


def optional_module(name: str, path: Path) -> ModuleType:
    """Import a library of the extra `files`, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{path}: reading it needs {name}, from the extra 'files'. "
            "Run: pip install 'pecem-fenicsx[files]'"
        ) from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an `InputError`."""
    try:
        yield
    except PecemError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({type(error).__name__}: {error}). "
            "Check that it is complete and of that format, or export it again."
        ) from error


def choose_name(path: Path, name: str | None, candidates: Sequence[str]) -> str:
    """Return the array that `name` picks, or the only one."""
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name is not None and name in candidates:
        return name
    if not candidates:
        raise InputError(f"{path} holds no numeric array. Save the field as a plain array.")
    cause = "holds several arrays" if name is None else f"has no array {name!r}"
    raise InputError(f"{path} {cause}. Set `name` to one of: {', '.join(candidates)}.")


def read_text(path: Path) -> str:
    """Return a file's text, unzipped and decoded, with plain line ends."""
    require_file(path)
    with reading(path, "text"), path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        data = stream.read(MAX_TEXT_BYTES + 1)
        if len(data) > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} holds more than the limit of {MAX_TEXT_BYTES // 2**20} MiB of text. "
                "Save the field as .npy."
            )
        text = _decode(data)
    if "\0" in text:
        raise InputError(
            f"{path} is not text. Save it as CSV, or give it the suffix of its format "
            "(.npy, .npz, .mat, .png, ...)."
        )
    # Joined files carry marks inside, and old DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if data[:2].count(0) == 1 and len(data) % 2 == 0:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII, so the code page matters only to titles and comments.
        return data.decode("latin-1")
