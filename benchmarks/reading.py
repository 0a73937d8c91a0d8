"""How the cost of reading a stack grows with its rows, for scans that are stored frame by frame.

Each stack goes to a file by the usual path, with its hashes, its scratch file and its stored rows.
Only the solving is left out. The bytes are all that the process reads, whether cached or not.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np
import psutil
import tifffile

import randepi_lab as rl
from randepi_lab.ct.calibration.notes import Notes
from randepi_lab.ct.jobs import stack_run
from randepi_lab.ct.jobs.outcomes import Outcome
from randepi_lab.scans import rows
from randepi_lab.study.plots import Table

BINS = 256
#: A band holds this many rows, so that even the smaller scans need several.
BAND_ROWS = 8
#: The numbers of views and of rows: a small scan, ten times its rows, and ten times its views.
SMALL, MORE_ROWS, MORE_VIEWS = (60, 40), (60, 400), (600, 40)


def growth() -> Table:
    """Time a stack and count the bytes that it reads, at one size and at ten times that size."""
    forms = {
        "HDF5, compressed frames": (_write_hdf5, (SMALL, MORE_ROWS)),
        "OME-TIFF series": (_write_ome_series, (SMALL, MORE_ROWS, MORE_VIEWS)),
    }
    lines = []
    for name, (write, sizes) in forms.items():
        _cost(write, 4, 4)  # This loads the libraries, whose bytes would otherwise be counted.
        costs = [_cost(write, *size) for size in sizes]
        for (views, count), cost in zip(sizes, costs, strict=True):
            (seconds, read), ratios = cost, np.divide(cost, costs[0])
            figures = (f"{seconds:.2f}", f"{read / 1e6:.1f}", *(f"{x:.1f}" for x in ratios))
            lines.append((name, str(views), str(count), *figures))
    headings = ("Scan", "Frames", "Rows", "Seconds", "MB read", "Time ratio", "Bytes ratio")
    return Table(headings, lines)


def _cost(write: Callable[[Path, Any], Path], views: int, count: int) -> tuple[float, float]:
    """Return the seconds and the bytes read, from opening a scan to its finished output."""
    frames = np.random.default_rng(0).poisson(1000, (views, count, BINS)).astype(np.uint16)
    keywords = {"angles": np.arange(views) * 180 / views, "axes": "views,rows,bins", "flats": 2000}
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(rows, "BAND_BYTES", BAND_ROWS * frames[:, 0].nbytes),
        patch.object(stack_run, "_work", _unsolved),
    ):
        path = write(Path(folder), frames)
        start = time.perf_counter(), _bytes_read()
        scan = rl.read_scan(path, **keywords)
        rl.reconstruct(scan, slice(None), output=Path(folder, "out.tif"), progress=False)
        return time.perf_counter() - start[0], _bytes_read() - start[1]


def _bytes_read() -> float:
    """Return the bytes that this process has read so far. Only Linux counts them."""
    process = psutil.Process()
    counters = process.io_counters() if hasattr(process, "io_counters") else None
    return getattr(counters, "read_chars", np.nan)


def _unsolved(readings: Any, row: int, *_: Any) -> Outcome:
    """Stand in for a row's reconstruction, with an image too small to add to the bytes read."""
    record = {"row": row, "center": 0.0, "sigma": 0.0, "status": "converged"} | Notes().record()
    return Outcome(record, np.zeros((2, 2), np.float32), {})


def _write_hdf5(folder: Path, frames: Any) -> Path:
    with h5py.File(folder / "scan.h5", "w") as file:
        file.create_dataset("data", data=frames, chunks=(1, *frames.shape[1:]), compression="gzip")
    return folder / "scan.h5"


def _write_ome_series(folder: Path, frames: Any) -> Path:
    """Write a file for each frame. As from a microscope, each lists all the files of the series."""
    (series := folder / "frames").mkdir()
    views, height, width = frames.shape
    names = [f"p{k:04d}.ome.tif" for k in range(views)]
    listing = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{k}</UUID></TiffData>'
        for k, name in enumerate(names)
    )
    for k, name in enumerate(names):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            f'DimensionOrder="XYZCT" SizeX="{width}" SizeY="{height}" SizeZ="1" SizeC="1" '
            f'SizeT="{views}"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>{listing}'
            "</Pixels></Image></OME>"
        )
        options = {"description": description, "metadata": None, "compression": "zlib"}
        tifffile.imwrite(series / name, frames[k], ome=False, **options)
    return series
