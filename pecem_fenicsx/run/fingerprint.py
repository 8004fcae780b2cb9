"""Numbers that tell one problem or space from another, on any ranks and in any release.

They come from what the forms do to fixed pseudo-random states. UFL's own signatures would miss
the data, and change with its version.
"""

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..problem.clock import Clock
from ..problem.forms.assembly import CompiledForm
from ..problem.forms.matrices import Assembler
from ..problem.inputs import Input, Snapshot, preserved, values_of
from ..problem.problem import Problem
from ..space.multiscale import MultiscaleSpace
from ..support.keys import in_unit_box, scramble, uniform
from ..support.parallel import summed
from ..support.sharing import Dofs
from ..systems.equations import Equations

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
        clock, dofs = Clock(problem, times[0]), Dofs(problem.V)
        equations, assembler = Equations(clock), Assembler(dofs, problem.u)

        def load_at(x: np.ndarray, form: CompiledForm) -> np.ndarray:
            assembler.state.x.array[:] = dofs.with_ghosts(x)
            return dofs.summed(assembler.vector(form))[: dofs.owned]

        for time in times:
            clock.show(time)
            note("boundary data", 1 + equations.boundary_data(), equations.boundary)
            for name, form in compiled.items():
                note(name, load_at(np.zeros(len(keys)), form))
                # The root keeps the channels from drowning a change in the background.
                note(name, np.cbrt(load_at(initial + uniform(scramble(keys)), form)))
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
    dofs, functions = space.products.dofs, space.functions
    return functions.layout.gather(
        functions.restrict(dofs.share(uniform(space.pieces.dof_keys[: dofs.owned])))
    )


def literals(problem: Problem) -> list[float]:
    """The numbers written in the forms. One may act only between the times of a fingerprint."""
    terms = (
        term for form in problem.given.values() if form is not None for term in form.integrals()
    )
    leaves = (leaf for term in terms for leaf in traverse_unique_terminals(term.integrand()))
    return sorted(float(leaf) for leaf in leaves if isinstance(leaf, ufl.classes.RealValue))


class DataHistory:
    """A weighted sum of each constant, function and boundary value, at any times of a run."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._inputs = clock, Snapshot(clock.problem).inputs
        self._weights: dict[int, np.ndarray] = {}
        self._first = np.reshape([self._sums(item) for item in self._inputs], (-1, 2))

    def at(self, times: list[float]) -> np.ndarray:
        """Those sums and the scales of their rounding, indexed [time, input, which]."""
        rows = np.tile(self._first, (len(times), 1, 1))
        for row, time in zip(rows, times, strict=True):
            self._clock.survey([time])
            for number, item in enumerate(self._inputs):
                if any(item is other for other in self._clock.varying):
                    row[number] = self._sums(item)
        return rows

    def _sums(self, item: Input) -> np.ndarray:
        if id(item) not in self._weights:
            self._weights[id(item)] = self._weights_of(item)
        weights = self._weights[id(item)]
        terms = weights * np.cbrt(
            np.nan_to_num(values_of(item).ravel()[: len(weights)], posinf=0, neginf=0)
        )
        sums = np.array([terms.sum(), np.abs(terms).sum()])
        return sums if hasattr(item, "value") else summed(self._clock.problem.comm, sums)

    def _weights_of(self, item: Input) -> np.ndarray:
        """They go by the place of each value, which is the same on any ranks."""
        if hasattr(item, "value"):
            return 1 + uniform(np.arange(values_of(item).size))
        V = item.function_space
        owned, width = V.dofmap.index_map.size_local, V.dofmap.index_map_bs
        try:
            points = V.tabulate_dof_coordinates()[:owned]
        except RuntimeError:
            # A mixed element has no coordinates of its own.
            points = np.zeros((owned, 3))
        phases = in_unit_box(self._clock.problem.V.mesh, points) @ [371.3, 537.1, 713.7]
        return 2 + np.cos(phases[:, None] + np.arange(width)).ravel()
