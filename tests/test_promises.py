"""Programs that were written against earlier releases keep working."""

import inspect

import pytest
from helpers import model

import pecem_fenicsx as pecem

RUN_OPTIONS = "tol scheme save_at breaks observe reuse correct_source sampling iteration"
PETSC = "petsc_options petsc_options_prefix"
# The arguments that may be given by position, and then those that are given by name.
CALLS = {
    "Problem": ("u", "F G f g bcs time capacity storage lumped update changing"),
    "point_source": ("V point", ""),
    "build_space": (
        "V kappa",
        f"blocks bcs modes extra_modes layers weight mode_boundary {PETSC} progress",
    ),
    "load_space": ("path V kappa", "bcs"),
    "solve": (
        "problem space",
        f"t_end dt {RUN_OPTIONS} checkpoint checkpoint_every {PETSC} progress",
    ),
    "Stepper": ("problem space dt", f"t_end {RUN_OPTIONS} {PETSC}"),
    "SDIRK2": ("", ""),
    "PartiallyExplicit": ("reaction promote check_step", ""),
    "BackwardEuler": ("", ""),
    "ForwardEuler": ("check_step", ""),
    "stability": ("problem space", ""),
    "relative_errors": ("u reference kappa", ""),
    "plot_fields": ("path fields", "log"),
}


@pytest.mark.parametrize("name", CALLS)
def test_calls_keep_their_arguments(name):
    positional, named = (names.split() for names in CALLS[name])
    signature = inspect.signature(getattr(pecem, name))
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(named))


def test_readers_and_errors_keep_their_names():
    for name in "read_field", "cell_field", "read_mesh", "read_reservoir":
        assert callable(getattr(pecem, name))
    for name in "InputError", "DivergenceError", "BlowUpError", "StorageError":
        assert issubclass(getattr(pecem, name), pecem.PecemError)
    assert issubclass(pecem.UnstableStepError, pecem.InputError)
    assert issubclass(pecem.InputError, ValueError)
    assert issubclass(pecem.PecemWarning, Warning)


def test_results_keep_their_members():
    setting = model()
    problem, space = setting.problem(), setting.space()
    stepper = pecem.Stepper(problem, space, 1e-4)
    stepper.advance(dt=None)
    solution = stepper.solution()
    for item, values, methods in [
        (
            space,
            "dim V kappa options seconds truncated truncation_error",
            "save block_numbers block basis_matrix mass_matrix stiffness_matrix",
        ),
        (space.block(0), "mesh entity_map modes eigenvalues extra_modes extra_eigenvalues", ""),
        (stepper, "t dt steps u", "advance set_state solution"),
        (
            solution,
            "u times errors step_times energy speed observed stats options",
            "at estimate_error write",
        ),
        (
            solution.stats,
            "steps iterations jacobians unknowns corrections promoted sampled_cells retrainings "
            "fine_steps rejected seconds",
            "",
        ),
        (
            pecem.stability(problem, space),
            "dim_implicit dim_explicit lambda_implicit lambda_explicit gamma dt_lemma dt_limit "
            "dt_forward_euler",
            "",
        ),
    ]:
        assert [name for name in values.split() if getattr(item, name) is None] == []
        assert all(callable(getattr(item, name)) for name in methods.split())
