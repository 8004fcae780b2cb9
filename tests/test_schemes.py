"""The schemes against their equations and against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import PLAIN, diffusion, model, promotes, square, walls

import pecem_fenicsx as pecem

SCHEMES = [
    pecem.PartiallyExplicit(promote=False),
    pecem.PartiallyExplicit("implicit", promote=False),
    pecem.BackwardEuler(),
    pecem.ForwardEuler(),
]


def test_split_scheme_is_the_papers_recurrence():
    setting, dt = model(growth=0.0), 2e-4
    space = setting.space()
    M, A = (mat.getDenseArray().copy() for mat in (space.mass_matrix(), space.stiffness_matrix()))
    basis = space.basis_matrix()
    load, c = (
        fem.assemble_vector(fem.form(setting.source * ufl.TestFunction(setting.V) * ufl.dx)),
        basis.createVecRight(),
    )
    basis.multTranspose(load.petsc_vec, c)
    b, first = c.array.copy(), space.numbering.in_first_space
    same = first[:, None] == first
    x = change = np.zeros(space.dim)
    for _ in range(20):
        change = np.linalg.solve(M * same / dt + A * first, b - A @ x - (M * ~same) @ change / dt)
        x = x + change
    c.array[:], expected = x, fem.Function(setting.V)
    basis.mult(c, expected.x.petsc_vec)
    solution = pecem.solve(
        setting.problem(), space, t_end=20 * dt, dt=dt, scheme=SCHEMES[0], **PLAIN
    )
    assert solution.u.x.array == pytest.approx(expected.x.array, abs=1e-10)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_first_order_in_the_step(scheme):
    setting = model(values=np.ones((1, 1)))
    space = setting.space(blocks=(2, 2))
    coarse, middle, fine = (
        pecem.solve(setting.problem(), space, t_end=0.02, dt=dt, scheme=scheme, **PLAIN)
        for dt in (4e-4, 2e-4, 1e-4)
    )
    assert setting.error(coarse, middle) / setting.error(middle, fine) == pytest.approx(2, abs=0.1)


def test_orders_in_the_block_size_on_a_manufactured_solution():
    V = square(96)
    u, t, x = fem.Function(V), fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    kappa, shape = 1 + x[0] * x[1], ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    # u = t shape is linear in time, so backward Euler adds no error.
    source = shape - t * ufl.div(kappa * ufl.grad(shape))
    problem = pecem.Problem(u, F=diffusion(kappa, u), G=-source * u * ufl.dx, bcs=walls(V), time=t)
    exact = fem.Function(V)
    exact.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    options = {"t_end": 1, "dt": 0.25, "scheme": pecem.BackwardEuler(), **PLAIN}
    fine = pecem.solve(problem, V, **options).u
    assert max(pecem.relative_errors(fine, exact, kappa)) < 2e-4
    spaces = (
        pecem.build_space(V, kappa, blocks=(n, n), bcs=problem.bcs, modes=1, extra_modes=0)
        for n in (6, 12)
    )
    errors = [
        pecem.relative_errors(pecem.solve(problem, s, **options).u, exact, kappa) for s in spaces
    ]
    l2_order, energy_order = np.log2(np.divide(*errors))
    # Theory gives H^2 and H for a source in L2; a smooth one gains up to another order.
    assert l2_order > 2
    assert energy_order > 1


def test_fine_forward_euler_converges_to_backward_euler():
    setting = model(square(8), values=np.ones((1, 1)))
    runs = [
        pecem.solve(setting.problem(), setting.V, t_end=0.02, dt=1e-4, scheme=s)
        for s in SCHEMES[2:]
    ]
    assert 0 < setting.error(*runs) < 4e-3


@promotes
def test_picard_and_newton_agree():
    setting = model()
    problem, space = setting.conductive(1 + 30 * setting.u**2), setting.space()
    newton, picard = (
        pecem.solve(problem, space, t_end=0.02, dt=2e-3, **PLAIN, iteration=iteration)
        for iteration in ("newton", "picard")
    )
    assert setting.error(picard, newton) < 1e-6
    assert picard.stats.iterations > newton.stats.iterations
    with pytest.raises(pecem.DivergenceError, match="MAX_IT") as failure:
        options = {"snes_max_it": 1, "snes_rtol": 1e-60, "snes_atol": 0}
        pecem.solve(problem, space, t_end=0.02, dt=2e-3, petsc_options=options)
    assert failure.value.time == 0


def test_solve_leaves_its_inputs_and_lands_on_the_times_asked_for():
    setting = model()
    t = fem.Constant(setting.V.mesh, 1.0)
    problem = setting.problem(time=t)
    solution = pecem.solve(
        problem, setting.V, t_end=1.01, dt=3e-3, save_at=[1.005, 1.0025, 1.00375]
    )
    assert (t.value, setting.u.x.array.any()) == (1.0, False)
    assert solution.times == pytest.approx([1.0025, 1.00375, 1.005, 1.01])
    early, between, late = (solution.at(time).x.array for time in solution.times[:3])
    assert between == pytest.approx((early + late) / 2)
    assert (solution.stats.steps, len(solution.energy)) == (4, 5)
    with pytest.raises(pecem.InputError, match="save_at"):
        solution.at(1.002)


def test_a_stepper_repeats_solve():
    setting = model()
    problem, space = setting.problem(), setting.space()
    stepper = pecem.Stepper(problem, space, 5e-4, **PLAIN)
    while stepper.advance() < 0.01 - 1e-12:
        pass
    solution = pecem.solve(problem, space, t_end=0.02, dt=5e-4, save_at=[0.01], **PLAIN)
    assert stepper.u.x.array == pytest.approx(solution.at(0.01).x.array, abs=1e-10)


def test_recorded_energy_is_that_of_the_fine_field():
    setting = model()
    solution = pecem.solve(
        setting.problem(), setting.space(), t_end=0.02, dt=2e-3, scheme=SCHEMES[2]
    )
    setting.u.x.array[:] = solution.u.x.array
    assert solution.energy[-1] == pytest.approx(
        fem.assemble_scalar(fem.form(setting.F + setting.G)), 1e-5
    )
