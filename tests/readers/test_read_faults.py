"""Faulted and pinched grids, against OPM's volumes, sampled overlaps and two-point fluxes."""

from collections import Counter
from itertools import combinations, product
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse
from test_read_reservoirs import array, bodies, by_opm, deck, needs_opm, read_rock

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.grids import cell_field
from pecem_fenicsx.io.meshes import read_reservoir
from pecem_fenicsx.io.readers.eclipse.rock import read_deck_model
from pecem_fenicsx.io.readers.source import Source
from pecem_fenicsx.support.errors import InputError, PecemWarning

ISOTROPIC = "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\n"


def corner_points(folder, surfaces, body="", widths=(10, 10), lean=0.0, head=""):
    """Write a deck from the depths [nz + 1, 2 ny, 2 nx] of the layers' tops and the last bottom."""
    nz, ny, nx = len(surfaces) - 1, surfaces.shape[1] // 2, surfaces.shape[2] // 2
    x, y = (np.cumsum([0, *np.broadcast_to(w, n)]) for w, n in zip(widths, (nx, ny), strict=True))
    tops = np.stack(np.broadcast_arrays(x, y[:, None], 0.0), axis=-1)
    coord = array("COORD", np.stack([tops, tops + lean + [0, 0, 1]], axis=2))
    grid = f"{head}GRID\n{coord}{array('ZCORN', surfaces.repeat(2, axis=0)[1:-1])}"
    rock = f"EQUALS\nPERMX 1 /\nPORO 1 /\n/\n{body}{ISOTROPIC}"
    folder.mkdir(exist_ok=True)
    return deck(folder, (nz, ny, nx), rock, grid)


def at_corners(nodes):
    return nodes.repeat(2, axis=-1).repeat(2, axis=-2)[..., 1:-1, 1:-1]


def drawn(seed):
    """Return surfaces with wedges, pinched cells and scissor faults, and the active cells."""
    rng = np.random.default_rng(seed)
    nz, ny, nx = shape = rng.integers(1, 6, 3)
    heights = at_corners(rng.uniform(-1 if seed % 3 else 1, 3, (nz, ny + 1, nx + 1)).clip(0))
    heights[0, :2, :2] = [[0, 2], [1, 2]]
    blocks = rng.integers(0, 3, (ny, nx)).repeat(2, axis=0).repeat(2, axis=1)
    tops = np.choose(blocks, at_corners(rng.uniform(0, 4, (3, ny + 1, nx + 1))))
    # Whole numbers make many corners coincide.
    surfaces = (tops + np.insert(heights, 0, 0, axis=0).cumsum(axis=0)).round(seed % 2 * 3)
    active = rng.random(shape) < 0.85
    active[0, 0, 0] = True
    return surfaces, active


def volumes(rock):
    corners = rock.points[rock.cells]
    if rock.kind == "hexahedron":
        return np.ptp(corners, axis=1).prod(axis=1)
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6


def facets(rock):
    """The tetrahedra on each triangle."""
    found = {}
    for number, nodes in enumerate(np.sort(rock.cells).tolist()):
        for triangle in combinations(nodes, 3):
            found.setdefault(triangle, []).append(number)
    return found


@needs_opm
def test_volumes_agree_with_opm(tmp_path):
    paths = []
    for seed in range(40):
        surfaces, active = drawn(seed)
        plane = np.add(active.shape[1:], 1)
        lean = np.random.default_rng(seed).normal([0.3, -0.2, 0], [0.03, 0.03, 0], (*plane, 3))
        body = array("ACTNUM", active).replace(".0", "")
        paths.append(corner_points(tmp_path / str(seed), surfaces, body, lean=seed % 4 // 2 * lean))
        paths[-1].write_text("RUNSPEC\n" + paths[-1].read_text())
    for path, opm in zip(paths, by_opm(tmp_path, paths), strict=True):
        assert volumes(read_rock(Source(path))).sum() == pytest.approx(opm["PORV"].sum(), rel=5e-3)


@pytest.mark.parametrize("seed", range(12))
def test_cells_share_exactly_the_areas_in_which_they_overlap(tmp_path, seed):
    surfaces, active = drawn(seed)
    rock = read_rock(Source(corner_points(tmp_path, surfaces, array("ACTNUM", active))))
    shared, open_sides = Counter(), Counter()
    for triangle, tetrahedra in facets(rock).items():
        corners, cells = rock.points[list(triangle)], tuple(sorted(rock.origin[tetrahedra]))
        normal = np.cross(*(corners[1:] - corners[0])) / 2
        assert len(cells) <= 2
        if len(cells) == 1:
            open_sides[cells[0]] += abs(normal[2])
        elif np.ptp(cells) % active[0].size:
            shared[cells] += np.linalg.norm(normal)
    assert max(open_sides.values()) < 200.001, "a cell has a crack inside it"

    along = (np.arange(400) + 0.5) / 400
    for cell, (dj, di) in product(np.argwhere(active), [(0, 1), (1, 0)]):
        k, j, i = cell
        if j + dj == active.shape[1] or i + di == active.shape[2]:
            continue
        rows, columns = 2 * j + np.array([dj, 1]), 2 * i + np.array([di, 1])
        here, there = (
            surfaces[:, rows + step * dj, columns + step * di] @ [1 - along, along]
            for step in (0, 1)
        )
        overlap = np.minimum(here[k + 1], there[1:]) - np.maximum(here[k], there[:-1])
        areas = 10 * overlap.clip(0).mean(axis=1) * active[:, j + dj, i + di]
        for layer, area in enumerate(areas):
            pair = np.ravel_multi_index(np.transpose([cell, (layer, j + dj, i + di)]), active.shape)
            assert shared[tuple(sorted(pair))] == pytest.approx(area, abs=0.2)


def steady_rate(rock, length):
    """The flow along x under a unit drop, by linear elements on the tetrahedra."""
    corners = rock.points[rock.cells]
    gradients = np.linalg.inv(np.insert(corners, 0, 1, axis=2))[:, 1:]
    local = gradients.mT @ gradients * (volumes(rock) * rock.properties["PERMX"])[:, None, None]
    places = rock.cells.repeat(4, axis=1).ravel(), np.tile(rock.cells, 4).ravel()
    x = rock.points[:, 0]
    return energy(sparse.csr_array((local.ravel(), places)), x < 1e-9, x > length - 1e-9)


def energy(matrix, inlet, outlet):
    u, free = 1.0 * inlet, ~inlet & ~outlet
    inner = matrix[free][:, free] + 1e-14 * sparse.eye_array(free.sum())
    u[free] = sparse.linalg.spsolve(inner.tocsc(), -(matrix @ u)[free])
    return u @ matrix @ u


def two_point_rate(permeability, throw, length):
    """The same flow in a slice 4 high and 1 wide, with fluxes over the overlaps at the fault."""
    nz, nx = permeability.shape
    dx, dz, cell = length / nx, 4 / nz, np.arange(nz * nx).reshape(nz, nx)
    tops = dz * np.arange(nz)
    overlap = (dz - np.abs(tops[:, None] - tops - throw)).clip(0)
    left, right = np.nonzero(overlap)
    unbroken = np.delete(np.arange(nx - 1), nx // 2 - 1)
    links = [
        (cell[:, unbroken], cell[:, unbroken + 1], dz / dx),
        (cell[:-1], cell[1:], dx / dz),
        (cell[left, nx // 2 - 1], cell[right, nx // 2], overlap[left, right] / dx),
        (cell[:, 0], cell.size, dz / dx),
        (cell[:, -1], cell.size + 1, dz / dx),
    ]
    resistance = np.append(0.5 / permeability, [0, 0])
    a, b, shape = np.hstack([np.reshape(np.broadcast_arrays(*link), (3, -1)) for link in links])
    a, b = a.astype(int), b.astype(int)
    weights = shape / (resistance[a] + resistance[b])
    graph = sparse.csr_array((weights, (a, b)), shape=(cell.size + 2,) * 2)
    ends = np.arange(cell.size + 2) - cell.size
    return energy(sparse.csgraph.laplacian(graph + graph.T).tocsr(), ends == 0, ends == 1)


def rates_across_a_fault(folder, refine, throw=1.7, layers=(1, 0.01, 5, 0.1)):
    permeability = np.repeat(layers, refine)[:, None] * np.ones(4 * refine)
    shift = throw * (np.arange(8 * refine) >= 4 * refine) * np.ones((2, 1))
    surfaces = np.linspace(0, 4, 4 * refine + 1)[:, None, None] + shift
    path = corner_points(folder, surfaces, array("PERMX", permeability), (2 / refine, 1))
    return steady_rate(read_rock(Source(path)), 8), two_point_rate(permeability, throw, 8)


def test_the_rate_across_a_fault_tends_to_that_of_two_point_fluxes(tmp_path):
    gaps = [np.divide(*rates_across_a_fault(tmp_path, refine)) - 1 for refine in (2, 6, 18)]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] > 0 and gaps[2] < 0.05


@pytest.mark.parametrize("refine", [1, 4])
def test_sands_that_meet_along_an_edge_are_sealed_by_their_shales(tmp_path, refine):
    ours, two_point = rates_across_a_fault(tmp_path, refine, 1.0, (1, 1e-6, 1, 1e-6))
    assert two_point / 3 < ours < 3 * two_point


@pytest.mark.parametrize(("middle", "shared"), [(1e-6, False), (0.1, True)])
def test_a_shale_that_thins_to_a_point_still_seals(tmp_path, middle, shared):
    heights = np.ones((3, 3, 3))
    heights[1, 1, 1] = 0
    surfaces = at_corners(np.insert(heights, 0, 0, axis=0).cumsum(axis=0))
    rock = read_rock(Source(corner_points(tmp_path, surfaces, f"PERMX\n4*1 4*{middle} 4*1 /\n")))
    above, below = (rock.cells[rock.origin // 4 == layer] for layer in (0, 2))
    assert len(np.intersect1d(above, below)) == shared and len(set(bodies(rock.cells))) == 1


def thrown(throw, layers=2, rows=1):
    """Two columns of unit layers in each row; the second lies deeper."""
    shift = np.repeat([0, throw], 2) * np.ones((2 * rows, 1))
    return np.arange(layers + 1.0)[:, None, None] + shift


@pytest.mark.parametrize(
    ("throw", "body", "count"),
    [
        (1.5, "", 1),
        (2, "", 2),
        (3, "", 2),
        (1.5, "PERMX\n1 1 0 1 /\n", 3),
        (0.5, "MULTX\n0 1 0 1 /\n", 2),
        (0, "EDIT\nMULTX-\n1 0 1 0 /\nGRID\n", 2),
        (0.5, "MULTZ\n0 0 1 1 /\nMULTX\n1 1 0 1 /\n", 3),
        (0.5, "FAULTS\n'F1' 1 1 1 1 1 2 X /\n/\nMULTFLT\n'F*' 0 /\n/\n", 2),
        (0.5, "FAULTS\nF1 2 2 1 1 1 2 I- /\n/\nMULTFLT\nF1 0.0 /\n/\n", 2),
        (0.5, "FAULTS\nF1 1 1 1 1 1 2 X /\n/\nMULTFLT\nF1 0 /\nF1 1 /\n/\n", 1),
    ],
)
def test_what_a_fault_joins(tmp_path, throw, body, count):
    rock = read_rock(Source(corner_points(tmp_path, thrown(throw), body)))
    assert len(set(bodies(rock.cells))) == count


@pytest.mark.parametrize(
    ("surfaces", "body", "message"),
    [
        (thrown(0.5), "NONNC\n", "NONNC is not honoured"),
        (thrown(0, 3, 3), "EQUALS\nMULTX 0 1 1 2 2 2 2 /\n/\n", "holds nothing back"),
        (thrown(0.5, 3)[[0, 1, 1, 2]], "", "unless the deck has PINCH"),
        (thrown(0.5, 3), "ACTNUM\n2*1 2*0 2*1 /\nPINCH\n2 /\n", "stay in the mesh to join"),
        (thrown(0.5, 3), "ACTNUM\n2*1 2*0 2*1 /\nPINCH\n2 2* ALL /\n", "option ALL"),
        (thrown(0, 1), "ZCORN\n8*0 -0.5 7*1 /\n", "moved down"),
        (thrown(0, 3)[[0, 2, 1, 3]], "", "upside down, and are left out"),
        (thrown(0), "ZCORN\n8*0 8*1 8*1.5 8*2 /\n", "do not touch the next layer"),
        (thrown(0), "ZCORN\n8*0 8*1 8*0.5 8*2 /\n", "volume differs .* by -20.0%"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(stay in the mesh|volume differs)")
@pytest.mark.filterwarnings("ignore:.*(touch a deeper layer|have a corner above)")
def test_what_is_not_as_the_deck_says_is_warned_of(tmp_path, surfaces, body, message):
    with pytest.warns(PecemWarning, match=message):
        read_reservoir(corner_points(tmp_path, surfaces, body), MPI.COMM_SELF)


def test_anisotropy_in_dipping_layers_is_warned_of(tmp_path):
    path = corner_points(tmp_path, at_corners(np.indices((2, 2, 3))[::2].sum(axis=0)))
    path.write_text(path.read_text() + "MULTIPLY\nPERMZ 0.01 /\n/\n")
    with pytest.warns(PecemWarning, match="Along I, .* 0.51 times"):
        read_reservoir(path, MPI.COMM_SELF)


def test_a_bridge_adds_no_resistance_and_no_pore_volume(tmp_path):
    surfaces = np.array([0, 1, 1.2, 1.5, 2.5])[:, None, None] * np.ones((2, 2))
    rock = read_rock(Source(corner_points(tmp_path, surfaces, "ACTNUM\n1 0 0 1 /\nPINCH\n1 /\n")))
    heights = volumes(rock) / 100
    assert len(set(bodies(rock.cells))) == 1
    assert heights @ rock.properties["PORO"] == pytest.approx(2)
    assert (heights / rock.properties["PERMZ"]).sum() == pytest.approx(2, rel=1e-3)


def test_pillars_that_coincide_make_a_triangular_column(tmp_path):
    plan = [(0, 0), (10, 0), (10, 0), (0, 10), (10, 10), (20, 10)]
    coord = [(x, y, z) for x, y in plan for z in (0, 1)]
    rock = read_rock(Source(corner_points(tmp_path, thrown(0.5), array("COORD", coord))))
    assert volumes(rock).sum() == pytest.approx(300)
    assert volumes(rock).min() > 0 and len(set(bodies(rock.cells))) == 1


def test_a_column_without_width_is_left_out(tmp_path):
    surfaces = thrown(0.5)[..., [0, 1, 0, 3, 2, 3]]
    path = corner_points(tmp_path, surfaces, widths=([10, 0, 10], 10), lean=[0.3, 0.1, 0])
    rock = read_rock(Source(path))
    assert set(rock.origin) == {0, 2, 3, 5} and volumes(rock).sum() == pytest.approx(400)
    with pytest.raises(InputError, match="No active cell has a volume"):
        read_rock(Source(corner_points(tmp_path, surfaces, widths=(0, 10))))


def test_a_wedge_between_skew_pillars_keeps_its_volume(tmp_path):
    surfaces, lean = np.array([[[0, 0], [0, 0]], [[0, 4], [4, 4.0]]]), np.zeros((2, 2, 3))
    lean[1, 1, :2] = 0.5
    source = Source(corner_points(tmp_path, surfaces, lean=lean))
    expected = read_deck_model(source).grid.volumes().sum()
    assert volumes(read_rock(source)).sum() == pytest.approx(expected, rel=1e-9)


def test_a_thin_cell_that_rounding_would_flatten_is_kept(tmp_path):
    surfaces = np.array([0, 1, 1.001, 2])[:, None, None] * np.ones((2, 4))
    surfaces[2, :, :2] = 1
    rock = read_rock(Source(corner_points(tmp_path, surfaces, "PINCH\n/\n")))
    assert volumes(rock)[rock.origin == 3].sum() == pytest.approx(0.1)


def test_elevations_become_depths(tmp_path):
    expected = read_rock(Source(corner_points(tmp_path, thrown(0.5), lean=[1, 0, 0])))
    path = corner_points(tmp_path, -thrown(0.5), lean=[-1, 0, 0])
    with pytest.warns(PecemWarning, match="taken for elevation"):
        points = read_reservoir(path, MPI.COMM_SELF).mesh.geometry.x
    assert np.allclose(np.unique(points, axis=0), np.unique(expected.points, axis=0))


def test_halving_adds_no_node(tmp_path):
    surfaces = at_corners(np.indices((4, 4, 6))[0] * np.arange(6.0))
    rock = read_rock(Source(corner_points(tmp_path, surfaces)))
    assert len(rock.points) == 4 * 4 * 5 + 4 and len(rock.cells) < 6 * 45


@pytest.mark.parametrize(
    ("head", "unit", "factor"),
    [
        ("FIELD\n", "METRES", 1 / 0.3048),
        ("RUNSPEC\n", "'FEET  ' 'MAP'", 0.3048),
        ("LAB\n", "METRES", 100),
        ("", "FEET", 1),
    ],
)
def test_gridunit(tmp_path, head, unit, factor):
    path = corner_points(tmp_path, thrown(0.5), f"GRIDUNIT\n{unit} /\n", head=head)
    assert np.ptp(read_rock(Source(path)).points, axis=0) == pytest.approx(
        factor * np.array([20, 10, 2.5])
    )
    path = deck(tmp_path, (1, 1, 1), f"{head}GRID\nGRIDUNIT\n{unit} /\nPERMX\n1 /\n")
    assert read_rock(Source(path)).points.max(axis=0) == pytest.approx(
        factor * np.array([1, 1, 51])
    )


def test_cells_outside_an_isopach_map_do_not_bend_the_field(tmp_path):
    sizes = "DX\n10 10 0 10 10 10 /\nDY\n6*10 /\nDZ\n2 2 0 2 -999 0 /\nTOPS\n50 50 0 50 0 0 /\n"
    rock = read_rock(Source(deck(tmp_path, (1, 2, 3), "ACTNUM\n4*1 0 1 /\nPERMX\n6*1 /\n", sizes)))
    assert volumes(rock).tolist() == [200] * 3 and set(rock.points[:, 2]) == {50, 52}


@pytest.mark.parametrize("north", [10, -10])
@pytest.mark.filterwarnings("ignore:.*(reversed in J|fall along J)")
def test_arrays_land_on_their_cells(tmp_path, north):
    surfaces, active = drawn(7)
    values = 1.0 + np.arange(active.size).reshape(active.shape)
    body = array("ACTNUM", active) + array("PERMX", values)
    path = corner_points(tmp_path, surfaces, body, (10, north))
    reservoir, field = read_reservoir(path, MPI.COMM_SELF), read_field(path)
    field[read_field(path, name="ACTNUM") == 0] = np.nan
    assert np.array_equal(reservoir.cell_field(field).x.array, reservoir.kappa[0, 0].x.array)
    plan = np.arange(active[0].size).reshape(active.shape[1:]) - 1
    with pytest.warns(PecemWarning, match="Use reservoir.cell_field"):
        cell_field(reservoir.mesh, values)
    expected = cell_field(reservoir.mesh, plan).x.array
    assert np.array_equal(reservoir.cell_field(plan).x.array, expected)
    for wrong, message in [(values[:, :, 1:], "does not fit"), (np.nan * values, "not finite")]:
        with pytest.raises(InputError, match=message):
            reservoir.cell_field(wrong)


@pytest.mark.filterwarnings("error")
def test_a_regular_box_gives_no_warning(tmp_path):
    reservoir = read_reservoir(corner_points(tmp_path, thrown(0)), MPI.COMM_SELF)
    values = np.arange(4).reshape(2, 1, 2)
    found = cell_field(reservoir.mesh, values), reservoir.cell_field(values)
    assert np.array_equal(found[0].x.array, found[1].x.array)


def test_on_two_ranks(mpirun, tmp_path):
    mpirun(2, Path(__file__).with_name("faults_on_ranks.py"), tmp_path, timeout=60)
