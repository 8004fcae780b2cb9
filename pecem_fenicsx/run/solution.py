"""The result of a run."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from .estimate import Ending, estimate_error
from .results import series_path, write_series, write_summary, write_table
from .summary import Stats, versions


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
        stats: What the run did.
        options: How it was set up.
    """

    times: np.ndarray
    step_times: np.ndarray
    energy: np.ndarray | None
    speed: np.ndarray
    stats: Stats
    options: dict[str, Any]
    _saved: list[np.ndarray]
    _field: Callable[[np.ndarray], fem.Function]
    _V: fem.FunctionSpace
    _space: MultiscaleSpace | None
    _ending: Ending | None

    def __repr__(self) -> str:
        return f"Solution(t={self.times[-1]:g}, {self.stats})"

    @cached_property
    def u(self) -> fem.Function:
        """The solution at the last time."""
        return self.at(self.times[-1])

    def at(self, t: float) -> fem.Function:
        """The solution at one of `times`."""
        nearest = int(np.abs(self.times - t).argmin())
        if not abs(self.times[nearest] - t) <= 1e-6 * self.options["dt"]:
            raise InputError(
                f"The solution was not saved at t = {t:g}; the nearest saved time is "
                f"{self.times[nearest]:g}. List the times that you need in save_at."
            )
        function = self._field(self._saved[nearest])
        function.name = "u"
        return function

    def estimate_error(self) -> float:
        """The relative energy error against the fine solution with the same step, at the last time.

        It takes one fine factorisation. It does not see the error of the step or of the fine mesh.
        """
        return 0.0 if self._ending is None else estimate_error(self._ending, self._field)

    def write(
        self, path: str | os.PathLike, *, kappa: Any = None, notes: Mapping[str, Any] | None = None
    ) -> Path:
        """Write the saved times for ParaView, with `history.csv` and `summary.json` beside them.

        Args:
            path: A folder, or a file ending in .xdmf, .bp (VTX) or .pvd.
            kappa: The medium to include; by default that of the multiscale space.
            notes: More entries for the summary.

        Returns:
            The file to open in ParaView.
        """
        space, V = self._space, self._V
        comm, fields = V.mesh.comm, {"kappa": kappa}
        if space is not None:
            fields = {"kappa": space.kappa if kappa is None else kappa}
            fields["block"] = space.block_numbers()
        series = series_path(comm, path)
        write_series(series, V, ((time, self.at(time)) for time in self.times), fields)
        history = {"t": self.step_times, "energy": self.energy, "speed": self.speed}
        write_table(comm, series.with_name("history.csv"), history)
        summary = {"options": self.options, "stats": asdict(self.stats), "versions": versions()}
        write_summary(comm, series.with_name("summary.json"), summary | dict(notes or {}))
        return series
