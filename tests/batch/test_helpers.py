import os
import pickle
import time
from functools import partial

import psutil
import pytest

from napari_regularity.batch import executor
from napari_regularity.batch.executor import Helpers, NotDone
from napari_regularity.batch.run import run_batch
from tests.batch.folders import contents, folder_of


def ready(count, module):
    helpers, deadline = Helpers(count, module), time.monotonic() + 120
    while helpers._free.qsize() < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return helpers


def test_a_helper_survives_an_error_and_its_death_is_no_error():
    helpers = ready(1, "os")
    with pytest.raises(NotDone):
        helpers.call(partial(int, "x"))
    assert helpers.call(partial(os.write, 1, b"noise")) == 5
    assert helpers.call(os.getpid) != os.getpid()
    for function in (partial(os._exit, 1), os.getpid):
        with pytest.raises(NotDone):
            helpers.call(function)
    helpers.close()


def test_a_busy_helper_ends_when_its_caller_is_gone():
    helpers = ready(1, "os")
    (process,) = helpers._all
    process.stdin.write(pickle.dumps(partial(time.sleep, 600)))
    process.stdin.close()
    assert process.wait(60) == 0
    helpers.close()


def test_helpers_give_the_same_files_and_errors(tmp_path, monkeypatch):
    folder = folder_of(tmp_path / "in", *(f"{name}.tif" for name in "abcdef"))
    (folder / "b.tif").write_bytes((folder / "b.tif").read_bytes()[:9000])
    alone = run_batch([folder], tmp_path / "alone")

    here, segment_image = [], executor.segment_image
    monkeypatch.setattr(executor, "segment_image", lambda *a: here.append(a) or segment_image(*a))
    monkeypatch.setattr(executor, "cpu_count", lambda: 2)
    monkeypatch.setattr(executor, "Helpers", lambda _, module: ready(1, module))
    children = psutil.Process().children()
    helped = run_batch([folder], tmp_path / "helped")
    assert len(here) < 5
    assert [file.messages for file in helped.files] == [file.messages for file in alone.files]
    assert contents(tmp_path / "helped") == contents(tmp_path / "alone")
    assert set(psutil.Process().children()) <= set(children)
