"""Volumes at a laboratory's size: the memory of a whole one, bands, and Dask's workers.

Every scan is of the phantom of balls, and is read from an HDF5 file. Every job writes its output.
"""

import os
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import psutil

import randepi_lab as rl
from randepi_lab.ct.calibration.sinograms import rms
from randepi_lab.ct.jobs.volume_room import slab_bytes
from randepi_lab.ct.projectors.cone import ConeGeometry
from randepi_lab.ct.reconstruction.volume.band import band_window
from randepi_lab.study.plots import Table
from randepi_lab.study.volumes import SOURCE_WIDTHS, ball_views, ball_volume, simulate_cone_scan
from randepi_lab.support.threads import thread_count

from .calibration import volume_scan
from .scale import peak_gigabytes
from .scans import timed

#: The noise, which is 1.6% of the largest line integral, as in `simulate_cone_scan`.
NOISE = 0.035


class Job(NamedTuple):
    """How a job went. Its memory is in GB: before it began, and at its peak."""

    status: str
    epochs: int
    seconds: float
    before: float
    peak: float
    output: Path


@contextmanager
def scan_on_disk(size: int, views: int) -> Iterator[Path]:
    angles = np.arange(views) * 360 / views

    def view(k: int) -> Any:
        exact = ball_views(size, angles[k : k + 1], SOURCE_WIDTHS * size)[0]
        return exact + np.random.default_rng(k).normal(0, NOISE, exact.shape)

    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder, "scan.h5"), "w") as file:
            file["angles"] = angles
            data = file.create_dataset("projections", (views, size, size), "f4")
            with ThreadPoolExecutor(thread_count()) as pool:
                for k, values in enumerate(pool.map(view, range(views))):
                    data[k] = values
        yield path


def opened(path: Path) -> Any:
    with h5py.File(path) as file:
        distance = SOURCE_WIDTHS * file["projections"].shape[-1]
    lengths = {"source_origin": distance, "source_detector": distance, "bin_width": 1}
    return rl.read_scan(path, kind="attenuation", axes="views,rows,bins", **lengths)


def in_new_process(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call a function in a process whose peak of memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **keywords).result()


def _memory() -> tuple[float, float]:
    return psutil.Process().memory_info().rss / 1e9, float(peak_gigabytes())


def _warm_up(executor: Any = None) -> None:
    """Load the kernels. A scan of this width uses the same ones as a large one does."""
    scan = simulate_cone_scan(96, 40)
    rl.reconstruct_volume(scan, slices=[48], executor=executor, progress=False)


def _job(path: Path, name: str, executor: Any = None, **options: Any) -> Job:
    output, before = path.with_name(f"{name}.h5"), _memory()[0]
    run = partial(rl.reconstruct_volume, executor=executor, output=output, progress=False)
    volume, seconds = timed(lambda: run(opened(path), **options))
    return Job(volume.status, volume.epochs, seconds, before, _memory()[1], output)


def _alone(path: Path, **options: Any) -> Job:
    _warm_up()
    return _job(path, "alone", **options)


def _image(job: Job) -> Any:
    with h5py.File(job.output) as file:
        return file["image"][:]


def _distance(image: Any, other: Any) -> float:
    return float(np.linalg.norm(image - other) / np.linalg.norm(other))


def whole(size: int, views: int) -> Table:
    with scan_on_disk(size, views) as path:
        job = in_new_process(_alone, path)
        error = _distance(_image(job), ball_volume(size))
    each = (job.peak - job.before) * 1e9 / size**3
    facts = f"{job.seconds:.0f}", f"{job.peak:.2f}", f"{each:.0f}", f"{error:.1%}"
    names = "Volume", "Status", "Epochs", "Seconds", "Peak GB", "Bytes a voxel", "Error"
    return Table(names, [(f"{size}³, {views} views", job.status, job.epochs, *facts)])


def bands() -> Table:
    """Compare bands with the same slices of the whole volume."""
    scans = [("Balls, 128³", simulate_cone_scan(128), {}, (20, 60, 100))]
    if folder := os.environ.get("RANDEPI_SCANS"):
        bones, cylinder = (volume_scan(Path(folder), name) for name in ("bones", "cylinder"))
        scans.append(("Bones, 150³", bones, {"views": slice(None, None, 8)}, (36, 70, 136)))
        few = {"views": slice(None, None, 4), "binning": 2}
        scans.append(("Cylinder, 87³", cylinder, few, (8, 40, 70)))
    rows = []
    warnings.simplefilter("ignore", UserWarning)
    for name, scan, options, firsts in scans:
        run = partial(rl.reconstruct_volume, scan, progress=False, **options)
        image = run().image
        for first in firsts:
            band = run(slices=(which := slice(first, first + 8)))
            distance = rms(band.image - image[which]) / rms(image[which])
            solved = band.whole.posed.cone.slices
            rows.append((name, f"{first} to {first + 7}", solved, band.status, f"{distance:.2%}"))
    return Table(("Scan", "Slices", "Slices solved", "Status", "From the whole"), rows)


def large_band(size: int = 1024, views: int = 180, count: int = 16) -> str:
    """Solve a band at the central ray, and compute what bands further from it would need."""
    middle = (size - 1) / 2
    with scan_on_disk(size, views) as path:
        job = in_new_process(_alone, path, slices=slice((size - count) // 2, (size + count) // 2))
    cone = ConeGeometry(size, size, middle, SOURCE_WIDTHS * size, size, size, middle, middle)
    rows = []
    for away in (0, size // 16, size // 8, size // 4, 3 * size // 8):
        first = (size - count) // 2 + away
        window = cone.window(*band_window(cone, (first, first + count)))
        need = sum(slab_bytes(window, views, 1)[0]) / 1e9
        rows.append((away, window.rows, window.slices, f"{need:.1f}"))
    table = Table(("Slices from the central ray", "Rows read", "Slices solved", "GB"), rows)
    return f"{job.status}, {job.epochs} epochs, {job.seconds:.0f} s, {job.peak:.2f} GB\n\n{table}"


def _on_workers(path: Path, count: int) -> tuple[Job, Any]:
    from distributed import Client

    with Client(n_workers=count, threads_per_worker=1, memory_limit=0) as client:
        _warm_up(client)
        before = client.run(_memory)
        job, after = _job(path, f"on_{count}", client), client.run(_memory)
    return job, max((after[k][1], after[k][1] - before[k][0]) for k in after)


def workers(size: int = 256, views: int = 120, rounds: int = 3) -> Table:
    """Compare one process of two threads with workers of one thread each.

    The process and two workers take turns for some rounds. One and four workers run once.
    """
    os.environ["OMP_NUM_THREADS"] = "2"
    runs = defaultdict[int, list[tuple[Job, Any, float]]](list)
    with scan_on_disk(size, views) as path:
        for count in (0, 2) * rounds + (1, 4):
            if count:
                job, memory = in_new_process(_on_workers, path, count)
            else:
                job = in_new_process(_alone, path)
                memory, whole = (job.peak, job.peak - job.before), _image(job)
            runs[count].append((job, memory, _distance(_image(job), whole)))
            for file in path.parent.glob(f"{job.output.name}*"):
                file.unlink()  # The next round would only open it.
    alone = np.median([job.seconds for job, _, _ in runs[0]])
    rows = []
    for count, own in sorted(runs.items()):
        seconds, (job, (peak, added), distance) = [job.seconds for job, _, _ in own], own[0]
        times = ", ".join(f"{x:.0f}" for x in seconds), f"{np.median(seconds) / alone:.2f}"
        memories = f"{peak:.2f} ({added:.2f})", f"{job.peak:.2f} ({job.peak - job.before:.2f})"
        rows.append((count, job.status, job.epochs, *times, *memories, f"{distance:.0e}"))
    names = "Workers", "Status", "Epochs", "Seconds", "Time over one process's"
    return Table((*names, "Largest worker, GB", "Caller, GB", "From one process"), rows)


def estimate(size: int = 2000, views: int = 1000) -> Table:
    """Extrapolate with the figures by which a job checks its memory."""
    middle = (size - 1) / 2
    cone = ConeGeometry(size, size, middle, SOURCE_WIDTHS * size, size, size, middle, middle)
    needs = {n: [sum(x) / 1e9 for x in slab_bytes(cone, views, n)] for n in (1, 4, 8, 16, 32)}
    rows = [(n, f"{max(each):.0f}", f"{sum(each):.0f}") for n, each in needs.items()]
    return Table(("Workers", "GB on the largest", "GB in all"), rows)
