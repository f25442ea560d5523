"""Labels and polygons, laid on an image by `read_labels`."""

import csv
import json

import numpy as np
import tifffile
from typer.testing import CliRunner

from napari_regularity import measure, phantom, read_image, read_labels, segment, synthesize
from napari_regularity.cli import app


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
