"""The `pecem` command: `pecem list` and `pecem run CASE`."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from .cases.catalogue import BLOCKS, CASES, CONTRAST, find_case
from .cases.report import report
from .cases.setups import PRINTED_SPACE, set_up
from .cases.study import Study
from .io.fields import read_field
from .problem.checks import positive_number
from .run.results import series_path
from .run.summary import package_version
from .support.errors import InputError, PecemError
from .support.parallel import shared_errors
from .support.paths import writable


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a positive whole number, not {text!r}")
    return int(text)


def _count_or_word(text: str) -> int | str:
    return text.lower() if text.lower() in ("auto", "none") else _count(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pecem", description="Partially explicit multiscale time stepping for high-contrast media."
    )
    parser.add_argument("--version", action="version", version=package_version())
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the built-in cases")
    about = "run a case, and write its figures, a series for ParaView and summary.json"
    run = commands.add_parser("run", help=about, description=about.capitalize() + ".")
    add = run.add_argument
    add("case", metavar="CASE", help="a name from `pecem list`, such as paper-1")
    add("--out", type=Path, metavar="DIR", help="the folder for the results (results/CASE)")
    add("--compare", action="store_true", help="also run the fine and the implicit solvers")
    add("--tol", type=float, help="the relative error allowed (0.01; none with --as-printed)")
    add("--dt", type=float, help="the time step (the paper's)")

    add = run.add_argument_group("medium").add_argument
    add("--kappa", type=Path, metavar="FILE", help="a permeability file, or a 0/1 mask")
    add("--shape", type=_count, nargs="+", metavar="N", help="its [NZ] NY NX, if it does not say")
    add("--name", help="the variable or keyword to read from it")
    add("--format", help="its format, where the file could mean two things")
    add("--values", type=float, nargs="+", metavar="V", help="kappa for each label of an image")
    add("--missing", type=float, help="kappa where the file has no data")
    add("--decimal", choices=(".", ","), help="its decimal mark, where that is in doubt")
    add("--slice", type=int, metavar="K", help="the layer of a 3D field to take, from 0")
    add("--contrast", type=float, help=f"kappa in the channels of a mask ({CONTRAST:g})")
    add("--fine", type=_count, metavar="N", help="fine cells along x (one for each value)")

    add = run.add_argument_group("method").add_argument
    add("--as-printed", action="store_true", help="the paper's method, without our additions")
    add("--blocks", type=_count, nargs=2, metavar=("NX", "NY"), help="coarse blocks (10 10)")
    add("--modes", type=_count_or_word, metavar="N|auto", help="functions of V_H1 a block (auto)")
    add("--layers", type=_count_or_word, metavar="N|none|auto", help="patch layers (auto)")

    add = run.add_argument_group("long runs").add_argument
    add("--space", type=Path, metavar="FILE", help="load the space from here, or save it here")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    with ExitStack() as stack:
        if MPI.COMM_WORLD.rank > 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: print("Warning:", message, file=sys.stderr)
        try:
            _list() if arguments.command == "list" else _run(arguments)
        except PecemError as error:
            print("Error:", error, file=sys.stderr)
            return 1
        except KeyboardInterrupt as interrupt:
            if not interrupt.args and MPI.COMM_WORLD.size > 1:
                raise  # The other ranks may not know.
            print(str(interrupt) or "Interrupted.", file=sys.stderr)
            return 130
    return 0


def _list() -> None:
    row = "{:<13}{:<9}{:<10}{:<10}{:<11}{}".format
    print(row("case", "medium", "source", "reaction", "diffusion", "steps"))
    for name, case in CASES.items():
        print(row(name, case.medium, case.source, case.reaction, case.diffusion, case.steps))


def _medium(arguments: argparse.Namespace) -> np.ndarray | None:
    """The user's field, as one layer of positive values."""
    if arguments.kappa is None:
        return None
    with shared_errors(MPI.COMM_WORLD):
        shape = arguments.shape and tuple(arguments.shape)
        names = ("name", "format", "values", "missing", "decimal")
        given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
        field = read_field(arguments.kappa, shape=shape, **given)
    if field.ndim == 3 and arguments.slice is None and 1 in field.shape:
        field = field.squeeze(field.shape.index(1))
    elif field.ndim == 3:
        if arguments.slice not in range(len(field)):
            raise InputError(
                f"{arguments.kappa} has {len(field)} layers, and the cases take one. Choose it "
                f"with --slice, from 0 to {len(field) - 1}."
            )
        field = field[arguments.slice]
    if field.min() == 0 and np.isin(field, (0, 1)).all():
        return np.where(field > 0, _contrast(arguments), 1.0)
    if arguments.contrast is not None:
        raise InputError(
            f"--contrast needs a 0/1 mask, but {arguments.kappa} is none. Leave it out."
        )
    return field


def _contrast(arguments: argparse.Namespace) -> float:
    given = arguments.contrast
    return CONTRAST if given is None else positive_number("--contrast", given)


def _space_options(arguments: argparse.Namespace, field: np.ndarray | None) -> dict[str, Any]:
    blocks: Sequence[int] = BLOCKS
    if field is not None:
        # Square blocks of at least ten cells a side, and not many more than a hundred of them.
        cells = np.array(field.shape[::-1]) * (arguments.fine or field.shape[1]) / field.shape[1]
        side = max(10, np.sqrt(cells.prod() / 150))
        blocks = np.maximum(np.round(cells / side), 1).astype(int).tolist()
    options: dict[str, Any] = {"modes": "auto", "layers": "auto"}
    options |= PRINTED_SPACE if arguments.as_printed else {}
    options["blocks"] = list(arguments.blocks or blocks)
    for name in ("modes", "layers"):
        if (value := getattr(arguments, name)) is not None:
            options[name] = None if value == "none" else value
    return options


def _run(arguments: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    find_case(arguments.case)
    field = _medium(arguments)
    setup = set_up(arguments.case, contrast=_contrast(arguments), cells=arguments.fine, field=field)
    times = setup.times
    if arguments.dt is not None:
        times["dt"] = positive_number("--dt", arguments.dt)
    if arguments.tol is not None:
        times["tol"] = positive_number("--tol", arguments.tol)
    folder = arguments.out or Path("results", arguments.case)
    series_path(comm, folder / "solution.xdmf")
    if arguments.checkpoint:
        writable(comm, arguments.checkpoint)
    # Under mpiexec the output is a pipe even at a terminal.
    progress = True if comm.size > 1 else None
    study = Study(setup, _space_options(arguments, field), times, arguments.as_printed, progress)
    space = study.space(arguments.space)
    print(f"{arguments.case}: {space}", flush=True)
    study.split(space, arguments.checkpoint)
    errors = study.compare(space) if arguments.compare else {}
    report(study, errors, folder, {"case": arguments.case, "command": vars(arguments)})
