"""What is solved: d s(u)/dt + f(u) + g(u) = 0, stated in UFL."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..support.errors import InputError
from .checks import as_conditions, check_space
from .forms.measures import check_measures
from .forms.rewriting import derivative, shifted, simplified_together, total
from .forms.splitting import SplitForce, split_force
from .storage import storage_forms


class Problem:
    """The equation d s(u)/dt + f(u) + g(u) = 0, with f = dF/du and g = dG/du.

    f is the stiff part, such as diffusion; g is the mild part, such as reactions and sources.

    Args:
        u: The unknown: scalar, vector or mixed. Its values are the initial state.
        F: The energy of the stiff part.
        G: The energy of the mild part.
        f: A weak form in a test function, added to dF/du, for terms that have no energy.
        g: The same, added to dG/du.
        bcs: Dirichlet conditions.
        time: A scalar constant that the solver advances. Its value is the initial time.
        capacity: c(x), such as porosity, for s = c u. By default it is one. It may be a vector,
            with an entry for each component of u.
        storage: s(u) in the place of c u: an expression with the shape of u, or a weak form. That
            may leave some equations with no time derivative.
        lumped: Whether to integrate the storage at the nodes, which keeps u from undershooting.
        update: Called with each new time, to set what UFL cannot express, such as boundary
            values. It must depend on the time alone: steps may be repeated.
        changing: The functions that `update`, or the caller of a `Stepper`, may change. By default
            any may, so each step reads them all to see; on a large mesh that costs more than the
            step. Constants need no mention.

    Attributes:
        mass: The derivative of a linear storage, which may be singular or unsymmetric; else the
            L2 product.
        stored: A storage that is not linear, as a weak form; else None.
        stores_every_field: Whether the storage's derivative is symmetric positive definite, so
            that explicit schemes apply.
    """

    def __init__(
        self,
        u: fem.Function,
        *,
        F: ufl.Form | None = None,
        G: ufl.Form | None = None,
        f: ufl.Form | None = None,
        g: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        time: fem.Constant | None = None,
        capacity: object = None,
        storage: ufl.classes.Expr | ufl.Form | None = None,
        lumped: bool = False,
        update: Callable[[float], object] | None = None,
        changing: Sequence[fem.Function] | None = None,
    ) -> None:
        if not isinstance(u, fem.Function):
            raise InputError(f"u must be a dolfinx Function, not {type(u).__name__}.")
        check_space(u.function_space)
        if u.x.array.dtype != np.float64:
            raise InputError(f"u holds {u.x.array.dtype}: complex scalars and single precision "
                             "are not supported. Make it a float64 Function.")  # fmt: skip
        if F is None and f is None:
            raise InputError("A problem needs its stiff part: pass an energy F or a weak form f.")
        if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
            raise InputError("time must be a scalar constant: pass fem.Constant(mesh, 0.0).")
        if update is not None and not callable(update):
            raise InputError("update must be a function of the time.")
        if changing is not None and not (
            isinstance(changing, list | tuple)
            and all(isinstance(item, fem.Function | fem.Constant) for item in changing)
        ):
            raise InputError("changing must be a list of dolfinx Functions; it may be empty.")
        self.changing = None if changing is None else list(changing)
        self.u, self.V, self.time, self.update = u, u.function_space, time, update
        self.comm = self.V.mesh.comm
        self.bcs = as_conditions(self.V, bcs)
        self.given_bcs = bcs if isinstance(bcs, list) else self.bcs
        given = ("F", F, 0), ("G", G, 0), ("f", f, 1), ("g", g, 1)
        self.given = {entry[0]: self._checked(*entry) for entry in given}
        F, G, f, g = simplified_together(list(self.given.values()), u)
        self._energies, self._weak = {"f": F, "g": G}, {"f": f, "g": g}
        stiff = total(self._energies["f"], self._weak["f"])
        if stiff is None or u not in stiff.coefficients():
            raise InputError("F and f do not depend on u. Write them in the Function passed as u.")
        self.lumped = bool(lumped)
        if isinstance(storage, ufl.Form):
            storage = self._checked("storage", storage, 1) or ufl.Form([])
        forms = storage_forms(u, time, capacity, storage, self.lumped)
        self.mass, self.stored, self.stores_every_field = forms
        given_linear = capacity is not None or storage is not None or self.lumped
        self.has_capacity = given_linear and self.stored is None

    def _checked(self, name: str, form: object, rank: int) -> ufl.Form | None:
        if form is None:
            return None
        if not isinstance(form, ufl.Form):
            raise InputError(f"{name} must be a UFL form: multiply the integrand by dx.")
        if form.empty():
            return None
        arguments = form.arguments()
        if [argument.number() for argument in arguments] != list(range(rank)):
            other = "s(u) with no dx" if name == "storage" else f"an energy as {name.upper()}"
            remedy = (
                f"An energy has no test function: pass a weak form as {name.lower()}."
                if rank == 0
                else "A weak form is written in u and one TestFunction, with no TrialFunction; "
                f"pass {other}."
            )
            raise InputError(f"{name} must have rank {rank}, not {len(arguments)}. {remedy}")
        check_measures(name, form, self.V.mesh)
        if rank and arguments[0].ufl_element() != self.V.ufl_element():
            raise InputError(f"The test function of {name} must come from the space of u.")
        if rank:
            form = ufl.replace(form, {arguments[0]: ufl.TestFunction(self.V)})
        return form

    @property
    def has_energy(self) -> bool:
        """Whether every term comes from F or G."""
        return all(form is None for form in self._weak.values())

    @property
    def is_unsteady(self) -> bool:
        """Whether the data may depend on the time."""
        return self.time is not None or self.update is not None

    def force(self, parts: str = "fg") -> ufl.Form | None:
        """The weak form of f, of g or of their sum."""
        energy = total(*(self._energies[part] for part in parts))
        gradient = None if energy is None else derivative(energy, self.u)
        return total(gradient, *(self._weak[part] for part in parts))

    def split(
        self, part: str, varying: Collection[object], offset: fem.Constant | None = None
    ) -> SplitForce:
        """f or g at u + offset in loads, linear terms and the rest, given what will change."""
        energy, weak = (
            form if form is None or offset is None else shifted(form, self.u, offset)
            for form in (self._energies[part], self._weak[part])
        )
        return split_force(energy, weak, self.u, varying)

    def forms(self) -> list[ufl.Form]:
        """Those of f and g."""
        return [
            form for form in (*self._energies.values(), *self._weak.values()) if form is not None
        ]

    def inputs(self) -> list[fem.Function | fem.Constant]:
        """The constants and functions in the forms, apart from u and the time."""
        return list(dict.fromkeys([*self.storage_inputs(), *self._inputs_of(self.forms())]))

    def storage_inputs(self) -> list[fem.Function | fem.Constant]:
        """Those in the capacity or the storage."""
        return self._inputs_of([self.mass if self.stored is None else self.stored])

    def _inputs_of(self, forms: list[ufl.Form]) -> list[fem.Function | fem.Constant]:
        found = (item for form in forms for item in (*form.constants(), *form.coefficients()))
        return [item for item in found if item is not self.u and item is not self.time]
