from mpi4py import MPI

import numpy as np
import pytest
from pytest import approx

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.meshes import read_mesh, read_reservoir


@pytest.mark.parametrize("layer", ["01", "36", "85"])
def test_spe10_layers(public_data, layer):
    field = read_field(public_data / f"spe10/layer-{layer}.txt")
    assert field.shape == (220, 60)
    assert round(np.log10(field.max() / field.min())) in (6, 7)


def test_spe10_block(public_data):
    path = public_data / "spe10/layers-66-85.dat.gz"
    kx, ky, kz = (read_field(path, shape=(20, 220, 60), name=k) for k in ("kx", "ky", "kz"))
    assert [kx.mean(), ky.mean(), kz.mean()] == approx([405.2117, 405.2117, 38.6499], abs=5e-5)
    assert kz.min() == approx(6.65e-8, rel=1e-3)
    assert np.allclose(kx[-1], read_field(public_data / "spe10/layer-85.txt"))


def test_spe10_model_1(public_data, tmp_path):
    folder = public_data / "eclipse/spe10_model1"
    field = read_field(folder / "SPE10_MODEL1.DATA")
    assert field.shape == (20, 1, 100)
    assert [field.min(), field.max(), field.mean()] == approx([0.001, 998.915, 162.897], rel=1e-5)
    parts = ("SPE10MODEL1.GRDECL", "PERM_SPE10MODEL1.INC")
    corner_points = tmp_path / "corner_points.data"
    corner_points.write_text("".join(f"INCLUDE\n'{folder / part}' /\n" for part in parts))
    for deck in (folder / "SPE10_MODEL1.DATA", corner_points):
        points = read_reservoir(deck, MPI.COMM_SELF).mesh.geometry.x
        assert len(points) == 101 * 2 * 21
        assert np.ptp(points, axis=0) == approx([2500, 25, 50])


@pytest.mark.filterwarnings("ignore:.*the grid dips")
def test_spe9(public_data):
    path = public_data / "eclipse/spe9/SPE9.DATA"
    kx, ky, kz = (read_field(path, name=name) for name in ("PERMX", "PERMY", "PERMZ"))
    assert kx.shape == (15, 25, 24)
    assert [kx.min(), kx.max(), kx.mean()] == approx([0.00307, 10053.8, 108.082], rel=1e-5)
    assert np.array_equal(ky, kx) and np.array_equal(kz, 0.01 * kx)
    reservoir = read_reservoir(path, MPI.COMM_SELF)
    dip = 24 * 52.89809421
    assert np.ptp(reservoir.mesh.geometry.x, axis=0) == approx([7200, 7500, 359 + dip])
    assert len(reservoir.porosity.x.array) == 9000


def test_fracture_mesh(public_data):
    result = read_mesh(public_data / "meshes/complex_equi_coarse_tri.msh", MPI.COMM_SELF)
    counts = np.bincount(result.cell_tags.values)
    assert (counts.sum(), counts[0], len(counts)) == (5718, 5584, 4)
    assert result.mesh.geometry.dim == 2


def test_mesh_with_named_groups(public_data):
    result = read_mesh(public_data / "meshes/test_conformal_mesh.msh", MPI.COMM_SELF)
    assert len(result.cell_tags.values) == 8616
    assert set(result.cell_tags.values) == {result.names["monopile"], result.names["fluid"]}
    sides = {result.names[name] for name in ("inlet", "bottom", "outlet", "top")}
    assert set(result.facet_tags.values) == sides
