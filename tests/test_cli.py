import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from distributed import LocalCluster
from typer.testing import CliRunner

from napari_regularity import save_settings, segment
from napari_regularity.batch import executor
from napari_regularity.cli import app
from napari_regularity.files import image
from tests.batch.folders import contents, folder_of, rows, texture, visible

pytestmark = pytest.mark.filterwarnings("ignore::napari_regularity.RegularityWarning")

# The real entry point, in a process where napari and Qt cannot be imported.
HEADLESS = """
import sys
sys.modules.update(dict.fromkeys(["napari", "magicgui", "qtpy", "PyQt6", "PySide6", "vispy"]))
from napari_regularity.cli import main
main()
"""


def command(*arguments):
    return CliRunner().invoke(app, ["segment", *map(str, arguments)], catch_exceptions=False)


def start(*arguments):
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    line = [sys.executable, "-c", HEADLESS, "segment", *map(str, arguments)]
    return subprocess.Popen(line, env=environment, stderr=subprocess.PIPE, text=True)


def test_help_has_examples():
    assert "napari-regularity segment wound.tif" in command("--help").output


def test_options_reach_segment(tmp_path):
    stack = np.stack([texture(0), texture(1)])
    np.save(tmp_path / "a.npy", stack)
    options = "--classes 3 --method smooth --smoothness 5 --scales 1-3 --channel 1 --channel-axis 0"
    assert command(tmp_path / "a.npy", "-o", tmp_path / "out", *options.split()).exit_code == 0
    expected = segment(texture(1), 3, method="smooth", smoothness=5, scales=(1, 3))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/a_labels.tif"), expected.labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--classes many", "neither auto nor a number"),
        ("--classes 0", "from 2 to 32"),
        ("--method otsu", "signature"),
        ("--smoothness nan", "smoothness"),
        ("--scales 4", "1-4"),
        ("--settings nowhere.json", "nowhere.json"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    result = command(folder_of(tmp_path, "a.tif"), "-o", tmp_path / "out", *options.split())
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert message in result.output


def test_a_truncated_file_is_named_and_fails_the_run(tmp_path):
    folder = folder_of(tmp_path / "in", "[red]a.tif", "b.tif")
    (folder / "[red]a.tif").write_bytes((folder / "b.tif").read_bytes()[:999])
    result = command(folder, "-o", tmp_path / "out")
    assert result.exit_code == 1
    assert "Cannot read [red]a.tif" in result.output
    assert {row["file"] for row in rows(tmp_path / "out")} == {"b.tif"}


def test_learned_classes_serve_every_image(tmp_path):
    save_settings(tmp_path / "tuned.json", segment(texture(side=256)))
    for name, h in (("rough", 0.2), ("smooth", 0.8)):
        tifffile.imwrite(tmp_path / f"{name}.tif", texture(5, (h, h)))
    arguments = tmp_path, "-o", tmp_path / "out", "--settings", tmp_path / "tuned.json"

    assert "learned from" not in command(*arguments).output
    assert np.mean(tifffile.imread(tmp_path / "out/rough_labels.tif") == 1) > 0.95
    assert np.mean(tifffile.imread(tmp_path / "out/smooth_labels.tif") == 2) > 0.95
    assert "2 finished earlier" in command(*arguments).output
    assert "--refit" in command(*arguments, "--classes", "3").output
    assert command(*arguments, "--classes", "3", "--refit", "--overwrite").exit_code == 0
    assert len(rows(tmp_path / "out")) == 6


def test_settings_from_a_windows_editor_load_and_a_misspelt_key_is_named(tmp_path):
    arguments = folder_of(tmp_path, "a.tif"), "-o", tmp_path / "out", "--settings", tmp_path / "s"
    (tmp_path / "s").write_text(json.dumps({"smothness": 2}))
    result = command(*arguments)
    assert (result.exit_code, "'smothness'" in result.output) == (2, True)
    (tmp_path / "s").write_bytes(b'\xef\xbb\xbf{\r\n"version": 1,\r\n"smoothness": 1.25\r\n}\r\n')
    assert command(*arguments).exit_code == 0
    assert rows(tmp_path / "out")[0]["smoothness"] == "1.25"


def test_a_killed_run_goes_on_without_a_display(tmp_path):
    folder = folder_of(tmp_path / "in", *(f"{number:02}.tif" for number in range(24)))
    out = tmp_path / "out"
    command(folder, "-o", tmp_path / "whole")
    whole = contents(tmp_path / "whole")
    with start(folder, "-o", out) as process:
        # In the middle of writing a result, a third of the way through.
        while not ((out / "08_overlay.png").exists() and any(out.glob(".*/.*.partial/labels"))):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.001)
        process.kill()
    assert contents(out).items() < whole.items()
    assert "23_labels.tif" not in visible(out)
    early = (out / "00_labels.tif").stat().st_mtime_ns

    refusal = command(folder, "-o", out, "--classes", "3").output
    assert ("other settings" in refusal, "--overwrite" in refusal) == (True, True)
    with start(folder, "-o", out) as process:
        assert "24/24 done" in process.communicate()[1]
    assert (process.returncode, (out / "00_labels.tif").stat().st_mtime_ns) == (0, early)
    assert contents(out) == whole
    assert not list(out.rglob("*.partial"))


def test_a_cluster_gives_the_same_results(tmp_path, monkeypatch):
    folder = folder_of(tmp_path / "in", "a.tif", "b.tif", "broken.tif", "c.tif")
    (folder / "broken.tif").write_bytes(b"II*\0")
    large = np.stack([texture(seed) for seed in range(5)])
    tifffile.imwrite(folder / "large.tif", large, compression="zlib")
    # Here and in the worker's process, the stack counts as too large to load.
    monkeypatch.setattr(image, "WHOLE_PIXELS", 50_000)
    preload = "from napari_regularity.files import image; image.WHOLE_PIXELS = 50_000"
    command(folder, "-o", tmp_path / "here")
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        preload=[preload],
    ) as cluster:
        result = command(folder, "-o", tmp_path / "there", "--scheduler", cluster.scheduler_address)
        prefixes = cluster.scheduler.task_prefixes
        assert "segment_if_small" in prefixes
        assert any("call" in name for name in prefixes), "no tile ran on the cluster"
    assert (result.exit_code, "Cannot read broken.tif" in result.output) == (1, True)
    assert len(visible(tmp_path / "there")) == 14
    assert contents(tmp_path / "there") == contents(tmp_path / "here")


@pytest.mark.parametrize("is_large", [False, True])
def test_a_run_stops_with_its_results_kept_when_the_workers_are_gone(
    tmp_path, monkeypatch, is_large
):
    folder, out = folder_of(tmp_path / "in", "a.tif"), tmp_path / "out"
    np.save(folder / "b.npy", np.stack([texture(1), texture(2)]))
    folder_of(folder, *(f"c{number}.tif" for number in range(6)))
    monkeypatch.setattr(image, "WHOLE_PIXELS", 20_000 if is_large else 10**6)
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster:
        draft = executor.draft_results

        def lose_workers(job, *arguments):
            if job.name == "b":
                cluster.sync(cluster.workers[0].close)
            return draft(job, *arguments)

        monkeypatch.setattr(executor, "draft_results", lose_workers)
        line = folder, "-o", out, "--method", "tv"
        result = command(*line, "--scheduler", cluster.scheduler_address, "--worker-timeout", 0.3)
    assert result.exit_code == 2
    assert ("stops in 0.3 s" in result.output, "failed" in result.output) == (True, False)
    finished = {row["file"] for row in rows(out)}
    assert ("a.tif" in finished, "b.npy" in finished) == (True, not is_large)
    monkeypatch.setattr(executor, "draft_results", draft)
    assert f"{len(finished)} finished earlier, 0 failed" in command(*line).output
