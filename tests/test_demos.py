"""Each demo, run as a user runs it, draws its picture and prints the right numbers."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import flopy
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

DEMOS = Path(__file__).parent.parent / "demos"


@pytest.fixture
def demo(mpirun, tmp_path):
    """Run a demo, check that it drew its picture, and return its numbers by label."""

    def run(name, *arguments, ranks=1):
        output = mpirun(ranks, DEMOS / f"{name}.py", *arguments, cwd=tmp_path).stdout
        assert (tmp_path / "results" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        lines = [line.split(": ") for line in output.splitlines() if ": " in line]
        numbers = {label: float(number) for label, number in lines}
        assert len(numbers) == len(lines), "more than one rank printed"
        return numbers

    return run


def assert_accurate_and_well_estimated(numbers, bound):
    assert numbers["energy error"] < bound
    # Far below tol the error is not resolved, and the estimate errs on the high side.
    true = numbers["energy error"]
    assert true / 2 < numbers["estimated error"] < max(2 * true, 2e-3)


def test_allen_cahn_follows_the_fine_solution_and_loses_energy(demo):
    numbers = demo("allen_cahn")
    assert numbers["energy error"] < 0.02
    assert numbers["largest energy change in a step"] < 0
    assert numbers["unknowns"] < numbers["fine unknowns"] / 10


def test_sweep_meets_the_exact_integral(demo):
    assert demo("sweep")["largest error of the integral"] < 0.01


@pytest.mark.slow
def test_p_laplacian(demo):
    assert_accurate_and_well_estimated(demo("p_laplacian"), 0.02)


@pytest.mark.slow
def test_forchheimer_resolves_the_effect_of_inertia(demo):
    numbers = demo("forchheimer")
    assert numbers["energy error"] < 0.02
    assert numbers["energy error"] < numbers["energy error of Darcy's law"] / 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spe10_wells", "fractures"])
def test_demo_on_its_own_medium(demo, name):
    assert_accurate_and_well_estimated(demo(name), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file"),
    [("spe10_wells", "spe10/layer-85.txt"), ("fractures", "meshes/complex_equi_coarse_tri.msh")],
)
def test_demo_on_a_public_file(demo, public_data, name, file):
    assert_accurate_and_well_estimated(demo(name, public_data / file), 0.02)


@pytest.mark.slow
def test_channels_3d_on_two_ranks(demo):
    numbers = demo("channels_3d", ranks=2)
    assert numbers["ranks"] == 2
    assert numbers["energy error"] < 0.02


@pytest.mark.slow
def test_only_forward_euler_pays_for_contrast(demo):
    numbers = demo("stable_step")
    assert 1e5 < numbers["fall of forward Euler's step"] < 2e6
    assert numbers["spread of the split scheme's step"] < 2
    assert numbers["smallest ratio of step to bound"] >= 1


@pytest.mark.slow
def test_richards_follows_the_fine_solution_and_stores_the_rain(demo):
    numbers = demo("richards")
    assert numbers["energy error"] < 0.02
    assert numbers["share of the rain unaccounted for"] < 1e-4


@pytest.mark.slow
def test_infiltration_meets_finite_differences(demo):
    numbers = demo("infiltration")
    assert numbers["largest error of the head, over its range"] < 0.01
    assert numbers["water gained, over the net inflow"] == pytest.approx(1, abs=5e-3)


@pytest.mark.slow
def test_theis(demo):
    assert demo("theis")["largest error, over the last drawdown"] < 5e-3


@pytest.mark.slow
def test_real_gas_meets_the_similarity_solution(demo):
    numbers = demo("real_gas")
    assert numbers["largest error of the pressure, over its range"] < 5e-3
    assert numbers["gas produced, over the exact amount"] == pytest.approx(1, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("file", [None, "spe10/layer-85.txt"])
def test_the_fiftieth_schedule_is_still_right(demo, request, file):
    numbers = demo("schedules", *([request.getfixturevalue("public_data") / file] if file else []))
    assert numbers["largest stated error"] <= 0.01
    assert numbers["error of the last run at the well"] < 0.02


@pytest.mark.slow
def test_reservoir_on_two_ranks(demo, tmp_path):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(3, 220, 60)), (0, 6, 2))
    kx = 50 * np.exp(2 * noise / noise.std())
    np.savetxt(tmp_path / "perm.dat", np.reshape([kx, kx, kx / 100], (-1, 6)))
    numbers = demo("reservoir", "perm.dat", 3, ranks=2)
    assert numbers["unknowns"] < numbers["fine unknowns"] / 10
    assert numbers["largest stated error"] <= 0.01
    assert numbers["share of the injection unaccounted for"] < 1e-3
    assert (tmp_path / "results" / "reservoir.pvd").read_text().count("<DataSet") >= 4


@pytest.mark.slow
def test_warren_root(demo):
    numbers = demo("warren_root")
    assert numbers["largest relative error of the drawdown"] < 0.01
    assert numbers["fine steps"] == 0


@pytest.mark.slow
def test_mandels_pressure_rises(demo):
    numbers = demo("mandel")
    assert numbers["largest error, over the first pressure"] < 0.01
    assert numbers["highest pressure, over the first"] > 1.1
    assert numbers["fine steps"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_fracture_network(demo, ranks):
    numbers = demo("fracture_network", ranks=ranks)
    assert numbers["energy error"] < 0.01
    assert numbers["outflow"] == pytest.approx(numbers["outflow on the fine mesh"], rel=0.01)
    assert numbers["fine steps"] == 0


@pytest.mark.slow
def test_a_hundred_wells(demo):
    numbers = demo("hundred_wells")
    assert numbers["energy error"] < 0.01 and numbers["largest stated error"] <= 0.01
    assert numbers["unknowns"] < numbers["fine unknowns"] / 10
    assert numbers["fine steps"] == 0


@pytest.mark.slow
def test_faulted_reservoir(demo):
    numbers = demo("faulted_reservoir")
    assert numbers["energy error on day 30"] < 0.01 and numbers["largest stated error"] <= 0.01


@pytest.mark.slow
def test_the_aquifers_budget_closes_on_two_ranks(demo):
    numbers = demo("aquifer", ranks=2)
    assert numbers["largest share of the inflow unaccounted for"] < 1e-5
    assert numbers["fine steps"] == 0


def by_modflow(script, program):
    """The aquifer's heads and budget, laid out as the demo has them."""
    model, maps, width = script["model"], script["maps"], script["width"]
    area = width**2

    def listed(where, *columns):
        cells = np.argwhere(where & (maps["active"] > 0))
        return [[(0, j, i), *(values[j, i] for values in columns)] for j, i in cells]

    # The lake lies on the cells' western faces, half a cell from their centres.
    shore, level = np.arange(script["columns"]) == 0, np.full(maps["K"].shape, script["lake"])
    lake = listed(shore, level, 2 * script["thickness"] * maps["K"])
    river = listed(maps["leakance"] > 0, maps["stage"], area * maps["leakance"], maps["bed"])
    wells = listed(maps["pumping"] > 0, -area * maps["pumping"])
    flopy.mf6.ModflowGwfghb(model, stress_period_data=lake)
    flopy.mf6.ModflowGwfriv(model, stress_period_data=river)
    flopy.mf6.ModflowGwfwel(model, stress_period_data={1: wells})
    flopy.mf6.ModflowGwfrcha(model, recharge=maps["recharge"])
    flopy.mf6.ModflowGwfic(model, strt=script["lake"])
    flopy.mf6.ModflowGwfsto(
        model, ss=script["capacity"], steady_state={0: True}, transient={1: True}
    )
    saved = [("HEAD", "LAST"), ("BUDGET", "ALL")]
    flopy.mf6.ModflowGwfoc(model, head_filerecord="h", budget_filerecord="b", saverecord=saved)
    script["simulation"].write_simulation(silent=True)
    subprocess.run([program], cwd="results/aquifer", check=True, capture_output=True, timeout=250)

    flows = flopy.utils.CellBudgetFile("results/aquifer/b")

    def term(text, least=None, most=None):
        steps = [(0, 0), *((int(step) - 1, 1) for step in script["steps"])]
        records = [flows.get_data(text=text, kstpkper=step) for step in steps]
        cells = [np.zeros(0) if not r else r[0]["q"] if r[0].dtype.names else r[0] for r in records]
        return np.array([np.clip(q, least, most).sum() for q in cells])

    budget = {"recharge": term("RCHA"), "lake": term("GHB"), "wells": term("WEL")}
    budget |= {"from the river": term("RIV", least=0), "to the river": term("RIV", most=0)}
    budget["storage"] = term("STO-SS")
    return flopy.utils.HeadFile("results/aquifer/h").get_alldata()[:, 0], budget


@pytest.mark.slow
def test_the_aquifer_agrees_with_modflow(tmp_path, monkeypatch):
    """With cells twice as wide, the two have not yet settled at the wells."""
    program = os.environ.get("MF6") or shutil.which("mf6") or pytest.skip("mf6 is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["aquifer.py", "8"])
    script = runpy.run_path(str(DEMOS / "aquifer.py"))
    heads, budget = by_modflow(script, program)
    active = script["maps"]["active"] > 0
    misses = abs(script["heads"] - heads)[:, active].max(axis=1) / np.ptp(heads[:, active], axis=1)
    print("heads, over their range:", misses)
    for name, flows in budget.items():
        print(name, flows, script["budget"][name])
    assert misses.max() < 0.01
    assert abs(sum(script["budget"].values())).max() < 1e-5 * abs(budget["wells"]).max()
    for name, flows in budget.items():
        assert script["budget"][name] == pytest.approx(flows, rel=0.02, abs=0.01), name


@pytest.mark.slow
def test_pumping_test_meets_the_published_fit(demo, public_data):
    numbers = demo("pumping_test", public_data / "oude-korendijk")
    assert numbers["k in m/d"] == pytest.approx(66.09, rel=0.02)
    assert numbers["Ss in 1/m"] == pytest.approx(2.541e-5, rel=0.06)
    assert numbers["k in m/d, 95% from"] < 66.09 < numbers["k in m/d, 95% to"]


@pytest.mark.slow
def test_tomography_fits_the_readings_and_resembles_the_truth(demo, public_data):
    numbers = demo("tomography", public_data / "spe10/layer-01.txt")
    assert numbers["misfit of the fit, in deviations"] < 2
    assert numbers["correlation with the truth by zone"] > 0.5


@pytest.mark.slow
def test_the_last_member_of_an_ensemble_is_still_right(demo):
    numbers = demo("ensemble", 10)
    assert numbers["largest stated error"] <= 0.01
    assert numbers["error of the last member"] < 0.01
