from dataclasses import replace

import numpy as np
import pytest

from napari_regularity import misclassification
from napari_regularity.methods.paper import denoising
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline import prepare
from napari_regularity.pipeline.pipeline import Pipeline
from napari_regularity.progress import Cancelled, report_progress
from tests.fields import UNAIDED, field, quietly, strokes

IMAGE, TRUTH = field((0.5, 0.7), (512, 512))


@pytest.fixture
def calls(monkeypatch):
    """The names of the costly stages, as they run."""
    names = []

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: names.append(name) or function(*a))

    for module, name in [
        (prepare, "sample_image"),
        (prepare, "compute_leaders"),
        (denoising, "solve_tv"),
    ]:
        count(module, name)
    return names


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"thresholds": [0.62]}, []),
        ({"min_area": 500}, []),
        ({"n_classes": 3}, []),
        ({"smoothness": 1.8}, ["solve_tv"]),
        ({"wavelet": "db3"}, ["compute_leaders", "solve_tv"]),
    ],
    ids=str,
)
def test_only_the_stages_after_a_changed_setting_run_again(calls, change, expected):
    live, settings = Pipeline(IMAGE), Settings(smoothness=1.5, method="tv")
    live.segment(settings)
    calls.clear()
    live.segment(replace(settings, **change))
    assert calls == expected


@pytest.mark.parametrize("method", UNAIDED)
def test_dragging_the_smoothness_gives_the_labels_of_a_fresh_run(method):
    live = Pipeline(IMAGE)
    chosen = live.segment(Settings(method=method)).smoothness
    for factor in (1.2, 1.44, 0.3, 0.8):
        labels = live.segment(Settings(method=method, smoothness=factor * chosen)).labels
        fresh = quietly(IMAGE, method=method, smoothness=factor * chosen).labels
        assert misclassification(labels, fresh) < 0.005


@pytest.mark.parametrize("method", UNAIDED)
def test_strokes_painted_in_place_are_seen(method):
    live, painted = Pipeline(IMAGE), strokes(TRUTH)
    live.segment(Settings(method=method), painted)
    painted[painted == 1] = 7
    labels = live.segment(Settings(method=method), painted).labels
    assert misclassification(labels, np.where(TRUTH == 1, 7, TRUTH)) < 0.04


@pytest.mark.parametrize("method", UNAIDED)
def test_progress_rises_to_one_and_a_cancelled_run_spoils_nothing(method):
    fractions, settings = [], Settings(method=method)
    with report_progress(fractions.append):
        expected = Pipeline(IMAGE).segment(settings).labels
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)

    def cancel_halfway(fraction):
        if fraction > 0.4:
            raise Cancelled

    live = Pipeline(IMAGE)
    with report_progress(cancel_halfway), pytest.raises(Cancelled):
        live.segment(settings)
    assert misclassification(live.segment(settings).labels, expected) < 0.005
