"""Errors with the default options, against the fine backward Euler solution at T."""

from harness import DATA, measure, show

import pecem_fenicsx as pecem
from pecem_fenicsx.cases.setups import set_up

HEADER = ["functions", "promoted", "error %", "estimate %", "backward Euler, error %"]
HEADER += ["moved by sampling", "largest error % at 10 and 100 dt"]
QUICK_FINE = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
}


def errors(case, contrast=1e4, layer=None):
    field = layer and pecem.read_field(DATA / "spe10" / f"layer-{layer}.txt")
    setup = set_up(case, contrast=contrast, field=field)
    problem, blocks = setup.problem, (6, 22) if layer else (10, 10)
    space = pecem.build_space(problem.V, setup.kappa, blocks=blocks, bcs=problem.bcs)

    def run(where, factor=1, **options):
        times = setup.times
        return pecem.solve(problem, where, t_end=times["t_end"], dt=factor * times["dt"], **options)

    def distance(solution, reference):
        return pecem.relative_errors(solution.u, reference.u, setup.kappa)[1]

    fine, split = run(problem.V, petsc_options=QUICK_FINE), run(space)
    implicit = run(space, scheme=pecem.BackwardEuler())
    large = max(distance(run(space, n), run(problem.V, n)) for n in (10, 100))
    percents = distance(split, fine), split.estimate_error(), distance(implicit, fine)
    compared = layer or contrast == 1e6 or case == "p-laplacian"
    moved = distance(split, run(space, sampling=None)) if compared else "-"
    counts = split.stats.unknowns, split.stats.promoted
    return {"row": [*counts, *(100 * value for value in percents), moved, 100 * large]}


def truncated():
    setup = set_up("paper-4", contrast=1e6, cells=400)
    problem = setup.problem
    space = pecem.build_space(problem.V, setup.kappa, blocks=(40, 40), bcs=problem.bcs)
    solution = pecem.solve(problem, space, **setup.times)
    fine = pecem.solve(problem, problem.V, petsc_options=QUICK_FINE, **setup.times)
    error = pecem.relative_errors(solution.u, fine.u, setup.kappa)[1]
    percents = error, solution.estimate_error(), space.truncation_error
    return {"row": [space.dim, solution.stats.promoted, *(100 * value for value in percents)]}


def nine_cases():
    """The nine cases and the p-Laplacian, from contrast 1e2 to 1e8."""
    runs = [(f"paper-{n}", contrast) for contrast in (1e2, 1e4, 1e6, 1e8) for n in range(1, 10)]
    rows = (
        [case, f"{contrast:.0e}", *measure(errors, case=case, contrast=contrast)["row"]]
        for case, contrast in [*runs, ("p-laplacian", 1e4)]
    )
    show("The cases", ["case", "contrast", *HEADER], rows)


def spe10_layers():
    """paper-2 on three SPE10 layers."""
    rows = ([n, *measure(errors, case="paper-2", layer=n)["row"]] for n in ("01", "36", "85"))
    show("SPE10 layers, 6 x 22 blocks", ["layer", *HEADER], rows)


def many_blocks():
    """A space large enough for truncated patches."""
    header = ["functions", "promoted", "error %", "estimate %", "truncation estimate %"]
    title = "paper-4, contrast 1e6, 400 x 400 cells, 40 x 40 blocks"
    show(title, header, [measure(truncated)["row"]])
