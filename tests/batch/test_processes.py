"""The worker processes of a run over many small files."""

import os
import subprocess
import sys

import psutil
import pytest

from napari_regularity.batch import executor
from napari_regularity.batch.run import run_batch
from tests.batch.folders import contents, folder_of

# It has no guard of `__main__`, as users' scripts have none.
SCRIPT = """
import os, time
from napari_regularity.batch.executor import start_processes
print("started", flush=True)
pool = start_processes(1)
pid = pool.submit(os.getpid).result()
pool.submit(time.sleep, 600)
print(pid, flush=True)
time.sleep(600)
"""


def test_a_worker_neither_runs_its_callers_script_nor_outlives_it(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    line = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as caller:
        try:
            assert caller.stdout.readline() == "started\n"
            assert int(caller.stdout.readline()) != caller.pid
        finally:
            caller.kill()
        # The pipe closes once the worker, which shares it, has ended too.
        assert caller.communicate(timeout=60)[0] == ""


@pytest.mark.parametrize("dies", [False, True])
def test_workers_give_the_same_files_and_errors(tmp_path, monkeypatch, dies):
    folder = folder_of(tmp_path / "in", *(f"{name}.tif" for name in "abcdef"))
    (folder / "b.tif").write_bytes((folder / "b.tif").read_bytes()[:9000])
    alone = run_batch([folder], tmp_path / "alone")
    pids, sent, start = [], [], executor.start_processes

    def started(count):
        pool = start(count)
        pids.append((submit := pool.submit)(os.getpid).result())
        pool.submit = lambda *task: sent.append(future := submit(*task)) or future
        return pool

    def report(file):
        if dies and (file.number, file.status) == (1, "started"):
            psutil.Process(pids[0]).kill()

    monkeypatch.setattr(executor, "cpu_count", lambda: 2)
    monkeypatch.setattr(executor, "_JOBS_PER_PROCESS", 1)
    monkeypatch.setattr(executor, "start_processes", started)
    helped = run_batch([folder], tmp_path / "helped", report=report)
    assert any(not future.exception() and future.result() for future in sent) != dies
    assert [file.messages for file in helped.files] == [file.messages for file in alone.files]
    assert contents(tmp_path / "helped") == contents(tmp_path / "alone")
    assert not psutil.pid_exists(pids[0])
