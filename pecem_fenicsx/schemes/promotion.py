"""Keeping the split stable: V_H2 functions that are too stiff for the step become implicit."""

from functools import cached_property

import numpy as np

from ..support.keys import uniform
from ..support.linalg import count
from ..support.parallel import anywhere, warn
from ..systems.system import System
from .base import Context, State
from .stability import Splitting, refuse_unstable

_SAFETY = 0.9
# A stiffness that changes is likely to grow further, so it gets more room.
_SAFETY_WHILE_CHANGING = 0.75
# The stiffness is probed when the state has moved by this share, or after this many steps.
_MOVEMENT, _STEPS_BETWEEN_PROBES = 0.1, 20
# It is examined in full when a probe has changed by this share of the limit.
_CHANGE = 0.05
# A reaction whose probe is below this share of the limit is covered by the safety factor.
_MILD = 0.005


class Guard:
    """Chooses the explicit unknowns, and watches a limit that moves with the state.

    Attributes:
        explicit: The mask of the explicit unknowns.
    """

    def __init__(
        self, system: System, dt: float, context: Context, promote: bool, check_step: bool
    ) -> None:
        self._system, self._dt, self._context = system, dt, context
        self._promote, self._check_step = promote, check_step
        slow = system.space.slow
        self.explicit = slow & ~context.promoted if len(context.promoted) == len(slow) else slow
        first = system.mass.mat.getOwnershipRange()[0]
        self._sizes = np.sqrt(system.mass.diagonal())
        self._signs = np.sign(uniform(first + np.arange(len(slow))) - 0.5) / self._sizes
        self._steps, self._norm, self._distance = 0, 0.0, 0.0
        self._tiny = 1e-8 * system.comm.allreduce(self._sizes.max(initial=0.0), op=max)

    def check(self, state: State, mild_reaction: bool = False) -> bool:
        """Make the step stable at this state, or refuse it. Returns whether the split changed."""
        system, context = self._system, self._context
        before = (count(system.comm, self.explicit), context.implicit_reaction)
        context.linearisations += 1
        if self._promote:
            self._make_stable(state.x, mild_reaction)
        elif before[0] > 0 and not context.above_limit:
            splitting = Splitting(system, system.jacobian(state.x, self._implicit_parts))
            cure = "allow promotion"
            refuse_unstable(splitting, self.explicit, self._dt, context, self._check_step, cure)
        vars(self).pop("_watched", None)
        self._reference = self._probe(state.x)
        self._restart_watch(state)
        return before != (count(system.comm, self.explicit), context.implicit_reaction)

    def watch(self, state: State) -> bool:
        """Check again if the stiffness has changed. Returns whether the split changed."""
        if len(self._reference) == 0 or self._context.above_limit:
            return False
        self._steps, self._distance = self._steps + 1, self._distance + state.motion**0.5
        if self._steps < _STEPS_BETWEEN_PROBES and self._distance <= _MOVEMENT * self._norm:
            return False
        self._restart_watch(state)
        probes, comm = self._probe(state.x), self._system.comm
        if not anywhere(comm, not (np.abs(probes - self._reference) <= _CHANGE).all()):
            return False
        # The Jacobian of g is as dear as that of f, and usually of no account.
        watched = self._watched[-1][0] == "g"
        return self.check(state, watched and not anywhere(comm, (abs(probes[-1]) > _MILD).any()))

    def _restart_watch(self, state: State) -> None:
        self._steps, self._norm, self._distance = 0, self._system.norm(state.x), 0.0

    @property
    def _implicit_parts(self) -> str:
        return "fg" if self._context.implicit_reaction else "f"

    def _probe(self, x: np.ndarray) -> np.ndarray:
        """dt/2 M^-1 A w for a rough direction w, by a difference of forces, for what can change."""
        system, responses = self._system, []
        # At rest there is no scale for a nudge, and no rounding for a small one to drown in.
        nudge = 1e-5 * system.norm(x) / system.mass.size**0.5 or self._tiny
        for parts, unknowns, direction in self._watched:
            slope = system.slope(x, direction, nudge, parts)
            responses.append(self._dt / 2 * slope * unknowns / self._sizes)
        return np.array(responses)

    @cached_property
    def _watched(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """The parts of the force that can change, each with its unknowns and its direction."""
        system, watched = self._system, [(self._implicit_parts, self.explicit)]
        if self._promote and not self._context.implicit_reaction:
            watched.append(("g", ~system.fixed))
        return [
            (parts, unknowns, self._signs * unknowns)
            for parts, unknowns in watched
            if not system.equations.has_constant_jacobian(parts)
            and count(system.comm, unknowns) > 0
        ]

    def _make_stable(self, x: np.ndarray, mild_reaction: bool = False) -> None:
        system, context, dt = self._system, self._context, self._dt / _SAFETY
        if context.implicit_reaction and count(system.comm, self.explicit) == 0:
            return
        reaction = None if context.implicit_reaction or mild_reaction else system.jacobian(x, "g")
        splitting = Splitting(system, system.jacobian(x, self._implicit_parts), reaction)
        if splitting.is_surely_stable(self.explicit, dt):
            return
        if reaction is not None and not splitting.is_surely_stable(self.explicit & False, dt):
            context.implicit_reaction = True
            self._warn(
                "reaction",
                f"g is too stiff to be explicit at dt = {self._dt:.3g}, so it is taken implicitly. "
                'Say so with PartiallyExplicit(reaction="implicit"), or move its stiff terms to F.',
            )
            self._make_stable(x)
            return
        if not system.equations.has_constant_jacobian(self._implicit_parts):
            dt = self._dt / _SAFETY_WHILE_CHANGING
        self.explicit = _largest_stable_set(system, splitting, self.explicit, dt)
        slow = system.space.slow
        context.promoted = slow & ~self.explicit
        moved, total = count(system.comm, context.promoted), count(system.comm, slow)
        if 2 * moved > total and "promotion" not in context.warned:
            self._warn(
                "promotion",
                f"{moved} of the {total} V_H2 functions are too stiff for dt = {self._dt:.3g} and "
                "are stepped implicitly. This costs no accuracy; "
                f"dt = {_SAFETY * splitting.sure_step(slow):.2g} would keep them all explicit.",
            )

    def _warn(self, topic: str, message: str) -> None:
        self._context.warned.add(topic)
        warn(self._system.equations.V.mesh.comm, message)


def _largest_stable_set(
    system: System, splitting: Splitting, explicit: np.ndarray, dt: float
) -> np.ndarray:
    """Drop the unknowns with the largest A_ii / M_ii, as few as make the step stable."""
    rates = np.sort(np.concatenate(system.comm.allgather(splitting.rates[explicit])))
    rates = np.append(rates[rates < 2 / dt], 2 / dt)
    # Cut only in gaps, so that rounding never decides between functions that are alike.
    gaps = np.flatnonzero(np.diff(rates) > 1e-4 * np.abs(rates[1:]))
    cuts = np.append(-np.inf, (rates[gaps] + rates[gaps + 1]) / 2)
    stable, unstable = 0, len(cuts)
    while unstable - stable > 1:
        middle = (stable + unstable) // 2
        if splitting.is_surely_stable(explicit & (splitting.rates < cuts[middle]), dt):
            stable = middle
        else:
            unstable = middle
    return explicit & (splitting.rates < cuts[stable])
