"""Checks of what `solve` and `Stepper` are given."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..problem.problem import Problem
from ..problem.timeline import Timeline
from ..reduction.settings import Sampling, Settings, Space, chosen_scheme, chosen_tol
from ..space.multiscale import MultiscaleSpace
from ..support.errors import InputError
from ..support.parallel import require
from ..support.solvers import Options
from .run import Learnt
from .solution import Solution


def check_pair(problem: object, space: object) -> None:
    """Refuse a problem and a space that do not go together, and an initial state with NaN."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    if not isinstance(space, MultiscaleSpace | fem.FunctionSpace):
        raise InputError(
            f"space must come from build_space, or be the space of u, not {type(space).__name__}."
        )
    V = space.V if isinstance(space, MultiscaleSpace) else space
    require(
        problem.comm,
        V.mesh is problem.V.mesh and V.ufl_element() == problem.V.ufl_element(),
        "The space has another mesh or element than u. Use, or build on, u.function_space.",
    )
    finite = np.isfinite(problem.u.x.array).all()
    require(problem.comm, finite, "The initial state u holds NaN or infinity. Set its values.")


def initial_time(problem: Problem) -> float:
    """The value of the problem's time, or zero."""
    return 0.0 if problem.time is None else float(problem.time.value)


def settings_for(
    problem: Problem,
    space: Space,
    timeline: Timeline,
    *,
    tol: object,
    scheme: object,
    correct_source: bool,
    sampling: Sampling,
    iteration: str,
    options: Options,
    every_step: bool = False,
) -> Settings:
    """The settings, with the defaults that suit the problem, the space and the steps."""
    return Settings(
        timeline,
        chosen_scheme(scheme, problem, space, timeline),
        chosen_tol(tol, correct_source, timeline),
        bool(correct_source),
        sampling or None,
        iteration,
        options,
        every_step,
    )


def learnt_from(reuse: object, space: Space) -> Learnt | None:
    """What an earlier solution on this space has to hand on."""
    if reuse is None:
        return None
    if not isinstance(reuse, Solution):
        raise InputError(
            f"reuse must be the Solution of an earlier run, not {type(reuse).__name__}."
        )
    own = space if isinstance(space, MultiscaleSpace) else None
    if reuse._space is not own and (own is None or vars(reuse).get("space") is not own):
        raise InputError(
            "reuse is a solution on another space. Pass the same space, or leave it out."
        )
    known = reuse._learnt.knowledge if reuse._space is own else None
    return replace(reuse._learnt, knowledge=known.within(own) if known and own else None)
