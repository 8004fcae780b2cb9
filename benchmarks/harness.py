"""Running one measurement in a process of its own, so that its peak memory is its own too."""

import gc
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

DATA = Path(os.environ.get("PECEM_DATA", Path(__file__).parents[2] / "shared" / "data"))


class MissingData(Exception):
    """A benchmark needs a public file that is not there."""


def data_file(name):
    if not (DATA / name).exists():
        raise MissingData(f"set PECEM_DATA to the folder of public data that holds {name}.")
    return DATA / name


def measure(function, ranks=1, **arguments):
    """Call a benchmark's function in a new process. Returns its dict, plus `gigabytes`."""
    beside_python = Path(sys.executable).with_name("mpiexec")
    launcher = [str(beside_python) if beside_python.exists() else "mpiexec", "-n", str(ranks)]
    call = [sys.executable, __file__, function.__module__, function.__name__, json.dumps(arguments)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(
        (launcher if ranks > 1 else []) + call,
        env=os.environ | threads,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=7200,
    ).stdout
    return json.loads(output.splitlines()[-1])


def clocked(function, *arguments, **options):
    """The result of a call, and the seconds that it took."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def peak_gigabytes():
    """The peak resident memory so far, of each rank."""
    return MPI.COMM_WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9)


def resident_gigabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096e-9


def listed(seconds):
    return ", ".join(f"{stage} {value:.3g}" for stage, value in seconds.items())


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def show(title, header, rows):
    """Print a Markdown table, row by row as they come."""
    say(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in row)
        say(f"| {' | '.join(cells)} |")


def _serve(module, name, arguments):
    import pecem_fenicsx as pecem

    warnings.simplefilter("ignore", pecem.PecemWarning)
    result = getattr(__import__(module), name)(**json.loads(arguments))
    result.setdefault("gigabytes", peak_gigabytes())
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result, default=lambda number: number.item()))


if __name__ == "__main__":
    _serve(*sys.argv[1:])
