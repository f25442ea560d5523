import json
import pickle
import sys

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

from napari_regularity.files.image import UnreadableImageError
from napari_regularity.files.readers.gdal import is_geotiff
from napari_regularity.files.reading import list_images, read_image
from napari_regularity.images.geometry import Axis
from tests.files.examples import UTM, claim_png_size, claim_tiff_size, geotiff, noise, ome_zarr
from tests.shared_data import shared

GREY, RGB, STACK = noise(70, 90, dtype=np.uint16), noise(70, 90, 3), noise(5, 70, 90)


def page_by_page(path, stack, **options):
    with tifffile.TiffWriter(path) as tiff:
        for plane in stack:
            tiff.write(plane, metadata=None, **options)


def tiff(**options):
    return lambda path, data: tifffile.imwrite(path, data, **options)


def png(path, data):
    path.write_bytes(imagecodecs.png_encode(data))


FILES = {
    "a b é.TIF": (GREY, tiff(byteorder=">"), None),
    "lzw.tiff": (GREY, tiff(compression="lzw", rowsperstrip=8), None),
    "tiled.tif": (RGB, tiff(compression="zlib", tile=(32, 32), bigtiff=True), 2),
    "planar.tif": (noise(3, 70, 90), tiff(photometric="rgb", planarconfig="separate"), 0),
    "pages.tif": (STACK, page_by_page, None),
    "coded pages.tif": (STACK, lambda p, d: page_by_page(p, d, compression="zlib"), None),
    "imagej.tif": (noise(5, 2, 70, 90), tiff(imagej=True, metadata={"axes": "ZCYX"}), 1),
    "stack.ome.tif": (STACK, tiff(compression="lzw", metadata={"axes": "TYX"}), None),
    "grey16.png": (GREY, png, None),
    "rgb16.png": (noise(70, 90, 3, dtype=np.uint16), png, 2),
    "really a png.jpg": (RGB, png, 2),
    "fortran.npy": (np.asfortranarray(GREY.astype(">f8")), np.save, None),
    "one channel.npy": (GREY[..., None], np.save, 2),
    "colour.npy": (RGB, np.save, 2),
    "scene é.tif": (noise(5, 70, 90), geotiff, 0),
}


@pytest.mark.parametrize("name", FILES)
def test_pixels_come_back_exactly_and_lazy_arrays_pickle(tmp_path, name):
    data, write, channel_axis = FILES[name]
    write(tmp_path / name, data)
    image = read_image(tmp_path / name)
    assert isinstance(image.data, np.ndarray)
    np.testing.assert_array_equal(image.data, data)
    assert (image.channel_axis, image.mask()) == (channel_axis, None)
    assert len(image.grid.axes) == len(image.shape)

    lazy = read_image(tmp_path / name, lazy=True).data
    lazy.compute()
    copy = pickle.loads(pickle.dumps(lazy))
    for index in (np.s_[...], np.s_[1:, 3::7], np.s_[2], np.s_[:, 1], np.s_[..., ::-2]):
        np.testing.assert_array_equal(copy[index].compute(), data[index])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("kept", [0.001, 0.3, 0.6, 0.9])
def test_a_truncated_file_is_named(tmp_path, name, kept):
    data, write, _ = FILES[name]
    path = tmp_path / name
    write(path, data)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UnreadableImageError, match=f"Cannot read {name}"):
        read_image(path, lazy=True)


@pytest.mark.parametrize("name", ["photo.jpg", "photo.tif"])
def test_jpeg_compression(tmp_path, name):
    ramp = np.dstack([np.tile(np.arange(0, 192, 2, np.uint8), (64, 1)) + n for n in (0, 30, 60)])
    if name.endswith("jpg"):
        Image.fromarray(ramp).save(tmp_path / name, quality=95, dpi=(72, 72))
    else:
        tifffile.imwrite(tmp_path / name, ramp, compression="jpeg")
    image = read_image(tmp_path / name)
    assert np.abs(image.data - ramp.astype(int)).max() < 5
    assert (image.rgb, image.grid.pixel_area) == (True, None)


@pytest.mark.parametrize("name", ["palette.png", "palette.tif"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_palette_is_looked_up(tmp_path, name, lazy):
    picture = Image.fromarray(RGB).quantize(200)
    picture.save(tmp_path / name)
    data = np.asarray(read_image(tmp_path / name, lazy=lazy).data)
    np.testing.assert_array_equal(data >> 8 * (data.itemsize - 1), picture.convert("RGB"))


@pytest.mark.parametrize("bands", [2, 4])
@pytest.mark.parametrize("kind", ["png", "tiff", "geotiff"])
def test_stated_alpha_becomes_the_mask(tmp_path, kind, bands):
    data = noise(70, 90, bands)
    data[:20, :, -1], data[25:, :, -1] = 0, 255
    path, model = tmp_path / "a.tif", "rgb" if bands == 4 else "minisblack"
    if kind == "png":
        png(path, data)
    elif kind == "tiff":
        tifffile.imwrite(path, data, photometric=model, extrasamples=["unassalpha"])
    else:
        geotiff(path, np.moveaxis(data, -1, 0), photometric=model, alpha="yes")
    image = read_image(path)
    np.testing.assert_array_equal(image.data, data[..., :-1].squeeze())
    np.testing.assert_array_equal(image.mask(), data[..., -1] > 0)
    assert image.channel_axis == (2 if bands == 4 else None)


def test_a_fourth_band_is_otherwise_data(tmp_path):
    data = noise(70, 90, 4, dtype=np.uint16)
    data[:20, :, 3] = 0
    geotiff(tmp_path / "a.tif", np.moveaxis(data, -1, 0))
    tifffile.imwrite(tmp_path / "b.tif", data, photometric="rgb", extrasamples=["unspecified"])
    np.save(tmp_path / "c.npy", data)
    # Both libraries call this one alpha unless they are told otherwise.
    geotiff(tmp_path / "d.tif", np.moveaxis(data, -1, 0), photometric="rgb", alpha="yes")
    tifffile.imwrite(tmp_path / "e.tif", data, photometric="rgb")
    for path in tmp_path.iterdir():
        image = read_image(path)
        np.testing.assert_array_equal(np.moveaxis(image.data, image.channel_axis, -1), data)
        assert (image.mask(), image.rgb) == (None, False)


def test_a_channel_axis_can_be_given_where_the_file_names_none(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    assert read_image(tmp_path / "a.npy").shape == (5, 70, 90)
    assert read_image(tmp_path / "a.npy", channel_axis=0).shape == (70, 90)
    with pytest.raises(UnreadableImageError, match="from 0 to 2"):
        read_image(tmp_path / "a.npy", channel_axis=3)


@pytest.mark.parametrize(("dtype", "nodata"), [("u2", 0), ("i2", -9999), ("f4", -3.4e38)])
def test_nodata_in_any_band_in_use_is_missing(tmp_path, dtype, nodata):
    bands = noise(2, 70, 90, dtype=dtype)
    bands[0, :10], bands[1, :, :5] = nodata, nodata
    image = read_image(geotiff(tmp_path / "a.tif", bands, nodata=nodata))
    with rasterio.open(tmp_path / "a.tif") as scene:
        valid = scene.read_masks() > 0
    assert not valid.all()
    np.testing.assert_array_equal(image.mask(), valid.all(0))
    np.testing.assert_array_equal(image.mask(channel=1), valid[1])
    assert image.grid.axes == (Axis("y", 20, "meter"), Axis("x", 30, "meter"))


def test_mask_bands_overviews_and_world_files(tmp_path):
    valid = GREY > 9000
    with rasterio.open(geotiff(tmp_path / "a.tif", GREY[None]), "r+") as scene:
        scene.write_mask(valid)
        scene.build_overviews([2])
    image = read_image(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.mask(), valid)
    assert image.levels[1].compute().shape == (35, 45)

    tifffile.imwrite(tmp_path / "b.tif", GREY)
    (tmp_path / "b.tfw").write_text("30\n0\n0\n-20\n500015\n3999990\n")
    assert read_image(tmp_path / "b.tif").grid.georeference.transform == UTM["transform"][:6]


def test_without_rasterio_only_geotiff_is_refused(tmp_path, monkeypatch):
    geotiff(tmp_path / "scene.tif", GREY[None])
    tifffile.imwrite(tmp_path / "plain.tif", GREY)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert [is_geotiff(tmp_path / f"{n}.tif") for n in ("scene", "plain", "no")] == [1, 0, 0]
    assert read_image(tmp_path / "plain.tif").shape == GREY.shape
    with pytest.raises(UnreadableImageError, match=r'extra geo with: .*pip install .*"rasterio>='):
        read_image(tmp_path / "scene.tif")


def test_an_ome_tiff_pyramid_with_a_second_image(tmp_path):
    data = noise(2, 3, 64, 96)
    metadata = {"axes": "CZYX", "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 2}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(data, subifds=1, tile=(32, 32), photometric="minisblack", metadata=metadata)
        file.write(data[..., ::2, ::2], subfiletype=1, photometric="minisblack")
        file.write(GREY)
    image = read_image(tmp_path / "a.ome.tif")
    assert image.grid.axes == (Axis("z"), Axis("y", 2, "micrometer"), Axis("x", 250, "nanometer"))
    assert image.grid.pixel_area == (pytest.approx(2000 * 250), "nanometer")
    np.testing.assert_array_equal(image.levels[1], data[..., ::2, ::2])
    assert image.notes == ("Only the first of its 2 images was read.",)


def test_resolution_tags_give_a_pixel_size(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, resolution=(2e4, 1e4), resolutionunit="centimeter")
    Image.fromarray(RGB).save(tmp_path / "b.jpg", dpi=(1270, 635))
    for name, sizes in (("a.tif", [1, 0.5]), ("b.jpg", [40, 20])):
        axes = read_image(tmp_path / name).grid.axes
        assert [axis.scale for axis in axes] == pytest.approx(sizes)
        assert {axis.unit for axis in axes} == {"micrometer"}


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr(tmp_path, zarr_format):
    data = noise(2, 3, 60, 90)
    image = read_image(ome_zarr(tmp_path / "a é.ome.zarr", data, zarr_format), lazy=True)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), data)
    assert (image.channel_axis, image.levels[1].shape) == (1, (2, 3, 20, 30))
    assert image.grid.axes == (
        Axis("t", 2, "second"),
        Axis("y", 0.5, "micrometer", 10),
        Axis("x", 0.25, "micrometer", 20),
    )


def test_containers_of_ome_zarr_images(tmp_path):
    zarr.create_group(tmp_path / "a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    ome_zarr(tmp_path / "a.zarr" / "0", noise(1, 1, 60, 90), 2)
    assert read_image(tmp_path / "a.zarr").shape == (1, 60, 90)
    plate = {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}
    zarr.create_group(tmp_path / "b.zarr", attributes={"ome": plate})
    for value, well in enumerate(("A/1", "B/2")):
        fields = {"ome": {"well": {"images": [{"path": "0"}]}}}
        zarr.create_group(tmp_path / "b.zarr" / well, attributes=fields)
        ome_zarr(tmp_path / "b.zarr" / well / "0", np.full((1, 1, 60, 90), value, np.uint8))
    parts = list_images(tmp_path / "b.zarr")
    assert {p.position: read_image(p).data.max() for p in parts} == {"A/1/0": 0, "B/2/0": 1}


def test_a_large_image_is_not_loaded(tmp_path):
    tifffile.memmap(tmp_path / "a.tif", shape=(40_000, 40_000), dtype=np.uint8)  # a sparse file
    data = read_image(tmp_path / "a.tif").data
    assert isinstance(data, da.Array)
    assert np.prod(data.chunksize) <= 2048**2
    assert not data[-5:, -5:].compute().any()


def claim_npy_size(path, side):
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)


def claim_zarr_size(path, side):
    zarr.create_array(path, shape=(8, 8), dtype="u1")
    metadata = json.loads((path / "zarr.json").read_text())
    (path / "zarr.json").write_text(json.dumps(metadata | {"shape": [side, side]}))


def claim_planes(path, count):
    description = f"ImageJ=1.54f\nimages={count}\nslices={count}\n"
    tifffile.imwrite(path, GREY, description=description, metadata=None)


@pytest.mark.parametrize(
    ("claim", "size", "message"),
    [
        (claim_tiff_size, 2**31 - 1, "limit of 68,719,476,736 pixels"),
        (claim_tiff_size, 200_000, "less than its header claims"),
        (lambda p, n: claim_tiff_size(p, n, compression="lzw"), 200_000, "limit of 1 GiB"),
        (lambda p, n: claim_tiff_size(p, n, tile=(16, 16)), 200_000, "less than its header"),
        (claim_planes, 10**9, "limit of 1,048,576 planes"),
        (claim_planes, 50, "less than its header claims"),
        (claim_png_size, 100_000, "limit of 1 GiB"),
        (claim_npy_size, 10**6, "limit of 68,719,476,736 pixels"),
        (claim_npy_size, 200_000, "less than its header claims"),
        (claim_zarr_size, 10**9, "limit of 68,719,476,736 pixels"),
    ],
)
def test_absurd_sizes_are_refused(tmp_path, claim, size, message):
    claim(tmp_path / "image", size)
    with pytest.raises(UnreadableImageError, match=message):
        read_image(tmp_path / "image")


@pytest.mark.parametrize("array", [np.zeros(9), np.zeros((9, 9), complex), np.full((9, 9), None)])
def test_arrays_that_are_no_images(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(UnreadableImageError, match=r"rows and columns|real numbers|objects"):
        read_image(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "shape", "size", "unit"),
    [
        ("microscopy/xyc_16bit__hela-cells.tif", (512, 672), 0.051493, "micrometer"),
        ("microscopy/xy_8bit__em_mitochondria_er.tif", (517, 497), 8, "nanometer"),
        ("microscopy/xyc_8bit__membranes_nuclei.tif", (354, 475), 1, None),
        ("microscopy/xyzc_16bit__dna_conf_wf.tif", (45, 130, 133), 0.511878, "micrometer"),
        ("microscopy/tubhiswt4D_sub.zarr", (3, 2, 512, 512), 1, "micrometer"),
        ("geotiff/cogeo.tif", (1024, 1024), 0.597164, "meter"),
        ("geotiff/all-nodata.tif", (2475, 71), 3, "meter"),
        ("cloud/nir.tif", (384, 384), 1, None),
    ],
)
def test_files_from_other_programs(name, shape, size, unit):
    image = read_image(shared(name))
    across = image.grid.axes[-1]
    assert (image.shape, across.scale, across.unit) == (shape, pytest.approx(size, 1e-5), unit)
