import json

import numpy as np
import pytest
from rasterio.features import rasterize, shapes

from napari_regularity.files.writers import geojson
from napari_regularity.images.geometry import Axis, Georeference, Grid
from tests.files.examples import UTM, noise


def written(tmp_path, labels, *grid, **options):
    geojson.write_outlines(tmp_path / "a.geojson", labels, *grid, **options)
    return json.loads((tmp_path / "a.geojson").read_text())


def burnt(features, shape, **options):
    return rasterize(
        [(f["geometry"], f["properties"]["label"]) for f in features], shape, **options
    )


def signed_area(ring):
    x, y = (np.array(ring) - ring[0]).T
    return (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() / 2


@pytest.mark.parametrize("share", [0.3, 0.6, 0.8])
@pytest.mark.parametrize("block", [4096, 13, 7])
def test_the_polygons_are_those_of_gdal_whatever_the_blocks(tmp_path, monkeypatch, share, block):
    monkeypatch.setattr(geojson, "_BLOCK", block)
    labels = np.random.default_rng(1).choice(3, (40, 50), p=[0.1, share, 0.9 - share]).astype("u1")
    features = written(tmp_path, labels)["features"]
    np.testing.assert_array_equal(burnt(features, labels.shape), labels)

    def summary(geometries):
        return sorted(sorted(abs(signed_area(r)) for r in g["coordinates"]) for g in geometries)

    ours = [feature["geometry"] for feature in features]
    assert summary(ours) == summary(g for g, _ in shapes(labels, labels > 0))
    for feature in features:
        outer, *holes = map(signed_area, feature["geometry"]["coordinates"])
        assert all(hole < 0 < outer for hole in holes)
        assert feature["properties"]["area"] == outer + sum(holes)
    for ring in (ring for geometry in ours for ring in geometry["coordinates"]):
        assert len(set(map(tuple, ring))) == len(ring) - 1  # closed, and never touching itself


def test_map_coordinates_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(geojson, "_BLOCK", 16)
    labels = np.minimum(noise(40, 50) % 9, 2)
    grid = Grid(Grid.plain(2).axes, Georeference(UTM["crs"], UTM["transform"][:6]))
    collection = written(tmp_path, labels, grid)
    assert collection["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::32618"
    features = collection["features"]
    np.testing.assert_array_equal(burnt(features, labels.shape, transform=UTM["transform"]), labels)
    for outer, *holes in (feature["geometry"]["coordinates"] for feature in features):
        assert signed_area(outer) > 0
        assert all(signed_area(hole) < 0 for hole in holes)
    assert sum(f["properties"]["area"] for f in features) == 600 * np.count_nonzero(labels)
    assert {f["properties"]["area_unit"] for f in features} == {"meter²"}
    assert "crs" not in written(tmp_path, labels, grid, on_map=False)


def test_qupath_gets_classes_and_planes(tmp_path):
    labels = np.zeros((2, 3, 5, 6), np.uint8)
    assert written(tmp_path, labels)["features"] == []
    labels[1, 2, 1:3, 2:5] = 1
    grid = Grid(tuple(map(Axis, "tzyx")))
    (feature,) = written(tmp_path, labels, grid, names={1: "wound"})["features"]
    assert feature["properties"]["classification"] == {"name": "wound", "color": [0, 114, 178]}
    assert feature["geometry"]["plane"] == {"c": -1, "z": 2, "t": 1}
    assert feature["geometry"]["coordinates"] == [[[2, 1], [5, 1], [5, 3], [2, 3], [2, 1]]]
