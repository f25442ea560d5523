import os
import subprocess
import sys

import pytest
from PIL import Image

from napari_regularity import demo


def python(code, folder):
    env = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY")}
    env["QT_QPA_PLATFORM"] = "offscreen"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_without_a_display_it_writes_the_overlay_and_imports_no_qt(tmp_path):
    printed = python(
        "import runpy, sys; runpy.run_module('napari_regularity.demo', run_name='__main__');"
        "assert not {'napari', 'qtpy'} & set(sys.modules)",
        tmp_path,
    )
    assert str(tmp_path / "overlay.png") in printed
    with Image.open(tmp_path / "overlay.png") as overlay:
        (red, _, blue), (outer_red, _, outer_blue) = map(overlay.getpixel, [(256, 256), (9, 9)])
    assert red > blue
    assert outer_red < outer_blue


def test_listing_the_plugin_loads_none_of_it(tmp_path):
    printed = python(
        "import sys, npe2; npe2.PluginManifest.from_distribution('napari-regularity');"
        "print([m for m in sys.modules if m.startswith(('napari_regularity.', 'numba', 'dask'))])",
        tmp_path,
    )
    assert printed.strip() == "[]"


@pytest.mark.parametrize(
    ("system", "variables", "expected"),
    [
        ("linux", {}, False),
        ("linux", {"DISPLAY": ":0"}, True),
        ("linux", {"WAYLAND_DISPLAY": "wayland-0"}, True),
        ("linux", {"DISPLAY": ":0", "QT_QPA_PLATFORM": "offscreen"}, False),
        ("darwin", {}, True),
    ],
)
def test_it_knows_whether_there_is_a_display(monkeypatch, system, variables, expected):
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(os, "environ", variables)
    assert demo.has_display() == expected
