"""Files that earlier releases wrote open or continue. They are never regenerated.

Commit 13ecefa wrote format_1/, and commit cf0fc54 wrote format_2/. Commit 9e56339 wrote the
checkpoints, stacks and volumes of format_3/.
Today's results are of format 3, and checkpoints of format 4. A volume's checkpoint, whose formats
are counted apart, is of format 1 in format_3/ and of format 2 in format_4/.
"""

import json
import os
import shutil
from functools import partial

import numpy as np
import pylops
import pytest
import tifffile

import randepi_lab as rl
from randepi_lab.solver.compact.iteration import CompactIteration

from .conftest import ROOT, relative, staircase

#: Format 1 knows a scan by its size and its time of modification, which git does not keep.
SCAN_MODIFIED_NS = 1_700_000_000 * 10**9


def disc_from_views(size, views, epsilon):
    beam = rl.ParallelBeam(size, np.arange(views) * 180 / views)
    y, x = np.indices((size, size))
    noise = 0.1 * np.cos(np.arange(beam.shape[0]) ** 2)
    data = beam @ (np.hypot(x - 11, y - 13) < 7).ravel() + noise
    return rl.Problem(beam, data, epsilon, rl.TV((size, size)), (0, None))


def complex_staircase():
    fourier = np.fft.fft(np.eye(12), norm="ortho")
    data = fourier @ (np.repeat([0.2, 0.9j, -0.5], 4) + 0.05 * np.cos(np.arange(12) ** 2))
    return rl.Problem(fourier, data, 0.02, rl.TV(12))


def cubic_fit():
    x = np.linspace(1, 3, 40)
    return rl.Problem(np.vander(x, 4), np.log(x) + 0.02 * np.cos(np.arange(40) ** 2), 0.01, rl.L1())


@pytest.fixture
def stored(tmp_path, version):
    return shutil.copytree(ROOT / "tests" / f"format_{version}", tmp_path / "stored")


@pytest.fixture
def scan(stored):
    os.utime(stored / "scan.npy", ns=(SCAN_MODIFIED_NS, SCAN_MODIFIED_NS))
    return rl.read_scan(stored / "scan.npy", angles=np.arange(12) * 15.0, kind="attenuation")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_result_opens(stored):
    result = rl.Result.load(stored / "result.npz")
    assert result.status == "converged" and len(result.history["objective"]) == result.epochs
    assert relative(result.u, rl.solve(staircase(), tol=1e-8).u) < 1e-3


@pytest.mark.parametrize(("version", "method"), [(1, "unknown"), (2, "deterministic")])
def test_a_result_gives_a_warm_start(stored, method):
    start = rl.Result.load(stored / "result.npz")
    assert start.method == method
    assert rl.solve(staircase(), 1e-3, start=start).epochs < rl.solve(staircase(), 1e-3).epochs / 2


@pytest.mark.parametrize("version", [2])
def test_a_complex_result_opens_and_gives_a_warm_start(stored):
    result, problem = rl.Result.load(stored / "complex.npz"), complex_staircase()
    assert result.u.dtype == complex and result.status == "converged"
    assert relative(result.u, rl.solve(problem, tol=1e-8).u) < 1e-3
    assert rl.solve(problem, 1e-3, start=result).epochs < rl.solve(problem, 1e-3).epochs / 2


@pytest.mark.parametrize(
    ("version", "name", "arguments", "epoch"),
    [
        (1, "views.npz", (24, 30, 6), 80),
        (2, "views.npz", (24, 30, 6), 105),  # It holds the mean of some epochs.
        (2, "views_float32.npz", (48, 32, 12), 65),
        (3, "views.npz", (24, 30, 6), 105),
        (4, "views.npz", (24, 30, 6), 105),
    ],
)
def test_a_randomized_checkpoint_continues_from_its_point(stored, name, arguments, epoch):
    problem, images = disc_from_views(*arguments), {}
    best = rl.solve(problem, 1e-7).u
    resumed = rl.solve(problem, 1e-6, checkpoint=stored / name, callback=images.__setitem__)
    assert resumed.status == "converged" and min(images) == epoch + 1
    assert max(relative(u, best) for u in images.values()) < 1e-3


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_deterministic_checkpoint_continues(stored):
    epochs = []
    options = {"checkpoint": stored / "checkpoint.npz", "callback": lambda e, _: epochs.append(e)}
    resumed = rl.solve(staircase(), tol=1e-8, **options)
    assert relative(resumed.u, rl.solve(staircase(), tol=1e-8).u) < 1e-5
    assert epochs[0] == 26
    assert {values.size for values in resumed.history.values()} == {resumed.epochs}
    assert resumed.history["estimated_gap"][24] < resumed.history["gap"][24] == 1


@pytest.mark.parametrize("version", [3])
def test_a_checkpoint_continues_although_its_operator_can_now_be_split(stored):
    beams = (rl.ParallelBeam(24, np.arange(first, 180, 12)) for first in (0, 6))
    phi, (y, x) = pylops.VStack([pylops.aslinearoperator(b) for b in beams]), np.indices((24, 24))
    data = phi @ (1.0 * (np.hypot(x - 11, y - 13) < 7)).ravel()
    data += 0.1 * np.cos(np.arange(data.size) ** 2)
    terms = rl.TV((24, 24)) + rl.L1(np.diff(np.eye(576)[:30], axis=0))
    problem, images = rl.Problem(phi, data, 6, terms, (0, None)), {}
    resumed = rl.solve(
        problem, 1e-6, checkpoint=stored / "stacked.npz", callback=images.__setitem__
    )
    assert (resumed.status, min(images)) == ("converged", 401) and "randomized" in resumed.method
    assert max(relative(u, resumed.u) for u in images.values()) < 3e-3


@pytest.mark.parametrize("version", [2])
def test_a_checkpoint_in_the_basis_of_singular_vectors_continues(stored):
    """Its point is already optimal, so with the right w the proof needs no more epochs."""
    resumed = rl.solve(cubic_fit(), 1e-9, checkpoint=stored / "rotated.npz")
    assert (resumed.status, resumed.epochs) == ("converged", 170)
    assert relative(resumed.dual.w, rl.solve(cubic_fit(), 1e-9).dual.w) < 1e-3


@pytest.mark.parametrize("version", [1, 2, 3])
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


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_half_finished_stack_continues(stored, scan):
    parts = [dict(np.load(part)) for part in sorted((stored / "half.tif.parts").iterdir())]
    stack = rl.reconstruct(scan, row=range(4), output=stored / "half.tif")
    assert (stack.image[:2] == [part["image"] for part in parts]).all()
    assert (stack.image[2:] == rl.reconstruct(scan, row=[2, 3]).image).all()
    assert not (stored / "half.tif.parts").exists()


@pytest.mark.parametrize("version", [2])
def test_a_stack_begun_with_a_parallel_beam_keeps_it_though_its_file_states_a_fan(stored):
    scan = rl.read_scan(stored / "fan.nx", kind="attenuation")
    assert scan.source_origin
    for _ in range(2):  # The first call finishes the stack, and the second opens it.
        with pytest.warns(UserWarning, match="begun with a parallel beam"):
            stack = rl.reconstruct(scan, row=range(4), output=stored / "fan.tif")
        assert stack.image.max(axis=(1, 2)) == pytest.approx(
            2, rel=0.1
        )  # Its bins are 0.5 mm wide.


@pytest.fixture
def cone(stored):
    lengths = {"source_origin": 42, "source_detector": 42, "bin_width": 1}
    layout = {"kind": "attenuation", "axes": "views,rows,bins"}
    return rl.read_scan(stored / "cone.npy", angles=np.arange(12) * 30.0, **layout, **lengths)


@pytest.mark.parametrize("version", [3])
@pytest.mark.parametrize("name", ["volume.tif", "volume.h5"])
def test_a_finished_volume_opens_and_is_left_alone(stored, cone, name):
    before = {file: file.stat().st_mtime_ns for file in stored.iterdir()}
    volume = rl.reconstruct_volume(cone, output=stored / name)
    record = json.loads((stored / f"{name}.json").read_text())["volume"]
    assert (volume.sigma, volume.epochs) == (record["sigma"], 23)
    assert list(volume.notes) == record["notes"]
    assert (volume.image == tifffile.imread(stored / "volume.tif")).all()
    assert relative(volume.project(), np.load(stored / "cone.npy")) < 0.1
    assert {file: file.stat().st_mtime_ns for file in stored.iterdir()} == before


@pytest.mark.parametrize("version", [3])
@pytest.mark.parametrize("parts", ["format_3", "format_4"])
def test_a_volumes_checkpoint_continues(stored, cone, parts, monkeypatch):
    name = "stopped.tif.parts"
    shutil.copytree(ROOT / "tests" / parts / name, stored / name, dirs_exist_ok=True)
    epochs, run = [], CompactIteration.run
    monkeypatch.setattr(CompactIteration, "run", lambda *a: epochs.append(1) or run(*a))
    volume = rl.reconstruct_volume(cone, output=stored / "stopped.tif")
    assert (volume.status, volume.epochs - len(epochs)) == ("converged", 9)
    assert relative(volume.image, tifffile.imread(stored / "volume.tif")) < 0.01
    assert not (stored / "stopped.tif.parts").exists()


@pytest.mark.parametrize("version", [3])
def test_outputs_with_no_proof_open_and_go_on_when_max_epochs_is_raised(stored, cone, scan):
    jobs = {
        3: partial(rl.reconstruct_volume, cone, output=stored / "unproved.tif"),
        2: partial(rl.reconstruct, scan, range(4), tol=1e-4, output=stored / "unproved_stack.tif"),
    }
    for max_epochs, job in jobs.items():
        before = job.keywords["output"].read_bytes()
        with pytest.warns(rl.ConvergenceWarning):
            job(max_epochs=max_epochs)
        assert job.keywords["output"].read_bytes() == before
        assert "max_epochs" not in job().status


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["finished.tif", "finished.h5"])
def test_a_truncated_stack_is_not_finished_and_no_row_replaces_it(stored, scan, name):
    (stored / name).write_bytes((stored / name).read_bytes()[:3000])
    with pytest.raises(ValueError, match="is damaged"):
        rl.reconstruct(scan, row=range(4), output=stored / name)
    with pytest.raises(ValueError, match="holds a stack"):
        rl.reconstruct(scan, output=stored / name)


@pytest.mark.parametrize("version", [3])
def test_todays_files_have_the_fields_of_their_format(stored, tmp_path):
    def fields(path, key):
        arrays = dict(np.load(path))
        document = json.loads(str(arrays[key]))
        inner = {(k, name) for k, v in document.items() if isinstance(v, dict) for name in v}
        return int(arrays["format_version"]), set(document) | inner

    rl.solve(staircase()).save(tmp_path / "result.npz")
    assert fields(tmp_path / "result.npz", "facts") == fields(stored / "result.npz", "facts")
    for name, problem in {"checkpoint": staircase(), "views": disc_from_views(24, 30, 6)}.items():
        rl.solve(problem, checkpoint=(new := tmp_path / f"{name}.npz"))
        assert fields(new, "outline") == fields(ROOT / "tests/format_4" / new.name, "outline")
