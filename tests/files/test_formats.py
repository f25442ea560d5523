"""Each format's pixels, axes and pixel size, against what its own library or its writer says."""

import json
import pickle
import struct
import sys

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import rasterio.shutil
import tifffile
import zarr
from PIL import Image, PngImagePlugin

from napari_regularity.files.image import UnreadableImageError
from napari_regularity.files.reading import list_images, read_image
from napari_regularity.images.geometry import Axis, unit_in_meters
from tests.files.examples import UTM, geotiff, noise
from tests.files.instruments import czi, dicom, lif
from tests.shared_data import shared

GREY, SIGNED, VOLUME = noise(40, 50), noise(40, 50, dtype=np.int16) - 9000, noise(5, 40, 50)


def nifti(path, data):
    image = nibabel.Nifti1Image(data.T, np.diag([0.8, 0.5, 2.2, 1]))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)


def mrc(path, data):
    mrcfile.write(path, data, voxel_size=(8e6, 5e6, 22e6))


def hdf5(path, data):
    with h5py.File(path, "w") as file:
        file["settings"] = np.eye(4)
        dataset = file.create_dataset("scan/raw", data=data, compression="gzip")
        dataset.attrs["element_size_um"] = 2200, 500, 800


def by_gdal(driver):
    def write(path, data):
        rasterio.shutil.copy(geotiff(path.with_name("source.tif"), data), path, driver=driver)

    return write


def picture(path, data):
    Image.fromarray(data).save(path, lossless=True)


def commented(path, data):
    text = PngImagePlugin.PngInfo()
    text.add_text("notes", "x" * 3_000_000, zip=True)
    Image.fromarray(data).save(path, pnginfo=text)


def coded(encode, **options):
    return lambda path, data: path.write_bytes(encode(data, **options))


def jpeg2000(path, data):
    """Older encoders leave padding after the end, which a file may lose without harm."""
    path.write_bytes(b"".join(imagecodecs.jpeg2k_encode(data, level=0).partition(b"\xff\xd9")[:2]))


# The pixels, their writer, and the library that reading needs.
FILES = {
    "a.nii": (VOLUME, nifti, "nibabel"),
    "a.nii.gz": (VOLUME, nifti, "nibabel"),
    "a.mrc": (VOLUME.astype("f4"), mrc, "mrcfile"),
    "a.h5": (VOLUME, hdf5, "h5py"),
    "a.dcm": (SIGNED, dicom, "pydicom"),
    "frames.dcm": (VOLUME, dicom, "pydicom"),
    "rle.dcm": (SIGNED, lambda p, d: dicom(p, d, syntax=pydicom.uid.RLELossless), "pydicom"),
    "lossless.dcm": (SIGNED, lambda p, d: dicom(p, d, syntax="lossless"), "pydicom"),
    "a.czi": (GREY, lambda p, d: czi(p, [({}, d, 1)]), "czifile"),
    "a.lif": (VOLUME[:2], lambda p, d: lif(p, d[None]), "liffile"),
    "a.vrt": (VOLUME, by_gdal("VRT"), "rasterio"),
    "a.nc": (VOLUME, by_gdal("netCDF"), "rasterio"),
    "a.bmp": (noise(40, 50, 3), picture, None),
    "a.webp": (noise(40, 50, 3), picture, None),
    "a.pgm": (GREY, picture, None),
    "a.jp2": (noise(40, 50, dtype=np.uint16), jpeg2000, None),
    "a.png": (GREY, commented, None),
    "deep.jpg": (
        noise(40, 50, dtype=np.uint16) >> 4,
        coded(imagecodecs.jpeg8_encode, lossless=True, bitspersample=12),
        None,
    ),
}


def written(tmp_path, name):
    data, write, _ = FILES[name]
    write(tmp_path / name, data)
    return tmp_path / name


@pytest.mark.parametrize("name", FILES)
def test_pixels_come_back_exactly_also_in_another_process(tmp_path, name):
    path, data = written(tmp_path, name), FILES[name][0]
    image = read_image(path)
    np.testing.assert_array_equal(image.data, data)
    lazy = pickle.loads(pickle.dumps(read_image(path, lazy=True).data))
    np.testing.assert_array_equal(lazy[1:, ::3].compute(), data[1:, ::3])
    if FILES[name][2] in ("nibabel", "mrcfile", "h5py", "pydicom"):
        sizes = [
            axis.scale * unit_in_meters(axis.unit) * 1e3 for axis in image.grid.axes if axis.unit
        ]
        assert sizes == pytest.approx([0.5, 0.8] if name.endswith("dcm") else [2.2, 0.5, 0.8])
    if FILES[name][2] == "rasterio":
        assert image.grid.georeference.transform == UTM["transform"][:6]


@pytest.mark.parametrize("name", FILES)
def test_a_truncated_file_is_refused(tmp_path, name):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(UnreadableImageError, match=f"Cannot read {name}.*cut short"):
        read_image(path)


@pytest.mark.parametrize("name", [name for name in FILES if FILES[name][2]])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name):
    path, library = written(tmp_path, name), FILES[name][2]
    monkeypatch.setitem(sys.modules, library, None)
    extra = "geo" if library == "rasterio" else "formats"
    with pytest.raises(
        UnreadableImageError, match=rf"needs {library}\. Install the extra {extra} "
    ):
        read_image(*list_images(path))


@pytest.mark.parametrize(("name", "advice"), [("a.dm4", "HyperSpy"), ("a.ECW", "gdal_translate")])
def test_an_image_that_is_not_read_gets_advice(tmp_path, name, advice):
    (tmp_path / name).write_bytes(bytes(500))
    with pytest.raises(UnreadableImageError, match=f"are not read.*{advice}"):
        read_image(tmp_path / name)


def patched(name, offset, kind, *values):
    def claim(tmp_path):
        path = written(tmp_path, name)
        content = bytearray(path.read_bytes())
        struct.pack_into(kind, content, offset, *values)
        path.write_bytes(content)
        return path

    return claim


def huge_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**6, 10**6), "u1", chunks=(64, 64))
    return tmp_path / "a.h5"


def huge_vrt(tmp_path):
    size = 'rasterXSize="2000000000" rasterYSize="2000000000"'
    (tmp_path / "a.vrt").write_text(f'<VRTDataset {size}><VRTRasterBand band="1"/></VRTDataset>')
    return tmp_path / "a.vrt"


@pytest.mark.parametrize(
    "claim",
    [
        patched("a.nii", 40, "<5h", 4, 30_000, 30_000, 30_000, 30_000),
        patched("a.mrc", 0, "<2i", 10**6, 10**6),
        patched("a.bmp", 18, "<2i", 10**5, 10**5),
        lambda folder: czi(folder / "a.czi", [({}, GREY, 1)], claim=(10**5, 10**5)),
        lambda folder: dicom(folder / "a.dcm", SIGNED, Rows=60_000, Columns=60_000),
        huge_hdf5,
        huge_vrt,
    ],
)
def test_the_limits_hold_for_every_reader(tmp_path, claim):
    with pytest.raises(UnreadableImageError, match="over the limit"):
        read_image(claim(tmp_path), lazy=True)


def test_planes_are_y_and_x_whatever_the_order_of_the_axes(tmp_path):
    data = noise(2, 5, 40, 50)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = data.T
        file["data"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "xyzc"]})
        file["data"].attrs["element_size_um"] = 3, 2, 1
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("0", data=data.T)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 3, 1]}]}
    axes = [*({"name": name, "unit": "micrometer"} for name in "xyz"), {"name": "c"}]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [level]}]
    for path in tmp_path.iterdir():
        image = read_image(path)
        np.testing.assert_array_equal(image.data, data)
        assert image.grid.axes == tuple(map(Axis, "zyx", (3, 2, 1), ["micrometer"] * 3))


def with_bar(height):
    image = noise(200, 512)
    image[-height:] = 255
    image[-height + 5 : -5, 100:140] = noise(height - 10, 40) % 2 * 255
    return image


FEI = "[Scan]\r\nPixelWidth=2e-008\r\nPixelHeight=3e-008\r\n[Image]\r\nResolutionY=170\r\n"
ZEISS = "0\r\n0\r\n0\r\n1.5e-008\r\nDP_ZONE\r\nZone = 1\r\n"


@pytest.mark.parametrize(
    ("tag", "image", "rows", "sizes"),
    [
        ((34682, FEI), with_bar(30), 170, (0.03, 0.02)),
        ((34118, ZEISS), with_bar(24), 176, (0.03, 0.03)),
        ((34118, ZEISS), noise(200, 512), 200, (0.03, 0.03)),
    ],
)
def test_an_sem_image_has_its_pixel_size_and_no_data_bar(tmp_path, tag, image, rows, sizes):
    tags = [(tag[0], "s", 0, tag[1], True)]
    tifffile.imwrite(tmp_path / "a.tif", image, extratags=tags, resolution=(2400, 2400))
    found = read_image(tmp_path / "a.tif")
    assert found.grid.axes == tuple(map(Axis, "yx", sizes, ["micrometer"] * 2))
    valid = np.ones(image.shape, bool) if found.mask() is None else found.mask()
    assert (valid[:rows].all(), valid[rows:].any()) == (True, False)


GATAN = [(65003, "s", 0, "nm"), (65004, "s", 0, "nm"), (65009, "d", 1, 4), (65010, "d", 1, 5)]
IN_CENTIMETERS = {"resolution": (100, 100), "resolutionunit": "centimeter"}


@pytest.mark.parametrize(
    ("options", "area"),
    [
        ({"extratags": GATAN}, (20, "nanometer")),
        ({"extratags": [*GATAN[2:], (65003, "s", 0, "1/nm"), (65004, "s", 0, "1/nm")]}, None),
        ({"description": "ImageJ=\nimages=1", **IN_CENTIMETERS}, (1e4, "micrometer")),
        (
            {"description": "Aperio Image Library\n|MPP = 0,5", "tile": (16, 16)},
            (0.25, "micrometer"),
        ),
        ({"resolution": (300, 300), "resolutionunit": "inch"}, None),
        ({"resolution": (300, 300), "description": "ImageJ=1.54f\nunit=inch"}, None),
        ({"resolution": (2540, 2540), "resolutionunit": "inch"}, (100, "micrometer")),
    ],
)
def test_a_pixel_size_is_told_from_a_printing_resolution(tmp_path, options, area):
    tifffile.imwrite(tmp_path / "a.tif", GREY, metadata=None, **options)
    assert read_image(tmp_path / "a.tif").grid.pixel_area == area


@pytest.mark.parametrize(
    ("name", "shape", "micrometers", "rows"),
    [
        ("plane.czi", (325, 475), 1.083, None),
        ("mosaic.czi", (624, 1756), 1.083, 624),
        ("cluster.nd2", (3, 10, 31, 38), 0.1678, None),
        ("xz.lif", (20, 128, 128), 0.1403, None),
        ("palette16.lsm", (512, 512), 0.692, None),
        ("fei-sem.tif", (471, 512), 3.372, 442),
        ("zeiss-sem.tif", (768, 1024), 2.615, 691),
        ("digital-micrograph.tif", (68, 68), 0.169, None),
        ("CT_small.dcm", (128, 128), 661, 128),
        ("example4d.nii.gz", (2, 24, 96, 128), 2000, None),
        ("EMD-3001.map", (25, 43, 73), 0.459e-4, None),
        ("RGB.nc", (718, 791), 300e6, None),
    ],
)
def test_files_from_instruments(name, shape, micrometers, rows):
    image = read_image(shared(f"formats/{name}"))
    across = image.grid.axes[-1]
    assert image.shape == shape
    assert across.scale * unit_in_meters(across.unit) * 1e6 == pytest.approx(micrometers, rel=3e-3)
    assert rows is None or image.mask().sum() == image.mask()[:rows].size


@pytest.mark.parametrize("name", ["mosaic.czi", "cluster.nd2", "xz.lif"])
def test_vendors_pixels_are_those_of_their_libraries(name):
    path = shared(f"formats/{name}")
    library = __import__({"czi": "czifile", "nd2": "nd2", "lif": "liffile"}[path.suffix[1:]])
    np.testing.assert_array_equal(read_image(path).data, np.squeeze(library.imread(str(path))))


def test_a_colour_lif_is_read_as_rgb_and_left_unchanged(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (1, 3, 20, 24), np.uint8)
    path = lif(tmp_path / "colour.lif", pixels, colour=True)
    stored = path.read_bytes()
    image = read_image(path)
    np.testing.assert_array_equal(
        np.moveaxis(np.asarray(image.data), image.channel_axis, 0), pixels[0]
    )
    assert path.read_bytes() == stored
