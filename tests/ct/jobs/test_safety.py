"""A stack's work is not lost: to a single row, a dead row, a full disk or a signal."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import randepi_lab as rl
from randepi_lab.cli.command import main
from randepi_lab.ct.jobs import stack_run, workers
from randepi_lab.scans import rows
from randepi_lab.support import memory

from ...conftest import ROOT
from ...scans.samples import ANGLES, COUNTS, FLATS, exchange

QUICK = {"sigma": 0.5, "center": 9.5}
both_formats = pytest.mark.parametrize("name", ["out.tif", "out.h5"])


@pytest.fixture
def scan(tmp_path):
    return rl.read_scan(exchange(tmp_path / "scan.h5"))


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def stop_at_row_2(scan, monkeypatch, **options):
    def work(readings, row, *others, original=stack_run._work):
        if row == 2:
            raise KeyboardInterrupt
        return original(readings, row, *others)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stack_run, "_work", work)
        rl.reconstruct(scan, range(3), **QUICK, **options)


def forbid_reading(monkeypatch):
    monkeypatch.setattr(rows.RowReader, "_pass", lambda *_: pytest.fail("the scan was read"))


@both_formats
@pytest.mark.parametrize("state", ["finished", "no JSON", "one row, no JSON", "half finished"])
def test_a_single_row_never_replaces_a_stack(scan, name, state, tmp_path, monkeypatch, capsys):
    path, done = tmp_path / name, rl.reconstruct(scan, **QUICK)
    if state == "half finished":
        stop_at_row_2(scan, monkeypatch, output=path)
    else:
        rl.reconstruct(scan, [1] if "one row" in state else range(3), output=path, **QUICK)
    if "no JSON" in state:
        (tmp_path / f"{name}.json").unlink()
    before = snapshot(tmp_path)
    forbid_reading(monkeypatch)
    for write in (done.save, lambda path: rl.reconstruct(scan, 1, output=path)):
        with pytest.raises(ValueError, match="a single row may not replace"):
            write(path)
    assert main(["reconstruct", str(scan.path), "-o", str(path)]) == 2
    assert "may not replace" in capsys.readouterr().err and snapshot(tmp_path) == before


@both_formats
def test_a_single_row_replaces_a_single_row_or_a_deleted_stack(scan, name, tmp_path):
    rl.reconstruct(scan, [0, 1], output=tmp_path / name, **QUICK)
    (tmp_path / name).write_bytes(b"damaged")
    with pytest.raises(ValueError, match="holds a stack"):
        rl.reconstruct(scan, output=tmp_path / name)
    (tmp_path / name).unlink()
    for row in (0, 2):
        rl.reconstruct(scan, row, output=tmp_path / name, **QUICK)
    assert json.loads((tmp_path / f"{name}.json").read_text())["slices"][0]["row"] == 2


def test_stored_rows_do_not_entitle_a_job_to_anothers_output(scan, tmp_path, monkeypatch):
    stop_at_row_2(scan, monkeypatch, output=tmp_path / "out.tif")
    rl.reconstruct(scan, [2], output=tmp_path / "out.tif", **QUICK)
    forbid_reading(monkeypatch)
    with pytest.raises(ValueError, match="holds something else"):
        rl.reconstruct(scan, [0, 1], output=tmp_path / "out.tif", **QUICK)


@pytest.mark.parametrize("name", [None, "out.tif", "out.h5"])
@pytest.mark.parametrize("flats", [FLATS, None])
def test_dead_rows_become_slices_of_nan(name, flats, tmp_path):
    counts = np.concatenate([COUNTS, COUNTS], axis=1)[:, :4]
    counts[:, 0] = counts[::2, 2] = 0
    flats = flats if flats is None else flats[:, [0, 1, 2, 0]]
    scan = rl.read_scan(counts, angles=ANGLES, flats=flats, kind="counts")
    options = {"views": slice(0, None, 2), **QUICK}
    for _ in range(2):  # The second call finds a finished output.
        with pytest.warns(UserWarning) as caught:
            stack = rl.reconstruct(scan, range(4), output=name and tmp_path / name, **options)
        (text,) = (str(w.message) for w in caught if "usable" in str(w.message))
        assert text.endswith("(rows 0, 2)") and stack.status == ["no_data", "converged"] * 2
        for values in (stack.image, stack.center, stack.sigma):
            assert np.isnan(values[::2]).all() and np.isfinite(values[1::2]).all()
    assert "nan" not in repr(stack) and "2 no_data" in repr(stack)
    if name:
        document = json.loads((tmp_path / f"{name}.json").read_text(), parse_constant=pytest.fail)
        assert document["slices"][0]["center"] is document["slices"][0]["sigma"] is None
    with pytest.raises(ValueError, match="row 2 has no usable reading"):
        rl.reconstruct(scan, 2, **options)


def test_the_disk_must_have_room_for_what_is_still_to_be_written(scan, tmp_path, monkeypatch):
    def run(free):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e9, free=free))
        return rl.reconstruct(scan, range(3), output=tmp_path / "new" / "out.h5", **QUICK)

    stop_at_row_2(scan, monkeypatch, output=tmp_path / "new" / "out.h5")
    need = 4 * (4 * 20**2) + stack_run.PART_OVERHEAD  # That is three joined images and one part.
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="GB of disk space in"):
        forbid_reading(patch)
        run(need - 1)
    stack = run(need)
    monkeypatch.setattr(memory, "free_memory", lambda _: 4000)
    with pytest.raises(ValueError, match="use read_image"):
        stack.image  # noqa: B018
    assert stack.read_image(2).shape == (20, 20)


def test_the_memory_must_hold_a_row_for_each_worker(scan, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda _: 300_000)
    with ThreadPoolExecutor(8) as pool:
        assert rl.reconstruct(scan, [0, 1], executor=pool, **QUICK).row.size == 2
        with pytest.raises(ValueError, match=r"each of 3 workers needs .* use fewer workers"):
            rl.reconstruct(scan, range(3), executor=pool, **QUICK)


def test_workers_leave_the_warning_filters_alone(scan, monkeypatch):
    rl.reconstruct(scan, rings=True)  # Numba sets filters while it loads the kernels.
    threads, enter = set(), warnings.catch_warnings.__enter__
    monkeypatch.setattr(
        warnings.catch_warnings,
        "__enter__",
        lambda self: threads.add(threading.current_thread()) or enter(self),
    )
    with ThreadPoolExecutor(1) as pool:
        rl.reconstruct(scan, [0], rings=True, executor=pool)
    assert threads <= {threading.main_thread()}


def test_the_rows_in_flight_follow_the_workers_and_not_the_memory(monkeypatch):
    def submit(task, readings, row):
        handed.append(row)
        (future := Future()).set_result(row)
        return future

    handed, scan = [], rl.read_scan(np.ones((12, 50, 20)), angles=ANGLES, kind="attenuation")
    executor = SimpleNamespace(submit=submit)
    client = SimpleNamespace(get_executor=lambda pure: executor, nthreads=lambda: {"a": 8, "b": 8})
    monkeypatch.setattr(workers, "free_memory", lambda: 0)
    next(workers.workers_of(client).run(print, rows.RowReader(scan, range(50)), lambda _: ()))
    assert handed == list(range(32))


def test_dask_gets_large_rows_ahead_of_their_tasks_and_again_if_lost(scan, monkeypatch, recwarn):
    import dask.config
    from distributed import Client

    monkeypatch.setattr(workers, "SCATTER_BYTES", 0)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "3 kB"}),
        Client(host="127.0.0.1", protocol="tcp", processes=False, **options) as client,
    ):
        sent, scatter = [], client.scatter

        def scatter_and_lose_the_first(*arguments, **keywords):
            sent.extend(scatter(*arguments, **keywords))
            if len(sent) == 1:
                (holder,) = client.who_has(sent)[sent[0].key]
                client.sync(client.cluster.scheduler.remove_worker, holder, stimulus_id="test")
            return sent[-1:]

        monkeypatch.setattr(client, "scatter", scatter_and_lose_the_first)
        assert workers.workers_of(client).local_count() == 2
        stack = rl.reconstruct(scan, range(3), executor=client, **QUICK)
    assert len(sent) == 3 and (stack.image == rl.reconstruct(scan, range(3), **QUICK).image).all()
    assert not [w for w in recwarn if "large graph" in str(w.message)]


#: A job whose row 2 never ends, and that stops for good while it stores its second row.
STUCK_JOB = """
import multiprocessing, os, sys, threading
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import randepi_lab as rl
from randepi_lab.cli.command import main
from randepi_lab.ct.jobs import stack_run
from randepi_lab.ct.jobs import outcomes

def work(readings, row, *others):
    return threading.Event().wait() if row == 2 else outcomes.dead_row(row)

def sync(file, calls=[]):
    calls.append(file)
    if len(calls) == 2:
        print("workers", *(child.pid for child in multiprocessing.active_children()), flush=True)
        threading.Event().wait()

if __name__ == "__main__":
    stack_run._work, os.fsync = work, sync
    if sys.argv[1] == "command":
        main("reconstruct scan.h5 -o out.tif --row all --sigma .5 --center 9.5 --workers 2".split())
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        scan = rl.read_scan("scan.h5")
        rl.reconstruct(scan, range(3), output="out.tif", sigma=0.5, center=9.5, executor=pool)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs signals and fork")
@pytest.mark.parametrize(
    ("how", "name"), [("script", "SIGTERM"), ("command", "SIGTERM"), ("command", "SIGKILL")]
)
def test_a_signalled_job_ends_its_workers_and_resumes(how, name, scan, tmp_path):
    (tmp_path / "job.py").write_text(STUCK_JOB)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    job = subprocess.Popen([sys.executable, "job.py", how], cwd=tmp_path, env=environment, **pipes)
    line = next(line for line in job.stdout if line.startswith("workers"))
    children = [psutil.Process(int(word)) for word in line.split()[1:]]
    try:
        job.send_signal(getattr(signal, name))
        errors = job.communicate(timeout=60)[1]  # The pipes close when the workers have ended too.
    finally:
        for process in (job, *children):
            with suppress(psutil.NoSuchProcess):
                process.kill()
    assert len(children) == 2 and job.returncode == -getattr(signal, name)
    assert len(list(tmp_path.rglob(".*"))) == 2 * (name == "SIGKILL")  # A part, and the lock.
    assert name == "SIGKILL" or ("Traceback" not in errors and "leaked" not in errors), errors

    with pytest.warns(UserWarning, match="no usable reading"):
        stack = rl.reconstruct(scan, range(3), output=tmp_path / "out.tif", **QUICK)
    assert sorted(stack.status) == ["converged", "converged", "no_data"]
    assert sorted(os.listdir(tmp_path)) == ["job.py", "out.tif", "out.tif.json", "scan.h5"]
