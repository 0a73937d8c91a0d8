"""Benchmarks of the cone beam: against RTK's projectors and mbirjax, and on real scans.

RTK is the Reconstruction Toolkit, and mbirjax a package for model-based iterative reconstruction.
Both come with the extra `bench-cone`.
"""

import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import randepi_lab as rl
from randepi_lab.ct.calibration.sinograms import binned, rms
from randepi_lab.ct.projectors.cone import ConeGeometry
from randepi_lab.ct.projectors.views import Views
from randepi_lab.study.plots import Table
from randepi_lab.study.volumes import SOURCE_WIDTHS, ball_volume, fdk, simulate_cone_scan
from randepi_lab.support.threads import thread_count

from .calibration import volume_scan
from .scans import NO_SCANS, timed

#: The settings of mbirjax that are tried: its defaults, and then two that smooth more.
MBIRJAX_GRID = [{}, {"sharpness": -1}, {"sharpness": -2}]
#: Our short run is timed this many times before and after each of mbirjax's long ones.
OWN_REPEATS = 3
#: The projectors are timed on this many views, in blocks of this many for ours.
VIEWS, BLOCK = 16, 4


def _error(image: Any, truth: Any) -> float:
    return rms(image - truth) / rms(truth)


def projectors() -> Table:
    """Time a forward and a back projection, as the best of five rounds that take turns."""
    rows = []
    for size in (128, 256):
        angles, volume = np.arange(VIEWS) * 360 / VIEWS + 3, ball_volume(size)
        distance, middle = SOURCE_WIDTHS * size, (size - 1) / 2
        own = Views(ConeGeometry(size, size, middle, distance, size, size, middle, middle), angles)
        public = rl.ConeBeam(volume.shape, angles, source_distance=distance, detector=(size, size))
        views = np.arange(VIEWS).reshape(BLOCK, -1).T
        places = [(v[:, None] * size**2 + np.arange(size**2)).ravel() for v in views]
        pairs = [
            _rtk_pair(volume, angles, distance),
            partial(_pair, own.of_views(views, np.float32), volume.transpose(1, 2, 0).ravel()),
            partial(_pair, public.as_operator().split(places, np.float32), volume.ravel()),
        ]
        seconds = np.min([[timed(pair)[1] for pair in pairs] for _ in range(5)], axis=0)
        each = [f"{x:.2f}" for x in seconds / VIEWS / size**3 * 1e9]
        ours = [f"{ns} ({seconds[0] / x:.1f})" for ns, x in zip(each[1:], seconds[1:], strict=True)]
        rows.append((f"{size}³", each[0], *ours))
    return Table(("Volume", "RTK", "In `reconstruct_volume`", "`ConeBeam` in `solve`"), rows)


def _pair(blocks: list[Any], u: Any) -> None:
    for block in blocks:
        block.adjoint(block.forward(u).astype(np.float32))


def _rtk_pair(volume: Any, angles: Any, distance: float) -> Callable[[], None]:
    """Return Joseph's forward projection and the voxel-driven back projection, in float32."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(thread_count())
    geometry, size = RTK.ThreeDCircularProjectionGeometry.New(), len(volume)
    for angle in angles:
        geometry.AddProjection(distance, distance, float(angle))

    def centred(array: Any) -> Any:
        image = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetOrigin([(1 - side) / 2 for side in array.shape[::-1]])
        return image

    def applied(kind: Any, empty: Any, given: Any) -> Any:
        stage = kind[type(given), type(given)].New()
        stage.SetInput(0, centred(empty))
        stage.SetInput(1, given)
        stage.SetGeometry(geometry)
        stage.Update()
        return stage.GetOutput()

    def pair(image: Any = centred(volume)) -> None:  # noqa: B008
        views = applied(
            RTK.JosephForwardProjectionImageFilter, np.zeros((len(angles), size, size), "f"), image
        )
        applied(RTK.BackProjectionImageFilter, np.zeros_like(volume), views)

    return pair


def race(size: int = 128) -> Table:
    """Reconstruct the balls from 60 noisy views. Our time runs from the array to the proof."""
    # With a device for each core, its processes can deadlock. One device still uses every core.
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")
    import mbirjax

    scan = simulate_cone_scan(size)
    data, distance = np.asarray(scan.data_source.origin), SOURCE_WIDTHS * size
    facts = {"source_origin": distance, "source_detector": distance, "bin_width": 1}

    def ours() -> Any:
        return rl.reconstruct_volume(
            rl.read_scan(data, angles=scan.angles, **facts), progress=False
        )

    volume, truth = ours(), ball_volume(size)  # This loads the kernels.
    rows, own_times = [], [timed(ours)[1] for _ in range(OWN_REPEATS)]
    image, took = timed(lambda: fdk(volume).clip(0))
    rows.append(("FDK, without negative values", _error(image, truth), took))
    # mbirjax has its axis between the middle voxels, and its own order and directions of axes.
    its_truth = ball_volume(size, (size - 1) / 2)
    for settings in MBIRJAX_GRID:
        model = mbirjax.ConeBeamModel(data.shape, np.radians(scan.angles), distance, distance)
        model.set_params(verbose=0, **settings)
        with tempfile.TemporaryDirectory() as folder:
            recon = partial(model.recon, data, logfile_path=f"{folder}/log", print_logs=False)
            recon(max_iterations=1)  # This compiles it.
            image, took = timed(lambda recon=recon: np.asarray(recon()[0]))
        turned = [image.transpose(2, 0, 1), image.transpose(2, 1, 0)]
        flips = product(turned, *[(1, -1)] * 3)
        error = min(_error(x[::a, ::b, ::c], its_truth) for x, a, b, c in flips)
        name = ", ".join(f"{k}={v}" for k, v in settings.items()) or "defaults"
        rows.append((f"mbirjax, {name}", error, took))
        own_times += [timed(ours)[1] for _ in range(OWN_REPEATS)]
    seconds, error = float(np.median(own_times)), _error(volume.image, truth)
    spread = f"{min(own_times):.1f} to {max(own_times):.1f} seconds"
    rows.insert(0, (f"`reconstruct_volume`, {volume.epochs} epochs, {spread}", error, seconds))
    cells = [(name, f"{e:.2%}", f"{t:.1f}", f"{t / seconds:.1f}") for name, e, t in rows]
    return Table(("Method", "Error", "Seconds", "Time over ours"), cells)


def measured() -> Table | str:
    """Fit some views of each measured cone-beam scan, and predict those half-way between them."""
    if not (folder := os.environ.get("RANDEPI_SCANS")):
        return NO_SCANS
    rows = []
    for name, every, binning in (("bones", 8, 1), ("cylinder", 2, 2)):
        scan, others = volume_scan(Path(folder), name), slice(every // 2, None, every)
        job = partial(rl.reconstruct_volume, scan, views=slice(None, None, every), progress=False)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            volume, seconds = timed(partial(job, binning=binning))
        held = np.stack([scan.sinogram(row)[others] for row in range(scan.shape[1])], axis=1)
        for _ in range(2):  # Bin the rows, and then the bins.
            held = np.array([binned(view.T, binning) for view in held])
        error = rms(volume.project(scan.angles[others]) - held)
        facts = volume.angles.size, volume.status, volume.epochs, f"{seconds:.0f}", f"{error:.4f}"
        rows.append((name, *facts))
    return Table(("Scan", "Views", "Status", "Epochs", "Seconds", "rms error on other views"), rows)
