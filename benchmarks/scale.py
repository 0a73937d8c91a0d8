"""Time and memory on large problems. Memory is read as Linux reports it."""

import os
import resource
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import randepi_lab as rl
from randepi_lab.study.experiment import Experiment
from randepi_lab.study.plots import Table
from randepi_lab.study.scans import filtered_back_projection
from randepi_lab.tuned import randomized

NO_SCANS = "Skipped: set RANDEPI_SCANS to the folder of public scans that docs/scans.md lists."


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f}"


def _epoch_times(problem: rl.Problem, epochs: int | None = None) -> tuple[rl.Result, np.ndarray]:
    stamps: list[float] = []

    def stamp(epoch: int, _: np.ndarray) -> bool:
        stamps.append(time.perf_counter())
        return epoch == epochs

    return rl.solve(problem, callback=stamp, progress=False), np.diff(stamps)


def large() -> Table:
    rows = []
    rl.solve(Experiment().problem, progress=False)
    for size, views in ((128, 60), (512, 180)):
        experiment = Experiment(size=size, views=views)
        count = sum(rl.ParallelBeam(size, [a]).matrix().nnz for a in experiment.phi.angles)
        result, times = _epoch_times(experiment.problem)
        cost = f"{1e9 * times.mean() / count:.2f}"
        rows.append((f"{size}², {views} views", result.status, result.epochs, cost, _peak()))
    return Table(("Problem", "Status", "Epochs", "ns per epoch per non-zero", "Peak GB"), rows)


def threads() -> Table:
    rows = []
    for size in (128, 256, 384, 512):
        problem, medians = Experiment(size=size).problem, []
        for randomized.OVERLAP_SIZE in (10**9, 0):
            medians.append(np.median(_epoch_times(problem, 20)[1]))
        rows.append((f"{size}²", f"{medians[0] / medians[1]:.2f}"))
    return Table(("Image", "Speed-up from the second thread"), rows)


def mapped() -> Table:
    rng, image, height = np.random.default_rng(0), rl.head_ct(256), 8192
    peak, running = 0, True

    def watch() -> None:
        nonlocal peak
        while running:
            status = Path("/proc/self/status").read_text()
            peak = max(peak, int(status.split("RssAnon:")[1].split()[0]))
            time.sleep(0.005)

    with tempfile.TemporaryDirectory() as folder:
        path, data = Path(folder, "phi.f32"), rng.normal(0, 0.01, height)
        with path.open("wb") as file:
            for top in range(0, height, 32):
                rows = rng.standard_normal((32, image.size), np.float32) / height**0.5
                data[top : top + 32] += rows @ image.ravel()
                rows.tofile(file)
        phi = np.memmap(path, np.float32, "r", shape=(height, image.size))
        threading.Thread(target=watch, daemon=True).start()
        start = time.perf_counter()
        problem = rl.Problem(phi, data, None, rl.TV(image.shape), (0, 1), sigma=0.01)
        result, running = rl.solve(problem, progress=False), False
    seconds, megabytes = time.perf_counter() - start, peak * 1024 / 1e6
    row = (
        f"{phi.nbytes / 1e9:.2f}",
        result.status,
        result.epochs,
        f"{seconds:.0f}",
        f"{megabytes:.0f}",
    )
    return Table(("Matrix, GB", "Status", "Epochs", "Seconds", "Peak anonymous MB"), [row])


def tooth() -> Table | str:
    if not (folder := os.environ.get("RANDEPI_SCANS")):
        return NO_SCANS
    start = time.perf_counter()
    done = rl.reconstruct(rl.read_scan(Path(folder, "tooth.h5")), progress=False)
    row = (done.status, f"{done.center:.1f}", f"{time.perf_counter() - start:.0f}", _peak())
    return Table(("Status", "Centre", "Seconds", "Peak GB"), [row])


def few_views() -> Table | str:
    """Predict the tooth's other 150 views from every sixth one, at full resolution."""
    if not (folder := os.environ.get("RANDEPI_SCANS")):
        return NO_SCANS
    scan = rl.read_scan(Path(folder, "tooth.h5"))
    done = rl.reconstruct(scan, views=slice(None, None, 6), progress=False)
    others = np.arange(scan.angles.size) % 6 > 0
    beam = rl.ParallelBeam(640, scan.angles[others], bins=640, center=done.center)
    images = {
        "`reconstruct`": done.image,
        "Filtered back-projection": filtered_back_projection(done),
    }
    errors = {k: beam @ u.ravel() - scan.sinogram()[others].ravel() for k, u in images.items()}
    rows = [(name, f"{np.sqrt(np.mean(error**2)):.4f}") for name, error in errors.items()]
    return Table(("Image from 31 views", "rms error on the other 150"), rows)
