"""Saved spaces and checkpoints."""

import json
import os
import shutil
import signal
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import PLAIN, channels, model, side, square, step_fine_once
from judge import judged
from ranks import stored

import pecem_fenicsx as pecem
from pecem_fenicsx.space import saving
from pecem_fenicsx.support.archive import Archive

FIXTURES, SCRIPT = Path(__file__).parent / "data" / "format-1", stored.__file__
FORMAT_2 = FIXTURES.with_name("format-2")
TIMES = {"t_end": 0.01, "dt": 5e-4}
# What the fixture holds for its first saved time.
FIRST_SAVED_SUM = 24.334148171063582


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    setting, path = model(), tmp_path_factory.mktemp("space") / "space.pecem"
    (space := setting.space()).save(path)
    return path, setting, pecem.solve(setting.problem(), space, **TIMES)


@pytest.fixture(scope="module")
def uninterrupted():
    setting, problem = stored.setting_and_problem()
    printed = stored.solve(problem, setting.space(blocks=(2, 2)), "printed")
    return {
        "fine": stored.numbers(stored.solve(problem, setting.V)),
        "printed": stored.numbers(printed),
    }


def assert_resumed(kind, numbers, uninterrupted):
    """A controlled run need not repeat its decisions, but must keep its tolerance."""
    if kind in uninterrupted:
        assert numbers == pytest.approx(uninterrupted[kind], rel=1e-7)
    elif kind == "coarse":
        assert numbers == pytest.approx(uninterrupted["fine"], rel=1e-3)
    else:
        setting, problem = stored.setting_and_problem()
        expected = stored.solve(problem, setting.V, scheme=pecem.SDIRK2(), dt=5e-5)
        assert numbers[:-1] == pytest.approx(stored.numbers(expected)[:-1], rel=1e-3)


def load(path, setting):
    return pecem.load_space(path, setting.V, setting.kappa, bcs=setting.bcs)


def by_position(function):
    points = np.round(function.function_space.tabulate_dof_coordinates(), 9)
    return function.x.array[np.lexsort(points.T)]


def test_a_space_loads_onto_a_renumbered_mesh_and_saves_again(saved, tmp_path):
    path, original, expected = saved
    old, random = original.V.mesh, np.random.default_rng(0)
    nodes = random.permutation(len(old.geometry.x))
    cells = np.argsort(nodes)[random.permutation(old.geometry.dofmaps[0])][:, [1, 3, 0, 2]]
    element = old.ufl_domain().ufl_coordinate_element()
    domain = mesh.create_mesh(MPI.COMM_WORLD, cells, element, old.geometry.x[nodes, :2])
    setting = model(fem.functionspace(domain, ("Lagrange", 1)))
    load(path, setting).save(tmp_path / "again")
    solution = pecem.solve(setting.problem(), load(tmp_path / "again", setting), **TIMES)
    assert by_position(solution.u) == pytest.approx(by_position(expected.u), abs=1e-9)


def test_a_space_for_something_else_is_refused(saved):
    path, setting, _ = saved
    nudged = channels()
    nudged[2, 3] = 1.0001
    for other, message in [
        (model(values=nudged), "another kappa"),
        (model(values=2 * channels()), "another kappa"),
        (model(square(12)), "another mesh"),
        (model(square(side=2.0)), "another mesh"),
        (model(square(degree=2)), "another element"),
        (model(setting.V, bcs=[side(setting.V, 0, 0.0)]), "other Dirichlet dofs"),
    ]:
        with pytest.raises(pecem.StorageError, match=message):
            load(path, other)


def test_any_damage_is_refused(saved, tmp_path):
    path, setting, _ = saved
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for place in [
        0,
        8,
        len(whole) - 1,
        len(whole) - 9,
        len(whole) - 40,
        *random.integers(len(whole), size=12),
    ]:
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            (tmp_path / "damaged").write_bytes(content)
            with pytest.raises(pecem.StorageError, match="damaged"):
                load(tmp_path / "damaged", setting)


def test_a_newer_format_and_a_missing_file_are_named(saved, tmp_path, monkeypatch):
    path, setting, _ = saved
    monkeypatch.setattr(saving, "VERSION", 99)
    load(path, setting).save(tmp_path / "newer")
    for name, message in (("newer", "version 99"), ("absent", "No such file")):
        with pytest.raises(pecem.StorageError, match=message):
            load(tmp_path / name, setting)


def test_a_full_disk_leaves_the_last_good_file(saved, tmp_path, monkeypatch):
    path, setting, _ = saved
    copy = Path(shutil.copy(path, tmp_path))

    def no_space(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(pecem.StorageError, match="No space left"):
        setting.space(blocks=(2, 2)).save(copy)
    assert list(tmp_path.iterdir()) == [copy]
    assert copy.read_bytes() == path.read_bytes()


def test_a_checkpoint_of_another_run_is_refused_and_kept(saved, tmp_path):
    path, setting, _ = saved
    space, checkpoint = load(path, setting), tmp_path / "run"
    options = TIMES | {"checkpoint": checkpoint} | PLAIN
    expected = pecem.solve(setting.problem(), space, **TIMES, **PLAIN)
    pecem.solve(setting.problem(), space, **options | {"t_end": 0.005})
    for problem, where, changes, message in [
        (model(setting.V, growth=11.0).problem(), space, {}, "its g differs"),
        (model(setting.V, channels() + 0.01).problem(), space, {}, "its f differs"),
        (setting.problem(), setting.space(blocks=(3, 3)), {}, "another space"),
        (setting.problem(), setting.V, {}, "multiscale"),
        (setting.problem(), space, {"dt": 1e-3}, "dt = 0.0005"),
        (setting.problem(), space, {"tol": 0.1}, "tol = None"),
        (setting.problem(), space, {"observe": {"well": (0.5, 0.5)}}, "observe"),
        (setting.problem(), space, {"t_end": 0.001}, "past t_end"),
        (setting.problem(), space, {"checkpoint": path}, "holds a space"),
        (setting.problem(), space, {"checkpoint": path / "below"}, "Cannot write"),
    ]:
        with pytest.raises(pecem.StorageError, match=message):
            pecem.solve(problem, where, **options | changes)
    extended = pecem.solve(setting.problem(), space, **options)
    assert extended.u.x.array == pytest.approx(expected.u.x.array, abs=1e-9)
    assert extended.energy == pytest.approx(expected.energy)
    assert extended.estimate_error() == pytest.approx(expected.estimate_error(), rel=1e-3)


def kills():
    random = np.random.default_rng(0)
    for number in range(20):
        event, ranks = ("step", "write")[number % 2], [1, 2, 1, 3][number // 2 % 4]
        moment = ("SIGKILL", random.integers(6, 25), event)
        marks = [] if number < 3 else [pytest.mark.slow]
        kind = ("coarse", "printed", "chosen")[number % 3]
        # Three ranks crawl on two cores.
        yield pytest.param(kind, moment, ranks, 1 + number % (3 if marks else 2), marks=marks)


@pytest.mark.parametrize(
    ("kind", "moment", "ranks", "ranks_after"),
    [
        *kills(),
        ("fine", ("SIGTERM", 30, "step"), 2, 1),
        pytest.param("coarse", ("SIGINT", 22, "step"), 1, 2, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_resumes(kind, moment, ranks, ranks_after, uninterrupted, mpirun, tmp_path):
    stopped = mpirun(ranks, SCRIPT, tmp_path, kind, *moment, check=False)
    assert stopped.returncode != 0
    assert (tmp_path / "run.pecem").exists() or moment[2] == "write", stopped.stderr
    if moment[0] != signal.SIGKILL.name:
        index = Archive(MPI.COMM_SELF, tmp_path / "run.pecem", "checkpoint", 3).header
        assert 0 < index["state"]["time"] <= moment[1] * 2e-4
    resumed = json.loads(mpirun(ranks_after, SCRIPT, tmp_path, kind).stdout)
    assert_resumed(kind, resumed, uninterrupted)


@pytest.mark.slow
def test_saved_on_two_ranks_and_loaded_on_one_and_three(mpirun, tmp_path):
    results = []
    for ranks in (2, 1, 3):
        results.append(json.loads(mpirun(ranks, SCRIPT, tmp_path, "printed").stdout))
        (tmp_path / "run.pecem").unlink()
    assert results[1:] == [pytest.approx(results[0], rel=1e-8)] * 2


def test_format_1_still_opens(uninterrupted, tmp_path):
    setting, problem = stored.setting_and_problem()
    checkpoint = shutil.copy(FIXTURES / "run.pecem", tmp_path)
    space = load(FIXTURES / "space.pecem", setting)
    missed = partial(pytest.warns, pecem.PecemWarning, match="not met: .* by t = 0.001")
    with missed():
        solution = stored.solve(problem, space, checkpoint=checkpoint, tol=1e-2)
    # Later releases may train differently, so this holds to the accuracy of the method.
    assert stored.numbers(solution) == pytest.approx(uninterrupted["fine"], rel=0.01)
    # That release averaged the blocks' compressed copies of a shared dof, and this one keeps one.
    assert stored.numbers(solution)[0] == pytest.approx(FIRST_SAVED_SUM, rel=1e-8)
    # That release's first saved state was far off, and is now said to be.
    fine = stored.solve(problem, setting.V)
    true = [pecem.relative_errors(solution.at(t), fine.at(t), setting.kappa)[1] for t in fine.times]
    assert abs(np.log2(solution.errors[0] / true[0])) < 1
    # The file is now in the newest format, with the same past.
    with missed():
        again = stored.solve(problem, space, checkpoint=checkpoint, tol=1e-2)
    assert stored.numbers(again) == pytest.approx(stored.numbers(solution), rel=1e-12)


@pytest.mark.filterwarnings("ignore:tol = 0.01 was not met")
def test_format_1_states_the_error_that_later_steps_inherit(tmp_path):
    setting, problem = stored.setting_and_problem()
    checkpoint = shutil.copy(FIXTURES / "run.pecem", tmp_path)
    space = load(FIXTURES / "space.pecem", setting)
    solution = stored.solve(problem, space, checkpoint=checkpoint, tol=1e-2)
    fine = stored.solve(problem, setting.V)
    true = [pecem.relative_errors(solution.at(t), fine.at(t), setting.kappa)[1] for t in fine.times]
    assert (solution.errors > 0.9 * np.array(true)).all()
    assert max(true[1:]) < 1e-2


@pytest.mark.filterwarnings("ignore:tol = 0.01 was not met")
def test_the_error_of_format_1_outlasts_a_second_checkpoint(tmp_path):
    setting, problem = stored.setting_and_problem()
    checkpoint = shutil.copy(FIXTURES / "run.pecem", tmp_path)
    space = load(FIXTURES / "space.pecem", setting)
    stored.solve(problem, space, checkpoint=checkpoint, tol=1e-2)
    longer = stored.solve(problem, space, checkpoint=checkpoint, tol=1e-2, t_end=0.0124)
    fine = stored.solve(problem, setting.V, t_end=0.0124)
    assert longer.errors[-1] > 0.9 * pecem.relative_errors(longer.u, fine.u, setting.kappa)[1]


def test_format_1_resumes_on_the_fine_space(uninterrupted, tmp_path):
    setting, problem = stored.setting_and_problem()
    checkpoint = shutil.copy(FIXTURES / "fine-run.pecem", tmp_path)
    solution = stored.solve(problem, setting.V, checkpoint=checkpoint)
    assert stored.numbers(solution) == pytest.approx(uninterrupted["fine"], rel=1e-6)


def test_the_method_as_printed_resumes_format_1_to_that_releases_numbers(tmp_path):
    setting, problem = stored.setting_and_problem()
    options = {"t_end": 0.008, "dt": 2e-4, "save_at": [0.001], **PLAIN}
    options["scheme"] = pecem.PartiallyExplicit(promote=False)
    space = load(FIXTURES / "space.pecem", setting)
    for checkpoint in shutil.copy(FIXTURES / "printed-run.pecem", tmp_path), None:
        solution = pecem.solve(
            setting.problem(time=problem.time), space, checkpoint=checkpoint, **options
        )
        # A new run makes its own lift, which differs from the file's by a function of the space.
        numbers = [*stored.numbers(solution), *solution.energy[[5, -1]]]
        assert numbers == pytest.approx(
            [48.547039, 379.57272, 2843.4695, -5.4043549, -39.202972],
            rel=1e-5 if checkpoint else 2e-4,
        )


@pytest.mark.parametrize("kind", stored.KINDS)
def test_format_2_opens_with_its_past_and_resumes(kind, uninterrupted, tmp_path):
    setting, problem = stored.setting_and_problem()
    space = setting.V if kind == "fine" else load(FORMAT_2 / "space.pecem", setting)
    expected = json.loads((FORMAT_2 / "expected.json").read_text())[kind]

    def resumed(**options):
        checkpoint = shutil.copy(FORMAT_2 / f"{kind}-run.pecem", tmp_path)
        options |= {"checkpoint": checkpoint, "observe": {"head": (0.4, 0.3)}}
        return stored.solve(problem, space, kind, **options)

    opened = resumed(t_end=0.008)
    assert stored.numbers(opened)[:-1] == pytest.approx(expected["sums"], rel=1e-8)
    # Those of an unchecked run are estimated afresh.
    assert opened.errors == pytest.approx(expected["errors"], rel=0.3 * (kind == "printed"))
    assert opened.observed["head"][-1] == expected["head"]
    assert opened.stats.steps == expected["steps"]
    later = resumed()
    assert later.stats.fine_steps == 0
    if kind == "printed":
        # A new run makes its own lift, which differs from the file's by a function of the space.
        assert stored.numbers(later) == pytest.approx(uninterrupted[kind], rel=2e-4)
    else:
        assert_resumed(kind, stored.numbers(later), uninterrupted)


def test_format_2_resumes_on_a_space_of_the_krylov_route(tmp_path):
    setting = model(bcs=[])
    setting.u.x.array[:] = 1e4
    terms = {"F": setting.F, "G": -setting.source * setting.u * ufl.dx}
    space = load(FORMAT_2 / "krylov-space.pecem", setting)
    expected = json.loads((FORMAT_2 / "expected.json").read_text())["krylov"]
    checkpoint = shutil.copy(FORMAT_2 / "krylov-run.pecem", tmp_path)
    options = {"dt": 2e-4, "save_at": [0.001, 0.004], "checkpoint": checkpoint}
    solution = judged(setting, terms, space, t_end=0.008, **options)
    assert stored.numbers(solution)[:2] == pytest.approx(expected["sums"], rel=1e-12)
    assert solution.errors[:2] == pytest.approx(expected["errors"])


def test_a_checkpoint_keeps_observations_and_states_of_every_space(tmp_path, monkeypatch):
    setting = model()
    step_fine_once(monkeypatch, 100)
    options = {
        "t_end": 0.05,
        "dt": 1e-4,
        "save_at": [0, 1e-4, 0.01, 0.04],
        "checkpoint": tmp_path / "run",
    }
    options["observe"], space = {"head": (0.4, 0.3)}, setting.space()
    first, second = (pecem.solve(setting.problem(), space, **options) for _ in range(2))
    assert 0 < first.stats.fine_steps == second.stats.fine_steps < 400
    assert stored.numbers(second) == pytest.approx(stored.numbers(first), rel=1e-12)
    assert (second.errors == first.errors).all()
    assert (second.observed["head"] == first.observed["head"]).all()
