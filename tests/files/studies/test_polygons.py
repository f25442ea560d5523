"""Polygons on pixels, against GDAL's rasterizer."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio.features
import shapely

from napari_regularity import read_labels
from napari_regularity.files.image import ImageFile
from napari_regularity.files.writers.geojson import write_outlines
from napari_regularity.images.geometry import Axis, Georeference, Grid
from napari_regularity.synthesis import phantom

SHAPE = (90, 120)
TRANSFORM = rasterio.Affine(10, 1, 500_000, 2, -10, 5_200_000)
GRID = Grid((Axis("y"), Axis("x")), Georeference("EPSG:32633", tuple(TRANSFORM)[:6]))
IN_PIXELS = [
    shapely.Point(40.3, 50.1).buffer(45) - shapely.Point(30, 40).buffer(9.1),
    shapely.MultiPolygon([shapely.box(50.2, 60.2, 58.9, 70.7), shapely.box(99.1, -5, 130, 20.4)]),
]
NAMES = ["forest", "clearing"]
WANTED = rasterio.features.rasterize(zip(IN_PIXELS, (2, 1), strict=True), SHAPE)


def on_the_map(crs):
    project = pyproj.Transformer.from_crs("EPSG:32633", crs, always_xy=True).transform
    return shapely.transform(
        IN_PIXELS,
        lambda xy: np.column_stack(
            project(*np.reshape(TRANSFORM, (3, 3))[:2] @ [*xy.T, np.ones(len(xy))])
        ),
    )


def geojson(path, geometries, properties):
    pairs = zip(geometries, properties, strict=True)
    features = [{"geometry": g.__geo_interface__, "properties": p} for g, p in pairs]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def blank(shape, grid=None):
    return ImageFile(
        Path("image"), "array", (np.zeros(shape, "u1"),), grid or Grid.plain(len(shape))
    )


def burnt(path, *where):
    return read_labels(path, blank(*where), classes={}).data


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326", "EPSG:3035"])
@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
def test_any_format_in_any_crs(tmp_path, suffix, crs):
    path, shapes = tmp_path / f"a{suffix}", shapely.to_wkb(on_the_map(crs))
    names = [np.array(NAMES, object)]
    pyogrio.raw.write(path, shapes, names, ["NAME"], crs=crs, geometry_type="Unknown")
    np.testing.assert_array_equal(burnt(path, SHAPE, GRID), WANTED)
    with pytest.raises(ValueError, match="no place on the map"):
        burnt(path, SHAPE)


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_geojson_that_names_no_crs(tmp_path, crs):
    path = geojson(tmp_path / "a.geojson", on_the_map(crs), [{"name": name} for name in NAMES])
    np.testing.assert_array_equal(burnt(path, SHAPE, GRID), WANTED)
    far = Grid(GRID.axes, Georeference("EPSG:32633", (10, 0, 300_000, 0, -10, 100_000)))
    with pytest.raises(ValueError, match="lies on this image"):
        burnt(path, SHAPE, far)


def test_qupath_with_small_polygons_on_top_in_blocks_and_on_coarse_pixels(tmp_path, monkeypatch):
    stated = [{"name": "mine", "classification": {"name": n, "color": [200, 0, 1]}} for n in NAMES]
    path = geojson(tmp_path / "a.geojson", IN_PIXELS[::-1], stated[::-1])
    np.testing.assert_array_equal(burnt(path, SHAPE), WANTED)
    polygons = read_labels(path, blank(SHAPE), classes={1: "water", 5: "Forest"})
    np.testing.assert_array_equal(
        polygons.resized((30, 40)), np.array([0, 2, 5])[WANTED[1::3, 1::3]]
    )
    assert (polygons.names, polygons.legend.colours[5]) == ({5: "forest", 2: "clearing"}, "#c80001")
    np.testing.assert_array_equal(polygons.mask, WANTED > 0)
    monkeypatch.setattr("napari_regularity.files.pixels._BLOCK", 32)
    monkeypatch.setattr("napari_regularity.files.polygons.is_large", bool)
    np.testing.assert_array_equal(burnt(path, (2, *SHAPE)).compute(), [WANTED, 0 * WANTED])


def test_our_own_outlines_of_a_stack_come_back_exactly(tmp_path):
    labels = np.stack([phantom("three_regions", SHAPE), phantom("ellipse", SHAPE)]).astype(np.uint8)
    grid = Grid((Axis("t"), *GRID.axes), GRID.georeference)
    write_outlines(tmp_path / "a.geojson", labels, grid, names={1: "z", 2: "a"})
    np.testing.assert_array_equal(burnt(tmp_path / "a.geojson", labels.shape, grid), labels)


def test_lines_and_points(tmp_path):
    shapes = [shapely.LineString([(-9, 2.5), (4.5, 2.5)]), shapely.Point(7.2, 0.9)]
    labels = burnt(geojson(tmp_path / "a.json", shapes, [{"class": 4}, {"class": 9}]), (5, 9))
    assert (labels[2].tolist(), labels[0, 7], labels.sum()) == ([4] * 5 + [0] * 4, 9, 29)


def test_a_colour_with_points_and_a_polygon_without_a_class(tmp_path):
    named = {"classification": {"name": "Tumor", "color": [200.0, 0.0, 0.0]}}
    boxes = [shapely.box(0, 0, 5, 5), shapely.box(5, 5, 9, 9)]
    polygons = read_labels(geojson(tmp_path / "a.json", boxes, [named, {}]), blank(SHAPE))
    assert polygons.legend.colours == {1: "#c80000"}
    assert polygons.notes == ["1 polygon(s) of a.json have no class, and were left out."]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.geojson", "{", "not GeoJSON"),
        ("a.geojson", '{"version": 1}', "no polygons"),
        ("a.geojson", '[{"geometry": {"type": "Polygon"}}]', "Cannot read"),
        ("a.geojson", '[{"geometry": {"type": "Point", "coordinates": [1, 1]}}]', "has a class"),
        ("a.geojson", '[{"geometry": {"type": "Point", "coordinates": [NaN, 1]}}]', "NaN"),
        ("a.geojson", '[{"geometry": {"type": "Point", "coordinates": ["n/a", 1]}}]', "a.geojson"),
        ("a.shp", "nonsense", "not GeoJSON, a shapefile"),
    ],
)
def test_refusals(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=words):
        burnt(tmp_path / name, SHAPE)
