"""What a build will do: its blocks, what it asks of each, and its route to the basis.

A run adds the functions that the space lacks, so the defaults aim at the least total time, not at
the least error. docs/spaces.md has the measurements behind them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..support.errors import InputError
from ..support.parallel import warn
from ..support.solvers import Options
from . import costs
from .basis import direct
from .blocks.defaults import default_labels
from .blocks.medium import WEIGHTS, Medium
from .blocks.partition import Partition, cell_labels, make_partition, owned_in_place
from .modes.auxiliary import Request

# Past so many dofs, the default space is a rough one.
LARGEST_EXACT = 30_000
_FUNCTIONS_IN_2D, _FUNCTIONS_IN_3D = 300, 16
_ROUGH_TOLERANCE = 0.2

type Route = Literal["skeleton", "reduced", "krylov"]


@dataclass(frozen=True)
class Wishes:
    """The arguments of `build_space` that shape the space."""

    blocks: Sequence[int] | int | MeshTags | None
    modes: int | Literal["auto"]
    extra_modes: int | Literal["auto"]
    layers: int | Literal["auto"] | None
    weight: str
    mode_boundary: str

    def __post_init__(self) -> None:
        def count(value: object, lowest: int) -> bool:
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            return value == "auto" or (
                whole and isinstance(value, Integral) and int(value) >= lowest
            )

        for name, valid, wanted in (
            ("modes", count(self.modes, 1), 'a positive count or "auto"'),
            ("extra_modes", count(self.extra_modes, 0), 'a count, zero or more, or "auto"'),
            ("layers", self.layers is None or count(self.layers, 1),
             'a positive count, None or "auto"'),
            ("weight", self.weight in WEIGHTS, '"kappa" or "partition"'),
            ("mode_boundary", self.mode_boundary in ("natural", "zero"), '"natural" or "zero"'),
        ):  # fmt: skip
            if not valid:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")


@dataclass(frozen=True)
class Plan:
    """The choices for one build.

    Attributes:
        rtol: The tolerance of the global solves, on the route that has them.
        options: What the space records of all this.
    """

    partition: Partition
    request: Request
    route: Route
    layers: int | Literal["auto"] | None
    rtol: float
    sizes: costs.Sizes
    free_bytes: float
    options: dict[str, object]

    def require_memory(self, functions: int) -> None:
        """Refuse the build if it cannot fit with so many functions."""
        sizes = replace(self.sizes, functions=functions)
        needed = sizes.bytes(self.route, direct.is_truncated(self.layers, functions))
        costs.require_memory(needed, self.free_bytes, sizes)


def make_plan(V: fem.FunctionSpace, medium: Medium, wishes: Wishes, petsc: Options) -> Plan:
    """Fill in the defaults, and refuse a build that cannot fit."""
    mesh, dim, dofs = V.mesh, V.mesh.topology.dim, V.dofmap.index_map.size_global
    layers = wishes.layers if wishes.layers in ("auto", None) else int(wishes.layers)
    on_patches = isinstance(layers, int)
    can_be_rough = dim == 2 or (dim == 3 and not on_patches)
    rough = wishes.blocks is None and dofs > LARGEST_EXACT and can_be_rough
    if wishes.blocks is None:
        asked = sum(n for n in (wishes.modes, wishes.extra_modes) if n != "auto")
        wanted = min(_block_count(dim, dofs, rough), dofs // (8 * asked + 1))
        labels = default_labels(medium, V.ufl_element().degree, wanted)
    else:
        labels = cell_labels(mesh, wishes.blocks)
    partition = make_partition(mesh, labels)
    fewest, most, extra = _mode_counts(wishes, dim, partition.count, rough)
    sizes = costs.Sizes(dim, dofs, partition.count, partition.count * (fewest + extra))
    free = costs.free_bytes(mesh.comm)

    route: Route = "reduced" if rough and dim == 2 else "skeleton"
    if petsc.get("ksp_type") or petsc.get("pc_type"):
        if on_patches:
            warn(mesh.comm, f"With layers={layers} no KSP is used. Leave layers out to use one.")
        else:
            route = "krylov"
    elif dim == 3 and not on_patches:
        fits = sizes.bytes(route, direct.is_truncated(layers, sizes.functions)) < free
        if rough or not sizes.skeleton_pays or (not fits and sizes.bytes("krylov", False) < free):
            route = "krylov"
    if rough:
        # Its blocks are of one size, and their matrices cost more to send than their skeleton.
        partition = owned_in_place(mesh.comm, partition)
    natural, rough_modes = wishes.mode_boundary == "natural", rough and dim == 3
    request = Request(fewest, most, extra, natural, petsc, route != "krylov", rough_modes)
    # The functions of a channel have far more energy than a solution, which must be right to 1e-5.
    rtol = (
        _ROUGH_TOLERANCE if rough else max(1e-5 * math.sqrt(medium.harmonic / medium.most), 1e-11)
    )
    options = {
        "blocks": _recorded(wishes.blocks),
        "modes": "auto" if wishes.modes == "auto" else fewest,
        "extra_modes": extra,
        "layers": layers,
        "weight": wishes.weight,
        "mode_boundary": wishes.mode_boundary,
        "route": route,
    }
    plan = Plan(partition, request, route, layers, rtol, sizes, free, options)
    plan.require_memory(sizes.functions)
    return plan


def _block_count(dim: int, dofs: int, rough: bool) -> int:
    if not rough:
        return max(
            min(dofs // {1: 16, 2: 64, 3: 216}[dim], 27 if dim == 3 else 36), dofs // 2000, 1
        )
    if dim == 3:
        return max(_FUNCTIONS_IN_3D, dofs // 75_000)
    # A band costs more as blocks grow, and the steps as there are more of them.
    return max(min(max(dofs // 10_000, 49), 100), dofs // 25_000)


def _mode_counts(wishes: Wishes, dim: int, blocks: int, rough: bool) -> tuple[int, float, int]:
    """The fewest and the most modes of V_aux,1 on a block, and those of V_aux,2."""
    fewest, most, extra = 3, math.inf if wishes.blocks is not None else 8, 3
    if rough and dim == 3:
        fewest, most, extra = 1, 1, 0
    elif rough:
        share = _FUNCTIONS_IN_2D // blocks
        fewest, most, extra = min(max(share - 2, 1), 3), min(max(share, 2), 5), 1
    if wishes.modes != "auto":
        fewest = most = int(wishes.modes)
    return fewest, most, extra if wishes.extra_modes == "auto" else int(wishes.extra_modes)


def _recorded(blocks: Sequence[int] | int | MeshTags | None) -> object:
    if blocks is None or isinstance(blocks, MeshTags):
        return "auto" if blocks is None else "tags"
    return np.asarray(blocks).tolist()
