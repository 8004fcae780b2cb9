"""PETSc's options, and its linear solvers behind NumPy arrays."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from .errors import InputError
from .linalg import Matrix
from .parallel import anywhere

type Settings = Mapping[str, object]

_prefixes = (f"pecem_{number}_" for number in itertools.count())
# Past these numbers of unknowns, by dimension, factors cost more than they save.
_LARGEST_DIRECT = {1: 10**8, 2: 5_000_000, 3: 30_000}

# On flat cells, incomplete Cholesky meets pivots near zero without this share of the diagonal.
INCOMPLETE_SHIFT = 2e-3

# Multigrid's defaults are for 2D. With these, flat cells and a high contrast take some two
# iterations a digit, and the residual is as large as the error.
_HYPRE = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value
    for name, value in {
        "strong_threshold": 0.7,
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 3,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
        "no_CF": True,
    }.items()
}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.05,
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
# With its factors stored by columns, it solves for a few loads twice as fast as MUMPS.
CHOLMOD = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"} | {
    f"mat_cholmod_{name}": value
    for name, value in {"final_asis": 0, "final_super": 0, "final_resymbol": 1, "print": 0}.items()
}


@cache
def has_package(name: str) -> bool:
    """Whether this PETSc was built with a package, such as "mumps"."""
    return PETSc.Sys.hasExternalPackage(name)


@dataclass(frozen=True)
class Options:
    """A user's `petsc_options` and `petsc_options_prefix`.

    They outrank what is in PETSc's database under that prefix, which outranks our defaults.
    """

    values: Settings = field(default_factory=dict)
    prefix: str = field(default_factory=lambda: next(_prefixes))

    @classmethod
    def checked(cls, values: object, prefix: object) -> "Options":
        """From the two arguments as they were passed."""
        if not isinstance(values, Mapping | None):
            raise InputError('petsc_options must be a dict, such as {"snes_rtol": 1e-10}.')
        if not (prefix is None or (isinstance(prefix, str) and prefix[:1].isalpha())):
            raise InputError(f'petsc_options_prefix must be a name like "flow_", not {prefix!r}.')
        named = {str(name).removeprefix("-"): value for name, value in (values or {}).items()}
        return cls(named, prefix or next(_prefixes))

    def under(self, word: str) -> "Options":
        """Those of an inner solver, whose names start with a word."""
        values = self.values.items()
        inner = {name.removeprefix(word): v for name, v in values if name.startswith(word)}
        return Options(inner, self.prefix + word)

    def get(self, name: str) -> str | None:
        """The value that the user has chosen, by either way."""
        if name in self.values:
            return str(self.values[name])
        database = PETSc.Options(self.prefix)
        return database.getString(name, "") if database.hasName(name) else None

    @contextmanager
    def applied(self, defaults: Settings | None = None) -> Iterator[None]:
        """Hold them in PETSc's database, which is left as it was found."""
        database, defaults = PETSc.Options(self.prefix), defaults or {}
        held = {n: database.getString(n, "") for n in {*defaults, *self.values} if n in database}
        changes = {n: v for n, v in defaults.items() if n not in held} | dict(self.values)
        for name, value in changes.items():
            database[name] = value
        try:
            yield
        finally:
            for name in changes:
                if name in held:
                    database[name] = held[name] or None
                else:
                    del database[name]


@contextmanager
def configured(solver: PETSc.Object, options: Options, defaults: Settings) -> Iterator[None]:
    """Give a solver its options, for a body that sets it up."""
    solver.setOptionsPrefix(options.prefix)
    try:
        with options.applied(defaults):
            solver.setFromOptions()
            yield
    except PETSc.Error as error:
        if not options.values:
            raise
        raise InputError(
            f"PETSc cannot set up its solver with petsc_options={dict(options.values)}: "
            f"{str(error).splitlines()[-1]}. Correct them, or leave them out."
        ) from error


def direct_defaults(
    matrix: Matrix, kind: str = "lu", dim: int = 3, is_saddle: bool = False
) -> dict[str, object]:
    """The "lu" or "cholesky" factorisation that this PETSc has for a matrix."""
    direct: dict[str, object] = {"ksp_type": "preonly", "pc_type": kind}
    if matrix.is_dense:
        return direct
    if matrix.comm.size == 1 and matrix.entries <= matrix.size:
        # It is diagonal, and MUMPS would spend far longer on its bookkeeping than on the numbers.
        return direct | {"pc_factor_mat_solver_type": "petsc"}
    if has_package("mumps"):
        # In 2D, minimum fill orders three times faster than METIS, and nearly as well.
        ordering = {"mat_mumps_icntl_7": 2} if dim < 3 else {}
        # Equations of very different sizes need scaling.
        scaling = {"mat_mumps_icntl_8": 8} if is_saddle else {}
        # Its forecast of memory misses pivots that are put off, and work that moves between ranks.
        room = {"mat_mumps_icntl_14": 100} if is_saddle or matrix.comm.size > 1 else {}
        return direct | {"pc_factor_mat_solver_type": "mumps"} | ordering | scaling | room
    if matrix.comm.size == 1:
        return direct | {"pc_factor_mat_ordering_type": "nd"}
    if has_package("superlu_dist"):
        return direct | {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    return direct | {"pc_type": "redundant", "redundant_pc_type": kind}


def factors_pay(size: int, dim: int) -> bool:
    """Whether a fine matrix with so many rows, in this dimension, is best factored."""
    return size <= _LARGEST_DIRECT[dim]


def fine_defaults(matrix: Matrix, dim: int, rtol: float) -> dict[str, object]:
    """The solver for a symmetric positive definite fine matrix; `rtol` is in its own norm."""
    if factors_pay(matrix.size, dim):
        return direct_defaults(matrix, "cholesky", dim)
    krylov = {"ksp_type": "cg", "ksp_rtol": rtol, "ksp_norm_type": "natural", "ksp_max_it": 20_000}
    return krylov | (_HYPRE if has_package("hypre") else _GAMG)


def beneath(options: Options, defaults: Settings) -> dict[str, object]:
    """Those of a solver's defaults that still make sense beside the user's choices."""
    chosen, kept = options.get("pc_type"), dict(defaults)
    if chosen is None or chosen == kept["pc_type"]:
        return kept
    if chosen in ("lu", "cholesky"):
        return kept | {"ksp_type": "preonly"}
    kept = {n: v for n, v in kept.items() if not n.startswith(("pc_", "mg_", "mat_", "redundant"))}
    if kept["ksp_type"] == "preonly":
        kept |= {"ksp_type": "gmres", "ksp_rtol": 1e-10}
    return kept


def free_dropped(comm: MPI.Comm) -> None:
    """On several ranks, PETSc frees the objects that Python has dropped only when asked to."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


class LinearSolver:
    """Solves with one matrix, by default through its factors."""

    def __init__(
        self, matrix: Matrix, options: Options | None = None, defaults: Settings | None = None
    ) -> None:
        options, self._matrix, self.comm = options or Options(), matrix, matrix.comm
        free_dropped(matrix.comm)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix.mat)
        with configured(self.ksp, options, beneath(options, defaults or direct_defaults(matrix))):
            is_incomplete = options.get("sub_pc_type") == "icc"
            shift = INCOMPLETE_SHIFT * matrix.diagonal() if is_incomplete else None
            if shift is not None:
                matrix.add_to_diagonal(shift)
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
            if shift is not None:
                self.ksp.getPC().setReusePreconditioner(True)
                matrix.add_to_diagonal(-shift)
        self._solution, self._load = matrix.mat.createVecs()

    @property
    def failed(self) -> bool:
        """Whether the factorisation or the last solve went wrong."""
        return self.ksp.getConvergedReason() < 0 or bool(self.ksp.getPC().getFailedReason())

    def __call__(self, load: np.ndarray) -> np.ndarray:
        self._load.array_w[:] = load
        self.ksp.solve(self._load, self._solution)
        return self._solution.array_r.copy()

    def rows(self, loads: np.ndarray) -> np.ndarray:
        """The solutions for several loads, one a row. Factors are read once for all."""
        if anywhere(self._matrix.comm, self.ksp.getPC().getFailedReason()):
            return np.full(loads.shape, np.nan)
        if self.ksp.getType() != "preonly" or len(loads) < 2:
            return np.array([self(load) for load in loads]).reshape(loads.shape)
        sizes = ((loads.shape[1], self._matrix.size), (PETSc.DECIDE, len(loads)))
        solutions = np.empty(loads.shape)
        given, found = (
            PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=self._matrix.comm).setUp()
            for rows in (loads, solutions)
        )
        given.assemble()
        found.assemble()
        self.ksp.matSolve(given, found)
        given.destroy()
        found.destroy()
        return solutions


def is_positive_definite(matrix: Matrix) -> bool:
    """Whether the Cholesky factorisation of a symmetric matrix exists."""
    if anywhere(matrix.comm, not (matrix.diagonal() > 0).all()):
        return False
    if matrix.is_dense:
        return scipy.linalg.lapack.dpotrf(matrix.array, lower=True, clean=False)[1] == 0
    if not has_package("mumps"):
        matrix = matrix.on_every_rank()
    # ScaLAPACK, on the last front, would not count its negative pivots.
    counting = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
    solver = LinearSolver(matrix, None, direct_defaults(matrix, "cholesky") | counting)
    return not solver.failed and solver.ksp.getPC().getFactorMatrix().getInertia()[0] == 0
