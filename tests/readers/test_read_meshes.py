from itertools import product

from mpi4py import MPI

import basix
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from pecem_fenicsx.io.fields import read_field
from pecem_fenicsx.io.grids import cell_field
from pecem_fenicsx.io.meshes import read_mesh
from pecem_fenicsx.support.errors import InputError, PecemWarning

NAMES = '$PhysicalNames\n2\n1 7 "left side"\n2 5 "rock"\n$EndPhysicalNames\n'
MSH22 = f"""$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}$Nodes
5\n1 0 0 0\n2 2 0 0\n3 2 1 0\n4 0 1 0\n9 8 8 8\n$EndNodes
$Elements\n3\n1 1 2 7 1 4 1\n2 2 2 0 1 1 2 3\n3 2 2 5 2 1 3 4\n$EndElements
"""
MSH41 = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{NAMES}$Entities
0 1 2 0\n1 0 0 0 0 1 0 1 7 0\n1 0 0 0 2 1 0 0 0\n2 0 0 0 2 1 0 1 5 0\n$EndEntities
$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n$EndNodes
$Elements\n3 3 1 3\n1 1 1 1\n1 4 1\n2 1 2 1\n2 1 2 3\n2 2 2 1\n3 1 3 4\n$EndElements
"""
PARAMETRIC_41 = "0 0 0 9 9\n2 0 0 9 9\n2 1 0 9 9\n0 1 0 9 9\n$"
PARAMETRIC_22 = "4\n1 0 0 0 0 1\n2 2 0 0 1 1 .5\n3 2 1 0 2 1 .5 .5\n4 0 1 0 0 2\n"
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def read(folder, text, encoding="utf-8"):
    (folder / "rock.msh").write_text(text, encoding=encoding)
    return read_mesh(folder / "rock.msh", MPI.COMM_SELF)


def midpoints(domain, tags, tag):
    domain.topology.create_connectivity(tags.dim, domain.topology.dim)
    points = mesh.compute_midpoints(domain, tags.dim, tags.find(tag))
    return sorted(points.round(9).tolist())


def assert_is_the_sample(result):
    assert result.mesh.geometry.dim == 2
    assert np.allclose(midpoints(result.mesh, result.cell_tags, 0), [[4 / 3, 1 / 3, 0]])
    assert np.allclose(midpoints(result.mesh, result.cell_tags, 5), [[2 / 3, 2 / 3, 0]])
    assert midpoints(result.mesh, result.facet_tags, 7) == [[0, 0.5, 0]]


@pytest.mark.parametrize("text", [MSH22, MSH41], ids=["2.2", "4.1"])
@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-16", " \r\n\r\n")])
def test_gmsh_keeps_cells_outside_any_group(tmp_path, text, encoding, ending):
    result = read(tmp_path, text.replace("\n", ending), encoding)
    assert_is_the_sample(result)
    assert result.names == {"left side": 7, "rock": 5}


@pytest.mark.parametrize(
    ("file_name", "options"),
    [
        ("out.msh", {"file_format": "gmsh22", "binary": True}),
        ("out.xdmf", {"data_format": "XML"}),
        ("out.xdmf", {"data_format": "HDF"}),
    ],
)
def test_files_from_meshio(tmp_path, file_name, options):
    (tmp_path / "in.msh").write_text(MSH22)
    meshio.gmsh.read(tmp_path / "in.msh").write(tmp_path / file_name, **options)
    assert_is_the_sample(read_mesh(tmp_path / file_name, MPI.COMM_SELF))


def test_binary_gmsh_41_of_second_order(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0], [0.6, 0.6, 0], [0, 0.5, 0]]
    meshio.Mesh(
        points,
        [("triangle6", [range(6)])],
        point_data={"gmsh:dim_tags": np.tile([2, 1], (6, 1))},
        cell_data={"gmsh:physical": [[4]], "gmsh:geometrical": [[1]]},
    ).write(tmp_path / "curved.msh", file_format="gmsh", binary=True)
    result = read_mesh(tmp_path / "curved.msh", MPI.COMM_SELF)
    geometry = result.mesh.geometry
    assert geometry.x[geometry.dofmaps[0][0, 3]].tolist() == [0.6, 0.6, 0]
    assert result.cell_tags.values.tolist() == [4]


@pytest.mark.parametrize(
    ("kind", "code"), [("quadrilateral", 10), ("tetrahedron", 11), ("hexahedron", 12)]
)
def test_second_order_nodes_keep_their_places(tmp_path, kind, code):
    reference = basix.create_element(basix.ElementFamily.P, basix.CellType[kind], 2).points
    count, dimension = reference.shape
    points = np.zeros((count, 3))
    points[io.utils.cell_perm_gmsh(mesh.CellType[kind], count), :dimension] = reference
    nodes = "".join(f"{number} {x} {y} {z}\n" for number, (x, y, z) in enumerate(points, start=1))
    element = " ".join(map(str, [1, code, 2, 1, 1, *range(1, count + 1)]))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{count}\n{nodes}$EndNodes\n"
    geometry = read(tmp_path, f"{text}$Elements\n1\n{element}\n$EndElements\n").mesh.geometry
    assert np.allclose(geometry.x[geometry.dofmaps[0][0], :dimension], reference)


def test_the_smaller_of_two_groups_wins(tmp_path):
    text = MSH41.replace("2 1 0 0 0\n", "2 1 0 1 3 0\n").replace("0 1 5 0", "0 2 3 5 0")
    with pytest.warns(PecemWarning, match="overlap"):
        assert sorted(read(tmp_path, text).cell_tags.values) == [3, 5]


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(tmp_path, kind, encoding):
    flat = kind in ("triangle", "quadrilateral")
    create, counts = (
        (mesh.create_unit_square, (2, 3)) if flat else (mesh.create_unit_cube, (2, 3, 1))
    )
    domain = create(MPI.COMM_SELF, *counts, mesh.CellType[kind])
    top, path, written = domain.topology.dim, tmp_path / "rock.xdmf", []
    with io.XDMFFile(domain.comm, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(domain)
        for dimension in (top, top - 1):
            left = mesh.locate_entities(domain, dimension, lambda x: x[0] < 0.6)
            domain.topology.create_connectivity(dimension, top)
            written.append(mesh.meshtags(domain, dimension, left, 3))
            written[-1].name = f"tags{dimension}"
            file.write_meshtags(written[-1], domain.geometry)
    result = read_mesh(path, MPI.COMM_SELF)
    assert len(result.cell_tags.find(0)) == len(result.cell_tags.find(3))
    for before, after in zip(written, (result.cell_tags, result.facet_tags), strict=True):
        assert midpoints(result.mesh, after, 3) == midpoints(domain, before, 3)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_cell_field_from_dolfinx_serves_as_kappa(tmp_path, kind):
    flat = kind in ("triangle", "quadrilateral")
    values = np.random.default_rng(1).lognormal(size=(3, 4) if flat else (2, 3, 4))
    create = mesh.create_unit_square if flat else mesh.create_unit_cube
    domain = create(MPI.COMM_SELF, *values.shape[::-1], mesh.CellType[kind])
    with io.XDMFFile(domain.comm, tmp_path / "rock.xdmf", "w") as file:
        file.write_mesh(domain)
        for name, array in (("k", values), ("whole", values.round()), ("also", values // 2)):
            field = cell_field(domain, array)
            field.name = name
            file.write_function(field)
    result = read_mesh(tmp_path / "rock.xdmf", MPI.COMM_SELF, name="k")
    assert np.array_equal(result.fields["k"].x.array, cell_field(result.mesh, values).x.array)
    assert np.array_equal(read_field(tmp_path / "rock.xdmf", name="k"), values)


def test_a_field_on_an_irregular_mesh_is_no_array(tmp_path):
    points, cells = [[0, 0], [1, 0], [0, 1], [1, 1.0]], [("triangle", [[0, 1, 2], [1, 3, 2]])]
    meshio.Mesh(points, cells, cell_data={"k": [[0.5, 2.5]]}).write(path := tmp_path / "k.xdmf")
    assert sorted(read_mesh(path, MPI.COMM_SELF).fields["k"].x.array) == [0.5, 2.5]
    with pytest.raises(InputError, match=r"read_mesh\(path\).fields\['k'\]"):
        read_field(path)


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        (MSH41, {"2 1 0 4": "2 1 1 4", "0 0 0\n2 0 0\n2 1 0\n0 1 0\n$": PARAMETRIC_41}),
        (
            MSH22,
            {"Nodes": "ParametricNodes", MSH22.split("$Nodes\n")[1].split("$")[0]: PARAMETRIC_22},
        ),
    ],
    ids=["4.1", "2.2"],
)
def test_parametric_nodes(tmp_path, text, changes):
    for old, new in changes.items():
        text = text.replace(old, new)
    assert_is_the_sample(read(tmp_path, text))


@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (3, 2)])
def test_every_way_in_which_gmsh_saves_gives_the_same_mesh(tmp_path, dimension, order):
    gmsh = pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        add = shapes.addRectangle if dimension == 2 else shapes.addBox
        parts = [(dimension, add(x, 0, 0, *[1, 2, 3][:dimension])) for x in (0, 1)]
        shapes.fragment(parts[:1], parts[1:])
        shapes.addLine(shapes.addPoint(5, 5, 5), shapes.addPoint(6, 5, 5))
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [1], 4)
        gmsh.model.addPhysicalGroup(dimension - 1, [4 if dimension == 2 else 1], 7)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        for choice in product((2.2, 4.1), (0, 1), (0, 1), (0, 1)):
            for key, value in zip(
                ("MshFileVersion", "SaveAll", "SaveParametric", "Binary"), choice, strict=True
            ):
                gmsh.option.setNumber(f"Mesh.{key}", value)
            gmsh.write(str(tmp_path / "rock.msh"))
            domain, cell_tags, facet_tags, _ = read_mesh(tmp_path / "rock.msh", MPI.COMM_SELF)
            volume = fem.assemble_scalar(fem.form(1 * ufl.dx(domain)))
            assert volume == pytest.approx((2 if dimension == 2 else 6) * (1 + choice[1]))
            if choice[:2] != (2.2, 1):
                assert np.max(midpoints(domain, cell_tags, 4), axis=0)[0] < 1
                assert np.max(midpoints(domain, facet_tags, 7), axis=0)[0] == 0
    finally:
        gmsh.finalize()


def test_xdmf_with_several_attributes_needs_a_name(tmp_path):
    path, data = tmp_path / "rock.xdmf", {"zone": [[2]], "facies": [[6]], "k": [[0.5]]}
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])], cell_data=data).write(path)
    with pytest.raises(InputError, match=r"one of: zone, facies\."):
        read_mesh(path, MPI.COMM_SELF)
    assert read_mesh(path, MPI.COMM_SELF, name="facies").cell_tags.values.tolist() == [6]
    path.with_suffix(".h5").unlink()
    with pytest.raises(InputError, match=r"rock\.h5 does not exist"):
        read_mesh(path, MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$EndElements", "", r"ends inside \$Elements"),
        ("2.2 0 8", "3.0 0 8", "version"),
        ("$Elements\n3", "$Elements\n2", "announces 2"),
        ("$Nodes\n5", "$Nodes\n5000000000", "above the limit"),
        ("1 3 4\n", "1 3 6\n", "missing node"),
        ("1 3 4\n", "1 3 0\n", "missing node"),
        ("2 1 3 4\n", "2 3 4\n", "element 3"),
        ("1 3 4\n", "1 3 3\n", "collapsed"),
        ("3 2 1 0", "3 nan 1 0", "not finite"),
        ("3 2 2 5 2 1 3 4", "3 3 2 5 2 1 2 3 4", "quadrilateral .* and triangle"),
        ("7 1 4 1", "7 1 4 2", "tag 7 are no facets"),
        ("1 1 2 7 1 4 1", "1 2 2 7 1 1 3 9", "more than two cells"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"rock\.msh.*{message}"):
        read(tmp_path, MSH22.replace(old, new))


@pytest.mark.filterwarnings("ignore")
@quick
@given(st.sampled_from(["2.2", "4.1", "xdmf"]), st.floats(0, 1), st.sampled_from(["", *"07-x \n"]))
def test_a_damaged_file_gives_a_mesh_or_an_input_error(tmp_path_factory, form, place, character):
    path = tmp_path_factory.getbasetemp() / "damaged.msh"
    path.write_text(MSH41 if form == "4.1" else MSH22)
    if form == "xdmf":
        meshio.gmsh.read(path).write(path := path.with_suffix(".xdmf"), data_format="XML")
    text = path.read_text()
    index = int(place * len(text))
    path.write_text(text[:index] + character + text[index + 1 :])
    try:
        result = read_mesh(path, MPI.COMM_SELF)
    except InputError as error:
        assert "damaged" in str(error)
    else:
        assert len(result.cell_tags.values) == result.mesh.topology.index_map(2).size_local > 0
