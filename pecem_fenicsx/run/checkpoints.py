"""When to write a checkpoint: now and then, at the end, and when the job is told to stop."""

import os
import signal
import threading
import time
from collections.abc import Callable
from numbers import Integral
from types import FrameType
from typing import Self

from ..support.archive import Archive
from ..support.errors import InputError
from ..support.paths import writable
from .run import Run
from .saved_run import SavedRun

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Between two checkpoints the run works this many times as long as one took to write.
_WORK_PER_WRITE = 20
# Only checked steps can be saved, so a check comes at least this often.
_MOST_STEPS_AT_RISK = 512


class Checkpoints:
    """Guards the steps of a run. With no path it does nothing."""

    def __init__(
        self,
        run: Run,
        path: str | os.PathLike | None = None,
        every: int | None = None,
        stored: Archive | None = None,
    ) -> None:
        if every is not None and not (isinstance(every, Integral) and every > 0):
            raise InputError(f"checkpoint_every must be a positive count of steps, not {every!r}.")
        self._run, self._comm, self._every = run, run.clock.problem.comm, every
        self._file, self._stored = None, stored
        if path is not None:
            self._path = writable(self._comm, path)
            self._file = SavedRun(run, self._path)
        self._due, self._written, self._signal = 0.0, -1, 0
        self._handlers: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    def __enter__(self) -> Self:
        if self._file is not None and threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._notice) for number in _SIGNALS}
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        try:
            if failure is None:
                self.offer(last=True)
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _notice(self, number: int, _: object) -> None:
        self._signal = number

    def resume(self) -> bool:
        """Restore the run from the file, if there is one."""
        if self._file is None or self._stored is None:
            return False
        with self._run.watch.stage("checkpoints"):
            self._file.restore(self._stored)
        self._written = self._run.record.steps
        return True

    def is_due(self, step: int) -> bool:
        """Whether the steps up to this one should be checked now, so that they can be saved."""
        if self._file is None:
            return False
        stopping = self._comm.allreduce(self._signal, op=max) > 0
        return stopping or step % (self._every or _MOST_STEPS_AT_RISK) == 0

    def offer(self, last: bool = False) -> None:
        """Write a checkpoint if one is due; if any rank has had a signal, then exit."""
        if self._file is None:
            return
        step, now = self._run.record.steps, time.monotonic()
        wish = now >= self._due if self._every is None else step % self._every == 0
        # One reduction serves both: any signal's number outranks a wish.
        verdict = self._comm.allreduce(self._signal or int(wish or last), op=max)
        if verdict and step != self._written:
            with self._run.watch.stage("checkpoints"):
                self._file.write()
            self._written = step
            self._due = now + (_WORK_PER_WRITE + 1) * (time.monotonic() - now)
        if verdict == signal.SIGINT:
            raise KeyboardInterrupt(f"Stopped at t = {self._run.time:g}, saved in {self._path}.")
        if verdict == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
