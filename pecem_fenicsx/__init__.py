"""Partially explicit multiscale time stepping for high-contrast media."""

from mpi4py import MPI  # noqa: F401
