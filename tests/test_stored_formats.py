"""Files that release 0.1.0 wrote, in format_1/, open or continue. They are never regenerated."""

import json
import os
import shutil

import numpy as np
import pytest

import randepi_lab as rl

from .conftest import ROOT, relative, staircase

#: Format 1 knows a scan by its size and its time of modification, which git does not keep.
SCAN_MODIFIED_NS = 1_700_000_000 * 10**9


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests" / "format_1", tmp_path / "format_1")


@pytest.fixture
def scan(stored):
    os.utime(stored / "scan.npy", ns=(SCAN_MODIFIED_NS, SCAN_MODIFIED_NS))
    return rl.read_scan(stored / "scan.npy", angles=np.arange(12) * 15.0, kind="attenuation")


def test_a_result_opens(stored):
    result = rl.Result.load(stored / "result.npz")
    assert result.status == "converged" and len(result.history["objective"]) == result.epochs
    assert relative(result.u, rl.solve(staircase(), tol=1e-8).u) < 1e-3


def test_a_result_gives_a_warm_start(stored):
    start = rl.Result.load(stored / "result.npz")
    assert start.method == "unknown"
    assert rl.solve(staircase(), 1e-3, start=start).epochs < rl.solve(staircase(), 1e-3).epochs / 2


def test_a_checkpoint_in_many_blocks_continues_from_its_point(stored):
    beam, (y, x) = rl.ParallelBeam(24, np.arange(30) * 6.0), np.indices((24, 24))
    data = beam @ (np.hypot(x - 11, y - 13) < 7).ravel() + 0.1 * np.cos(np.arange(1110) ** 2)
    problem, images = rl.Problem(beam, data, 6, rl.TV((24, 24)), (0, None)), {}
    best = rl.solve(problem, 1e-7).u
    rl.solve(problem, checkpoint=stored / "views.npz", callback=images.__setitem__)
    assert min(images) == 81
    assert max(relative(u, best) for u in images.values()) < 1e-3


def test_a_checkpoint_continues(stored):
    epochs = []
    options = {"checkpoint": stored / "checkpoint.npz", "callback": lambda e, _: epochs.append(e)}
    resumed = rl.solve(staircase(), tol=1e-8, **options)
    assert relative(resumed.u, rl.solve(staircase(), tol=1e-8).u) < 1e-5
    assert epochs[0] == 26


@pytest.mark.parametrize("name", ["finished.tif", "finished.h5"])
def test_a_finished_stack_opens_and_is_left_alone(stored, scan, name):
    before = {file: file.stat().st_mtime_ns for file in stored.iterdir()}
    stack = rl.reconstruct(scan, row=range(4), output=stored / name)
    records = json.loads((stored / f"{name}.json").read_text())["slices"]
    assert list(stack.sigma) == [record["sigma"] for record in records]
    y, x = np.indices((20, 20))
    discs = [np.hypot(x - 9, y - 10) < radius for radius in (3, 4, 5, 4.5)]
    assert relative(stack.image, np.array(discs, float)) < 0.1
    assert {file: file.stat().st_mtime_ns for file in stored.iterdir()} == before


def test_a_half_finished_stack_continues(stored, scan):
    parts = [dict(np.load(part)) for part in sorted((stored / "half.tif.parts").iterdir())]
    stack = rl.reconstruct(scan, row=range(4), output=stored / "half.tif")
    assert (stack.image[:2] == [part["image"] for part in parts]).all()
    assert (stack.image[2:] == rl.reconstruct(scan, row=[2, 3]).image).all()
    assert not (stored / "half.tif.parts").exists()
