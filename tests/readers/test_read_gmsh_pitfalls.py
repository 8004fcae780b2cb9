"""Meshes that Gmsh writes without complaint, but that do not mean what their author thinks."""

from itertools import product

import numpy as np
import pytest

from pecem_fenicsx.io.meshes import read_mesh
from pecem_fenicsx.support.errors import PecemWarning

pytestmark = pytest.mark.filterwarnings("error::pecem_fenicsx.PecemWarning")

SQUARE = [(0, 0), (0, 1), (1, 1), (1, 0)]


def block(*ticks):
    """The nodes and the cells of a box of quadrilaterals or hexahedra."""
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    corners = SQUARE if len(ticks) == 2 else [(*xy, z) for z, xy in product((0, 1), SQUARE)]
    cells = [numbers[tuple(slice(s, s - 1 or None) for s in c)].ravel() for c in corners]
    return np.pad(points.reshape(-1, len(ticks)), [(0, 0), (0, 3 - len(ticks))]), np.array(cells).T


def write(path, *blocks, names=(), lines=()):
    nodes, elements = [], [f"1 2 {tag} 1 {a} {b}" for tag, a, b in lines]
    for tag, (points, cells) in enumerate(blocks, 1):
        kind = 3 if cells.shape[1] == 4 else 5
        elements += [f"{kind} 2 {tag} 1 " + " ".join(map(str, c + len(nodes) + 1)) for c in cells]
        nodes += [" ".join(map(str, point)) for point in points]
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    text += "\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"])
    for name, rows in ("Nodes", nodes), ("Elements", elements):
        numbered = "".join(f"{n} {row}\n" for n, row in enumerate(rows, 1))
        text += f"${name}\n{len(rows)}\n{numbered}$End{name}\n"
    path.write_text(text)
    return path


def moved(blocks, scale, shift):
    turn = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
    return [(scale * points @ turn + [shift, shift, 0], cells) for points, cells in blocks]


PLACES = pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-7, 0), (10, 5e6)])


@PLACES
@pytest.mark.parametrize("depth", [[], [[0, 1]]], ids=["2D", "3D"])
@pytest.mark.parametrize(
    "other",
    [([3, 4], [0, 1, 2, 3]), ([3, 4], [0.3, 0.9, 1.7]), ([1.2, 1.7], [1.2, 1.7])],
    ids=["same nodes", "other nodes", "inclusion"],
)
def test_parts_that_touch_without_sharing_nodes(tmp_path, other, depth, scale, shift):
    blocks = moved([block(range(4), range(4), *depth), block(*other, *depth)], scale, shift)
    with pytest.warns(PecemWarning, match="touch or overlap without sharing nodes"):
        read_mesh(write(tmp_path / "a.msh", *blocks))


@PLACES
def test_gaps_corners_and_thin_cells_are_no_seams(tmp_path, scale, shift):
    blocks = block([0, 1e-4, 2e-4, 1], [0, 1]), block([1.0001, 2], [0, 1]), block([2, 3], [1, 2])
    mesh = read_mesh(write(tmp_path / "a.msh", *moved(blocks, scale, shift))).mesh
    assert mesh.topology.index_map(2).size_global == 5


def test_thin_warped_layers_are_no_seams(tmp_path):
    points, cells = block(range(3), range(3), np.linspace(0, 0.03, 4))
    points[:, 2] += points[:, 0] * points[:, 1]
    mesh = read_mesh(write(tmp_path / "a.msh", (points, cells))).mesh
    assert mesh.topology.index_map(3).size_global == 12


def test_groups_that_share_a_name_get_one_each(tmp_path):
    square, path = block([0, 1], [0, 1]), tmp_path / "a.msh"
    write(path, square, names=['1 5 "inlet"', '2 1 "inlet"'], lines=[(5, 1, 2)])
    with pytest.warns(PecemWarning, match="'inlet:0' for curve 5, 'inlet:1' for surface 1"):
        assert read_mesh(path).names == {"inlet": 1, "inlet:0": 5, "inlet:1": 1}
    # One tag serves both groups, and points have no tags in the result.
    write(path, square, names=['1 1 "inlet"', '2 1 "inlet"', '0 9 "inlet"'], lines=[(1, 1, 2)])
    assert read_mesh(path).names == {"inlet": 1}
