import os
import shutil
import subprocess
import sys

import flopy
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import pecem_fenicsx as pecem
from pecem_fenicsx.io.readers.modflow6 import read_model

pytestmark = pytest.mark.filterwarnings("error::pecem_fenicsx.PecemWarning")

RNG = np.random.default_rng(0)
K = RNG.uniform(1, 9, (3, 4, 5)).round(3)
DELR, DELC = np.array([10.0, 20, 20, 50, 5]), np.array([30.0, 10, 15, 5])
TOP = 100 + RNG.uniform(0, 3, K.shape[1:]).round(2)
BOTM = TOP - np.cumsum(K[::-1], axis=0)
DOMAIN = np.ones(K.shape, int)
DOMAIN[0, 0, :2] = DOMAIN[:, 3, 4] = 0
ACTIVE = DOMAIN > 0


def simulation(folder, dis=(), **npf):
    sim = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(sim)
    flopy.mf6.ModflowIms(sim, outer_dvclose=1e-9, inner_dvclose=1e-10, inner_maximum=2000)
    model = flopy.mf6.ModflowGwf(sim, modelname="m", model_rel_path="flow")
    dis = {"delr": DELR, "delc": DELC, "top": TOP, "botm": BOTM, "idomain": DOMAIN, **dict(dis)}
    sizes = dict(zip(("nlay", "nrow", "ncol"), dis["botm"].shape, strict=True))
    flopy.mf6.ModflowGwfdis(model, **sizes, **dis)
    flopy.mf6.ModflowGwfnpf(model, **{"k": K, **npf})
    return sim


def written(sim):
    sim.write_simulation(silent=True)
    return sim.sim_path / "mfsim.nam"


def typed(folder, k, grid="DIS6", encoding="utf-8"):
    """A model of one row of four cells, as a person would type it."""
    arrays = "DELR\nINTERNAL\n4*1\nDELC\nCONSTANT 1\nTOP\nCONSTANT 1\nBOTM\nCONSTANT 0"
    files = {
        "mfsim.nam": {"models": "# gwf6 old.nam m\n  gwf6 'my model.nam' m"},
        "my model.nam": {"packages": f"{grid} in\\m.dis\nNPF6 in/m.npf  # conductivité"},
        "in/m.dis": {"dimensions": "NLAY 1\nNROW 1\nNCOL 4", "griddata": arrays},
        "in/m.npf": {"griddata": f"ICELLTYPE\nCONSTANT 0\n{k}"},
    }
    (folder / "in").mkdir()
    for name, blocks in files.items():
        text = "".join(f"BEGIN {key}\n{body}\nEND {key}\n" for key, body in blocks.items())
        (folder / name).write_text(text, encoding, newline="\r\n")
    (folder / "in/k.txt").write_text("2*0.5D0\n2, 0.1-100\n", encoding)
    return folder / "mfsim.nam"


def integral(rock, value):
    return fem.assemble_scalar(fem.form(value * ufl.dx(rock.mesh)))


@pytest.mark.parametrize("storage", ["internal", "text", "binary"])
def test_each_cell_gets_its_conductivity(tmp_path, storage):
    layers = [{"data": K[0] / 4, "factor": 4.0}, 3.0, K[2]]
    sim = simulation(tmp_path, k=layers, k22=K / 9, k22overk=True, k33=K[::-1])
    if storage != "internal":
        sim.set_all_data_external(binary=storage == "binary", external_data_folder="arrays")
    model, k = read_model(written(sim)), np.array([K[0], 0 * K[1] + 3, K[2]])
    assert np.array_equal(model.active, ACTIVE)
    assert np.allclose(model.permeability[:, ACTIVE], np.array([k, k * K / 9, K[::-1]])[:, ACTIVE])


def test_the_mesh_keeps_the_volume_and_the_order_of_the_cells(tmp_path):
    rock = pecem.read_reservoir(written(simulation(tmp_path, k33=0.1, k33overk=True)))
    assert integral(rock, 1) == pytest.approx((K[::-1] * DELR * DELC[:, None])[ACTIVE].sum())
    assert integral(rock, abs(rock.kappa[0, 0] - rock.cell_field(K))) < 1e-9


@pytest.mark.parametrize("angle", [0, 90, -33])
def test_the_grid_lies_where_flopy_puts_it(tmp_path, angle):
    sim = simulation(tmp_path, {"xorigin": 5e5, "yorigin": 4e6, "angrot": angle})
    pillars, grid = read_model(written(sim)).grid.pillars, sim.get_model().modelgrid
    assert np.allclose(pillars[..., 0, 0], grid.xvertices, rtol=0, atol=1e-6)
    assert np.allclose(pillars[..., 0, 1], grid.yvertices, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("dis", "angles", "axis", "direction"),
    [
        ({"angrot": 30}, {}, 0, [3**0.5, 1, 0]),
        ({"angrot": 10}, {"angle1": 20}, 1, [-1, 3**0.5, 0]),
        ({}, {"angle1": 90, "angle2": 30}, 0, [0, 3**0.5, -1]),
        ({}, {"angle1": 0, "angle2": 0, "angle3": 30}, 1, [0, 3**0.5, 1]),
    ],
)
def test_angles_turn_the_tensor(tmp_path, dis, angles, axis, direction):
    level = {"top": 0, "botm": -np.ones(K.shape).cumsum(axis=0), **dis}
    rock = pecem.read_reservoir(written(simulation(tmp_path, level, k=1, k22=2, k33=3, **angles)))
    tensor = fem.Expression(rock.kappa, np.full((1, 3), 0.5)).eval(rock.mesh, np.zeros(1, "i4"))
    assert np.allclose(tensor.reshape(3, 3) @ direction, (1 + axis) * np.array(direction))


def test_water_follows_a_dipping_layer(tmp_path):
    top = np.tile(np.arange(5.0), (4, 1))
    dis = {"delr": 10, "delc": 5, "top": top, "botm": top[None] - 2, "idomain": 1}
    rock = pecem.read_reservoir(written(simulation(tmp_path, dis, k=3, k33=1e-3)))
    rate = steady_rate(rock, lambda p: p[0] < 1e-9, lambda p: p[0] > 50 - 1e-9)
    assert rate == pytest.approx(3 * 2 * 20 / 50)


def test_what_is_left_out_is_told(tmp_path):
    sim = simulation(tmp_path, k22=K / 2, icelltype=1)
    flopy.mf6.ModflowGwfhfb(sim.get_model(), stress_period_data=[[(1, 1, 1), (1, 1, 2), 0.1]])
    flopy.mf6.ModflowUtltvk(sim.get_model().npf, perioddata={0: [[(1, 1, 1), "K", 5.0]]})
    model = read_model(written(sim))
    for word, note in zip(("ICELLTYPE", "HFB6", "TVK6"), model.notes, strict=True):
        assert word in note
    assert np.allclose(model.permeability[1, ACTIVE], K[ACTIVE] / 2)


@pytest.mark.parametrize("filler", [-9999, 1e30])
def test_fillers_in_inactive_cells_move_no_active_one(tmp_path, filler):
    botm = np.broadcast_to([[[8.0]], [[5]], [[0]]], K.shape).copy()
    botm[:, 3, 4] = filler
    dis = {"top": np.where(ACTIVE[0], 10, filler), "botm": botm}
    model = read_model(written(simulation(tmp_path, dis, k=np.where(ACTIVE, K, filler))))
    shifts = np.abs(model.grid.depths[..., 0] + np.reshape([10, 8, 5], (3, 1, 1)))
    assert shifts[ACTIVE].max() <= 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("k", "factor"),
    [
        ("k # m/d\n internal factor 0.0 iprn 1\n! a remark\n2*.5 2d0\n0.1-100", 1),
        ("K LAYERED\nOPEN/CLOSE 'in\\k.txt' FACTOR 0", 1),
        ("K\nOPEN/CLOSE in/k.txt FACTOR 0.2D+01", 2),
    ],
)
def test_what_modflow_reads_and_flopy_alone_would_not(tmp_path, k, factor, encoding):
    found = read_model(typed(tmp_path, k, encoding=encoding)).permeability[0].ravel()
    assert np.allclose(found / factor, [0.5, 0.5, 2, 1e-101], rtol=1e-14, atol=0)
    assert np.array_equal(read_model(tmp_path / "my model.nam").permeability[0].ravel(), found)


@pytest.mark.parametrize(
    ("k", "grid", "message"),
    [
        ("K\nCONSTANT 1", "DISV6", r"unstructured \(DISV6\)"),
        ("K\nCONSTANT 1", "DISU6", r"unstructured \(DISU6\)"),
        ("K\nCONSTANT 1", "DIS", "older MODFLOW"),
        ("", "DIS6", "does not set K"),
        ("K\nINTERNAL\n1 2 3", "DIS6", "FloPy cannot read K"),
        ("K\nINTERNAL\n1 2 -3 4", "DIS6", "K is negative .* layer 1, row 1, column 3"),
        ("K\nINTERNAL\n99999999*1", "DIS6", "above the limit"),
        ("K\nOPEN/CLOSE lost.txt", "DIS6", r"lost\.txt does not exist"),
        ("K\nOPEN/CLOSE in/k.txt (BINARY)", "DIS6", "FloPy cannot read K"),
    ],
)
def test_refusals(tmp_path, k, grid, message):
    with pytest.raises(pecem.InputError, match=message):
        pecem.read_reservoir(typed(tmp_path, k, grid))


@pytest.mark.parametrize("layers", [1, 2])
def test_a_layered_array_needs_every_layer(tmp_path, layers):
    path, k = written(simulation(tmp_path)), "CONSTANT 1\n" * layers
    (tmp_path / "flow/m.npf").write_text(f"BEGIN GRIDDATA\nK LAYERED\n{k}END GRIDDATA\n")
    with pytest.raises(pecem.InputError, match="cannot read K"):
        read_model(path)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "flopy.mf6", None)
    with pytest.raises(pecem.InputError, match=r"pecem-fenicsx\[modflow\]"):
        pecem.read_reservoir(typed(tmp_path, "K\nCONSTANT 1"))


def steady_rate(rock, inlet, outlet):
    """The flow for a unit drop of head, which is twice the energy."""
    V = fem.functionspace(rock.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = [fem.locate_dofs_geometrical(V, where) for where in (outlet, inlet)]
    bcs = [fem.dirichletbc(float(head), dofs, V) for head, dofs in enumerate(ends)]
    a = ufl.inner(rock.kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    none = fem.Constant(rock.mesh, 0.0) * v * ufl.dx
    h = LinearProblem(a, none, bcs=bcs, petsc_options_prefix="mf_", petsc_options=options).solve()
    return integral(rock, ufl.inner(rock.kappa * ufl.grad(h), ufl.grad(h)))


def aquifer(folder, n):
    """Three beds, each n / 4 cells thick, with an island and a window in the clay between."""
    widths = np.r_[1e-3, np.linspace(1, 2, 2 * n) * 200 / (3 * n), 1e-3]
    heights = np.linspace(2, 1, n) * 100 / (1.5 * n)
    x, y = np.meshgrid(widths.cumsum() - widths / 2, 100 - heights.cumsum() + heights / 2)
    bed = np.repeat([0, 1, 2], n // 4)[:, None, None]
    j, i = np.indices(x.shape)
    window = (bed == 1) & (abs(i - n - 0.5) < n / 4) & (j < n / 2)
    domain = np.where(window, -1, 1) * ~((abs(i - n / 2 - 0.5) < n / 4) & (j >= 3 * n / 4))
    thickness = np.where(window, 0, 4 + np.sin(x / 40 + bed) + y / 50) / (n // 4)
    top = 50 + x / 100 + np.cos(y / 30)
    dis = {"delr": widths, "delc": heights, "top": top, "idomain": domain}
    dis |= {"botm": top - thickness.cumsum(axis=0), "xorigin": 1000.0, "yorigin": 2000.0}
    k = np.choose(bed, [10, 0.5, 10]) * np.exp(np.where(bed, 1, -1) * (x - 100) / 50 + y / 100)
    return simulation(folder, dis | {"angrot": 90.0}, k=k, k22=k / 3, k33=0.1, k33overk=True)


@pytest.mark.slow
def test_the_flow_is_that_of_modflow_itself(tmp_path):
    program = os.environ.get("MF6") or shutil.which("mf6") or pytest.skip("mf6 is not installed")
    model = (sim := aquifer(tmp_path, 32)).get_model()
    layers, rows, columns = model.modelgrid.shape
    ends = [(0, 1.0), (columns - 1, 0.0)]
    heads = [[(k, j, i), head] for i, head in ends for k, j in np.ndindex(layers, rows)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads, save_flows=True)
    flopy.mf6.ModflowGwfic(model, strt=0.5)
    flopy.mf6.ModflowGwfoc(model, budget_filerecord="m.bud", saverecord=[("BUDGET", "ALL")])
    with pytest.warns(pecem.PecemWarning, match="join the cells above and below"):
        rock = pecem.read_reservoir(written(sim))
    subprocess.run([program], cwd=tmp_path, check=True, capture_output=True, timeout=200)
    flows = flopy.utils.CellBudgetFile(tmp_path / "m.bud").get_data(text="CHD")[0]["q"]
    found = steady_rate(rock, lambda p: p[1] < 2000.0001, lambda p: p[1] > 2200.0019)
    assert found == pytest.approx(flows[flows > 0].sum(), rel=0.02)
