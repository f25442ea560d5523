"""Several images in a file, and one image in several files: each is found once, and named."""

import shutil

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from napari_regularity.files.image import UnreadableImageError
from napari_regularity.files.reading import list_images, read_image
from napari_regularity.images.geometry import Axis
from tests.files.examples import UTM, geotiff, noise
from tests.files.instruments import czi, dicom, lif, micromanager, ome_set

PLANES = noise(12, 40, 50)


def assert_images(paths, expected):
    parts = list_images(paths)
    assert [part.position for part in parts] == list(expected)
    images = [read_image(part) for part in parts]
    for image, pixels in zip(images, expected.values(), strict=True):
        np.testing.assert_array_equal(image.data, pixels)
    return images


@pytest.mark.parametrize("options", [{}, {"compression": "lzw"}, {"pointer": True}])
def test_an_ome_set(tmp_path, options):
    wells = {"A1": PLANES[:3], "B2": PLANES[3:6, :30]}
    paths = ome_set(tmp_path, wells, **options)
    images = assert_images(paths, wells)
    assert [image.grid.pixel_area for image in images] == [(3, "micrometer"), (6, "micrometer")]
    assert_images(paths[4], {"B2": wells["B2"]})
    np.testing.assert_array_equal(read_image(paths[4]).data, wells["B2"])


def test_an_ome_set_that_lacks_files(tmp_path):
    paths = ome_set(tmp_path, {"A1": PLANES[:1], "B2": PLANES[1:5]})
    for number in (0, 2, 4):
        paths[number].unlink()
    image = read_image(paths[1])
    assert image.grid.pixel_area == (6, "micrometer")
    np.testing.assert_array_equal(image.data[::2], PLANES[1:4:2])
    assert (
        image.mask().all(axis=(1, 2)).tolist()
        == image.mask().any(axis=(1, 2)).tolist()
        == [1, 0, 1]
    )
    assert "The first 3 were read" in image.notes[0]
    assert "1 of its 3 planes" in image.notes[1]


def test_micromanager_positions_in_files_that_continue_each_other(tmp_path):
    stated = {"Frames": 3, "Positions": 2, "ChNames": ["DAPI", "GFP"], "Interval_ms": 500}
    stacks = PLANES.reshape(2, 3, 2, 40, 50)
    for p in range(2):
        for ending, frames in (("", (0, 1)), ("_1", (2,))):
            planes = {(c, 0, t, p): stacks[p, t, c] for t in frames for c in range(2)}
            micromanager(tmp_path / f"x_MMStack_Well{p}{ending}.ome.tif", planes, **stated)
    paths = sorted(tmp_path.iterdir())
    # Neither a result nor a copy beside them belongs to the set.
    tifffile.imwrite(tmp_path / "x_MMStack_Well0_labels.tif", PLANES[0])
    shutil.copy(paths[0], tmp_path / "x_MMStack_Well0_copy.ome.tif")
    image, _ = assert_images(paths, {"Well0": stacks[0], "Well1": stacks[1]})
    assert image.channel_names == ("DAPI", "GFP")
    assert image.grid.axes[:2] == (Axis("t", 2, "second"), Axis("y", 0.25, "micrometer"))


def test_micromanager_positions_in_one_file_and_stopped_early(tmp_path):
    keys = [(c, 0, t, p) for t in range(3) for p in range(2) for c in range(2)]
    labels = [{"Label": "left"}, {"Label": "right"}]
    planes = dict(zip(keys[:-1], PLANES, strict=False))
    path = micromanager(tmp_path / "x_MMStack.ome.tif", planes, Frames=9, StagePositions=labels)
    stacks = PLANES.reshape(3, 2, 2, 40, 50)
    left, right = assert_images(path, {"left": stacks[:, 0], "right": stacks[:2, 1]})
    assert (left.notes, "Time point 3" in right.notes[0]) == ((), True)


def test_pages_of_any_size_are_images_but_thumbnails_are_not(tmp_path):
    pages = {"1": noise(80, 100), "2": noise(40, 50), "3": noise(33, 44)}
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in pages.values():
            file.write(page, metadata=None)
        file.write(noise(9, 9), subfiletype=1, metadata=None)
    assert all(len(image.levels) == 1 for image in assert_images(tmp_path / "a.tif", pages))
    with pytest.raises(UnreadableImageError, match="no image called “4”"):
        read_image(tmp_path / "a.tif", position="4")


def test_tiles_of_an_ome_tiff_are_positions_and_not_depth(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES[:2], metadata={"axes": "RYX"})
    assert_images(tmp_path / "a.ome.tif", {"1": PLANES[0], "2": PLANES[1]})


def test_all_frames_of_an_animation(tmp_path):
    first, *others = map(Image.fromarray, PLANES[:3])
    first.save(tmp_path / "a.png", save_all=True, append_images=others)
    assert_images(tmp_path / "a.png", {"": PLANES[:3]})


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes_are_put_together_from_their_tiles(tmp_path, zstd):
    planes = PLANES.astype(np.uint16) * 251
    tiles = [({"S": 0, "C": c, "X": 900, "Y": -70}, planes[c], 1) for c in range(2)]
    for c in range(2):
        tiles.append(({"S": 1, "C": c, "M": 1, "X": 45, "Y": 10}, planes[4 + c], 1))
        tiles.append(({"S": 1, "C": c, "M": 0}, planes[2 + c], 1))
        tiles.append(({"S": 1, "C": c, "M": 2}, planes[9], 2))
    mosaic = np.zeros((2, 50, 95), np.uint16)
    mosaic[:, :40, :50] = planes[2:4]
    mosaic[:, 10:, 45:] = planes[4:6]
    path = czi(tmp_path / "a.czi", tiles, zstd=zstd)
    plain, tiled = assert_images(path, {"A1": planes[:2], "B2": mosaic})
    assert (plain.mask(), plain.channel_names) == (None, ("DAPI", "GFP"))
    assert plain.grid.axes == (Axis("y", 0.4, "micrometer"), Axis("x", 0.2, "micrometer"))
    np.testing.assert_array_equal(tiled.mask(), mosaic[0] > 0)
    lazy = read_image(path, position="B2", lazy=True).data
    np.testing.assert_array_equal(lazy[1, 5:45:3, ::-2], mosaic[1, 5:45:3, ::-2])


def test_tiles_of_a_lif_scan(tmp_path):
    tiles = PLANES[:4].reshape(2, 2, 40, 50)
    image, _ = assert_images(lif(tmp_path / "a.lif", tiles), {"1": tiles[0], "2": tiles[1]})
    assert (image.channel_names, image.grid.pixel_area) == (("Green", "Red"), (0.25, "micrometer"))


def test_dicom_slices_are_sorted_by_place_each_with_its_own_slope(tmp_path):
    order = [2, 0, 3, 1]
    paths = [
        dicom(
            tmp_path / f"IM{n}", PLANES[z], depth=2.5 * z, RescaleSlope=z + 1, RescaleIntercept=-9
        )
        for n, z in enumerate(order)
    ]
    scout = dicom(tmp_path / "scout.dcm", PLANES[9], series="1.2.4")
    series, other = map(read_image, list_images([*paths, scout]))
    np.testing.assert_array_equal(series.data, PLANES[:4] * np.arange(1, 5)[:, None, None] - 9)
    assert [(axis.name, axis.scale) for axis in series.grid.axes] == [
        ("z", 2.5),
        ("y", 0.5),
        ("x", 0.8),
    ]
    np.testing.assert_array_equal(other.data, PLANES[9])

    (gapped,) = map(read_image, list_images(paths[:3]))
    assert (gapped.grid.axes[0], "unevenly" in gapped.notes[0]) == (Axis("z"), True)


def test_dicom_slices_that_were_taken_twice_are_a_series_in_time(tmp_path):
    paths = [
        dicom(tmp_path / f"{9 - n}.dcm", PLANES[n], depth=n % 3, InstanceNumber=n) for n in range(6)
    ]
    assert_images(sorted(paths), {"": PLANES[:6].reshape(2, 3, 40, 50)})


def test_a_file_for_each_band(tmp_path):
    ramp = np.tile(np.arange(100, 600, 20, dtype=np.uint16), (20, 1))
    coarse = {"transform": UTM["transform"] * rasterio.Affine.scale(2)}
    fine = {"transform": UTM["transform"] * rasterio.Affine.scale(0.5)}
    geotiff(tmp_path / "S2_B11_20m.tif", ramp[None], **coarse)
    geotiff(tmp_path / "S2_B08.tif", np.full((1, 80, 100), 7, np.uint16), **fine)
    geotiff(tmp_path / "S2_B04_10m.tif", PLANES[:1])
    geotiff(tmp_path / "S2_B02_10m.tif", PLANES[1:2], nodata=int(PLANES[1, 0, 0]))
    (part,) = list_images(sorted(tmp_path.iterdir()))
    image = read_image(part)
    assert (part.stem, image.channel_names) == ("S2", ("B02", "B04", "B08", "B11"))
    assert image.grid.georeference.transform == UTM["transform"][:6]
    blue = np.where(PLANES[1] == PLANES[1, 0, 0], np.nan, PLANES[1])
    np.testing.assert_array_equal(image.data[:2], [blue, PLANES[0]])
    np.testing.assert_array_equal(image.data[3, 5, 1:-1], 105 + 10 * np.arange(48))
    np.testing.assert_array_equal(image.mask(), PLANES[1] != PLANES[1, 0, 0])


def test_wells_and_neighbouring_scenes_are_not_bands(tmp_path):
    for number in (2, 3):
        tifffile.imwrite(tmp_path / f"plate_B0{number}.tif", PLANES[number])
        apart = UTM["transform"] * rasterio.Affine.translation(50 * number, 0)
        geotiff(tmp_path / f"sheet_B{number}.tif", PLANES[:1], transform=apart)
    assert len(list_images(sorted(tmp_path.iterdir()))) == 4
