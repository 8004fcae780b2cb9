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
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..problem.fields import global_size
from ..support.components import components
from ..support.errors import InputError
from ..support.parallel import warn
from ..support.solvers import Options
from . import costs
from .basis import direct
from .blocks.defaults import default_partition
from .blocks.medium import WEIGHTS, Medium
from .blocks.partition import Partition, cell_labels, make_partition, owned_in_place
from .modes.auxiliary import Request

# Past so many dofs, the default space is a rough one.
LARGEST_EXACT = 30_000
_REDUCED_FUNCTIONS, _KRYLOV_FUNCTIONS = 300, 16
# Close enough for the space to be the same on any number of ranks.
_ROUGH_RTOL = 1e-7
# Modes a block and component. Under a stiff constraint, such as a solid's incompressibility, all
# that obeys it looks like a channel.
_MOST_OF_A_FORM = 16
_KSP_CHOICES = ("ksp_type", "pc_type")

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
    mesh, dim, dofs = V.mesh, V.mesh.topology.dim, global_size(V)
    layers = wishes.layers if wishes.layers in ("auto", None) else int(wishes.layers)
    wants_ksp, may_use_ksp = any(map(petsc.get, _KSP_CHOICES)), not isinstance(layers, int)
    if wants_ksp and not may_use_ksp:
        warn(mesh.comm, f"With layers={layers} no KSP is used. Leave layers out to use one.")
    large = wishes.blocks is None and dofs > LARGEST_EXACT
    route: Route = "reduced" if large and dim == 2 else "skeleton"
    if may_use_ksp and (wants_ksp or (large and dim == 3)):
        route = "krylov"
    rough = large and route != "skeleton"

    partition = _partition(V, medium, wishes, route if rough else None)
    fewest, most, extra = _mode_counts(V, medium, wishes, partition.count, route if rough else None)
    sizes = costs.Sizes(dim, dofs, partition.count, partition.count * (fewest + extra))
    free = costs.free_bytes(mesh.comm)
    if dim == 3 and may_use_ksp:
        on_skeleton = sizes.bytes("skeleton", direct.is_truncated(layers, sizes.functions))
        if not sizes.skeleton_pays or sizes.bytes("krylov", False) < free < on_skeleton:
            route = "krylov"

    natural, by_ksp = wishes.mode_boundary == "natural", route == "krylov"
    request = Request(fewest, most, extra, natural, petsc, not by_ksp, rough and by_ksp)
    # The functions of a channel have far more energy than a solution, which must be right to 1e-5.
    rtol = _ROUGH_RTOL if rough else max(1e-5 * medium.contrast**-0.5, 1e-11)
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


def _partition(
    V: fem.FunctionSpace, medium: Medium, wishes: Wishes, rough: Route | None
) -> Partition:
    mesh, dofs = V.mesh, global_size(V)
    if wishes.blocks is not None:
        return make_partition(mesh, cell_labels(mesh, wishes.blocks))
    asked = sum(n for n in (wishes.modes, wishes.extra_modes) if n != "auto")
    degrees = [component.element.degree for component in components(V)]
    wanted = _block_count(mesh.topology.dim, dofs if rough else dofs // len(degrees), rough)
    partition = default_partition(medium, min(degrees), min(wanted, dofs // (8 * asked + 1)))
    # On the rough routes, a block's matrices cost more to send than all that is made of them.
    return owned_in_place(mesh.comm, partition) if rough else partition


def _block_count(dim: int, dofs: int, rough: Route | None) -> int:
    if rough == "krylov":
        return max(_KRYLOV_FUNCTIONS, dofs // 75_000)
    if rough == "reduced":
        # Large blocks need more fine solves to teach them, and many make Q dear to work in.
        return max(min(max(dofs // 6000, 64), 128), dofs // 25_000)
    smallest, most = {1: (16, 36), 2: (64, 36), 3: (216, 27)}[dim]
    return max(min(dofs // smallest, most), dofs // 2000, 1)


def _mode_counts(
    V: fem.FunctionSpace, medium: Medium, wishes: Wishes, blocks: int, rough: Route | None
) -> tuple[int, float, int]:
    """The fewest and the most modes of V_aux,1 on a block, and those of V_aux,2."""
    channels = _MOST_OF_A_FORM if isinstance(medium.definite, ufl.Form) else math.inf
    fewest, most, extra = 3, channels if wishes.blocks is not None else 8, 3
    if rough == "krylov":
        fewest, most, extra = 1, 1, 0
    elif rough == "reduced":
        share = _REDUCED_FUNCTIONS // blocks
        fewest, most, extra = min(max(share - 2, 1), 3), min(max(share, 2), 5), 1
    fewest, most = fewest * len(components(V)), most * len(components(V))
    if wishes.modes != "auto":
        fewest = most = int(wishes.modes)
    return fewest, most, extra if wishes.extra_modes == "auto" else int(wishes.extra_modes)


def _recorded(blocks: Sequence[int] | int | MeshTags | None) -> object:
    if blocks is None or isinstance(blocks, MeshTags):
        return "auto" if blocks is None else "tags"
    return np.asarray(blocks).tolist()
