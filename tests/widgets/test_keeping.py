"""Settings and classes that last."""

import numpy as np
from qtpy.QtWidgets import QFileDialog

from napari_regularity import load_settings, save_settings
from tests.widgets.driving import agreement, close, expected, field, is_refusal, pasted, run


def test_saved_classes_serve_the_next_image_in_the_dock_and_in_python(
    viewer, cells, w, tmp_path, monkeypatch
):
    path = tmp_path / "tuned.json"
    for name in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))
    w.method.value, w.smoothness.value, w.wavelet.value = "tvw", 1.1, "db3"
    run(w)
    w.save.native.click()
    w.restore_defaults.native.click()
    assert (w.method.value, w.smoothness.auto.value, w.wavelet.value) == ("auto", True, "db2")

    smooth = field(1, h=(0.8, 0.8))
    viewer.add_image(smooth, name="next")
    w.load.native.click()
    assert (w.method.value, w.smoothness.value, w.keep_classes.value) == ("tvw", 1.1, True)
    run(w)
    labels = viewer.layers["next labels"].data
    assert agreement(labels, 2) > 0.99
    np.testing.assert_array_equal(labels, expected(smooth, **load_settings(path)).labels)
    np.testing.assert_array_equal(labels, pasted(viewer, w).labels)

    w.smoothness.value = 2
    assert w.keep_classes.value
    w.method.value = "tv"
    assert not w.keep_classes.value

    before = w.options_in_use()
    for text, words in (('{"metod": "tv"}', "metod"), ('{"channel": 2}', "channel")):
        path.write_text(text)
        w.load.native.click()
        assert is_refusal(w, words)
        assert w.options_in_use() == before


def test_a_file_from_python_loads_and_classes_can_be_kept_without_one(viewer, cells, w, tmp_path):
    save_settings(tmp_path / "s.json", {"n_classes": 3, "method": "potts"})
    w.load_settings(tmp_path / "s.json")
    assert (w.n_classes.value, w.method.value, w.keep_classes.value) == (3, "potts", False)

    w.restore_defaults.native.click()
    run(w)
    w.keep_classes.value = True
    viewer.add_image(field(1, h=(0.3, 0.3)), name="next")
    run(w)
    assert agreement(viewer.layers["next labels"].data, 1) > 0.99
    assert agreement(viewer.layers["next labels"].data, pasted(viewer, w).labels) == 1


def test_settings_survive_closing_the_dock(viewer, cells, dock, w):
    viewer.add_image(field(1), name="other")
    w.image.value = cells
    w.mask.value = mask = viewer.add_labels(np.ones(cells.data.shape, int))
    w.method.value, w.smoothness.value, w.scales.value = "smooth", 12.5, (2, 4)
    run(w)
    before = w.options_in_use()
    close(viewer, w)
    again = dock("Segment texture")
    assert again is not w
    assert again.options_in_use() == before
    assert (again.image.value, again.mask.value) == (cells, mask)
    run(again)
    assert len(viewer.layers) == 5
