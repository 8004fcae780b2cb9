"""Numbers that tell one problem or space from another, on any ranks and in any release.

They come from what the forms do to fixed pseudo-random states. UFL's own signatures would miss
the data, and change with its version.
"""

import numpy as np
import ufl

from ..problem.clock import Clock
from ..problem.forms.assembly import CompiledForm
from ..problem.inputs import preserved
from ..problem.problem import Problem
from ..space.multiscale import MultiscaleSpace
from ..support.keys import scramble, uniform
from ..support.parallel import summed
from ..systems.equations import Equations
from ..systems.fine import FineSpace

type Sums = dict[str, list[list[float]]]


def problem_fingerprint(
    problem: Problem, forces: dict[str, ufl.Form | None], keys: np.ndarray, times: list[float]
) -> Sums:
    """For each ingredient, some weighted sums, each with the scale of its rounding error."""
    weights, sums = uniform(keys), dict[str, list[list[float]]]()

    def note(name: str, values: np.ndarray, places: np.ndarray | slice = slice(None)) -> None:
        terms = weights[places] * np.nan_to_num(values, posinf=0, neginf=0)
        total = summed(problem.comm, np.array([terms.sum(), np.abs(terms).sum()]))
        sums.setdefault(name, []).append(total.tolist())

    forms = forces | {"capacity": ufl.action(problem.mass, problem.u), "storage": problem.stored}
    compiled = {
        name: CompiledForm(form, problem.V.mesh) for name, form in forms.items() if form is not None
    }
    initial = problem.u.x.array[: len(keys)]
    note("initial state", initial)
    with preserved(problem):
        clock = Clock(problem, times[0])
        fine = FineSpace(Equations(clock))
        for time in times:
            clock.show(time)
            note("boundary data", 1 + fine.boundary_values(), fine.fixed)
            for name, form in compiled.items():
                note(name, fine.load_at(np.zeros(len(keys)), form))
                # The root keeps the channels from drowning a change in the background.
                note(name, np.cbrt(fine.load_at(initial + uniform(scramble(keys)), form)))
    return sums


def first_difference(stored: Sums, present: Sums) -> str | None:
    """The name of an ingredient in which two problem fingerprints differ."""
    for name in dict.fromkeys([*stored, *present]):
        if name not in stored or name not in present:
            return name
        (before, scale), (now, _) = np.transpose(stored[name]), np.transpose(present[name])
        if (np.abs(before - now) > 1e-10 * scale).any():
            return name
    return None


def space_fingerprint(space: MultiscaleSpace) -> np.ndarray:
    """The moment of each basis function against a fixed field."""
    pieces = space.pieces
    field = uniform(pieces.keys) / pieces.copies[pieces.dofs]
    return summed(pieces.comm, space.basis.restrict(field))
