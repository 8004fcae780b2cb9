"""Progress bars and stage timings."""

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

    @contextmanager
    def meter(self, label: str) -> Iterator[Callable[[float], object]]:
        """A bar, as a function that takes the share done. It may go back."""
        if self.comm.rank > 0 or self.shown is False:
            yield lambda _: None
            return
        hidden, layout = None if self.shown is None else False, "{l_bar}{bar}| {elapsed}"
        options = {"leave": False, "delay": 1.0, "mininterval": 0.5, "miniters": 0}
        with tqdm(desc=label, total=1.0, disable=hidden, bar_format=layout, **options) as bar:
            yield lambda share: bar.update(min(share, 1.0) - bar.n)

    def over[T](self, items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
        """The items, with a bar once they have taken a second."""
        if self.comm.rank > 0 or self.shown is False:
            return items
        hidden = None if self.shown is None else False
        return tqdm(items, label, total, leave=False, delay=1.0, mininterval=0.5, disable=hidden)
