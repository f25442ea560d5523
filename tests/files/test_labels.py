"""Labels and polygons, laid on an image by `read_labels`."""

import csv
import json

import h5py
import nibabel
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import rasterio.shutil
import rasterio.vrt
import shapely
import tifffile
from PIL import Image, ImageOps
from typer.testing import CliRunner

from napari_regularity import (
    assess,
    measure,
    phantom,
    read_image,
    read_labels,
    segment,
    synthesize,
    train,
)
from napari_regularity.cli import app
from napari_regularity.files.arguments import unpack_scribbles
from napari_regularity.files.reading import list_images
from napari_regularity.files.writers.ome_zarr import write_like_store
from napari_regularity.files.writers.tiff import save_tiff
from tests.files.examples import UTM, KnownResult, geotiff, noise, ome_zarr
from tests.files.instruments import dicom


def command(*words):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == 0, done.output


def rectangle(left, top, right, bottom, **properties):
    ring = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def geojson(path, *features):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def test_python_gives_the_numbers_of_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    h = np.array([0.3, 0.8])[phantom("ellipse", (160, 192)) - 1]
    channels = np.stack([synthesize(h, seed=seed) for seed in range(2)])
    channels[:, :20] = -9999
    options = {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um", "axes": "CYX"}}
    tifffile.imwrite("a.tif", channels, extratags=[(42113, "s", 0, "-9999")], **options)
    path = geojson(
        tmp_path / "a.geojson", rectangle(0, 0, 150, 160, name="A"), rectangle(90, 40, 192, 140)
    )
    command("segment", "a.tif", "--mask", path, "--method", "tv", "--scales", "1-4", "--out", "r")
    command("measure", "a.tif", "--labels", path, "--scales", "1-3", "--out", "o.csv")

    image = read_image("a.tif")
    labels = read_labels(path, like=image)
    result = segment(image, method="tv", scales=(1, 4), mask=labels)
    np.testing.assert_array_equal(result.labels, tifffile.imread("r/a_labels.tif"))
    table = measure(image, labels, scales=(1, 3))
    rows = list(csv.DictReader((tmp_path / "o.csv").read_text("utf-8-sig").splitlines()))
    assert table["area"].tolist() == [150 * 140 / 4, 102 * 100 / 4]
    for name in ("area", "h"):
        np.testing.assert_allclose(table[name], [float(row[name]) for row in rows], rtol=1e-5)


def saved(path, values, **options):
    tifffile.imwrite(path, values, **options)
    return read_image(path)


def qupath(name, *box, plane=None):
    stated = {"classification": {"name": name}} if name else {"name": "a landmark"}
    feature = rectangle(*box, objectType="annotation", **stated)
    feature["geometry"] |= {"plane": plane} if plane else {}
    return feature


def test_qupath_planes_ignored_regions_and_objects_without_a_class(tmp_path):
    image = saved(tmp_path / "a.tif", noise(2, 3, 20, 30), imagej=True, metadata={"axes": "TZYX"})
    features = [
        qupath("A", 0, 0, 20, 20),
        qupath("Ignore*", 5, 0, 10, 20),
        qupath(None, 25, 0, 30, 5),
        qupath("B", 0, 0, 4, 4, plane={"z": 2, "t": 1}),
    ]
    labels = read_labels(geojson(tmp_path / "a.geojson", *features), like=image)
    wanted = np.zeros(image.shape, int)
    wanted[0, 0, :, :5] = wanted[0, 0, :, 10:20] = 1
    wanted[1, 2, :4, :4] = 2
    np.testing.assert_array_equal(labels.data, wanted)
    assert (labels.names, labels.mask.sum()) == ({1: "A", 2: "B"}, 300 + 25 + 16)
    assert [outline.plane for outline in labels.objects] == [(0, 0), (0, 0), (1, 2)]
    with pytest.raises(ValueError, match="plane z = 2, t = 1"):
        read_labels(tmp_path / "a.geojson", like=saved(tmp_path / "b.tif", noise(20, 30)))
    plain = read_labels(geojson(tmp_path / "b.geojson", rectangle(0, 0, 3, 3)), like=image)
    assert plain.mask.sum() == 6 * 9


def test_a_feature_in_parts_is_one_row_with_its_properties(tmp_path):
    image = saved(tmp_path / "a.tif", noise(64, 96))
    plot = rectangle(0, 0, 10, 10, name="north", area=7, owner="Å") | {"id": "p1"}
    rings = [rectangle(x, 0, x + 10, 10)["geometry"]["coordinates"] for x in (0, 40, 200)]
    plot["geometry"] = {"type": "MultiPolygon", "coordinates": rings}
    plot["properties"]["class"] = "wood"
    outside = rectangle(300, 0, 310, 10, name="far")
    path = geojson(tmp_path / "a.geojson", plot, outside, rectangle(0, 20, 5, 25, name="south"))
    table = measure(image, read_labels(path, like=image))
    assert (table["area"].tolist(), table["class"].tolist()) == ([200, 0, 25], ["wood", "", ""])
    assert [table[key][0] for key in ("id", "name", "area (file)", "owner")] == [
        "p1",
        "north",
        7,
        "Å",
    ]


def test_files_that_name_their_classes_are_joined_by_name(tmp_path):
    truth = np.tile(1 + (np.arange(128) >= 64).astype("u1"), (96, 1))
    image = synthesize(np.array([0.2, 0.9])[truth - 1], seed=0)
    like = saved(tmp_path / "image.tif", image)
    strokes = truth * (np.arange(128) % 32 // 8 == 2)
    save_tiff(tmp_path / "a.tif", strokes, like.grid, names={1: "rough", 2: "smooth"})
    swapped = np.array([0, 2, 1], "u1")[strokes]
    save_tiff(tmp_path / "b.tif", swapped, like.grid, names={2: "Rough", 1: "smooth"})
    geojson(tmp_path / "c.json", rectangle(80, 0, 99, 96, name="smooth", label=1))
    files = [read_labels(tmp_path / name, like=like) for name in ("a.tif", "b.tif", "c.json")]
    classes = train([like] * 3, files)
    assert classes.names == {1: "rough", 2: "smooth"}
    labels = segment(like, classes=classes).labels
    assert (
        assess(labels, files[1]).accuracy
        == assess(labels, files[1], names=classes.names).accuracy
        > 0.99
    )
    assert segment(like, scribbles=files[1]).regions["name"].tolist() == ["smooth", "Rough"]
    corrected = segment(like, scribbles=files[1], previous=segment(like, scribbles=files[0]))
    assert corrected.classes.names == classes.names
    np.testing.assert_array_equal(corrected.labels[strokes > 0], strokes[strokes > 0])
    save_tiff(tmp_path / "d.tif", swapped, like.grid, names={2: "rough"})
    with pytest.raises(ValueError, match="names only some"):
        _ = read_labels(tmp_path / "d.tif", like=like, classes=classes.names).data


def hdf5(path, datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


@pytest.mark.parametrize(
    ("names", "values"),
    [
        (["B2 mask", "A1 mask"], [2, 1]),
        (["labels/B2", "labels/A1", "raw"], [2, 1]),
        (["10", "9"], [2, 1]),
        (["raw", "segmentation"], [2, 2]),
        (["raw", "A1_labels"], [2, None]),
        (["C3", "D4"], [None, None]),
        (["labels", "mask"], [None, None]),
        (["0", "1", "2"], [None, None]),
    ],
)
def test_each_position_gets_its_own_labels_or_a_list_of_the_choices(tmp_path, names, values):
    wells = hdf5(tmp_path / "wells.h5", {"A1": noise(20, 30), "B2": noise(20, 30)})
    path = hdf5(tmp_path / "a.h5", {k: np.full((20, 30), n) for n, k in enumerate(names, 1)})
    for position, value in zip(("A1", "B2"), values, strict=True):
        image = read_image(wells, position=position)
        if value:
            assert (read_labels(path, like=image).data == value).all()
        else:
            with pytest.raises(ValueError, match=", ".join(sorted(names))):
                read_labels(path, like=image)
        assert (read_labels(path / names[0], like=image).data == 1).all()


def test_a_container_gives_its_labels_and_never_its_image(tmp_path):
    values = noise(1, 2, 60, 90)
    labels = values[:, 0] % 3
    groups = {
        "a/raw": values[0, 0],
        "a/cells": labels[0],
        "b/raw": values[0, 1],
        "b/cells": 1 + labels[0],
    }
    path = hdf5(tmp_path / "a.h5", groups)
    found = read_labels(path, like=read_image(path, position="b/raw"))
    np.testing.assert_array_equal(found, 1 + labels[0])
    image = read_image(ome_zarr(tmp_path / "a.zarr", values))
    write_like_store(tmp_path / "b.zarr", tmp_path / "h.zarr", KnownResult(labels), image)
    found = read_labels(tmp_path / "b.zarr", like=image)
    np.testing.assert_array_equal(found, labels)
    assert found.names == {1: "rough", 2: "smooth"}
    with pytest.raises(ValueError, match="image itself"):
        read_labels(tmp_path / "a.zarr", like=image)
    saved(tmp_path / "copy.tif", values[0, 0], imagej=True)
    with pytest.raises(ValueError, match="image itself"):
        read_labels(tmp_path / "copy.tif", like=read_image(path, position="a/raw"))


def test_a_layer_of_a_geopackage_must_be_named_and_any_folder_will_do(tmp_path):
    image = read_image(geotiff(tmp_path / "a.tif", noise(1, 20, 30)))
    for layer, width in (("fit", 300), ("check", 600)):
        box = shapely.to_wkb([shapely.box(5e5, 4e6 - 100, 5e5 + width, 4e6)])
        options = {"layer": layer, "crs": UTM["crs"], "geometry_type": "Polygon"}
        pyogrio.raw.write(tmp_path / "a.gpkg", box, [], [], **options)
    (tmp_path / "new!; #2").mkdir()
    path = (tmp_path / "a.gpkg").rename(tmp_path / "new!; #2" / "a.gpkg")
    with pytest.raises(ValueError, match="fit, check"):
        read_labels(path, like=image)
    assert read_labels(path / "check", like=image).mask.sum() == 100


@pytest.mark.filterwarnings("ignore:.*stored as RGB")
@pytest.mark.parametrize("shape", [(3,), (4,), (2, 3)])
def test_planes_that_a_tiff_tags_as_colours_are_planes(tmp_path, shape):
    image = saved(tmp_path / "a.tif", noise(*shape, 20, 30), photometric="minisblack")
    labels = noise(*shape, 20, 30) % 2 * 255
    tifffile.imwrite(tmp_path / "b.tif", labels, photometric="rgb", planarconfig="separate")
    geotiff(tmp_path / "c.tif", labels.reshape(-1, 20, 30))
    for name in ("b.tif", "c.tif"):
        np.testing.assert_array_equal(read_labels(tmp_path / name, like=image), labels)


def test_one_volume_serves_every_time_point_and_axes_go_by_name(tmp_path):
    image = saved(tmp_path / "a.ome.tif", noise(2, 2, 20, 30), metadata={"axes": "TZYX"})
    labels = noise(2, 2, 20, 30) % 5
    for axes, stored, wanted in (
        ("ZTYX", labels.swapaxes(0, 1), labels),
        ("ZYX", labels[0], labels[[0, 0]]),
        ("TYX", labels[:, 0], labels[:, [0, 0]]),
    ):
        saved(tmp_path / "b.ome.tif", stored, metadata={"axes": axes})
        np.testing.assert_array_equal(read_labels(tmp_path / "b.ome.tif", like=image), wanted)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_mask_on_a_rotated_photograph_lies_right_or_is_refused(tmp_path, orientation):
    exif, labels = Image.Exif(), noise(20, 30) % 4
    exif[274] = orientation
    Image.fromarray(noise(20, 30)).save(tmp_path / "a.jpg", exif=exif)
    image = read_image(tmp_path / "a.jpg")
    Image.fromarray(labels).save(tmp_path / "tagged.png", exif=exif)
    with Image.open(tmp_path / "tagged.png") as tagged:
        upright = ImageOps.exif_transpose(tagged)
    upright.save(tmp_path / "upright.png")
    Image.fromarray(labels).save(tmp_path / "stored.png")
    save_tiff(tmp_path / "result.tif", labels, image.grid)
    for name in ("tagged.png", "result.tif", "upright.png", "stored.png"):
        if orientation < 5 and name in ("upright.png", "stored.png"):
            with pytest.raises(ValueError, match="EXIF"):
                read_labels(tmp_path / name, like=image)
        else:
            np.testing.assert_array_equal(read_labels(tmp_path / name, like=image), labels)
    untagged = read_image(tmp_path / "upright.png")
    np.testing.assert_array_equal(read_labels(tmp_path / "tagged.png", like=untagged), upright)


@pytest.mark.parametrize("codes", ["RAS", "LPI", "ASL", "IRP"])
def test_a_volume_of_labels_counts_where_it_lies_in_the_patient(tmp_path, codes):
    labels, affine = noise(6, 20, 30) % 4, np.diag([-0.8, -0.5, 2, 1])
    nibabel.save(nibabel.Nifti1Image(noise(30, 20, 6), affine), tmp_path / "a.nii")
    slices = [dicom(tmp_path / f"{z}.dcm", noise(20, 30), depth=2 * z) for z in range(6)]
    orientations = nibabel.orientations
    turn = orientations.ornt_transform(*map(orientations.axcodes2ornt, ("LPS", codes)))
    mask = nibabel.Nifti1Image(labels.T, affine)
    nibabel.save(mask.as_reoriented(turn), tmp_path / "whole.nii")
    nibabel.save(mask.slicer[4:, :, 1:].as_reoriented(turn), tmp_path / "crop.nii")
    nibabel.save(nibabel.Nifti1Image(labels.T, np.eye(4)), tmp_path / "bare.nii")
    cropped = labels * (np.arange(30) >= 4) * (np.arange(6) >= 1)[:, None, None]
    for image in (read_image(tmp_path / "a.nii"), read_image(*list_images(slices))):
        for name, wanted in (("whole", labels), ("crop", cropped), ("bare", labels)):
            np.testing.assert_array_equal(read_labels(tmp_path / f"{name}.nii", like=image), wanted)


def test_coarser_labels_count_only_if_they_state_their_pixel_size(tmp_path):
    calibrated = {"imagej": True, "metadata": {"unit": "um"}}
    image = saved(tmp_path / "a.tif", noise(20, 30), resolution=(4, 4), **calibrated)
    labels = noise(10, 15) % 4
    saved(tmp_path / "b.tif", labels, resolution=(2, 2), **calibrated)
    np.testing.assert_array_equal(
        read_labels(tmp_path / "b.tif", like=image), labels.repeat(2, 0).repeat(2, 1)
    )
    for options in (
        {},
        {"resolution": (4, 4), **calibrated},
    ):  # the second is a crop of unknown place
        saved(tmp_path / "b.tif", labels, **options)
        with pytest.raises(ValueError, match="10 × 15"):
            read_labels(tmp_path / "b.tif", like=image)


@pytest.mark.parametrize("west", [0, -180, 100])
def test_longitudes_count_in_any_range(tmp_path, west):
    def globe(name, values, west):
        transform = rasterio.Affine(10, 0, west, 0, -10, 90)
        return geotiff(tmp_path / name, values[None], crs="EPSG:4326", transform=transform)

    image = read_image(globe("a.tif", noise(18, 36), west))
    labels = np.zeros((18, 36), "u1")
    labels[8, 15:20] = 1  # from 30° west to 20° east
    wanted = np.roll(labels, (-180 - west) // 10, 1)
    bare = tmp_path / "a.geojson"
    bare.write_text(json.dumps(rectangle(-30, 0, 20, 10)["geometry"]))
    for path in (globe("b.tif", labels, -180), bare):
        np.testing.assert_array_equal(read_labels(path, like=image), wanted)


def test_a_truth_does_not_count_where_the_image_is_missing(tmp_path):
    values, labels = noise(1, 20, 30, dtype=np.float32), np.ones((20, 30), "u1")
    values[0, :3], values[0, 3:5], labels[:5], labels[:, 20:] = -1, np.nan, 0, 2
    image = read_image(geotiff(tmp_path / "a.tif", values, nodata=-1))
    truth = geotiff(
        tmp_path / "b.tif", np.tile(255 * (np.arange(30) >= 15).astype("u1"), (1, 20, 1))
    )
    assert assess(labels, read_labels(truth, like=image)).confusion.tolist() == [
        [225, 0],
        [75, 150],
    ]


def test_labels_keep_their_numbers_in_pictures(tmp_path):
    disc = (np.hypot(*np.ogrid[-40:40, -50:50]) < 30).astype("u1")
    Image.fromarray(255 * disc).save(tmp_path / "a.jpg", quality=80)
    np.testing.assert_array_equal(read_labels(tmp_path / "a.jpg"), 255 * disc)
    Image.fromarray(3 * disc).save(tmp_path / "b.jpg")
    with pytest.raises(ValueError, match="JPEG"):
        read_labels(tmp_path / "b.jpg")
    place = {"crs": None, "transform": None}
    rasterio.shutil.copy(
        geotiff(tmp_path / "a.tif", 3 * disc[None], **place), tmp_path / "a.png", "PNG", NBITS=2
    )
    np.testing.assert_array_equal(read_labels(tmp_path / "a.png"), 3 * disc)


ZIGZAG = [[n % 2 * 5000, n % 2 * 5000] for n in range(3000)]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.json", {"version": "5", "shapes": []}, "LabelMe.*labelme_export_json"),
        ("a.json", {"images": [], "annotations": [], "type": "instances"}, "COCO.*PNG"),
        ("a.roi", "", "ImageJ.*Create Mask"),
        ("RoiSet.zip", "", "ImageJ.*Create Mask"),
        ("a.xml", "", "GeoJSON"),
        ("a.json", {"type": "LineString", "coordinates": ZIGZAG}, "limit of 16,777,216"),
        ("a.json", [{}] * 11, "limit of 10 features"),
        ("a.json", " " * 10**5, "limit of 256 MiB"),
    ],
    ids=range(8),
)
def test_refusals_name_the_program_or_the_limit(tmp_path, monkeypatch, name, content, words):
    monkeypatch.setattr("napari_regularity.files.readers.polygons.MAX_FEATURES", 10)
    monkeypatch.setattr("napari_regularity.files.readers.polygons.MAX_FILE_BYTES", 10**5)
    (tmp_path / name).write_text(json.dumps(content))
    with pytest.raises(ValueError, match=words):
        read_labels(tmp_path / name, like=saved(tmp_path / "a.tif", noise(20, 30)))


def test_strokes_in_colours_are_joined_by_their_colours(tmp_path):
    image, files = saved(tmp_path / "a.tif", noise(20, 30)), []
    for colours in ([(255, 0, 0), (0, 0, 255)], [(255, 0, 0), (0, 128, 0)]):
        picture = np.zeros((20, 30, 3), "u1")
        picture[0, :2] = colours
        Image.fromarray(picture).save(tmp_path / "a.png")
        files.append(read_labels(tmp_path / "a.png", like=image))
    arrays, legend = unpack_scribbles(files)
    assert [array[0, :3].tolist() for array in arrays] == [[3, 1, 0], [3, 2, 0]]
    assert legend.colours == {1: "#0000ff", 2: "#008000", 3: "#ff0000"}


def test_labels_on_another_grid_of_the_map_are_where_gdal_warps_them(tmp_path):
    image, labels = read_image(geotiff(tmp_path / "a.tif", noise(1, 20, 30))), noise(1, 9, 11) % 4
    transform = UTM["transform"] * rasterio.Affine(2.3, 0.2, 1.17, 0.1, -1.9, 18.03)
    path = geotiff(tmp_path / "b.tif", labels, transform=transform)
    grid = {"height": 20, "width": 30, **UTM}
    with rasterio.open(path) as scene, rasterio.vrt.WarpedVRT(scene, **grid) as warped:
        np.testing.assert_array_equal(read_labels(path, like=image), warped.read(1))
