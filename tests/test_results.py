"""Written results, read back by an independent reader, and the command."""

import json

import meshio
import numpy as np
import pytest
from helpers import channels, model

import pecem_fenicsx as pecem
from pecem_fenicsx.cli import main

SMALL = ["--fine", "30", "--blocks", "3", "3", "--dt", "1e-3"]


@pytest.fixture(scope="module")
def solution():
    setting = model()
    return pecem.solve(setting.problem(), setting.space(), t_end=0.01, dt=1e-3, save_at=[0, 0.004])


def read_series(path):
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, _ = reader.read_points_cells()
        frames = [reader.read_data(step) for step in range(reader.num_steps)]
    order = np.lexsort(np.round(points, 9).T)
    return points[order], {time: data["u"][order, 0] for time, data, _ in frames}


def test_the_series_holds_the_right_values_at_the_right_points(solution, tmp_path):
    points, frames = read_series(solution.write(tmp_path / "run"))
    dofs = solution.u.function_space.tabulate_dof_coordinates()[:, :2]
    order = np.lexsort(np.round(dofs, 9).T)
    assert points == pytest.approx(dofs[order])
    assert list(frames) == pytest.approx([0, 0.004, 0.01])
    for time, values in frames.items():
        assert values == pytest.approx(solution.at(time).x.array[order])
    history = np.genfromtxt(tmp_path / "run" / "history.csv", delimiter=",", names=True)
    assert history["energy"] == pytest.approx(solution.energy)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["options"]["space"]["blocks"] == [4, 4]
    assert summary["versions"]["dolfinx"].startswith("0.11")


def test_the_series_holds_the_medium_and_the_blocks(solution, tmp_path):
    import h5py

    with h5py.File(solution.write(tmp_path / "run.xdmf").with_suffix(".h5")) as file:
        (grid,) = file["Mesh"].values()
        x, y = grid["geometry"][:][grid["topology"][:]].mean(axis=1).T
        kappa, block = (file["Function"][name]["0"][:, 0] for name in ("kappa", "block"))
    assert kappa == pytest.approx(channels()[(24 * y).astype(int), (24 * x).astype(int)])
    assert len(set(zip(block, (4 * x).astype(int), (4 * y).astype(int), strict=True))) == 16


@pytest.mark.parametrize("name", ["run.bp", "run.pvd"])
def test_other_formats(solution, tmp_path, name):
    path = solution.write(tmp_path / name)
    data = path / "data.0" if path.is_dir() else next(tmp_path.glob("*2.vtu"))
    assert data.stat().st_size > 8 * 25**2


def test_the_command_compares_on_two_ranks_and_reuses_its_files(mpirun, tmp_path, capsys):
    files = ["--space", tmp_path / "space", "--checkpoint", tmp_path / "checkpoint"]
    arguments = ["run", "paper-2", *SMALL, *map(str, files)]
    output = mpirun(2, "-m", "pecem_fenicsx", *arguments, "--compare", "--out", tmp_path).stdout
    assert output.count("Estimated energy error") == 1
    assert {path.stem for path in tmp_path.glob("*.png")} == {"medium", "solutions", "errors"}
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["estimated_error"] == pytest.approx(summary["split"]["energy_error"], rel=0.5)
    assert main([*arguments, "--out", str(tmp_path / "again")]) == 0
    (_, first), (_, second) = (
        read_series(p / "solution.xdmf") for p in (tmp_path, tmp_path / "again")
    )
    assert second[0.05] == pytest.approx(first[0.05], abs=1e-12)
    assert main([*arguments, "--layers", "2", "--out", str(tmp_path)]) == 1
    assert "built with layers = auto" in capsys.readouterr().err


@pytest.mark.filterwarnings("default")
def test_the_command_takes_a_mask_and_warns_of_a_large_error(tmp_path, capsys):
    np.savetxt(tmp_path / "mask.txt", channels()[:, :20] > 1, "%d")
    options = ["--kappa", str(tmp_path / "mask.txt"), "--contrast", "1e6", "--blocks", "4", "4"]
    assert (
        main(["run", "paper-2", *options, "--as-printed", "--layers", "1", "--out", str(tmp_path)])
        == 0
    )
    assert "above 5%. Leave out --as-printed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["paper-0"], "Choose one of paper-1"),
        (["paper-1", "--dt", "-1"], "--dt must be"),
        (["paper-1", "--kappa", "absent.txt"], "absent.txt"),
        (["paper-1", "--out", f"{__file__}/below"], "Cannot write"),
    ],
)
def test_the_command_reports_an_error_in_one_line(arguments, message, capsys):
    assert main(["run", *arguments]) == 1
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


def test_list(capsys):
    assert main(["list"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 11
