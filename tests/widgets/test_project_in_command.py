"""The command gives an image of a project the labels that it has in the viewer."""

import numpy as np
import pytest
import tifffile

from napari_regularity.widgets.model import painting
from napari_regularity.widgets.model.study import get_study
from tests.batch.folders import command
from tests.widgets.driving import field, finish, strokes

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")


def test_masks_and_painted_pixels_count_and_results_outlive_reopening(
    model, space, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for seed in range(2):
        tifffile.imwrite(f"in/{seed}.tif", field(seed))
    study = get_study(model)
    study.open_folder(tmp_path / "in")
    mask = np.ones((256, 256), np.uint8)
    mask[:, :30] = 0
    space.inputs.set("mask", model.add_labels(mask))
    painted = strokes().astype(np.uint8)
    painted[126:129, 126:129] = 1  # a dab that the model would overrule
    painting.paint(space, 1)
    space.inputs.annotations["scribbles"].data = painted
    labels = finish(space).result.labels
    study.save("p.regularity")

    line = "segment in -o out --settings p.regularity"
    command(line)
    np.testing.assert_array_equal(tifffile.imread("out/0_labels.tif"), labels)
    assert (labels[127, 127], labels[:, :30].any()) == (1, False)

    study.load("p.regularity")
    study.open(study.entries[1])
    space.session.run()
    np.testing.assert_array_equal(tifffile.imread("out/1_labels.tif"), finish(space).result.labels)
    study.save("p.regularity")
    assert "2 finished earlier" in command(line)
