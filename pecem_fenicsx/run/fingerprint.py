"""Numbers that tell one problem or space from another, on any ranks and in any release.

They come from what the forms do to fixed pseudo-random states. UFL's own signatures would miss
the data, and change with its version.
"""

from typing import Any

import numpy as np
import ufl

from ..problem.forms.assembly import CompiledForm
from ..problem.inputs import preserved
from ..support.keys import scramble, uniform
from ..support.parallel import summed
from ..systems.fine import FineSpace
from ..systems.system import Equations


def problem_fingerprint(
    equations: Equations, keys: np.ndarray, times: list[float]
) -> dict[str, list[list[float]]]:
    """For each ingredient, some weighted sums, each with the scale of its rounding error."""
    problem, fine = equations.problem, FineSpace(equations)
    weights, sums = uniform(keys), dict[str, list[list[float]]]()

    def note(name: str, values: np.ndarray, places: Any = slice(None)) -> None:
        terms = weights[places] * np.nan_to_num(values, posinf=0, neginf=0)
        total = summed(problem.comm, np.array([terms.sum(), np.abs(terms).sum()]))
        sums.setdefault(name, []).append(total.tolist())

    forms = {"f": problem.force("f"), "g": problem.force("g")}
    forms["capacity"] = ufl.action(problem.mass, problem.u)
    compiled = {
        name: CompiledForm(form, problem.V.mesh) for name, form in forms.items() if form is not None
    }
    initial = problem.u.x.array[: len(keys)]
    note("initial state", initial)
    with preserved(problem):
        for time in times:
            problem.set_time(time)
            note("boundary data", 1 + fine.boundary_values(), fine.fixed)
            for name, form in compiled.items():
                note(name, fine.load_at(np.zeros(len(keys)), form))
                # The root keeps the channels from drowning a change in the background.
                note(name, np.cbrt(fine.load_at(initial + uniform(scramble(keys)), form)))
    return sums


def first_difference(stored: dict[str, Any], present: dict[str, Any]) -> str | None:
    """The name of an ingredient in which two problem fingerprints differ."""
    for name in dict.fromkeys([*stored, *present]):
        if name not in stored or name not in present:
            return name
        (before, scale), (now, _) = np.transpose(stored[name]), np.transpose(present[name])
        if (np.abs(before - now) > 1e-10 * scale).any():
            return name
    return None


def space_fingerprint(space: Any) -> np.ndarray:
    """The moment of each basis function against a fixed field."""
    pieces = space.pieces
    field = uniform(pieces.keys) / pieces.copies[pieces.dofs]
    return summed(pieces.comm, space.basis.restrict(field))
