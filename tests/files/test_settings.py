import json
from pathlib import Path

import numpy as np
import pytest

from napari_regularity import load_settings, misclassification, save_settings, segment
from tests.fields import UNAIDED, enlarged, field, quietly, strokes

IMAGE, TRUTH = field()
RELEASED = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "réglages 1.json"


@pytest.mark.parametrize("method", UNAIDED)
def test_saved_classes_reproduce_the_result_and_carry_over(path, method):
    result = segment(IMAGE, method=method, min_area=30)
    save_settings(path, result)
    assert path.stat().st_size < 100_000
    again = segment(IMAGE, **load_settings(path))
    assert misclassification(again.labels, result.labels) < 1e-3
    assert again.smoothness == result.smoothness
    smooth_everywhere = field((0.7,), (200, 300), 1)[0]
    assert np.mean(quietly(smooth_everywhere, **load_settings(path)).labels == 2) > 0.97


def test_names_painted_numbers_flat_classes_and_enlargement_are_kept(path):
    image, truth = enlarged(IMAGE, 3 * TRUTH, 2, 1)
    image[:60, :150], truth[:60, :150] = 9, 1
    result = quietly(image, scribbles=strokes(truth), scales="auto")
    save_settings(path, {"classes": result.classes.renamed({6: "plaie é"})})
    again = quietly(image, **load_settings(path))
    assert list(again.regions["name"]) == ["class 1", "class 3", "plaie é"]
    assert misclassification(again.labels, result.labels) < 1e-3
    np.testing.assert_allclose(again.regions["h"], result.regions["h"], atol=1e-3)


def test_some_settings_still_apply_to_learned_classes_and_others_are_refused():
    classes = segment(IMAGE, method="tv").classes
    result = quietly(IMAGE, classes=classes, smoothness=0.2, thresholds=[0.6])
    assert (result.smoothness, result.thresholds) == (0.2, (0.6,))
    with pytest.raises(ValueError, match="learned with method='tv'"):
        segment(IMAGE, classes=classes, method="potts")
    colour = np.dstack([IMAGE, IMAGE**2, IMAGE**3])
    with pytest.raises(ValueError, match="learned on 1 channel"):
        segment(colour, classes=segment(IMAGE, method="signature").classes)


@pytest.mark.parametrize("file", RELEASED, ids=lambda file: file.stem)
def test_files_of_every_released_version_still_give_their_classes(file):
    image, truth = field((0.3, 0.5, 0.8), (320, 384)) if "three" in file.stem else (IMAGE, TRUTH)
    assert misclassification(quietly(image, **load_settings(file)).labels, truth) < 0.04


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_windows_saves_it(path, encoding):
    save_settings(path, {"n_classes": 3, "scales": (2, 5), "eta": (np.inf, 2)})
    expected = load_settings(path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert load_settings(path) == expected
    assert (expected["scales"], expected["eta"]) == ((2, 5), (np.inf, 2))


def test_whole_numbers_may_have_a_point(path):
    path.write_text('{"version": 1.0, "n_classes": 3.0, "scales": [2.0, 5.0]}')
    assert load_settings(path) == {"method": "tv", "n_classes": 3, "scales": (2, 5)}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version": 1, "smoothnes": 2}', "'smoothnes'. Did you mean 'smoothness'"),
        ('{"version": 4}', "version is 4"),
        ('{"method": "tv", "method": "potts"}', "'method' stands twice"),
        ('{"smoothness": "1,5"}', "smoothness must be"),
        ("[1]", "must hold an object"),
        ('{"method": ', "not JSON"),
        ('{"classes": {}}', "lack the key"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_settings(path)


def test_a_file_over_the_limit_is_not_parsed(path):
    with path.open("wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        load_settings(path)


@pytest.mark.parametrize("method", ["tv", "potts", "signature"])
def test_damaged_classes_are_refused_on_loading(path, method):
    save_settings(path, segment(IMAGE, method=method))
    sound = json.loads(path.read_text())
    for key in sound["classes"]["parameters"]:
        for damage in ("removed", "text", "grown"):
            record = json.loads(json.dumps(sound))
            parameters = record["classes"]["parameters"]
            value = parameters.pop(key)
            if damage != "removed":
                parameters[key] = "x" if damage == "text" else [value] * 5
            path.write_text(json.dumps(record))
            with pytest.raises(ValueError, match="Cannot use the settings"):
                load_settings(path)
