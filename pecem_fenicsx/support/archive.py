"""One file of checksummed records, written by all ranks at once and replaced atomically.

    magic (8 bytes) | records | index (JSON) | index length (8 bytes) | index CRC-32 (4 bytes)

A record is a run of raw little-endian arrays. Nothing in the file is ever executed.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from .errors import StorageError
from .parallel import shared_errors
from .paths import writable, writing

_MAGIC = b"\x89PECEM\r\n"
_TRAILER = struct.Struct("<QI")
_TYPES = {"f": "<f8", "i": "<i8", "u": "<u8", "b": "|b1"}


class Record(NamedTuple):
    """Named arrays under a label; a label may recur."""

    label: str
    arrays: dict[str, np.ndarray]


def write_archive(
    comm: MPI.Comm, path: str | os.PathLike, header: dict[str, Any], records: Sequence[Record]
) -> None:
    """Write each rank's records. The header needs a `kind` and a `version`."""
    target = writable(comm, path)
    partial = target.with_name(target.name + ".partial")
    size = sum(
        array.size * np.dtype(_TYPES[array.dtype.kind]).itemsize
        for record in records
        for array in record.arrays.values()
    )
    sizes = comm.allgather(size)
    try:
        with writing(comm, target):
            if comm.rank == 0:
                partial.write_bytes(_MAGIC)
        with writing(comm, target), open(partial, "r+b") as file:
            file.seek(len(_MAGIC) + sum(sizes[: comm.rank]))
            entries = [_write_record(file, record) for record in records]
            _sync(file)
        gathered = comm.gather(entries)
        with writing(comm, target):
            if gathered is not None:
                listed = [entry for part in gathered for entry in part]
                index = json.dumps(header | {"records": listed}).encode()
                with open(partial, "r+b") as file:
                    file.seek(len(_MAGIC) + sum(sizes))
                    file.write(index + _TRAILER.pack(len(index), zlib.crc32(index)))
                    _sync(file)
                os.replace(partial, target)
    except StorageError:
        with suppress(OSError):
            partial.unlink()
        raise


def _sync(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())


def _write_record(file: Any, record: Record) -> dict[str, Any]:
    start, crc, layout = file.tell(), 0, []
    for name, array in record.arrays.items():
        stored = np.asarray(array, _TYPES[array.dtype.kind], order="C")
        file.write(stored.ravel())
        crc = zlib.crc32(stored.ravel(), crc)
        layout.append([name, stored.dtype.str, stored.shape])
    return {"label": record.label, "start": start, "crc": crc, "arrays": layout}


class Archive:
    """An archive of one kind, opened for reading. Each rank reads only the records it asks for."""

    def __init__(self, comm: MPI.Comm, path: str | os.PathLike, kind: str, newest: int) -> None:
        self.comm, self.path, self._kind = comm, Path(path), kind
        header = None
        with shared_errors(comm):
            if comm.rank == 0:
                header = self._read_index()
        self.header: dict[str, Any] = comm.bcast(header)
        if self.header["kind"] != kind:
            raise StorageError(
                f"{path} holds a {self.header['kind']}, not a {kind}. Check the path."
            )
        if self.header["version"] > newest:
            raise StorageError(
                f"{path} has format version {self.header['version']}, newer than the {newest} "
                "that this release reads. Upgrade pecem_fenicsx."
            )
        self._entries: dict[str, list[dict[str, Any]]] = {}
        for entry in self.header["records"]:
            self._entries.setdefault(entry["label"], []).append(entry)

    def _damaged(self, symptom: str) -> StorageError:
        return StorageError(
            f"{self.path} is damaged: {symptom}. Restore it from a copy, or delete it and make "
            f"the {self._kind} again."
        )

    def _read_index(self) -> dict[str, Any]:
        try:
            with open(self.path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                if file.read(len(_MAGIC)) != _MAGIC:
                    raise StorageError(
                        f"{self.path} is not a saved {self._kind}, or its start is damaged. "
                        "Check the path."
                    )
                file.seek(max(size - _TRAILER.size, 0))
                length, crc = _TRAILER.unpack(file.read().rjust(_TRAILER.size, b"\xff"))
                if length > size - _TRAILER.size - len(_MAGIC):
                    raise self._damaged("it is truncated, or its end is overwritten")
                file.seek(size - _TRAILER.size - length)
                index = file.read(length)
        except OSError as error:
            raise StorageError(
                f"Cannot read the {self._kind} {self.path}: {error.strerror}. Check the path."
            ) from error
        if length == 0 or zlib.crc32(index) != crc:
            raise self._damaged("its index is truncated or fails its checksum")
        return json.loads(index)

    def read(self, label: str, shared_out: bool = False) -> Iterator[dict[str, np.ndarray]]:
        """The records with a label: all of them, or this rank's share. Not collective."""
        entries = self._entries.get(label, [])
        with open(self.path, "rb") as file:
            for entry in entries[self.comm.rank :: self.comm.size] if shared_out else entries:
                file.seek(entry["start"])
                arrays, crc = {}, 0
                for name, dtype, shape in entry["arrays"]:
                    arrays[name] = np.empty(shape, dtype)
                    file.readinto(arrays[name].ravel().view(np.uint8))
                    crc = zlib.crc32(arrays[name].ravel(), crc)
                if crc != entry["crc"]:
                    raise self._damaged(f"the record '{label}' fails its checksum")
                yield arrays

    def table(self, label: str, width: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
        """This rank's share of the `keys` and `values` of the records with a label."""
        with shared_errors(self.comm):
            parts = list(self.read(label, shared_out=True))
        keys = np.concatenate([np.zeros(0, np.uint64), *(part["keys"] for part in parts)])
        return keys, np.concatenate([np.zeros((0, *width)), *(part["values"] for part in parts)])
