"""Time and memory on large problems. Memory is read as Linux reports it."""

import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import randepi_lab as rl
from randepi_lab.study.plots import Table
from randepi_lab.support.threads import use_threads

from .phantoms import PHANTOMS, Scanner

#: The problems of `large`: the side of the image, the views, and whether the beam is a fan.
SIZES = [(128, 60, False), (640, 180, False), (640, 180, True), (2048, 900, False)]


def peak_gigabytes() -> str:
    """Return the most memory that this process has held. `getrusage` would count its parent's."""
    kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return f"{int(kilobytes) * 1024 / 1e9:.3f}"


def large() -> Table:
    """Time an epoch of `solve` on CT problems of growing size.

    Each runs in a new process, so that the peak of memory is that problem's own.
    """
    rows = []
    for size, views, fan in SIZES:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            one, every, peak = pool.submit(_epoch_cost, size, views, fan).result()
        name = f"{size}², {views} views, {'fan' if fan else 'parallel'}"
        rows.append((name, f"{one:.2f}", f"{every:.2f}", peak))
    return Table(("Problem", "ns on one thread", "ns on all", "Peak GB"), rows)


def _epoch_cost(size: int, views: int, fan: bool) -> tuple[float, float, str]:
    """Return an epoch's nanoseconds per pixel and view, on one thread and on all, and peak GB."""
    source = 3.0 * size if fan else None
    scanner = Scanner(size, np.arange(views) * (360 if fan else 180) / views, source=source)
    beam = partial(rl.FanBeam, source_distance=source) if fan else rl.ParallelBeam
    data = scanner.lines(PHANTOMS["pebble"], samples=1)
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    phi, costs = beam(size, scanner.angles, bins=size), []
    problem = rl.Problem(phi, data, None, rl.TV((size, size), True), (0, None), sigma=0.011)
    for alone in (True, False):
        with use_threads(1 if alone else None):
            costs.append(1e9 * np.median(_epoch_times(problem)) / (size**2 * views))
    return costs[0], costs[1], peak_gigabytes()


def _epoch_times(problem: rl.Problem) -> np.ndarray:
    """Return the seconds of each epoch, for at least four epochs and one second."""
    stamps: list[float] = []

    def stamp(epoch: int, _: np.ndarray) -> bool:
        stamps.append(time.perf_counter())
        return epoch >= 4 and stamps[-1] - stamps[0] > 1

    rl.solve(problem, callback=stamp, progress=False)
    return np.diff(stamps)


def mapped() -> Table:
    """Solve with a dense matrix that is memory-mapped from a file.

    The table gives the peak of anonymous memory, which leaves out the file's own cached pages.
    """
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
