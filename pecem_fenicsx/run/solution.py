"""The result of a run."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..problem.timeline import SLACK
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.parallel import one_thread
from .record import Saved
from .results import series_path, write_series, write_summary, write_table
from .run import Learnt
from .summary import Stats, versions


class Errors(NamedTuple):
    """The error in the measure at each saved time, and the relative energy error at the last."""

    saved: np.ndarray
    last_energy: float


@dataclass(eq=False, repr=False)
class Solution:
    """A run's result. It holds coefficients, and makes fine functions only when asked.

    `u` and all methods are collective.

    Attributes:
        times: The times that `at` knows.
        step_times: The time of every step, the start included.
        energy: At those, the paper's discrete energy: F + G, plus for the split scheme
            gamma / (2 dt) sum ||u_i^n - u_i^(n-1)||^2. None if a term is given as a weak form.
        speed: At those, the L2 norm of u_t, which shows the approach to a steady state.
        observed: At those, the values of what was named in `observe`.
        stats: What the run did.
        options: How it was set up.
    """

    times: np.ndarray
    step_times: np.ndarray
    energy: np.ndarray | None
    speed: np.ndarray
    observed: dict[str, np.ndarray]
    stats: Stats
    options: dict[str, object]
    _saved: list[Saved]
    _errors: Callable[[], Errors]
    _V: fem.FunctionSpace
    _space: MultiscaleSpace | None
    _learnt: Learnt

    def __repr__(self) -> str:
        return f"Solution(t={self.times[-1]:g}, {self.stats})"

    @cached_property
    def u(self) -> fem.Function:
        """The solution at the last time."""
        return self.at(self.times[-1])

    @cached_property
    def space(self) -> MultiscaleSpace | fem.FunctionSpace:
        """The space with what the run has learnt. It can be saved, and passed to `solve`."""
        if self._space is None or self._learnt.knowledge is None:
            return self._V
        with one_thread():
            return replace(self._space, functions=self._learnt.knowledge.beside(self._space))

    def at(self, t: float) -> fem.Function:
        """The solution at one of `times`."""
        nearest = int(np.abs(self.times - t).argmin())
        step = np.diff(self.step_times).max(initial=0)
        if (
            not abs(self.times[nearest] - t)
            <= SLACK * min(step, abs(t - self.step_times[0])) + 8 * np.spacing(abs(t)) + 1e-9 * step
        ):
            raise InputError(
                f"The solution was not saved at t = {t:g}; the nearest saved time is "
                f"{self.times[nearest]:g}. List the times that you need in save_at."
            )
        saved = self._saved[nearest]
        function = saved.frame.field(saved.x)
        function.name = "u"
        return function

    @property
    def errors(self) -> np.ndarray:
        """The estimated error at each of `times`, in the measure that `tol` bounds.

        A run with `tol=None` has made no checks, so there the first use takes some fine solves.
        """
        return self._errors().saved

    def estimate_error(self) -> float:
        """The energy norm of the estimated error at the last time, over that of the solution."""
        return self._errors().last_energy

    def write(
        self,
        path: str | os.PathLike,
        *,
        kappa: object = None,
        notes: Mapping[str, object] | None = None,
    ) -> Path:
        """Write the saved times for ParaView, with `history.csv` and `summary.json` beside them.

        Args:
            path: A folder, or a file ending in .xdmf, .bp (VTX) or .pvd.
            kappa: The medium to include; by default that of the multiscale space.
            notes: More entries for the summary.

        Returns:
            The file that was asked for. In a folder, ParaView opens `solution.pvd`.
        """
        space, V = self._space, self._V
        comm, fields = V.mesh.comm, {"kappa": kappa}
        if space is not None:
            fields = {"kappa": space.kappa if kappa is None else kappa}
            fields["block"] = space.block_numbers()
        series = series_path(comm, path)
        write_series(series, V, ((time, self.at(time)) for time in self.times), fields)
        history = {"t": self.step_times, "energy": self.energy, "speed": self.speed}
        for name, values in self.observed.items():
            columns = values.reshape(len(values), -1).T
            history |= {
                f"{name}_{n}" if values.ndim > 1 else name: c for n, c in enumerate(columns)
            }
        write_table(comm, series.with_name("history.csv"), history)
        summary: dict[str, object] = {
            "options": self.options,
            "stats": asdict(self.stats),
            "versions": versions(),
        }
        if self.options["tol"] is not None:
            summary |= {"times": self.times, "errors": self.errors}
        write_summary(comm, series.with_name("summary.json"), summary | dict(notes or {}))
        return series
