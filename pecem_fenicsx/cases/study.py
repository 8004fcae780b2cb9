"""Running a case, and comparing the paper's three methods with the fine solution."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..problem.timeline import Timeline
from ..reduction.norms import relative_errors
from ..run.solution import Solution
from ..run.solve import solve
from ..schemes.backward_euler import BackwardEuler
from ..space.build import build_space
from ..space.loading import load_space
from ..space.multiscale import MultiscaleSpace
from ..support.errors import StorageError
from ..support.paths import writable
from .setups import PRINTED_SOLVE, Setup

METHODS = {
    "cem": "implicit, V_H1",
    "enriched": "implicit, V_H1 + V_H2",
    "split": "partially explicit",
}
_FRAMES = 20


@dataclass
class Study:
    """The runs of one case.

    Attributes:
        space_options: For `build_space`.
        times: `t_end`, `dt`, and `tol` if it is given.
        as_printed: Whether to leave out promotion, source correction and sampling.
        seconds: The time that each run took, and the build.
    """

    setup: Setup
    space_options: dict[str, Any]
    times: dict[str, Any]
    as_printed: bool
    progress: bool | None = None
    solutions: dict[str, Solution] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start

    def _build(self, **changes: Any) -> MultiscaleSpace:
        problem, options = self.setup.problem, self.space_options | changes
        kappa = self.setup.kappa
        return build_space(problem.V, kappa, bcs=problem.bcs, progress=self.progress, **options)

    def space(self, path: Path | None = None) -> MultiscaleSpace:
        """The space: loaded from the path if it is there, else built, and saved to it."""
        problem = self.setup.problem
        with self._timed("space"):
            if path is None:
                return self._build()
            if not problem.comm.bcast(path.exists()):
                writable(problem.comm, path)
                (space := self._build()).save(path)
                return space
            space = load_space(path, problem.V, self.setup.kappa, bcs=problem.bcs)
        for name, wanted in self.space_options.items():
            if space.options[name] != wanted:
                raise StorageError(
                    f"{path} was built with {name} = {space.options[name]}, not {wanted}. "
                    "Use the same options, or another path."
                )
        return space

    def _solve(self, name: str, space: Any, **options: Any) -> Solution:
        t_end = self.times["t_end"]
        dt = Timeline.checked(0.0, t_end, self.times["dt"], None, None).following(0.0)[1]
        steps = np.unique(np.linspace(0, t_end / dt, _FRAMES + 1).round())
        options |= self.times | (PRINTED_SOLVE if self.as_printed else {})
        options |= {"save_at": np.minimum(steps * dt, t_end), "progress": self.progress}
        with self._timed(name):
            self.solutions[name] = solve(self.setup.problem, space, **options)
        return self.solutions[name]

    def split(self, space: MultiscaleSpace, checkpoint: Path | None = None) -> Solution:
        """The partially explicit run."""
        scheme = self.setup.scheme(promote=not self.as_printed)
        return self._solve("split", space, scheme=scheme, checkpoint=checkpoint)

    def compare(self, space: MultiscaleSpace) -> dict[str, np.ndarray]:
        """After `split`: each method's L2 and energy errors at the saved times but the first."""
        fine = self._solve("fine", space.V)
        self._solve("enriched", space, scheme=BackwardEuler())
        self._solve("cem", self._build(extra_modes=0), scheme=BackwardEuler())
        kappa = self.setup.kappa
        return {
            name: np.array(
                [
                    relative_errors(self.solutions[name].at(t), fine.at(t), kappa)
                    for t in fine.times[1:]
                ]
            )
            for name in METHODS
        }
