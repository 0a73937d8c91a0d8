"""`reconstruct` on simulated scans: its options, its output files, and stacks of rows."""

import json
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from multiprocessing import get_context

import h5py
import numpy as np
import pytest
import tifffile
import tqdm.auto

import randepi_lab as rl
from randepi_lab.ct.calibration.center import find_center
from randepi_lab.ct.jobs import stack_run
from randepi_lab.ct.projectors.fan import FanGeometry
from randepi_lab.ct.projectors.parallel import ParallelGeometry
from randepi_lab.study.scans import filtered_back_projection, simulate_scan
from randepi_lab.support import archive
from randepi_lab.support.threads import thread_count

from ...conftest import relative

FAN = {"source_origin": 100, "source_detector": 200, "bin_width": 1.0}


def phantom():
    image = np.zeros((64, 64))
    image[14:54, 6:46] = rl.head_ct(40)
    return image


def project(angles, center, source=None, bins=64):
    options = {"bins": bins, "center": center} | ({"source_distance": source} if source else {})
    beam = (rl.FanBeam if source else rl.ParallelBeam)(64, angles, **options)
    clean = (beam @ phantom().ravel()).reshape(beam.sinogram_shape)
    return clean + np.random.default_rng(0).normal(0, 0.03, clean.shape)


def as_scan(folder, sinogram, angles, **keywords):
    np.save(folder / "s.npy", sinogram)
    return rl.read_scan(folder / "s.npy", angles=angles, kind="attenuation", **keywords)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return rl.read_scan(simulate_scan(tmp_path_factory.mktemp("scan") / "s.h5", 48, 30, rows=6))


@pytest.fixture(scope="module")
def serial(scan):
    return rl.reconstruct(scan, row=slice(None))


@pytest.mark.parametrize(
    ("arc", "source", "bins"),
    [*product((180, 360), [None], (80, 36)), (220, 200, 80), (360, 200, 80)],
)
def test_finds_the_centre(arc, source, bins):
    angles, center = np.arange(0, arc, 2.0), bins / 2 - 4.3
    geometry = FanGeometry(bins, bins, 0.0, source) if source else ParallelGeometry(bins, bins, 0.0)
    found = find_center(project(angles, center, source, bins), angles, geometry)
    assert found.center == pytest.approx(center, abs=0.3)


@pytest.mark.filterwarnings("ignore:.*with the angles negated")
@pytest.mark.parametrize(("keywords", "sense"), [({}, 1), (FAN, 1), (FAN, -1)])
def test_recovers_the_image_in_physical_units(keywords, sense, tmp_path):
    angles = np.arange(0, 360, 7.5) + 1
    sinogram = project(angles, 33.2, 200 if keywords else None)
    done = rl.reconstruct(as_scan(tmp_path, sinogram, sense * angles, **keywords))
    assert done.status == "converged" and done.pixel_size == (0.5 if keywords else 1)
    assert relative(done.image * done.pixel_size, phantom()) < 0.1
    assert done.sigma == pytest.approx(0.03, rel=0.5)


def test_binning_keeps_the_centre_and_the_grey_levels(scan):
    fine, coarse = (rl.reconstruct(scan, binning=b) for b in (1, 2))
    assert coarse.image.shape == (24, 24)
    assert coarse.center == fine.center == pytest.approx(23.5 + 3.25, abs=0.2)
    assert coarse.image.mean() == pytest.approx(fine.image.mean(), rel=0.03)


def test_the_baseline_lies_on_the_same_grid(scan):
    done = rl.reconstruct(scan)
    baseline = filtered_back_projection(done)
    shifts = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    assert min(shifts, key=lambda s: relative(np.roll(baseline, s, (0, 1)), done.image)) == (0, 0)


def test_the_baseline_refuses_a_fan(tmp_path):
    angles = np.arange(0, 360, 7.5)
    done = rl.reconstruct(as_scan(tmp_path, project(angles, 31.5, 200), angles, **FAN), binning=2)
    with pytest.raises(ValueError, match="needs a parallel beam"):
        filtered_back_projection(done)


@pytest.mark.parametrize(("epochs", "text"), [(0, "converged"), (7, "converged after 7 epochs")])
def test_the_summary_counts_epochs_only_if_there_were_any(scan, epochs, text):
    done = rl.reconstruct(scan)
    done = replace(done, result=replace(done.result, epochs=epochs))
    assert f"  status  {text}" in repr(done).splitlines()


def test_overrides_are_kept_unless_no_image_fits(scan):
    done = rl.reconstruct(scan, center=27, sigma=0.05)
    assert (done.center, done.sigma) == (27, 0.05)
    with pytest.warns(UserWarning, match="No image was found"):
        done = rl.reconstruct(scan, sigma=1e-6)
    assert done.status == "converged" and done.sigma > 1e-3


@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("row", [0, [0, 1]])
def test_one_bar_names_each_stage(scan, row, progress, capsys, monkeypatch):
    bars, make = [], tqdm.auto.tqdm
    monkeypatch.setattr(tqdm.auto, "tqdm", lambda **options: bars.append(1) or make(**options))
    rl.reconstruct(scan, row, progress=progress)
    shown = capsys.readouterr().err
    assert len(bars) == progress
    for stage in ("looking for defects", "finding the centre", "choosing the radius", "solving"):
        assert (f"reconstruct, {stage}" in shown) == progress


def test_a_worker_keeps_to_one_thread(scan, monkeypatch):
    counts, work = [], stack_run.reconstruct_row
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("randepi_lab.support.threads.core_quota", lambda: None)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(
        stack_run, "reconstruct_row", lambda *a: counts.append(thread_count()) or work(*a)
    )
    with ThreadPoolExecutor(1) as pool:
        for executor in (pool, None):
            rl.reconstruct(scan, [0], executor=executor)
    assert counts == [1, 4]


def test_says_when_the_object_overflows(tmp_path):
    angles = np.arange(0, 180, 3.0)
    with pytest.warns(UserWarning, match="overflows the field of view"):
        done = rl.reconstruct(as_scan(tmp_path, project(angles, 17.5, bins=36), angles))
    assert np.corrcoef(done.image[6:30, 6:30].ravel(), phantom()[20:44, 20:44].ravel())[0, 1] > 0.9


def test_an_empty_row_gives_an_empty_image(tmp_path):
    done = rl.reconstruct(as_scan(tmp_path, np.zeros((12, 20)), np.arange(12) * 15))
    assert done.status == "converged" and not done.image.any()


@pytest.mark.parametrize(
    "options",
    [
        *({"row": r} for r in (6, [0, 0], [], [0.5])),
        *({"binning": 0}, {"views": [99]}, {"center": -1}, {"sigma": 0}),
        *({"output": "image.jpg"}, {"executor": 2}, {"rings": "no"}),
    ],
)
def test_bad_options_are_named(scan, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rl.reconstruct(scan, **options)


def test_the_input_is_never_the_output(scan):
    with pytest.raises(ValueError, match="is an input"):
        rl.reconstruct(scan, output=scan.path)


@pytest.mark.parametrize("name", ["out.tif", "out.h5"])
@pytest.mark.parametrize("row", [2, [2], [2, 0]])
def test_output_is_float32_with_its_settings(scan, serial, name, row, tmp_path):
    done = rl.reconstruct(scan, row=row, output=tmp_path / name)
    if name.endswith("tif"):
        with tifffile.TiffFile(tmp_path / name) as file:
            assert file.is_imagej
            stored = file.asarray()
    else:
        with h5py.File(tmp_path / name) as file:
            stored = file["image"][:]
    assert stored.dtype == np.float32 and (stored == serial.image[row]).all()
    assert (done.image.astype(np.float32) == serial.image[row]).all()
    document = json.loads((tmp_path / f"{name}.json").read_text())
    assert document["format_version"] == 4 and document["slices"][0]["sigma"] == serial.sigma[2]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_broken_job_resumes_and_guards_its_files(scan, serial, tmp_path, monkeypatch):
    work, ran, options = stack_run._work, [], {"row": range(4), "output": tmp_path / "out.tif"}

    def interrupted(readings, row, *others):
        ran.append(row)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return work(readings, row, *others)

    monkeypatch.setattr(stack_run, "_work", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rl.reconstruct(scan, **options)
    with pytest.raises(ValueError, match="other settings"):
        rl.reconstruct(scan, seed=1, **options)
    for _ in range(2):
        assert (rl.reconstruct(scan, **options).image == serial.image[:4]).all()
    assert ran == [0, 1, 2, 2, 3]
    with pytest.raises(ValueError, match="holds something else"):
        rl.reconstruct(scan, seed=1, **options)


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
def test_executors_give_the_serial_result(scan, serial, pool):
    with pool(2) as executor:
        assert (rl.reconstruct(scan, row=range(6), executor=executor).image == serial.image).all()


def test_dask_gives_the_serial_result_though_a_worker_is_killed(
    scan, serial, tmp_path, monkeypatch
):
    from distributed import Client

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **options) as client:
        assert (rl.reconstruct(scan, row=range(6), executor=client).image == serial.image).all()
        victims, save, pending = [*client.run(os.getpid).values()][:1], archive.save, []

        def save_and_kill(*arguments):
            save(*arguments)
            if victims:
                pending.extend(task for tasks in client.processing().values() for task in tasks)
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(archive, "save", save_and_kill)
        stack = rl.reconstruct(scan, row=range(6), executor=client, output=tmp_path / "out.h5")
    assert pending and (stack.image == serial.image).all()
