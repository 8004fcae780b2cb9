"""Rough counts of a build's time and memory, to choose its route and to refuse it in time."""

import ctypes
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ..support.errors import InputError

# A full Krylov solve lasts so many dense flops, for each dof and each cell across a block.
_FLOPS_OF_A_SOLVE = 1e4
# The file with a control group's limit, by its controller. Version 2 names none.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


@dataclass(frozen=True)
class Sizes:
    """The size of a build, with its blocks taken for cubes or squares."""

    dim: int
    dofs: int
    blocks: int
    functions: int

    @property
    def _band(self) -> float:
        """The dofs on a cut through a block."""
        return (self.dofs / self.blocks) ** (1 - 1 / self.dim)

    @property
    def _rim(self) -> float:
        return 2 * self.dim * self._band * (1 - self.blocks ** (-1 / self.dim))

    @property
    def _front(self) -> float:
        """The dofs on a cut through the mesh."""
        return self.dofs ** (1 - 1 / self.dim) * (self.blocks > 1)

    @property
    def skeleton_pays(self) -> bool:
        """Whether the skeleton is at least 1.5 times faster than one Krylov solve a function."""
        blocks = self.dofs * (self._band**2 + 2 * self._band * self._rim + self._rim**2)
        solve = _FLOPS_OF_A_SOLVE * self.dofs * (self.dofs / self.blocks) ** (1 / self.dim)
        return 1.5 * (blocks + 12 * self._front**3) < solve * self.functions

    def bytes(self, route: str, truncated: bool) -> float:
        """A low estimate of the peak memory of all ranks together."""
        matrices = 3 * 12 * 3**self.dim * self.dofs
        if route == "krylov":
            return matrices + 8 * 3 * self.dofs * self.functions
        if route == "reduced":
            return matrices + 8 * 24 * self.dofs
        width = max(self._band, min(self._rim, self.functions) / 2)
        fronts = 0 if truncated else 12 * self._front**2
        return matrices + 8 * (self.dofs * width + self.blocks * self._rim**2 + fronts)


def free_bytes(comm: MPI.Comm) -> float:
    """What all ranks can take together, in equal shares; infinite where the system does not say."""
    free = float("inf")
    with suppress(OSError, IndexError):
        free = 1024 * float(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    free = min(free, cgroup_limit())
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = free / machine.size
    machine.Free()
    return comm.size * comm.allreduce(share, op=MPI.MIN)


def cgroup_limit(
    membership: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")
) -> float:
    """The least memory limit of this process's control group and of those above it."""
    limits, lines = [float("inf")], []
    with suppress(OSError):
        lines = membership.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = Path(path.lstrip("/"))
        for name in _LIMIT_FILES.keys() & controllers.split(","):
            for folder in group, *group.parents:
                with suppress(OSError, ValueError):
                    limits.append(float((mount / name / folder / _LIMIT_FILES[name]).read_text()))
    return min(limits)


def require_memory(needed: float, free: float, sizes: Sizes) -> None:
    """Refuse a build that cannot fit."""
    if needed > free:
        raise InputError(
            f"A space of {sizes.functions} functions on {sizes.blocks} blocks and {sizes.dofs} "
            f"dofs needs at least {needed / 1e9:.3g} GB to build, but {free / 1e9:.3g} GB are "
            "free. Leave blocks, modes and layers to their defaults, which give a small space; or "
            "ask for fewer modes; or run on more machines."
        )


def release_memory() -> None:
    """Hand back to the system what the blocks' arrays took. glibc would keep it, in small holes."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
