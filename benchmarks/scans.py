"""Benchmarks of `reconstruct`: against svmbir, at full size, on a stack, and its choice of sigma.

svmbir is a package for model-based iterative CT reconstruction on the CPU.
"""

import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import randepi_lab as rl
from randepi_lab.ct.calibration.sinograms import rms
from randepi_lab.study.plots import Table
from randepi_lab.study.scans import filtered_back_projection, simulate_scan
from randepi_lab.support.threads import thread_count, use_threads
from randepi_lab.support.vectors import norm

from .phantoms import PHANTOMS, Scanner, best_error, with_noise
from .scale import peak_gigabytes

NO_SCANS = "Skipped: set RANDEPI_SCANS to the folder of public scans that docs/scans.md lists."
#: The settings of svmbir that are tried besides its defaults. p = 1 is its nearest prior to TV.
SVMBIR_GRID = [{"snr_db": d, "sharpness": s, "p": 1} for d, s in product((40, 45), (-1, 0))]
#: For each column of `radius`, the photons in a ray through air (None is no noise), and the number
#: of rays that a bin averages.
DOSES = {"500": (500, 6), "10⁴": (1e4, 6), "No noise": (None, 6), "Thin rays": (None, 1)}


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """Return what the job returns, and the seconds that it took."""
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def tooth() -> Table | str:
    """Compare methods on the measured tooth, with all views and with every sixth.

    The time of `reconstruct` includes reading the file. svmbir is given the sinogram and our
    centre, and has cached its matrix before it is timed.
    """
    if not (folder := os.environ.get("RANDEPI_SCANS")):
        return NO_SCANS
    path = Path(folder, "tooth.h5")
    rl.reconstruct(rl.read_scan(path), binning=2, progress=False)  # This loads the kernels.
    with tempfile.TemporaryDirectory() as cache:
        rows = [row for every in (1, 6) for row in _compare(path, every, cache)]
    return Table(("Views", "Method", "Seconds", "rms error on the other views"), rows)


def _compare(path: Path, every: int, cache: str) -> Iterator[tuple[Any, ...]]:
    """Yield each method's row of the table. The views that are not fitted test its image."""
    import svmbir

    scan, views = rl.read_scan(path), slice(None, None, every)
    sinogram, held, bins = scan.sinogram(), np.arange(scan.shape[0]) % every > 0, scan.shape[2]
    done, seconds = timed(lambda: rl.reconstruct(rl.read_scan(path), views=views, progress=False))

    def error(project: Callable[[Any], Any]) -> str:
        if not held.any():
            return ""
        return f"{rms(project(scan.angles[held]).ravel() - sinogram[held].ravel()):.4f}"

    yield done.angles.size, "`reconstruct`", f"{seconds:.1f}", error(done.project)
    options = {"center_offset": done.center - (bins - 1) / 2, "num_threads": thread_count()}
    options |= {"svmbir_lib_path": cache, "verbose": 0}
    recon = partial(svmbir.recon, sinogram[views, None], np.radians(done.angles), **options)
    recon(max_iterations=1)
    for settings in [{}, *SVMBIR_GRID * (every > 1)]:
        image, seconds = timed(partial(recon, **settings))
        name = ", ".join(f"{k}={v}" for k, v in settings.items()) or "defaults"
        missed = error(lambda a, image=image: svmbir.project(image, np.radians(a), bins, **options))
        yield done.angles.size, f"svmbir, {name}", f"{seconds:.1f}", missed
    if held.any():
        image, seconds = timed(lambda: filtered_back_projection(done).ravel())
        missed = error(lambda a: rl.ParallelBeam(bins, a, bins=bins, center=done.center) @ image)
        yield done.angles.size, "Filtered back-projection", f"{seconds:.1f}", missed


def full_size() -> Table:
    """Time one row of a synchrotron's size."""
    scanner = Scanner(2048, np.arange(900) / 5)
    lines = with_noise(scanner.lines(PHANTOMS["pebble"], samples=1), 1e4)
    scan = rl.read_scan(lines, kind="attenuation", **scanner.keywords)
    done, seconds = timed(lambda: rl.reconstruct(scan, progress=False))
    row = ("2048², 900 views", done.status, f"{seconds:.0f}", peak_gigabytes())
    return Table(("Scan", "Status", "Seconds", "Peak GB"), [row])


def stack() -> Table:
    """Measure how much faster two processes reconstruct a stack than one thread does."""
    with tempfile.TemporaryDirectory() as folder:
        scan = rl.read_scan(simulate_scan(Path(folder, "scan.h5"), 256, 120, rows=8))
        run, ratios = partial(rl.reconstruct, scan, progress=False), []
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            run([0]), run([0, 1], executor=pool)  # This loads the kernels.
            for _ in range(3):
                with use_threads(1):
                    alone = timed(partial(run, range(8)))[1]
                ratios.append(alone / timed(partial(run, range(8), executor=pool))[1])
    cell = f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    return Table(("Stack", "Two processes over one thread"), [("8 rows of 256², 120 views", cell)])


def radius() -> Table:
    """Divide the image's error by the least that any sigma gives, for three sizes of scan."""
    names = [name for name in PHANTOMS if name not in ("trunk", "slab")]  # Those two overflow.
    cases = list(product(names, DOSES.values(), ((64, 60), (112, 120), (144, 40))))
    with ProcessPoolExecutor(None, get_context("spawn")) as pool:
        ratios = np.reshape([*pool.map(_error_ratio, cases)], (len(names), len(DOSES), -1))
    rows = [
        (n, *(", ".join(f"{x:.1f}" for x in c) for c in r))
        for n, r in zip(names, ratios, strict=True)
    ]
    return Table(("Phantom", *DOSES), rows)


def _error_ratio(case: Any) -> float:
    name, (photons, rays), (bins, views) = case
    scanner = Scanner(bins, np.arange(views) * 180 / views)
    lines, truth = (
        with_noise(scanner.lines(PHANTOMS[name], rays), photons),
        scanner.image(PHANTOMS[name]),
    )
    scan = rl.read_scan(lines, kind="attenuation", **scanner.keywords)
    with warnings.catch_warnings(action="ignore", category=UserWarning), use_threads(1):
        done = rl.reconstruct(scan, center=scanner.center, corrections=False, progress=False)
        error = norm(done.image - truth) / norm(truth)
        return error / min(error, best_error(scanner, lines, truth, done.sigma))
