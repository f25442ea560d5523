"""Each test gets a new, real viewer: napari can crash when its drawn layers are cleared."""

import gc

import pyqtgraph  # noqa: F401  # PyOpenGL keeps the frames that first import it, and so a viewer.
import pytest
from napari.components import ViewerModel

from napari_regularity.widgets.model.workspace import get_workspace
from tests.widgets.driving import PLUGIN, Gate, field, isolate_settings, skip_warm_up


@pytest.fixture(autouse=True)
def _private_settings():
    isolate_settings()


@pytest.fixture(autouse=True)
def _quick_collections():
    """napari collects garbage at each layer that it removes. This hides the libraries from that."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def viewer(_private_settings, _quick_collections, make_napari_viewer_proxy):
    skip_warm_up()
    return make_napari_viewer_proxy().__wrapped__


@pytest.fixture
def model(qapp):
    """A viewer without a window."""
    return ViewerModel()


@pytest.fixture
def space(model):
    """Its workspace, as with a dock open."""
    workspace = get_workspace(model)
    workspace.session.attend(model, is_open=True)
    yield workspace
    workspace.session.runner.cancel()


@pytest.fixture
def dock(viewer):
    return lambda title: viewer.window.add_plugin_dock_widget(PLUGIN, title)[1]


@pytest.fixture
def cells(viewer):
    return viewer.add_image(field().copy(), name="cells")


@pytest.fixture
def w(dock):
    """On `tv`, which most tests compare with, and which is the quickest."""
    w = dock("Segment texture")
    w.method.value = "tv"
    return w


@pytest.fixture
def gate(monkeypatch):
    gate = Gate(monkeypatch)
    yield gate
    gate.open()
