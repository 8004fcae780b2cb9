"""References are dear, so they are kept: in PECEM_BENCHMARK_CACHE, or else the user's cache."""

import ast
import hashlib
import inspect
import json
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

DEFAULT = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "pecem-benchmarks")
FOLDER = Path(os.environ.get("PECEM_BENCHMARK_CACHE", DEFAULT))


def key(*parts):
    """A digest of numbers, arrays and code. Code counts by its own source alone."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(part.tobytes())
        elif callable(part) or inspect.ismodule(part):
            digest.update(ast.unparse(ast.parse(inspect.getsource(part))).encode())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:12]


def is_kept(name):
    return (FOLDER / f"{name}.npz").exists()


def cached(name, compute, comm=MPI.COMM_WORLD):
    """The arrays that `compute` returns by name. If they are not kept, the first rank calls it."""
    path, failure = FOLDER / f"{name}.npz", None
    if comm.rank == 0 and not path.exists():
        try:
            arrays = compute()
            FOLDER.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{os.getpid()}.npz")
            np.savez(unfinished, **arrays)
            unfinished.replace(path)
        except Exception as error:
            if comm.size == 1:
                raise
            failure = repr(error)
    if failure := comm.bcast(failure):
        raise RuntimeError(f"The reference {name} could not be computed: {failure}")
    with np.load(path) as file:
        return dict(file)


def timing(name, baseline, run):
    """A baseline's figures: from `run`, or from its last run if `baseline` is "kept"."""
    path = FOLDER / f"{name}.json"
    if baseline != "kept" or not path.exists():
        figures = run()
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures))
    return json.loads(path.read_text())
