"""A well test on layer 85 whose log permeability is shifted by zone, and the rival's way with it.

The rival assembles each member, and takes equal SDIRK2 steps up to each of the three readings.
"""

import numpy as np
import ufl
from dolfinx import fem
from rival import assembled, loads_of, membership, refactored
from sample import Sample
from scipy import sparse
from stock import GAMMA
from workloads import CAPACITY, Zones, layer_85, sites

import pecem_fenicsx as pecem

TIMES, GAUGES, STEPS = (0.02, 0.18, 1.46), 20, 4
REACH = (1 - GAMMA) / GAMMA


class WellTest:
    """One site injects and twenty are read. `zones` counts the parameters along x and y."""

    def __init__(self, comm, refine, zones=(60, 220)):
        self.sample, values = layer_85(comm, refine)
        self.spacing, labels = np.array([20, 10]) / refine, sites(values, 1 + GAUGES)
        self.injector = np.where(labels == 0, 0, -1)
        cells = [np.argwhere(labels == number)[0, ::-1] for number in range(1, 1 + GAUGES)]
        self.gauges = (np.array(cells) + 0.5) * [20, 10]
        self.labels = np.arange(np.prod(zones)).reshape(zones[::-1])

    def forward_model(self, space="default"):
        """Our side, with its build."""
        s = self.sample
        shift = pecem.zone_field(s.mesh, self.labels)
        source = pecem.zone_field(s.mesh, self.injector, 1.0)
        F = ufl.exp(shift) * s.kappa * ufl.inner(ufl.grad(s.u), ufl.grad(s.u)) / 2 * ufl.dx
        posed = s.pose(TIMES, None, F=F, G=-source * s.u * ufl.dx, capacity=CAPACITY)
        observe = {f"gauge {number}": tuple(point) for number, point in enumerate(self.gauges)}
        built = posed.build(space=space)
        return pecem.ForwardModel(
            posed.problem, built, parameters=[shift], observe=observe, times=TIMES
        )


class Members:
    """The rival, with `steps` steps before each reading. What all members share is set up once."""

    def __init__(self, test, steps=STEPS):
        s, trial = test.sample, ufl.TrialFunction(test.sample.V)
        self.test, self.steps, self.kappa = test, steps, s.kappa.copy()
        self.zones = membership(s, test.labels)
        self.form = fem.form(self.kappa * ufl.inner(ufl.grad(trial), ufl.grad(s.v)) * ufl.dx)
        self.A = fem.create_matrix(self.form)
        self.M = assembled(CAPACITY * trial * s.v * ufl.dx)
        self.load = loads_of(s, Zones(test.injector)).toarray()[0]
        points = s.V.tabulate_dof_coordinates()[:, :2]
        hats = (np.maximum(1 - abs(points - at) / test.spacing, 0) for at in test.gauges)
        self.probes = sparse.vstack([sparse.csr_matrix(hat.prod(axis=1)) for hat in hats])
        self.h = GAMMA * np.diff(TIMES, prepend=0) / steps
        self.solvers = [None] * len(TIMES)

    def set(self, theta):
        self.kappa.x.array[:] = self.test.sample.kappa.x.array * np.exp(theta @ self.zones)
        self.A.set_value(0.0)
        A = fem.assemble_matrix(self.A, self.form).to_scipy()
        for span, h in enumerate(self.h):
            self.solvers[span] = refactored(self.solvers[span], self.M + h * A)

    def stages(self, spans, load):
        """Yields every stage's state, through the intervals between readings that are listed."""
        u = np.zeros_like(load)
        for span in np.repeat(spans, self.steps):
            solve, source = self.solvers[span], self.h[span] * load
            yield (first := solve(self.M @ u + source))
            yield (u := solve(self.M @ (u + REACH * (first - u)) + source))

    def states(self, load):
        stages = enumerate(self.stages(range(len(TIMES)), load), 1)
        return [u for number, u in stages if number % (2 * self.steps) == 0]

    def readings(self):
        """By time and gauge; and the scale on which each gauge is judged."""
        states = np.array(self.states(self.load))
        readings = (self.probes @ states.T).T
        return readings, np.maximum(abs(readings).max(axis=0), 1e-3 * abs(states).max())

    def jacobian(self):
        """The readings' exact derivatives by the shifts, with one adjoint run for all times.

        The steps commute. So each reading is also that of a run with its steps in reverse order,
        and the adjoints of those three runs begin alike.
        """
        runs = [list(self.stages(range(last, -1, -1), self.load)) for last in range(len(TIMES))]
        jacobian = np.zeros((len(TIMES), GAUGES, self.zones.shape[0]))
        right, slopes = self.probes.T.toarray(), self._slopes()
        for span in np.repeat(range(len(TIMES)), self.steps):
            second = self.solvers[span](right)
            first = self.solvers[span](REACH * (self.M @ second))
            right = self.M @ ((1 - REACH) * second + first)
            for adjoint in map(np.ascontiguousarray, (second, first)):
                for time in range(span, len(TIMES)):
                    jacobian[time] -= self.h[span] * (slopes(runs[time].pop()) @ adjoint).T
        return jacobian

    def _slopes(self):
        """A function of u, whose result holds (dA / d shift) u in a row for each zone."""
        s = self.test.sample
        one = Sample(s.mesh.comm, np.ones((1, 1)), tuple(self.test.spacing))
        order = one.V.dofmap.list[0]
        flux = ufl.inner(ufl.grad(ufl.TrialFunction(one.V)), ufl.grad(one.v))
        element = assembled(flux * ufl.dx).toarray()[np.ix_(order, order)]
        cells = self.zones.indices
        dofs, kappa = s.V.dofmap.list[cells], self.kappa.x.array[cells, None]
        pattern, shape = (
            (dofs.ravel(), 4 * self.zones.indptr),
            (self.zones.shape[0], self.load.size),
        )
        return lambda u: sparse.csr_matrix(((kappa * u[dofs] @ element).ravel(), *pattern), shape)
