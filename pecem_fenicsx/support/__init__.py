"""Errors, MPI helpers, progress, PETSc behind arrays, and the archive."""
