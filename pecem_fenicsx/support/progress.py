"""Progress bars and stage timings."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

from tqdm import tqdm


@dataclass
class Progress:
    """Times the stages of one computation, and shows the long ones on the first rank.

    Attributes:
        shown: Whether to draw bars. None draws them on a terminal only.
        seconds: The time spent in each stage, without the stages nested in it.
    """

    comm: MPI.Comm
    shown: bool | None = None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _nested: float = 0.0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the body's time to a stage."""
        start, outer, self._nested = time.perf_counter(), self._nested, 0.0
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] += elapsed - self._nested
            self._nested = outer + elapsed

    @property
    def _is_visible(self) -> bool:
        wanted = (
            sys.stderr is not None and sys.stderr.isatty() if self.shown is None else self.shown
        )
        return wanted and self.comm.rank == 0

    @contextmanager
    def meter(self, label: str) -> Iterator[Callable[[float], object]]:
        """A bar, as a function that takes the share done. It may go back."""
        if not self._is_visible:
            yield lambda _: None
            return
        layout = "{l_bar}{bar}| {elapsed}"
        options = {"leave": False, "delay": 1.0, "mininterval": 0.5, "miniters": 0}
        with tqdm(desc=label, total=1.0, bar_format=layout, **options) as bar:
            yield lambda share: bar.update(min(share, 1.0) - bar.n)

    def over[T](self, items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
        """The items, with a bar once they have taken a second."""
        if not self._is_visible:
            return items
        return tqdm(items, label, total, leave=False, delay=1.0, mininterval=0.5)
