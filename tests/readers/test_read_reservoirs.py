"""The rock and the connections of decks, against hand values and against OPM's parser."""

import json
import subprocess
import sys
from importlib.util import find_spec

from mpi4py import MPI

import numpy as np
import pytest
from scipy import ndimage, sparse
from writers import repeats

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.grids import cell_field
from pecem_fenicsx.io.mesher.rock import mesh_model
from pecem_fenicsx.io.meshes import read_reservoir
from pecem_fenicsx.io.readers.eclipse.rock import read_deck_model
from pecem_fenicsx.io.readers.source import Source
from pecem_fenicsx.support.errors import PecemWarning

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
# OPM is under the GPL and may abort on a deck, so it runs as a program of its own.
OPM = """
import json, sys
from opm.io.ecl_state import EclipseState
from opm.io.parser import Parser
def arrays(path):
    state = EclipseState(Parser().parse(path))
    rock = state.field_props()
    keys = ("PERMX", "PERMY", "PERMZ", "PORV", *["NTG"] * ("NTG" in rock))
    return {key: rock.get_double_array(key).tolist() for key in keys}
json.dump([arrays(path) for path in sys.argv[2:]], open(sys.argv[1], "w"))
"""
MILLIDARCY, BARREL = 9.86923266716013e-16, 0.158987294928
needs_opm = pytest.mark.skipif(not find_spec("opm"), reason="opm is not installed")


def read_rock(source):
    """The mesh's arrays, with the properties of each of its cells."""
    rock = mesh_model(read_deck_model(source))
    return rock._replace(properties={k: v.flat[rock.origin] for k, v in rock.properties.items()})


def deck(folder, shape, body, sizes="EQUALS\nDX 1 /\nDY 1 /\nDZ 1 /\nTOPS 50 /\n/\n"):
    nz, ny, nx = shape
    (folder / "model.data").write_text(f"DIMENS\n{nx} {ny} {nz} /\n{sizes}{body}")
    return folder / "model.data"


def array(keyword, values):
    return f"{keyword}\n{repeats(np.asarray(values, float))}/\n"


def pillars(x, y, depths):
    """COORD and ZCORN of upright pillars, from the depths of the nodes [k, j, i]."""
    coord = [[a, b, 0, a, b, 1] for b in y for a in x]
    for axis in range(3):
        depths = np.delete(depths.repeat(2, axis), [0, -1], axis)
    return array("COORD", coord) + array("ZCORN", depths)


def bodies(cells):
    """Number the sets of cells that are joined through their nodes."""
    starts = cells.shape[1] * np.arange(len(cells) + 1)
    nodes = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts))
    return sparse.csgraph.connected_components(nodes @ nodes.T)[1]


@pytest.mark.parametrize("keyword", ["ACTNUM", "PORO", "PERMX"])
@pytest.mark.parametrize("seed", range(3))
def test_only_faces_join_cells(tmp_path, keyword, seed):
    rock = np.random.default_rng(seed).random((4, 5, 6)) < 0.4
    path = deck(tmp_path, rock.shape, "PERMX\n120*1 /\n" + array(keyword, rock))
    result = read_rock(Source(path))
    found, permeable = bodies(result.cells), result.properties["PERMX"] > 0
    expected, count = ndimage.label(rock)
    assert (
        len(set(found[permeable]))
        == len(set(zip(found[permeable], expected[rock], strict=True)))
        == count
    )
    assert not set(found[permeable]) & set(found[~permeable])
    assert len(result.cells) == (120 if keyword == "PERMX" else rock.sum())


def test_net_to_gross_and_pore_volume(tmp_path):
    body = "PERMX\n4*8 /\nPORO\n4*0.2 /\nNTG\n1 0.5 0.5 0 /\nMULTPV\n1 3 1 1 /\nMINPV\n0.3 /\n"
    path = deck(tmp_path, (1, 1, 4), body + "EDIT\nMULTIPLY\nMULTPV 2 /\n/\n")
    with pytest.warns(PecemWarning, match="PERMX stands in for PERMY and PERMZ"):
        domain, kappa, porosity = read_reservoir(path, MPI.COMM_SELF)
    order = np.argsort(domain.topology.original_cell_index)
    assert porosity.x.array[order] == pytest.approx([0.4, 0.6])
    diagonal = [kappa[axis, axis] for axis in range(3)]
    points = [[0.5, 0.5, 50.5], [1.5, 0.5, 50.5]]
    assert np.allclose(domain.geometry.x[domain.geometry.dofmaps[0]].mean(axis=1)[order], points)
    assert [field.x.array[order].tolist() for field in diagonal] == [[8, 4], [8, 4], [8, 8]]


@pytest.mark.parametrize(("pinch", "count"), [("", 2), ("PINCH\n/\n", 1)])
def test_pinch_joins_cells_across_a_layer_without_thickness(tmp_path, pinch, count):
    grid = pillars([0, 1], [0, 1], np.array([0, 1, 1, 2.0])[:, None, None] * np.ones((2, 2)))
    rock = read_rock(Source(deck(tmp_path, (3, 1, 1), pinch + "PERMX\n3*1 /\n", grid)))
    assert len(rock.cells) == 2 and len(set(bodies(rock.cells))) == count


@pytest.mark.parametrize(("items", "count"), [("", 1), ("1* NOGAP", 2), ("2* 0.5", 2)])
def test_pinch_bridges_a_cell_that_minpv_removes(tmp_path, items, count):
    body = f"PERMX\n3*1 /\nPORO\n0.3 0.01 0.3 /\nMINPV\n0.1 /\nPINCH\n{items} /\n"
    rock = read_rock(Source(deck(tmp_path, (3, 1, 1), body)))
    assert len(set(bodies(rock.cells))) == count
    assert rock.properties["PORO"].sum() == 0.6 and rock.properties["PERMX"].sum() == 2


@pytest.mark.parametrize(("east", "north"), [(1, -1), (-1, 1), (-1, -1)])
@pytest.mark.filterwarnings("ignore:.*PERMX stands in")
def test_a_field_lies_as_its_mesh_does_if_j_runs_south(tmp_path, east, north):
    grid = pillars(east * np.arange(5), north * np.arange(4), np.indices((3, 4, 5))[0])
    path = deck(tmp_path, (2, 3, 4), array("PERMX", 1 + np.arange(24)), grid)
    domain, kappa, _ = read_reservoir(path, MPI.COMM_SELF)
    with pytest.warns(PecemWarning, match="reversed"):
        assert np.array_equal(cell_field(domain, read_field(path)).x.array, kappa[0, 0].x.array)


def random_deck(folder, seed):
    """Write a deck with all that both readers take; return its path and its MINPV in m^3."""
    rng = np.random.default_rng(seed)
    shape = nz, ny, nx = rng.choice(np.arange(2, 7), 3, replace=False)
    units, least = rng.choice(["METRIC", "FIELD"]), rng.choice([0, 3.0, 9.0])

    def values(low, high, shape=shape):
        return rng.choice(rng.uniform(low, high, 5).round(3), shape)

    def limits():
        return np.sort(rng.integers(1, shape[::-1, None] + 1, (3, 2)))

    def box():
        items = [
            str(limit) if rng.random() < 0.7 else rng.choice(["*", "1*"])
            for limit in limits().ravel()
        ]
        return " ".join(items[: rng.choice([0, 2, 6, 6])])

    if seed % 2:
        depths = rng.uniform(0.5, 3, (nz + 1, ny + 1, nx + 1)).cumsum(axis=0).round(3)
        grid = pillars(
            values(4, 9, nx + 1).cumsum(),
            rng.choice([-1, 1]) * values(4, 9, ny + 1).cumsum(),
            depths,
        )
    else:
        sizes = values(4, 9, nx), values(4, 9, (ny, 1)), values(1, 3, (nz, 1, 1))
        grid = "".join(
            array(f"D{axis}", size + np.zeros(shape))
            for axis, size in zip("XYZ", sizes, strict=True)
        )
        grid += array("TOPS", np.full((ny, nx), 100))
    rock = array("PERMX   mD, from cores", values(1, 900)) + array("PORO", values(0.1, 0.3))
    rock += array("FLUXNUM", rng.integers(1, 4, shape)) + array(
        "MULTNUM", rng.integers(1, 4, shape)
    )
    rock += array("NTG", values(0.2, 1)) + array("THCONR", values(1, 2))
    rock += array("ACTNUM", rng.random(shape) < 0.9) + "COPY\nPERMX PERMY /\n'PERMX' 'PERMZ' /\n/\n"
    (folder / "rock").mkdir(exist_ok=True)
    (folder / f"rock/{seed}.inc").write_text(rock)
    edits = ""
    for _ in range(8):
        name, other = rng.choice(PERMEABILITIES, 2, replace=False)
        number, region, inner = values(0.5, 90, ()), rng.integers(1, 4), limits()
        keyword = rng.choice(["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE"])
        full, kind = " ".join(map(str, inner.ravel())), rng.choice(["M", "F", ""])
        by_region = rng.choice(["EQUALREG", "ADDREG", "MULTIREG"])
        formula = rng.choice(["MULTX", "ADDX", "MAXLIM"])
        given = array(name, values(1, 9, np.diff(inner).ravel() + 1))
        edits += rng.choice(
            [
                f"{keyword}\n{name} {number} {box()} /\n{other} 2 {box()} /\n/\n",
                f"COPY\n{name} {other} {box()} /\n/\n",
                f"BOX\n{full} /\n{given}ADD\n{other} 1 {box()} /\n/\nENDBOX\n",
                f"{by_region}\n{name} {number} {region} {kind} /\n/\n",
                f"COPYREG\n{name} {other} {region} M /\n/\n",
                f"OPERATE\n{name} {full} {formula} {other} {number} /\n/\n",
                array("MULTPV", values(0.5, 2)),
            ]
        )
    (path := folder / f"{seed}.DATA").write_text(
        f"RUNSPEC ======\nDIMENS\n{nx} {ny} {nz} /\n{units}\nOIL\nPATHS\n'R' 'rock' /\n/\n"
        f"GRID ======\n{grid}INCLUDE\n'$R/{seed}.inc' /\n{edits}MINPV\n{least} /\n"
        f"EDIT\n{array('MULTPV', values(1, 2))}"
    )
    return path, least * (BARREL if units == "FIELD" else 1)


def by_opm(folder, paths):
    subprocess.run(
        [sys.executable, "-c", OPM, folder / "opm.json", *paths], check=True, timeout=100
    )
    results = json.loads((folder / "opm.json").read_text())
    return [{key: np.array(values) for key, values in result.items()} for result in results]


def assert_agrees(path, opm, least=0):
    # OPM's parser gives the pore volumes, and leaves it to the simulator to apply MINPV.
    kept = opm["PORV"] >= least
    rock = read_rock(Source(path, format="opm"))
    for name in PERMEABILITIES:
        expected = opm[name] / MILLIDARCY * (1 if name == "PERMZ" else opm.get("NTG", 1))
        assert rock.properties[name] == pytest.approx(expected[kept], rel=1e-9), path
    corners = rock.points[rock.cells]
    volumes = np.ptp(corners[..., :2], axis=1).prod(axis=1) * (corners[:, 4:] - corners[:, :4])[
        ..., 2
    ].mean(axis=1)
    metres = 0.3048 if "\nFIELD" in path.read_text() else 1
    assert rock.properties["PORO"] * volumes * metres**3 == pytest.approx(
        opm["PORV"][kept], rel=1e-6
    )


@needs_opm
def test_generated_decks_agree_with_opm(tmp_path):
    paths, least = zip(*(random_deck(tmp_path, seed) for seed in range(100)), strict=True)
    for path, opm, volume in zip(paths, by_opm(tmp_path, paths), least, strict=True):
        if (opm["PORV"] >= volume).any():
            assert_agrees(path, opm, volume)


@needs_opm
@pytest.mark.parametrize("name", ["spe9/SPE9.DATA", "spe10_model1/SPE10_MODEL1.DATA"])
def test_public_decks_agree_with_opm(tmp_path, public_data, name):
    path = public_data / "eclipse" / name
    assert_agrees(path, *by_opm(tmp_path, [path]))
