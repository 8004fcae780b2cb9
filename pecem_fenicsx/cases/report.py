"""What the command prints and writes about a study."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..io.plots import plot_errors, plot_fields
from ..reduction.norms import norms
from ..run.results import write_table
from ..support.parallel import warn
from ..support.paths import writing
from .study import METHODS, Study

_WORRYING_ERROR = 0.05


def report(
    study: Study, errors: dict[str, np.ndarray], folder: Path, notes: dict[str, Any]
) -> None:
    """Print the table, and write it, the figures, the series and the summary."""
    comm, kappa, split = study.setup.problem.comm, study.setup.kappa, study.solutions["split"]
    estimate = split.estimate_error()
    notes = notes | {"estimated_error": estimate, "seconds": study.seconds}
    for name, solution in study.solutions.items():
        l2, energy = norms(solution.u, kappa)
        top = comm.allreduce(solution.u.x.array.max(initial=-np.inf), op=MPI.MAX)
        notes[name] = {"l2_norm": l2, "energy_norm": energy, "max": top}
        if name in errors:
            notes[name] |= dict(zip(("l2_error", "energy_error"), errors[name][-1], strict=True))
    split.write(folder / "solution.xdmf", notes=notes)
    _draw(study, errors, folder)
    table = f"{_table(study, errors)}\nEstimated energy error: {100 * estimate:.3g}%\n"
    with writing(comm, folder / "table.txt"):
        if comm.rank == 0:
            (folder / "table.txt").write_text(table)
    print(f"\n{table}Results are in {folder}", flush=True)
    if estimate > _WORRYING_ERROR:
        warn(comm, f"The estimated error is above {_WORRYING_ERROR:.0%}. {_advice(study)}")


def _advice(study: Study) -> str:
    if study.as_printed:
        return "Leave out --as-printed: the defaults control the error."
    if isinstance(study.space_options["layers"], int):
        return "Use --layers auto."
    return "Ask for a smaller --tol."


def _table(study: Study, errors: dict[str, np.ndarray]) -> str:
    row = "{:<24}{:>9}{:>11}{:>14}{:>9}".format
    lines = [row("method", "unknowns", "L2 error", "energy error", "seconds")]
    for name, title in {"fine": "fine, implicit", **METHODS}.items():
        if name in study.solutions:
            final = [f"{100 * e:.3g}%" for e in errors[name][-1]] if name in errors else ["-", "-"]
            unknowns = study.solutions[name].stats.unknowns
            lines.append(row(title, unknowns, *final, f"{study.seconds[name]:.1f}"))
    return "\n".join([*lines, row("the space", "", "", "", f"{study.seconds['space']:.1f}")])


def _draw(study: Study, errors: dict[str, np.ndarray], folder: Path) -> None:
    setup, solutions = study.setup, study.solutions
    plot_fields(
        folder / "medium.png", {"kappa": setup.kappa, "source": setup.source}, log=["kappa"]
    )
    shown = {"fine": "fine reference", "enriched": METHODS["enriched"], "split": METHODS["split"]}
    fields = {title: solutions[name].u for name, title in shown.items() if name in solutions}
    plot_fields(folder / "solutions.png", fields)
    if errors:
        comm, times = setup.problem.comm, solutions["fine"].times[1:]
        plot_errors(comm, folder / "errors.png", times, {METHODS[m]: e for m, e in errors.items()})
        columns = {
            f"{method}_{norm}": values[:, column]
            for method, values in errors.items()
            for column, norm in enumerate(("l2", "energy"))
        }
        write_table(comm, folder / "errors.csv", {"t": times} | columns)
