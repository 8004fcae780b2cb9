"""Keeping the ranks in step: shared errors, and data sent between them."""

import atexit
import os
import signal
import sys
import time
import warnings
from array import array
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import islice
from types import CodeType, TracebackType
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from threadpoolctl import ThreadpoolController

from .errors import InputError, PecemError, PecemWarning
from .failures import Failure

_BATCHES = 16
_UNGUARDED = nullcontext()
# The attribute that marks an exception as raised on every rank.
_SHARED = "_on_every_rank"
# How long a rank that exits with a failure waits for the others to do so too.
_GRACE_SECONDS = 5.0
# The largest tag that every MPI has, and so the least likely to be in use.
_LEAVING_TAG = 32767


def shared_errors(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Raise on every rank what any rank raises in the body, which must not communicate.

    `sys.exit` and Ctrl-C count too. Of several failures, all ranks raise the lowest rank's.
    """
    return _UNGUARDED if comm.size == 1 else _SharedErrors(comm)


class _SharedErrors:
    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, own: BaseException | None, __: object) -> None:
        comm, size = self._comm, self._comm.size
        # The least claim wins: a failure, then an exit with status 0, then nothing.
        claim = array("i", [2 * size if own is None else comm.rank + size * (_status(own) == 0)])
        comm.Allreduce(MPI.IN_PLACE, claim, op=MPI.MIN)
        if claim[0] == 2 * size:
            return
        first = claim[0] % size
        report = Failure(own, first) if own is not None and comm.rank == first else None
        failure = comm.bcast(report, root=first)
        error = own if own is not None and failure.describes(own) else failure.rebuilt()
        vars(error)[_SHARED] = True
        if error is not own:
            raise error


def _status(error: BaseException) -> int:
    """The exit status of a process that ends with this exception."""
    if isinstance(error, SystemExit):
        return error.code % 256 if isinstance(error.code, int) else int(error.code is not None)
    return 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1


def require(comm: MPI.Comm, condition: object, message: str) -> None:
    """Raise `InputError` on every rank unless the condition holds on all of them."""
    with shared_errors(comm):
        if not condition:
            raise InputError(message)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once, not once a rank."""
    if comm.rank == 0:
        # The warning points at the user's line, however deep in the package it arises.
        warnings.warn(
            message, PecemWarning, skip_file_prefixes=(os.path.dirname(os.path.dirname(__file__)),)
        )


def exchange(comm: MPI.Comm, parcels: Iterable[tuple[int, Any]]) -> list[tuple[int, Any]]:
    """Deliver `(rank, content)` parcels. Returns `(sender, content)`, in order of sender."""
    outgoing: list[list[Any]] = [[] for _ in range(comm.size)]
    for rank, content in parcels:
        outgoing[rank].append(content)
    # What stays on this rank is not pickled, and so not copied.
    own, outgoing[comm.rank] = outgoing[comm.rank], []
    # Large arrays travel beside the pickle, without copies and without a limit of 2 GB.
    incoming = pkl5.Intracomm(comm).alltoall(outgoing)
    incoming[comm.rank] = own
    return [(rank, content) for rank, contents in enumerate(incoming) for content in contents]


def exchange_in_batches(
    comm: MPI.Comm, parcels: Iterable[tuple[int, Any]], count: int
) -> list[tuple[int, Any]]:
    """`exchange` for `count` large parcels, a few at a time, so that those sent can be freed."""
    remaining, rounds = iter(parcels), min(comm.allreduce(count, op=MPI.MAX), _BATCHES)
    size = -(-count // max(rounds, 1))
    arrived = [item for _ in range(rounds) for item in exchange(comm, islice(remaining, size))]
    return sorted(arrived, key=lambda item: item[0])


def summed(comm: MPI.Comm, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """The sum (or other reduction) of an array over the ranks; the argument is overwritten."""
    if comm.size > 1:
        values = np.ascontiguousarray(values)
        comm.Allreduce(MPI.IN_PLACE, values, op=op)
    return values


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on any rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LOR)


class Directory:
    """Meeting points for data labelled by hashed keys: key k lives on rank k mod size."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        self.comm = comm
        homes = keys % np.uint64(comm.size)
        self._routes = [np.flatnonzero(homes == rank) for rank in range(comm.size)]
        arrived = self._swap(keys[route] for route in self._routes)
        self._cuts = np.cumsum([len(part) for part in arrived])[:-1]
        self.keys = np.concatenate(arrived)

    def _swap(self, parts: Iterable[np.ndarray]) -> list[np.ndarray]:
        return [part for _, part in exchange(self.comm, enumerate(parts))]

    def send(self, values: np.ndarray) -> np.ndarray:
        """Take one row a key to the keys' homes, in the order of `self.keys`."""
        return np.concatenate(self._swap(values[route] for route in self._routes))

    def reply(self, values: np.ndarray) -> np.ndarray:
        """Return one row for each of `self.keys` to whoever asked, in their order."""
        answers = np.concatenate(self._swap(np.split(values, self._cuts)))
        ordered = np.empty_like(answers)
        ordered[np.concatenate(self._routes)] = answers
        return ordered


def look_up(
    comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the wanted keys in a table that is spread over the ranks in any way.

    Returns:
        Their rows (zero where there is none), and whether each was found.
    """
    table, query = Directory(comm, keys), Directory(comm, wanted)
    rows = table.send(values)
    places, found = positions(table.keys, query.keys)
    answers = np.zeros((len(places), *rows.shape[1:]), rows.dtype)
    answers[found] = rows[places[found]]
    return query.reply(answers), query.reply(found)


def positions(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the wanted keys stand among unsorted keys, and whether they do."""
    if len(keys) == 0:
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    order = np.argsort(keys)
    places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return places, keys[places] == wanted


_lasting: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """One communicator for all PETSc objects on these ranks, whichever mesh they belong to.

    PETSc frees a dropped parallel object only when asked to clean its communicator. On a mesh's
    own communicator, whatever outlived the last solve would stay for ever, and so would that.
    """
    for kept in _lasting:
        if MPI.Comm.Compare(kept, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _lasting.append(comm.Dup())
    return _lasting[-1]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager:
    """Hold BLAS to one thread: NumPy, SciPy and PETSc each bring a pool, and they compete."""
    return _thread_pools().limit(limits=1)


def abort_on_uncaught_errors() -> None:
    """End all ranks when one fails or exits with a failure, or they would wait for it for ever."""
    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        # These come on every rank: give the first one time to end the job alone.
        everywhere = isinstance(error, PecemError | KeyboardInterrupt) or _SHARED in vars(error)
        if MPI.COMM_WORLD.rank > 0 and everywhere:
            time.sleep(2)
        report(kind, error, trace)
        _abort(_status(error))

    sys.excepthook = report_and_abort
    _watch_exits()


def _watch_exits() -> None:
    """Python has no hook for `SystemExit`, so watch for one that leaves the outermost frame."""
    # Holding the exception also keeps its frames' objects from destructors that communicate.
    exits: list[SystemExit] = []

    def notice(_: CodeType, __: int, error: BaseException) -> None:
        if isinstance(error, SystemExit) and sys._getframe(1).f_back is None:
            exits.append(error)

    def abort_if_alone() -> None:
        status = _status(exits[0]) if exits else 0
        if status and not MPI.Is_finalized() and not _all_arrive(_GRACE_SECONDS):
            print(f"Rank {MPI.COMM_WORLD.rank} exited with status {status}.", file=sys.stderr)
            _abort(status)

    # Debuggers, coverage and profilers have the other numbers. The event costs nothing until an
    # exception leaves a function.
    monitoring = sys.monitoring
    tool = next((number for number in (4, 3) if monitoring.get_tool(number) is None), None)
    if tool is not None:
        monitoring.use_tool_id(tool, "pecem_fenicsx")
        monitoring.register_callback(tool, monitoring.events.PY_UNWIND, notice)
        monitoring.set_events(tool, monitoring.events.PY_UNWIND)
        atexit.register(abort_if_alone)


def _all_arrive(seconds: float) -> bool:
    """A barrier with a time limit, of single messages, as the others may be in any collective."""
    world, deadline = MPI.COMM_WORLD, time.monotonic() + seconds
    for doubling in range((world.size - 1).bit_length()):
        ahead, behind = ((world.rank + sign * 2**doubling) % world.size for sign in (1, -1))
        sent = world.Isend(b"", ahead, _LEAVING_TAG)
        received = world.Irecv(bytearray(), behind, _LEAVING_TAG)
        while not (sent.Test() and received.Test()):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
    return True


def _abort(status: int) -> None:
    try:
        sys.stderr.flush()
        sys.stdout.flush()
        # The launcher drops output that it has not read when the job is aborted.
        time.sleep(0.2)
    finally:
        MPI.COMM_WORLD.Abort(status)
