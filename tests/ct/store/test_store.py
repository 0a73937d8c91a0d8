"""What the store promises, for a single row, a stack and a volume alike."""

import errno
import json
import os
import pickle
import signal
import sys
import warnings
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import randepi_lab as rl
from randepi_lab.ct.reconstruction import rows
from randepi_lab.ct.store import images
from randepi_lab.ct.store.store import claimed
from randepi_lab.solver.compact.iteration import CompactIteration
from randepi_lab.study.volumes import simulate_cone_scan

SCAN = simulate_cone_scan(12, 10)
QUICK = {"center": [5.5] * 12, "corrections": False, "sigma": 0.05}
JOBS = {
    "slice": lambda **options: rl.reconstruct(SCAN, 5, **QUICK | options),
    "stack": lambda **options: rl.reconstruct(SCAN, [5, 6], **QUICK | options),
    "volume": lambda **options: rl.reconstruct_volume(SCAN, **QUICK | options),
}
every_job = pytest.mark.parametrize("kind", JOBS)
lasting_jobs = pytest.mark.parametrize("kind", ["stack", "volume"])
both_formats = pytest.mark.parametrize("name", ["out.tif", "out.h5"])
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="it needs signals and fork")


@pytest.fixture(scope="module")
def expected():
    return {kind: job().image.astype(np.float32) for kind, job in JOBS.items()}


@pytest.fixture
def work(monkeypatch):
    """A list that grows with each epoch of a volume, and each search for a row's sigma."""
    calls, epoch, search = [], CompactIteration.run, rows.reachable_sigma
    monkeypatch.setattr(CompactIteration, "run", lambda *a: calls.append(1) or epoch(*a))
    monkeypatch.setattr(rows, "reachable_sigma", lambda *a: calls.append(1) or search(*a))
    return calls


def stored(path):
    if path.suffix == ".tif":
        return tifffile.imread(path)
    with h5py.File(path) as file:
        return file["image"][:]


def in_child(action):
    """Run a function in a forked process, and return its exit status."""
    if not (child := os.fork()):
        try:
            os._exit(action() or 0)
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@needs_fork
@every_job
def test_a_job_that_is_killed_at_any_step_resumes_to_the_same_result(kind, expected, tmp_path):
    def killed_at(step, path):
        steps = count()

        def before(change):
            def wrapped(file, *arguments, **keywords):
                if file.exists() and next(steps) == step:
                    signal.raise_signal(signal.SIGKILL)
                return change(file, *arguments, **keywords)

            return wrapped

        for name in ("replace", "unlink", "rmdir"):
            setattr(Path, name, before(getattr(Path, name)))
        JOBS[kind](output=path)

    for step in count():
        path = tmp_path / str(step) / "out.tif"
        if not (status := in_child(lambda step=step, path=path: killed_at(step, path))):
            break
        assert status == -signal.SIGKILL
        JOBS[kind](output=path)
        assert (stored(path) == expected[kind]).all()
        assert sorted(os.listdir(path.parent)) == ["out.tif", "out.tif.json"]
    assert step == {"slice": 4, "stack": 10, "volume": 8}[kind]


@every_job
def test_a_second_job_is_refused_before_it_reads(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("randepi_lab.scans.rows.RowReader._pass", lambda *_: pytest.fail("it read"))
    with claimed(tmp_path / "out.tif", SCAN.inputs), pytest.raises(ValueError, match="is in use"):
        JOBS[kind](output=tmp_path / "out.tif")
    assert not os.listdir(tmp_path)


@needs_fork
def test_the_workers_that_outlive_a_killed_job_do_not_hold_its_lock(tmp_path):
    (waiting, release), (started, announce) = os.pipe(), os.pipe()

    def die_and_leave_a_worker():
        with claimed(tmp_path / "out.tif", SCAN.inputs):
            if not os.fork():
                os.write(announce, b".")
                return len(os.read(waiting, 1))
            os.read(started, 1)
            return signal.raise_signal(signal.SIGKILL)

    try:
        assert in_child(die_and_leave_a_worker) == -signal.SIGKILL
        assert JOBS["slice"](output=tmp_path / "out.tif").status == "converged"
    finally:
        os.write(release, b".")


@needs_fork
@both_formats
@pytest.mark.parametrize("limit", [100, 5000])
def test_a_limit_on_the_size_of_files_is_named(name, limit, tmp_path):
    import resource

    volume = JOBS["volume"]()

    def save():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        with pytest.raises(OSError, match=f"File too large.*{name}'$"):
            volume.save(tmp_path / name)

    assert in_child(save) == 0 and not os.listdir(tmp_path)


@every_job
def test_a_failed_write_keeps_the_finished_work(kind, expected, work, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*out\.h5"):
        patch.setattr(images, "write", fail)
        JOBS[kind](output=tmp_path / "out.h5")
    work.clear()
    JOBS[kind](output=tmp_path / "out.h5")
    assert stored(tmp_path / "out.h5") == pytest.approx(expected[kind], abs=1e-2) and not work
    assert sorted(os.listdir(tmp_path)) == ["out.h5", "out.h5.json"]


@lasting_jobs
@both_formats
def test_a_changed_output_is_neither_finished_nor_replaced(kind, name, tmp_path):
    JOBS[kind](output=(path := tmp_path / name))
    whole = path.read_bytes()
    for changed in (whole[:-1], whole[: len(whole) // 3], whole[:-300] + b"?" + whole[-299:], b""):
        path.write_bytes(changed)
        with pytest.raises(ValueError, match=r"is damaged, or was changed.*delete it"):
            JOBS[kind](output=path)
        assert path.read_bytes() == changed


@pytest.mark.filterwarnings("ignore::randepi_lab.ConvergenceWarning")
@lasting_jobs
def test_a_damaged_part_is_named_with_its_remedy(kind, tmp_path):
    JOBS[kind](output=tmp_path / "out.tif", max_epochs=2, tol=1e-3)
    part = next((tmp_path / "out.tif.parts").iterdir())
    part.write_bytes(part.read_bytes()[:-100])
    with pytest.raises(ValueError, match=f"{part.name}.*damaged.*delete that file"):
        JOBS[kind](output=tmp_path / "out.tif", tol=1e-3)
    part.unlink()
    assert "max_epochs" not in JOBS[kind](output=tmp_path / "out.tif", tol=1e-3).status


@every_job
def test_a_job_with_no_proof_goes_on_when_max_epochs_is_raised(kind, work, tmp_path):
    options = {"output": tmp_path / "out.tif", "tol": 1e-3}
    for _ in range(2):
        with pytest.warns(rl.ConvergenceWarning, match="no proof after [34] epochs") as caught:
            JOBS[kind](max_epochs=3, **options)
    assert not any(word in str(caught[-1].message) for word in ("start", "epsilon"))
    work.clear()
    with warnings.catch_warnings(action="error"):
        done = JOBS[kind](**options)
    assert len(work) == (done.epochs - 3 if kind == "volume" else 0)
    assert done.image == pytest.approx(JOBS[kind](tol=1e-3).image, abs=1e-2)
    assert sorted(os.listdir(tmp_path)) == ["out.tif", "out.tif.json"]


def test_the_json_gives_each_note_a_code(tmp_path):
    with pytest.warns(rl.ConvergenceWarning):
        volume = JOBS["volume"](output=tmp_path / "out.tif", max_epochs=1)
    record = json.loads((tmp_path / "out.tif.json").read_text())["volume"]
    notes = dict(zip(record["note_codes"], volume.notes, strict=True))
    assert record["warnings"][0] == notes[record["warning_codes"][0]] == notes["max_epochs"]


def test_results_pickle_without_their_files(expected, tmp_path):
    fresh, opened = (JOBS["volume"](output=tmp_path / "out.h5") for _ in range(2))
    pickles = [pickle.dumps(volume) for volume in (fresh, opened)]
    (tmp_path / "out.h5").unlink()
    for volume in map(pickle.loads, pickles):
        assert (volume.image == expected["volume"]).all()
        assert (volume.project([7]) == fresh.project([7])).all()
        volume.save(tmp_path / "out.h5")
    for kind in ("slice", "stack"):
        assert pickle.loads(pickle.dumps(JOBS[kind]())).image == pytest.approx(expected[kind])
