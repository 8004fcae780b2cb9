"""Keeping the ranks in step: shared errors, and data sent between them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .errors import InputError, PecemError, PecemWarning


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the body, which must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    report = None
    if comm.rank == first:
        ours = isinstance(failure, PecemError)
        text = str(failure) if ours else f"Rank {first} failed with {failure!r}"
        report = (type(failure) if ours else PecemError, text)
    kind, text = comm.bcast(report, root=first)
    if comm.rank == first and failure is not None and (comm.size == 1 or kind is type(failure)):
        raise failure
    raise kind(text) from failure


def require(comm: MPI.Comm, condition: object, message: str) -> None:
    """Raise `InputError` on every rank unless the condition holds on all of them."""
    with shared_errors(comm):
        if not condition:
            raise InputError(message)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once, not once a rank."""
    if comm.rank == 0:
        warnings.warn(message, PecemWarning, stacklevel=3)
