"""Written results, read back by an independent reader, and the command."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import channels, model
from ranks.series import TIMES, exact
from ranks.series import write as write_box

import pecem_fenicsx as pecem
from pecem_fenicsx.cli import main
from pecem_fenicsx.run.results import write_series, write_summary, write_table

TESTS = Path(__file__).parent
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


def read_pvd(path):
    """The grids at each time, one for each rank."""
    series = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        whole = path.parent / entry.get("file")
        pieces = [piece.get("Source") for piece in ElementTree.parse(whole).iter("Piece")]
        series[float(entry.get("timestep"))] = [meshio.read(whole.parent / each) for each in pieces]
    return series


def read_bp(path):
    command = [sys.executable, TESTS / "viewers" / "read_vtx.py", path]
    series = {}
    for step in json.loads(subprocess.run(command, capture_output=True, check=True).stdout):
        arrays = {name: np.array(values) for name, values in step.items()}
        fields = {name: [arrays[name].ravel()] for name in ("kappa", "block") if name in arrays}
        cells = [("polygon", arrays["connectivity"][:, 1:])]
        grid = meshio.Mesh(arrays["geometry"], cells, {"u": arrays["u"].ravel()}, fields)
        series[arrays["step"].item()] = [grid]
    return series


def in_order(points, values):
    return values[np.lexsort(np.round(points, 9).T)]


def corners(grid):
    return grid.points[grid.cells[0].data]


@pytest.mark.parametrize(
    ("name", "file", "read"),
    [
        ("run", "run/solution.pvd", read_pvd),
        ("a&b <ü>.pvd", "a&b <ü>.pvd", read_pvd),
        ("run.bp", "run.bp", read_bp),
    ],
)
def test_u_and_the_medium_are_on_one_grid_at_every_time(solution, tmp_path, name, file, read):
    solution.write(tmp_path / name)
    series = read(tmp_path / file)
    assert list(series) == list(solution.times)
    dofs = solution.u.function_space.tabulate_dof_coordinates()
    for time, (grid,) in series.items():
        assert in_order(grid.points, grid.points) == pytest.approx(in_order(dofs, dofs))
        expected = in_order(dofs, solution.at(time).x.array)
        assert np.array_equal(in_order(grid.points, grid.point_data["u"]), expected)
        # VTK goes round a quadrilateral, so that 0-2 and 1-3 are its diagonals.
        nodes = corners(grid)
        areas = np.cross(nodes[:, 2] - nodes[:, 0], nodes[:, 3] - nodes[:, 1])[:, 2] / 2
        assert abs(areas) == pytest.approx(np.full(24**2, 24**-2))
        x, y, _ = nodes.mean(axis=1).T
        (kappa,), (block,) = grid.cell_data["kappa"], grid.cell_data["block"]
        assert kappa == pytest.approx(channels()[(24 * y).astype(int), (24 * x).astype(int)])
        assert len(set(zip(block, (4 * x).astype(int), (4 * y).astype(int), strict=True))) == 16
        assert len(set(block)) == 16


def volumes(nodes):
    """Of affine cells, with the sign that the first corner's edges give in VTK's order."""
    edges, share = {4: ([1, 2, 3], 1 / 6), 6: ([1, 2, 3], 1 / 2), 8: ([1, 3, 4], 1)}[nodes.shape[1]]
    return share * np.linalg.det(nodes[:, edges] - nodes[:, :1])


def check_box(series):
    assert tuple(series) == TIMES
    for time, grids in series.items():
        sizes = np.concatenate([volumes(corners(grid)) for grid in grids])
        assert sizes == pytest.approx(np.full(len(sizes), 1 / len(sizes)))
        for grid in grids:
            assert grid.point_data["u"] == pytest.approx(exact(time, grid.points.T))
            left = corners(grid)[..., 0].mean(axis=1) < 0.5
            assert grid.cell_data["kappa"][0] == pytest.approx(np.where(left, 1, 3))


def test_cells_have_positive_volumes_and_each_is_written_once_by_two_ranks(mpirun, tmp_path):
    cells = ("tetrahedron", "hexahedron", "prism")
    mpirun(2, TESTS / "ranks" / "series.py", tmp_path, *(f"{cell}-1.xdmf" for cell in cells))
    for cell in cells:
        series = read_pvd(tmp_path / f"{cell}-1.pvd")
        assert len(series[0]) == 2
        check_box(series)
        with meshio.xdmf.TimeSeriesReader(tmp_path / f"{cell}-1.xdmf") as reader:
            points, (block,) = reader.read_points_cells()
            time, values, _ = reader.read_data(2)
        # ParaView takes XDMF's wedge for left-handed.
        assert volumes(points[block.data]).sum() == pytest.approx(-1 if cell == "prism" else 1)
        assert values["u"][:, 0] == pytest.approx(exact(time, points.T))


def test_prisms_have_positive_volumes_in_a_bp_file(tmp_path):
    check_box(read_bp(write_box(tmp_path / "prism-1.bp")))


def test_a_cubic_is_written_at_equally_spaced_nodes(tmp_path):
    (grid,) = read_pvd(write_box(tmp_path / "triangle-3.pvd"))[0.1]
    nodes = corners(grid)
    assert nodes[:, 3] == pytest.approx((2 * nodes[:, 0] + nodes[:, 1]) / 3)
    assert grid.point_data["u"] == pytest.approx(exact(0.1, grid.points.T))


@pytest.mark.parametrize(
    ("cell", "degree", "name", "remedy"),
    [("pyramid", 2, "u.pvd", "Use degree 1"), ("prism", 2, "u.xdmf", "ends in .pvd")],
)
def test_a_cell_that_a_format_lacks_is_refused(tmp_path, cell, degree, name, remedy):
    element = basix.ufl.element("Lagrange", cell, degree, shape=(3,))
    points = element.basix_element.points.copy()
    domain = mesh.create_mesh(MPI.COMM_WORLD, [range(len(points))], ufl.Mesh(element), points)
    with pytest.raises(pecem.InputError, match=remedy):
        write_series(tmp_path / name, fem.functionspace(domain, ("Lagrange", 1)), [], {})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_kappa_at_quadrature_points_is_written_as_its_mean(solution, tmp_path, shape):
    domain = solution.u.function_space.mesh
    element = basix.ufl.quadrature_element("quadrilateral", shape, degree=2)
    kappa = fem.Function(fem.functionspace(domain, element))
    factors = np.array([1.0, 0.5, 0.5, 7.0] if shape else [1.0])
    x = kappa.function_space.tabulate_dof_coordinates()[:, :1]
    kappa.x.array[:] = ((1 + x**2) * factors).ravel()
    (grid,) = read_pvd(solution.write(tmp_path / "run.pvd", kappa=2 * kappa))[0]
    means = 2 * (1 + corners(grid)[..., 0].mean(axis=1) ** 2 + 24**-2 / 12)
    expected = np.outer(means, [1, 7, 0]) if shape else means
    assert grid.cell_data["kappa"][0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_paraview_opens_the_results(solution, mpirun, tmp_path):
    pvpython = os.environ.get("PVPYTHON") or shutil.which("pvpython")
    if not pvpython:
        pytest.skip("ParaView is absent; `make test-all` installs it if there is a conda tool")
    cells = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
    names = [f"{cell}-{degree}.pvd" for cell in cells for degree in (1, 2, 3)]
    names += ["prism-1.pvd", "prism-2.pvd"]
    mpirun(2, TESTS / "ranks" / "series.py", tmp_path, *names)
    solution.write(tmp_path / "run")
    files = [tmp_path / name for name in ["run/solution.pvd", *names]]
    script, report = TESTS / "viewers" / "read_in_paraview.py", tmp_path / "report.json"
    result = subprocess.run([pvpython, script, report, *files], capture_output=True, text=True)
    assert result.returncode == 0 and "ERR|" not in result.stderr, result.stderr
    run, *boxes = json.loads(report.read_text()).values()

    assert [frame["t"] for frame in run] == list(solution.times)
    for frame in run:
        integral = fem.assemble_scalar(fem.form(solution.at(frame["t"]) * ufl.dx))
        assert frame["grid"] == "vtkUnstructuredGrid"
        # ParaView integrates over two triangles a cell.
        assert frame["u"] == pytest.approx(integral, rel=1e-2)
        assert frame["kappa"] == pytest.approx(channels().mean())
    for name, frames in zip(names, boxes, strict=True):
        found = [(f["t"], f.get("Volume", f.get("Area")), f["u"], f["kappa"]) for f in frames]
        assert np.allclose(found, [(time, 1, time + 1.5, 2) for time in TIMES]), name


def test_any_column_name_comes_back_whole_and_is_no_formula(tmp_path):
    plain = ["t", "a,b", 'the "well"', "two\nlines", "a\rb", "Brønn 井", "a;=1", "# 1", " ", ""]
    armed = ["=1+1", "+1", "-rate", "@SUM(A1)", " =1", "\t=1", "\r=1", "\n=1", '="a,b"', "'=1+1"]
    columns = {name: np.array([number, -0.5]) for number, name in enumerate(plain + armed)}
    write_table(MPI.COMM_WORLD, tmp_path / "table.csv", columns | {"absent": None})
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file, strict=True)
    assert names == plain + [f"'{name}" for name in armed]
    assert np.array_equal(np.array(rows, float).T, list(columns.values()))


def test_the_summary_is_strict_json(tmp_path):
    summary = {
        "limits": (np.inf, -np.inf, np.float32("nan"), np.float32(0.5)),
        "counts": {np.int64(3): np.int64(4), (1, 2): np.True_, "none": None},
        "long": np.append(np.arange(2000), np.nan),
        "path": Path("a", "ü"),
    }
    write_summary(MPI.COMM_WORLD, tmp_path / "summary.json", summary)
    assert json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail) == {
        "limits": [None, None, None, 0.5],
        "counts": {"3": 4, "(1, 2)": True, "none": None},
        "long": [*range(2000), None],
        "path": "a/ü",
    }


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
