"""Each test gets a new, real viewer: napari can crash when its drawn layers are cleared."""

import pytest

from napari_regularity.widgets.run.warm_up import warming_up
from tests.widgets.driving import PLUGIN, Gate, field, isolate_settings


@pytest.fixture(autouse=True)
def _private_settings():
    isolate_settings()


@pytest.fixture
def viewer(_private_settings, make_napari_viewer_proxy):
    warming_up().join()
    return make_napari_viewer_proxy().__wrapped__


@pytest.fixture
def dock(viewer):
    return lambda title: viewer.window.add_plugin_dock_widget(PLUGIN, title)[1]


@pytest.fixture
def cells(viewer):
    return viewer.add_image(field().copy(), name="cells")


@pytest.fixture
def w(dock):
    return dock("Segment texture")


@pytest.fixture
def gate(monkeypatch):
    gate = Gate(monkeypatch)
    yield gate
    gate.open()
