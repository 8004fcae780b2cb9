"""The system that a run steps now, and all that it takes to make the next one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..problem.clock import Clock
from ..schemes.base import Context, State
from ..space.multiscale import MultiscaleSpace
from ..support.parallel import anywhere
from ..support.products import Terms
from ..support.solvers import LinearSolver
from ..systems.broken import BrokenSystem
from ..systems.equations import Equations
from ..systems.fine import FineFrame, FineSpace
from ..systems.joiner import Joiner
from ..systems.projected import ProjectedFrame, ProjectedSpace
from ..systems.rows import Rows
from ..systems.system import Frame, System
from .enrichment import Enrichment
from .error_basis import ErrorBasis
from .global_solver import ROUGH, GlobalSolvers
from .learnt import WORKSHOPS, Learnt, Workshop
from .measure import Level, Measure, slowest_rate
from .sampling.sampler import Sampler
from .settings import Settings, Space
from .stepping import Integrators
from .window import Position


class Model:
    """The equations on the fine space, or on a multiscale one with its added functions.

    Attributes:
        on_fine: Whether the fine system is the one to step.
        is_closed: Whether a multiscale space has no Dirichlet boundary.
        projected: The multiscale space with its added functions, if there is such a space.
    """

    projected: ProjectedSpace
    sampler: Sampler

    def __init__(
        self, clock: Clock, space: Space, settings: Settings, learnt: Learnt | None = None
    ) -> None:
        self.clock, self.settings = clock, settings
        self.multiscale = space if isinstance(space, MultiscaleSpace) else None
        self.on_fine = self.multiscale is None
        self.context = Context(settings.options, settings.iteration)
        # The method as printed knows neither an offset nor added functions.
        self.adds_functions = settings.correct_source or settings.tol is not None
        self.level = Level.of(clock.problem.u)
        if not (self.adds_functions or self.on_fine):
            self.level = replace(self.level, offset=0.0)
        self.equations = Equations(clock, self.level.offset)
        self._made: dict[bool, tuple[System, Integrators]] = {}
        self._measures: dict[object, Measure] = {}
        if self.multiscale is not None:
            self._begin(self.multiscale, learnt)

    def _begin(self, space: MultiscaleSpace, learnt: Learnt | None) -> None:
        self.broken = BrokenSystem(self.equations, space)
        wish = self.settings.sampling
        # Such data have each step's force assembled on all cells anyway, for its check.
        futile = self.settings.tol is not None and not self.equations.is_separable
        self.sampler = Sampler(
            space, None if futile and wish == "auto" else wish, self.settings.memory
        )
        dead = np.zeros(0, int)
        if anywhere(self.broken.comm, self.broken.dead.any()):
            dead = np.flatnonzero(self.broken.owned(1.0 * self.broken.dead))
        held, offset = (dead, self.initial_values()[dead]), self.level.offset
        frame = ProjectedFrame(space, offset, held, Rows.none(space.pieces.size))
        if learnt is not None and learnt.frame is not None and self.adds_functions:
            if not anywhere(self.broken.comm, not np.array_equal(learnt.frame.held[0], dead)):
                frame = replace(learnt.frame, offset=offset, held=held)
            if space in WORKSHOPS and WORKSHOPS[space].solvers.joiner.is_for(self.broken.dead):
                self.workshop = WORKSHOPS[space]
            self.sampler.rule = learnt.rule if self.sampler.is_on else None
        self.projected = ProjectedSpace(self.broken, frame)
        self.is_closed = not anywhere(self.broken.comm, space.fixed.any())
        if self.is_closed and self.adds_functions and frame.added.count == 0:
            enrichment = self.enrichment()
            enrichment.add_constant()
            self.use(enrichment.space)

    def initial_values(self) -> np.ndarray:
        """u - offset at this rank's dofs."""
        return self.values_of(self.equations.u)

    def values_of(self, u: fem.Function) -> np.ndarray:
        """The same for any state. As in DOLFINx, the Dirichlet data hold from the next step on."""
        values = u.x.array[: self.equations.V.dofmap.index_map.size_local] - self.level.offset
        if self.multiscale is not None and not self.adds_functions:
            # The split would lag behind that jump, and as printed nothing makes up for it.
            fixed = np.flatnonzero(self.equations.fixed[: len(values)])
            values[fixed] = self.equations.boundary_values(fixed)
        return values

    @property
    def fine_frame(self) -> FineFrame:
        """That of such values."""
        return FineFrame(self.equations.V, self.level.offset)

    @property
    def system(self) -> System:
        """The system to step."""
        return self.integrators.system

    @property
    def integrators(self) -> Integrators:
        """Its integrators."""
        if self.on_fine not in self._made:
            if self.on_fine:
                system = FineSpace(self.equations).system()
            else:
                system = System(self.equations, self.projected, self.sampler.rest(self.projected))
            self._made[self.on_fine] = system, Integrators(system, self.context)
        return self._made[self.on_fine][1]

    @property
    def measure(self) -> Measure:
        """The measure for its coefficients."""
        if self.on_fine not in self._measures:
            if self.on_fine:
                kappa = None if self.multiscale is None else self.multiscale.kappa
                measure = Measure.fine(self.system, self.level, kappa)
            else:
                measure = Measure.projected(self.projected, self.level, self.slowest)
            self._measures[self.on_fine] = measure
        return self._measures[self.on_fine]

    def use(self, space: ProjectedSpace) -> None:
        """Step this space from now on, with the sampler's present rule."""
        if space.frame is not self.projected.frame:
            self._measures.pop(False, None)
            if not space.frame.grew_from(self.projected.frame):
                self.sampler.forget_states()
                self.context.promoted = np.zeros(0, bool)
        self.projected, self.context.latest = space, None
        self._made.pop(False, None)

    def install(self, frame: Frame) -> None:
        """Go on in the frame of a checkpoint, with its offset."""
        if frame.offset != self.level.offset:
            self.level = replace(self.level, offset=frame.offset)
            self._restate()
        if isinstance(frame, ProjectedFrame):
            self.use(ProjectedSpace(self.broken, frame))

    def _restate(self) -> None:
        self.equations, self._made = Equations(self.clock, self.level.offset), {}
        if self.multiscale is not None:
            self.broken = BrokenSystem(self.equations, self.multiscale)
            self.use(ProjectedSpace(self.broken, self.projected.frame))

    def renew(self, times: Sequence[float] = ()) -> None:
        """Catch up with the inputs that vary, and with boundary values now and at some times."""
        needed = [] if self.on_fine else [self.broken.boundary_data()]
        self.clock.survey(times)
        if self.equations.is_outdated:
            self._restate()
        for time in times if needed and self.clock.moves_boundary else ():
            self.clock.set(time)
            needed.append(self.broken.boundary_data())
        if needed:
            self._lift(np.array(needed))

    def _lift(self, data: np.ndarray) -> None:
        if not anywhere(self.broken.comm, data.any()):
            return
        enrichment = self.enrichment(1e-6 * self.slowest)
        if len(traces := enrichment.missing_traces(data)) == 0:
            return
        if self.adds_functions and not self.solvers.are_cheap:
            # The checks make up for what a lift lacks, so theirs is the only solver to pay for.
            short, long = self.time_scales
            mass = self.broken.mass
            terms: Terms = [*self.norms[0], (mass.factor / (short * long) ** 0.5, mass.of.fine)]
            solver, rtol = self.solvers.near(terms), ROUGH
        else:
            terms, solver, rtol = enrichment.metric, self.solvers.exact(enrichment.metric), 1e-8
        enrichment.add_lifts(traces, terms, lambda loads: self.solvers.solve(solver, loads, rtol))
        self.use(enrichment.space)

    def adopt(self, position: Position) -> Position:
        """The same position, in the frame of the system to step."""
        state, old = position.state, position.frame
        if self.on_fine:
            if not isinstance(old, FineFrame):
                x = old.field(state.x).x.array[: len(self.system.fixed)] - self.level.offset
                state = replace(state.mapped(old.values), x=x)
        elif not self.projected.frame.grew_from(old):
            state = replace(
                State.at_rest(self._expressed(old.values(state.x)), state.time), dt=state.dt
            )
        elif old is not self.projected.frame:
            state = state.mapped(self.projected.padded)
        frame = self.fine_frame if self.on_fine else self.projected.frame
        return replace(position, state=state, frame=frame)

    def _expressed(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of a fine state: exact, or as printed its L2 projection."""
        if not anywhere(self.broken.comm, values.any()):
            return np.zeros(len(self.projected.fixed))
        broken = self.broken.copied(values)
        self._lift(broken[None, self.broken.space.fixed])
        if self.adds_functions:
            enrichment = self.enrichment()
            x = enrichment.express(broken)
            self.use(enrichment.space)
            return x
        space, mass = self.projected, self.projected.matrix(self.broken.mass)
        x, free = space.lifted(broken[space.multiscale.fixed]), ~space.fixed
        load = space.restricted((self.broken.mass @ broken)[None])[0] - mass @ x
        x[free] = LinearSolver(mass.on(free))(load[free])
        return x

    def enrichment(self, rate: float | None = None) -> Enrichment:
        """A way to grow the space, in the norm of A + rate M."""
        return Enrichment(self.projected, self.joiner, rate or 10 * self.slowest)

    @cached_property
    def workshop(self) -> Workshop:
        """What checks need on the fine mesh."""
        space, options = self.broken.space, self.settings.options.under("global_")
        WORKSHOPS.pop(space, None)
        joiner = Joiner(space, self.broken.dead)
        WORKSHOPS[space] = Workshop(GlobalSolvers(joiner, space.V.mesh.topology.dim, options))
        return WORKSHOPS[space]

    @property
    def solvers(self) -> GlobalSolvers:
        """Its solvers."""
        return self.workshop.solvers

    @property
    def joiner(self) -> Joiner:
        """Its way between the broken and the fine numbering."""
        return self.solvers.joiner

    def error_basis(self) -> ErrorBasis:
        """W. It starts afresh when it has grown large."""
        if self.workshop.basis is None or self.workshop.basis.is_large:
            self.workshop.basis = ErrorBasis(self.joiner, self.enrichment().metric)
        return self.workshop.basis

    @cached_property
    def norms(self) -> tuple[Terms, Terms]:
        """The broken matrices of the measure."""
        energy, mass = self.broken.space.projected_stiffness, self.broken.space.projected_mass
        return [(energy.factor, energy.of.fine)], [(mass.factor, mass.of.fine)]

    @cached_property
    def slowest(self) -> float:
        """A low estimate of the medium's slowest rate of diffusion."""
        diagonals = (weight * matrix.diagonal() for ((weight, matrix),) in self.norms)
        return slowest_rate(self.equations.V, *diagonals)

    @cached_property
    def time_scales(self) -> tuple[float, float]:
        """The shortest and the longest time over which a residual acts on a judged state."""
        timeline, long = self.settings.timeline, self.settings.outlook
        gaps = np.diff(
            np.unique([timeline.start, *timeline.saves, *timeline.breaks, timeline.start + long])
        )
        short = gaps[gaps > 1e-9 * long].min() / 2
        if self.settings.every_step or self.equations.is_unsteady:
            short = min(timeline.dt or short / 4, short)
        return max(short, timeline.dt or 0, 1e-6 * long), max(long, timeline.dt or 0)
