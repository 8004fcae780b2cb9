"""For each format, a function that saves a field and returns the options that read it back.

A field is indexed [z, y, x]. Where a library writes the format, it is used if it is installed.
"""

import base64
import shutil
import struct
import subprocess
import zlib
from functools import partial
from itertools import groupby

import numpy as np
import pytest
import scipy.io
import tifffile


def lines(array, width, separator=" "):
    words = [f"{value:.9g}" for value in array.ravel().tolist()]
    return "".join(
        separator.join(words[at : at + width]) + "\n" for at in range(0, len(words), width)
    )


def repeats(array):
    runs = [(len(list(run)), value) for value, run in groupby(array.ravel().tolist())]
    words = [f"{count}*{value:.9g}" if count > 1 else f"{value:.9g}" for count, value in runs]
    return "".join(" ".join(words[at : at + 6]) + "\n" for at in range(0, len(words), 6))


def sizes(field, more=0):
    return " ".join(str(length + more) for length in field.shape[::-1])


def plane(field):
    """The layers one after the other, for a format of two dimensions."""
    return field.reshape(-1, field.shape[-1])


def matrix(path, field, separator=" "):
    np.savetxt(path, plane(field), "%.9g", separator)
    return {"format": "matrix"}


def decimal_commas(path, field):
    path.write_text(lines(field, field.shape[-1], ";").replace(".", ","))
    return {"format": "matrix"}


def leading_count(path, field):
    path.write_text(f"{field.size}\n{lines(field, 1)}")
    return {"shape": field.shape}


def repeat_counts(path, field):
    path.write_text(repeats(field))
    return {"shape": field.shape}


def positions(path, field):
    z, y, x = np.indices(field.shape)
    rows = np.stack([10 * x - 15, 5 * y, z, field], axis=-1).transpose(2, 0, 1, 3)
    path.write_text("x,y,z,k\n" + lines(rows, 4, ","))


def gslib(path, field):
    path.write_text(f"SGSIM\n1 {sizes(field)} 0.5 0.5 0.5 1 1 1 1\nvalue\n{lines(field, 1)}")


def sgems_text(path, field):
    title = f"grid ({sizes(field).replace(' ', 'x')})"
    path.write_text(f"{title}\n2\nporo\nperm x\n{lines(np.stack([0 * field, field], -1), 2)}")
    return {"name": "perm x"}


def sgems_binary(path, field):
    def string(text):
        return struct.pack(">I", len(text) + 1) + text + b"\0"

    grid = struct.pack(">4I6fI", 100, *field.shape[::-1], 1, 1, 1, 0, 0, 0, 2)
    head = (
        b"\xb2\x11\x17\x5d" + string(b"Cgrid") + string(b"g") + grid + string(b"a") + string(b"k")
    )
    path.write_bytes(head + np.array([0 * field, field], ">f4").tobytes())
    return {"name": "k"}


def esri(path, field):
    ny, nx = plane(field).shape
    head = f"NCOLS {nx}\nNROWS {ny}\nXLLCENTER -5\nYLLCENTER 5\nCELLSIZE 10\nNODATA_VALUE -9999\n"
    path.write_text(head + lines(plane(field)[::-1], nx))


def modflow(path, field):
    record = "INTERNAL 0.5 (FREE) -1 # hk\n"
    path.write_text("".join(record + lines(2 * layer, field.shape[-1]) for layer in field))


def octave(path, field):
    head = "# Created by Octave\n# name: n\n# type: scalar\n3\n\n\n# name: K\n# type: matrix\n"
    path.write_text(f"{head}# ndims: 3\n {sizes(field.T)}\n{lines(field.T, 1)}\n\n")


def legacy_vtk(path, field):
    head = "# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
    head += f"DIMENSIONS {sizes(field, 1)}\n"
    data = f"CELL_DATA {field.size}\nSCALARS k float 1\nLOOKUP_TABLE default\n"
    path.write_text(f"{head}ORIGIN 0 0 0\nSPACING 1 -1 1\n{data}{lines(field[:, ::-1], 9)}")


def vti(path, field, packed=False):
    extent = " ".join(f"0 {length}" for length in field.shape[::-1])
    data, storage, compressor = "\n" + lines(field, 6), "ascii", ""
    if packed:
        block = zlib.compress(field.astype("<f8").tobytes())
        header = struct.pack("<4I", 1, 8 * field.size, 0, len(block))
        data, storage = (base64.b64encode(header) + base64.b64encode(block)).decode(), "binary"
        compressor = ' compressor="vtkZLibDataCompressor"'
    path.write_text(
        f'<?xml version="1.0"?>\n<VTKFile type="ImageData"{compressor}>\n'
        f'<ImageData WholeExtent="{extent}" Spacing="1 1 1">\n<Piece Extent="{extent}">\n'
        f'<CellData>\n<DataArray type="Float64" Name="k" format="{storage}">{data}</DataArray>\n'
        "</CellData>\n</Piece>\n</ImageData>\n</VTKFile>\n"
    )


def eclipse(path, field):
    path.write_text(f"SPECGRID\n{sizes(field)} 1 F /\nPERMX -- mD\n{repeats(field)}/\n")


def by_numpy(path, field):
    with path.open("wb") as file:
        np.save(file, field)


def by_scipy(path, field):
    scipy.io.savemat(path, {"K": field}, appendmat=False)


def by_tifffile(path, field, **options):
    tifffile.imwrite(path, field[:, ::-1].astype("f4"), photometric="minisblack", **options)


def by_pillow(path, field):
    first, *others = map(pytest.importorskip("PIL.Image").fromarray, field[:, ::-1].astype("f4"))
    first.save(path, "TIFF", save_all=True, append_images=others, compression="tiff_lzw")


def by_vtk(path, field, writer, on_cells=True, grid="ImageData", **settings):
    vtk = pytest.importorskip("vtk")
    to_vtk = pytest.importorskip("vtk.util.numpy_support").numpy_to_vtk
    data = getattr(vtk, f"vtk{grid}")()
    counts = [length + on_cells for length in field.shape[::-1]]
    data.SetDimensions(counts)
    if grid == "RectilinearGrid":
        field = field[..., ::-1]
        for axis, count, step in zip("XYZ", counts, (-1.0, 2.0, 3.0), strict=True):
            getattr(data, f"Set{axis}Coordinates")(to_vtk(step * np.arange(count), deep=True))
    elif grid == "StructuredGrid":
        data.SetPoints(points := vtk.vtkPoints())
        points.SetData(to_vtk(np.indices(counts[::-1], float).reshape(3, -1)[::-1].T.copy(), True))
    attributes = data.GetCellData() if on_cells else data.GetPointData()
    for name, values in (
        ("v", np.ones((field.size, 3))),
        ("a", 0 * field.ravel()),
        ("the k", field.ravel()),
    ):
        array = to_vtk(values, deep=True)
        array.SetName(name)
        array.GetRange(-1)  # this makes the writer add metadata
        {"v": attributes.SetVectors, "a": attributes.SetScalars}.get(name, attributes.AddArray)(
            array
        )
    output = getattr(vtk, f"vtk{writer}Writer")()
    for key, value in settings.items():
        getattr(output, f"Set{key}")(value)
    output.SetFileName(str(path))
    output.SetInputData(data)
    assert output.Write()
    return {"name": "the k"}


def by_gdal(path, field, driver, **options):
    rasterio = pytest.importorskip("rasterio")
    ny, nx = plane(field).shape
    north_up = rasterio.Affine(10, 0, 500, 0, -10, 900)
    with rasterio.open(
        path, "w", driver, nx, ny, 1, None, north_up, "float32", -1, **options
    ) as file:
        file.write(plane(field)[::-1], 1)


def by_geone(path, field):
    img = pytest.importorskip("geone.img")
    img.writeImageGslib(img.Img(*field.shape[::-1], nv=1, val=field, varname="k"), str(path))


def by_flopy(path, field):
    flopy = pytest.importorskip("flopy")
    model = flopy.modflow.Modflow(model_ws=path.parent)
    arrays = flopy.utils.Util3d(
        model, field.shape, np.float32, field, "hk", fmtin="(5E15.7)", locat=9
    )
    path.write_text(arrays.get_file_entry())
    return {"shape": field.shape}


def by_octave(path, field, expression="K"):
    program = shutil.which("octave-cli") or pytest.skip("Octave is not installed")
    scipy.io.savemat(
        start := path.with_name("start.mat"), {"K": field if expression == "K" else plane(field)}
    )
    script = (
        f"load('{start}'); s.title = 'a: b'; s.K = {expression}; n = 2; save('{path}', 's', 'n')"
    )
    subprocess.run([program, "--norc", "--eval", script], check=True, timeout=60)


TEXT = {
    **{"matrix": matrix, "csv": partial(matrix, separator=","), "decimal commas": decimal_commas},
    **{"leading count": leading_count, "repeat counts": repeat_counts, "positions": positions},
    **{"gslib": gslib, "sgems text": sgems_text, "esri": esri, "modflow": modflow},
    **{"octave": octave, "legacy vtk": legacy_vtk, "vti": vti, "eclipse": eclipse},
}
BINARY = {
    **{"sgems": sgems_binary, "packed vti": partial(vti, packed=True), "npy": by_numpy},
    **{"mat": by_scipy, "tiff": by_tifffile, "pillow lzw": by_pillow},
    "imagej": partial(by_tifffile, imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    "plain pages": partial(by_tifffile, metadata=None, byteorder=">", compression="zlib"),
}
BY_LIBRARIES = {
    **{
        f"vtk {grid} {kind}": partial(by_vtk, writer="DataSet", grid=grid, FileType=kind)
        for grid in ("ImageData", "RectilinearGrid", "StructuredGrid")
        for kind in (1, 2)
    },
    "vtk points": partial(by_vtk, writer="DataSet", on_cells=False),
    **{
        f"vti {mode} {compressor}": partial(
            by_vtk, writer="XMLImageData", DataMode=mode, CompressorType=compressor
        )
        for mode in (0, 1, 2)
        for compressor in (0, 1, 3)
    },
    "vti raw": partial(
        by_vtk,
        writer="XMLImageData",
        EncodeAppendedData=0,
        HeaderType=64,
        ByteOrder=0,
        BlockSize=64,
    ),
    "vti points": partial(by_vtk, writer="XMLImageData", on_cells=False),
    "vtr": partial(by_vtk, writer="XMLRectilinearGrid", grid="RectilinearGrid"),
    "gdal ascii": partial(by_gdal, driver="AAIGrid"),
    "gdal tiff": partial(by_gdal, driver="GTiff", compress="lzw", predictor=3),
    **{"geone": by_geone, "flopy": by_flopy, "octave 3d": by_octave},
    "octave 2d": partial(by_octave, expression="single(K)"),
    "octave sparse": partial(by_octave, expression="sparse(K)"),
}
