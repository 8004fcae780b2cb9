"""Checking an output path before the work that fills it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from .errors import StorageError
from .parallel import shared_errors


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Turn a failure of the body, on any rank, into one error about the path on all of them."""
    with shared_errors(comm):
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"Cannot write {path}: {error.strerror or error}. Choose another place, or make "
                "room or mend the permissions there."
            ) from error


def writable(comm: MPI.Comm, path: str | os.PathLike) -> Path:
    """Make the folder of a file, and prove that the file can be written there."""
    target = Path(path)
    with writing(comm, target):
        if comm.rank == 0:
            if target.is_dir():
                raise IsADirectoryError("it is a folder, not a file")
            if target.exists() and not os.access(target, os.W_OK):
                raise PermissionError("the file is read-only")
            target.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=target.parent).close()
    return target
