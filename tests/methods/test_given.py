"""A value that was given counts, even where it equals the default."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from napari_regularity import load_settings, save_settings, segment
from napari_regularity.cli import app
from tests.fields import field, quietly, strokes

IMAGE, TRUTH = field((0.3, 0.5, 0.8), (320, 384))
RELEASED = Path(__file__).parents[1] / "files" / "released"


@pytest.mark.parametrize(
    ("name", "learned_with", "default"),
    [
        ("min_area", 40_000, 0),
        ("calibrate", False, True),
        ("smoothness", 0.2, None),
        ("thresholds", (0.2, 0.7), None),
    ],
)
def test_a_default_applies_to_classes_and_is_saved(name, learned_with, default, tmp_path):
    first, plain = (quietly(IMAGE, 3, method="tv", **more) for more in ({name: learned_with}, {}))
    save_settings(tmp_path / "a.json", {"classes": first.classes, name: default})
    left_out = quietly(IMAGE, classes=first.classes)
    np.testing.assert_array_equal(left_out.labels, first.labels)
    np.testing.assert_array_equal(left_out.regularity, first.regularity)
    for given in ({"classes": first.classes, name: default}, load_settings(tmp_path / "a.json")):
        result = quietly(IMAGE, **given)
        assert result.smoothness == plain.smoothness
        if name != "smoothness":  # there the thresholds stay those of the classes
            assert np.mean(result.labels != plain.labels) < 1e-3
            np.testing.assert_allclose(result.thresholds, plain.thresholds, atol=1e-4)


@pytest.mark.parametrize(
    ("learned_with", "given"),
    [
        ({"n_classes": 3}, {"n_classes": 2}),
        ({"scribbles": strokes(TRUTH)}, {"n_classes": 2}),
        ({"method": "potts"}, {"method": "tv"}),
        ({"wavelet": "db3"}, {"wavelet": "db2"}),
        ({"method": "signature", "brightness": True}, {"brightness": False}),
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_default_that_disagrees_with_the_classes_is_refused(learned_with, given):
    classes = quietly(IMAGE, **learned_with).classes
    with pytest.raises(ValueError, match=f"learned with {next(iter(given))}="):
        quietly(IMAGE, classes=classes, **given)


def test_two_classes_are_refused_beside_two_thresholds():
    assert quietly(IMAGE, thresholds=[0.4, 0.65]).labels.max() == 3
    with pytest.raises(ValueError, match="2 thresholds make 3 classes, not 2"):
        quietly(IMAGE, 2, thresholds=[0.4, 0.65])


def test_the_signature_shows_the_defaults():
    assert inspect.signature(segment).parameters["method"].default == "auto"
    assert "= 'auto'" in str(inspect.signature(segment))


def test_defaults_in_an_old_file_give_way_to_its_classes():
    loaded = load_settings(RELEASED / "v1-three-potts-classes-alone.json")
    names = "method", "n_classes", "wavelet", "min_area", "calibrate", "smoothness"
    assert [loaded[name] for name in names] == ["potts", 3, "db3", 50, False, 0.3]


def command(tmp_path, file, *flags):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    paths = [tmp_path / "a.tif", "--out", tmp_path / "out", "--settings", RELEASED / file]
    return CliRunner().invoke(app, ["segment", *map(str, paths), *flags])


@pytest.mark.parametrize("file", ["thresholds", "thresholds-alone", "painted"])
def test_refit_keeps_the_number_of_classes(file, tmp_path):
    assert command(tmp_path, f"v1-three-{file}.json", "--refit").exit_code == 0
    assert tifffile.imread(tmp_path / "out" / "a_labels.tif").max() == 3


def test_the_command_applies_or_refuses_defaults(tmp_path):
    file = "v1-three-potts-classes-alone.json"
    refused = command(tmp_path, file, "--method", "tv")
    assert (refused.exit_code, "--refit" in refused.output) == (2, True)
    assert command(tmp_path, file, "--smoothness", "auto").exit_code == 0
    chosen = quietly(IMAGE, 3, method="potts", wavelet="db3").smoothness
    assert f"{chosen:.6f}"[:-1] in (tmp_path / "out" / "regions.csv").read_text(encoding="utf-8")


def test_scales_with_a_point_and_a_null_name(tmp_path):
    record = json.loads((RELEASED / "v1-tv.json").read_text())
    record["scales"] = record["classes"]["scales"] = [1.0, 4.0]
    record["classes"]["names"] = {"1": None, "2": "wound"}
    (tmp_path / "a.json").write_text(json.dumps(record))
    result = quietly(IMAGE, **load_settings(tmp_path / "a.json"))
    assert (result.scales, result.classes.names) == ((1, 4), {1: "class 1", 2: "wound"})


def test_nan_in_a_mask_is_outside_it():
    mask = np.ones(IMAGE.shape)
    mask[:40] = np.nan
    np.testing.assert_array_equal(quietly(IMAGE, mask=mask).labels == 0, np.isnan(mask))
