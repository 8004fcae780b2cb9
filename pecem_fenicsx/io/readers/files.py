"""What every reader shares: the size limits, and errors that name the file."""

import importlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ...support.errors import InputError, PecemError

MAX_TEXT_BYTES = 256 * 2**20
MAX_VALUES = 30_000_000
MAX_INCLUDE_DEPTH = 16
MAX_INCLUDES = 1000
_MOST_LISTED = 20


def require_file(path: Path) -> None:
    """Refuse what is not a regular file; reading a pipe or a device may never end."""
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")


def require_size(place: object, shape: Sequence[int]) -> None:
    """Refuse an array above the limit before any memory is taken for it."""
    if min(shape, default=0) < 0:
        raise InputError(f"{place}: a size of {min(shape)} is below 0. Correct the header.")
    count = math.prod(int(length) for length in shape)
    if count > MAX_VALUES:
        raise InputError(
            f"{place}: {count:,} values are above the limit of {MAX_VALUES:,}. "
            "Crop or coarsen the model."
        )


def require_bytes(place: object, size: int) -> None:
    """Refuse text, or the content of an archive, above the limit."""
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"{place} holds more than the limit of {MAX_TEXT_BYTES // 2**20} MiB of text. "
            "Save the field as .npy."
        )


def require_count(place: object, found: int, expected: int, unit: str = "values") -> None:
    """Refuse data that do not match their header."""
    if found != expected:
        raise InputError(
            f"{place} has {found:,} {unit}, but its header announces {expected:,}. "
            "Check that the file is complete, or correct the header."
        )


def fault_of(value: float) -> str:
    """Say why a value is refused, and what to do about it."""
    if math.isfinite(value):
        return "is negative. Correct it, or set signed=True for elevations, heads or logarithms"
    return "is not a finite number. Correct it"


def ambiguous(place: object, subject: str, meanings: dict[str, str]) -> InputError:
    """Return the error for what has several meanings, given with the option that picks each."""
    choices = ", or ".join(f"{meaning} ({option})" for meaning, option in meanings.items())
    return InputError(f"{place}: {subject} may be {choices}. Say which.")


def optional_module(name: str, path: Path, extra: str = "files") -> ModuleType:
    """Import a library of an extra, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{path}: reading it needs {name}, from the extra '{extra}'. "
            f"Run: pip install 'pecem-fenicsx[{extra}]'"
        ) from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an `InputError`."""
    try:
        yield
    except (PecemError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({type(error).__name__}: {str(error)[:200]}). "
            "Check that it is complete and of that format, or export it again."
        ) from error


def listed(items: Sequence[object]) -> str:
    """Join the items for a message, leaving out the end of a long list."""
    return ", ".join(map(str, items[:_MOST_LISTED])) + ", ..." * (len(items) > _MOST_LISTED)


def choose_name(path: Path, name: str | None, candidates: Sequence[str]) -> str:
    """Return the array that `name` picks, or the only one."""
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name is not None and name in candidates:
        return name
    alike = [key for key in candidates if name is not None and key.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    if not candidates:
        raise InputError(f"{path} holds no numeric array. Save the field as a plain array.")
    cause = "holds several arrays" if name is None else f"has no array {name!r}"
    raise InputError(f"{path} {cause}. Set `name` to one of: {listed(candidates)}.")


def part_names(name: str, count: int) -> list[str]:
    """Name the components or the realizations of an array: `k` for one, else `k:0`, `k:1`, ..."""
    return [name] if count == 1 else [f"{name}:{part}" for part in range(count)]


def distinct(names: Sequence[str]) -> list[str]:
    """Number the names that occur more than once, so that none hides another."""
    parts = {name: iter(part_names(name, count)) for name, count in Counter(names).items()}
    return [next(parts[name]) for name in names]
