"""Several fields in ParaView's files and in figures."""

import meshio
import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from several import BIOT, P1, PAIR, planes, space_of

import pecem_fenicsx as pecem
from pecem_fenicsx.io import plots
from pecem_fenicsx.run.results import series_path, write_series
from pecem_fenicsx.space.blocks.medium import energy_form


@pytest.mark.parametrize(
    ("unknown", "first"),
    [(PAIR, [0]), (BIOT, [0, 1]), (mixed_element([mixed_element([P1, PAIR]), P1]), [0, 1, 2])],
    ids=["vector", "mixed", "nested"],
)
def test_each_field_is_written_under_its_name(unknown, first, tmp_path):
    u = planes(V := space_of(unknown))
    for name in "u.xdmf", "u.bp":
        path = series_path(V.mesh.comm, tmp_path / name)
        write_series(path, V, [(0.0, u)], {"kappa": energy_form(V, 1.0), "block": 2.0})
    grid = meshio.read(tmp_path / "u_vtu" / "u_p0_000000.vtu")
    plane = grid.points @ [1, 2, 0]
    assert list(grid.point_data) == ["u_0", "u_1"] and list(grid.cell_data) == ["block"]
    written = grid.point_data["u_0"].reshape(len(plane), -1)[:, : len(first)]
    assert np.allclose(written, plane[:, None] + first)
    assert np.allclose(grid.point_data["u_1"], plane + len(first))
    assert all(f'Name="u_{n}"' in (tmp_path / "u.xdmf").read_text() for n in (0, 1))


def test_fields_follow_cells_that_are_turned_right_side_out(tmp_path):
    domain = mesh.create_unit_cube(space_of(P1).mesh.comm, 2, 2, 2)
    parts = [element("P", "tetrahedron", 2, shape=(3,)), element("P", "tetrahedron", 1)]
    u = planes(V := fem.functionspace(domain, mixed_element(parts)))
    write_series(tmp_path / "u.pvd", V, [(0.0, u)], {})
    grid = meshio.read(tmp_path / "u_p0_000000.vtu")
    written = np.column_stack(list(grid.point_data.values()))
    assert np.allclose(written, (grid.points @ [1, 2, 0])[:, None] + range(4))


def test_a_figure_has_a_panel_for_each_field(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_PIXELS", 40)
    u = planes(space_of(BIOT))
    raster = plots._Raster(u.function_space.mesh)
    (length, pressure), (x, y) = raster.images(u), raster.images(u.sub(0))
    assert np.allclose(pressure, x + 2) and np.allclose(y, x + 1)
    assert np.allclose(length, np.hypot(x, y)) and x.mean() == pytest.approx(1.5)
    assert pecem.plot_fields(tmp_path / "u.png", {"u": u}).read_bytes().startswith(b"\x89PNG")
