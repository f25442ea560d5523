"""Live tuning, progress, the preview and scribbles."""

import threading

import numpy as np
from napari.utils import progress
from qtpy.QtCore import QEvent, QObject, QPoint

from napari_regularity.pipeline import prepare
from napari_regularity.progress import checkpoint, report_progress
from napari_regularity.widgets.controls import status
from napari_regularity.widgets.jobs import warm_up
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.selection import get_camera
from tests.widgets.driving import (
    TRUTH,
    agreement,
    drag,
    expected,
    field,
    is_refusal,
    names,
    pasted,
    run,
    settle,
    show_window,
    until,
)


def test_live_changes_update_in_place_and_measure_only_once(viewer, cells, w, monkeypatch):
    threads, real = [], prepare.compute_leaders

    def measure(*arguments):
        threads.append(threading.current_thread())
        return real(*arguments)

    monkeypatch.setattr(prepare, "compute_leaders", measure)
    w.live.value = True
    settle(w)
    labels, found = viewer.layers["cells labels"], []
    changes = [("smoothness", 0.1), ("smoothness", 3.0), ("n_classes", 3), ("min_area", 900)]
    for name, value in changes:
        getattr(w, name).value = value
        settle(w)
        found.append(labels.data)
    assert len(viewer.layers) == 3
    assert len(threads) == 1
    assert threads[0] is not threading.main_thread()
    for count, data in enumerate(found, 1):
        assert agreement(data, expected(field(), **dict(changes[:count])).labels) >= 0.995

    w.live.value, w.smoothness.value = False, 0.1
    assert not w.busy


def test_a_stale_run_is_dropped_and_the_newest_value_wins(viewer, cells, w, gate):
    w.smoothness.value, w.live.value = 0.05, True
    until(lambda: gate.entered)
    for value in (0.1, 0.2, 2.5):
        w.smoothness.value = value
    until(lambda: len(gate.entered) == 2)
    gate.open()
    settle(w)
    assert [s.smoothness for s in gate.entered] == [0.05, 2.5]
    assert [s.smoothness for s in gate.cancelled] == [0.05]
    assert w.smoothness.value == w.result.smoothness == 2.5


def test_during_a_drag_a_quick_run_still_shows_its_labels(qapp, monkeypatch):
    monkeypatch.setattr("napari_regularity.widgets.jobs.worker._PATIENCE", 60)
    runner, received, begun, go = Runner(qapp), [], threading.Event(), threading.Event()

    def first():
        begun.set()
        go.wait()
        yield "first labels"
        yield "first details"

    runner.start(first, received.append)
    begun.wait()
    runner.start(lambda: ["second"], received.append, patient=True)
    runner.start(lambda: ["third"], received.append, patient=True)
    go.set()
    until(lambda: runner.job is None)
    assert received == ["first labels", "third"]


def test_a_long_run_shows_progress_and_can_be_cancelled(viewer, cells, w, gate, monkeypatch):
    monkeypatch.setattr(status, "is_compiling", lambda: True)
    gate.hold(w)
    until(lambda: any(bar.desc.startswith(w.title) and bar.n for bar in progress._all_instances))
    assert w.cancel.native.isVisibleTo(w.native)
    assert "first use" in w.status.value
    w.cancel.native.click()
    assert (w.status.value, w.run.enabled) == ("Cancelled.", True)
    assert not progress._all_instances
    until(lambda: gate.cancelled)
    assert names(viewer) == ["cells"]


def test_the_notice_of_first_use_gives_the_result_back(cells, w, monkeypatch):
    monkeypatch.setattr(status, "is_compiling", lambda: True)
    monkeypatch.setattr(status, "_QUIET_SECONDS", 1e9)
    go = threading.Event()

    def lingering():
        yield "2 classes"
        go.wait(60)

    w.runner.start(lingering, lambda text: w.status.say(text, ["a doubt"]))
    until(lambda: "2 classes" in w.status.value)
    result = w.status.value
    monkeypatch.setattr(status, "_QUIET_SECONDS", 0)
    until(lambda: "first use" in w.status.value)
    go.set()
    settle(w)
    assert w.status.value == result


def test_a_run_stops_when_its_widget_is_destroyed(qapp):
    owner, news = QObject(), []
    runner = Runner(owner)
    runner.orphaned.connect(lambda: news.append("orphaned"))

    def endless():
        while True:
            checkpoint()

    runner.start(endless, news.append)
    owner.deleteLater()
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    until(lambda: runner.job is None, 10)
    assert news == ["orphaned"]


def test_the_warm_up_can_run_every_method():
    """It hides its faults, so only this would show one."""
    ran = []
    with report_progress(ran.append):
        warm_up._run_every_method()
    assert ran


def test_the_warm_up_compiles_in_another_process_and_waits_for_the_users_job(qapp, monkeypatch):
    order, runner, go = [], Runner(qapp), threading.Event()
    monkeypatch.setattr(warm_up, "_IDLE", 0)
    monkeypatch.setattr(warm_up, "_POLL", 0.001)
    monkeypatch.setattr(warm_up, "_fill_cache", lambda: order.append("process"))
    monkeypatch.setattr(warm_up, "phantom", lambda *_: order.append("thread"))

    def job():
        order.append("begun")
        go.wait(60)
        order.append("ended")
        yield

    runner.start(job, lambda _: None)
    until(lambda: order)
    thread = warm_up.start_warm_up.__wrapped__()
    thread.join(0.3)
    go.set()
    until(lambda: not (thread.is_alive() or runner.job))
    assert order == ["begun", "process", "ended", "thread"]


def test_the_preview_follows_the_view_and_is_what_the_user_gets(viewer, w):
    image = viewer.add_image(field(shape=(640, 768)), name="cells", scale=(2, 2), translate=(50, 0))
    show_window(viewer)
    camera = get_camera(viewer)
    camera.center, camera.zoom = (50 + 2 * 350, 2 * 120), 1.4
    w.preview.value = w.live.value = True
    settle(w)
    preview = viewer.layers["cells preview"]
    before = preview.translate.copy()
    camera.center = (50 + 2 * 300, 2 * 640)
    settle(w)
    assert preview.translate[1] > before[1]
    assert preview.data.size < image.data.size / 2
    assert agreement(pasted(viewer, w).labels, preview.data) > 0.995
    smoothness, thresholds = w.result.smoothness, w.result.thresholds

    w.apply.native.click()
    settle(w)
    labels = viewer.layers["cells labels"]
    top, left = image.world_to_data(preview.data_to_world((0, 0))).round().astype(int)
    same_part = labels.data[top:, left:][: preview.data.shape[0], : preview.data.shape[1]]
    assert agreement(same_part, preview.data) > 0.99
    assert (w.result.smoothness, w.result.thresholds) == (smoothness, thresholds)
    assert (labels.visible, preview.visible) == (True, False)
    assert agreement(pasted(viewer, w).labels, labels.data) > 0.995

    camera.center = (50 + 2 * 350, 2 * 120)
    settle(w)
    assert labels.visible, "looking around must not replace the finished result with a preview"
    camera.center = (-9000, 0)
    w.preview.value = True
    run(w)
    assert is_refusal(w, "out of view")


def test_each_stroke_updates_the_result_and_the_brush_stays_in_hand(viewer, cells, w):
    show_window(viewer)
    w.paint.native.click()
    scribbles = viewer.layers["cells scribbles"]
    assert (w.scribbles.value, scribbles.mode, w.n_classes.visible) == (scribbles, "paint", False)
    scribbles.selected_label = 3
    canvas = viewer.window._qt_viewer.canvas.native
    middle = canvas.rect().center()
    drag(canvas, middle - QPoint(60, 0), middle + QPoint(60, 0))
    settle(w)
    assert scribbles.data.max() == 3
    assert "stroke" in w.status.value
    assert not is_refusal(w), "one class so far is no mistake"

    scribbles.brush_size = 30
    scribbles.paint((25, 30), 7)
    settle(w)
    labels = viewer.layers["cells labels"]
    assert agreement(labels.data, np.where(TRUTH == 2, 3, 7)) > 0.95
    assert labels.features["label"].tolist() == list(range(8))
    assert labels.features["pixels"][7] == (labels.data == 7).sum()
    assert viewer.layers.selection.active is viewer.layers[-1] is scribbles
    assert agreement(pasted(viewer, w).labels, labels.data) > 0.995

    scribbles.paint((170, 230), 1)
    settle(w)
    assert labels.data[170, 230] == 1
    scribbles.undo()
    settle(w)
    assert labels.data[170, 230] == 7
