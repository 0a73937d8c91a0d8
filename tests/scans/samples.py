"""One small scan, for writing in every form."""

import h5py
import numpy as np
import tifffile

ANGLES = np.arange(12) * 14.5
BINS = np.arange(20)
SINOGRAM = np.exp(-(((BINS - 9.5 - 3 * np.cos(np.radians(ANGLES))[:, None]) / 2.5) ** 2)).round(4)
STACK = SINOGRAM[:, None] * np.array([1, 2, 0.5])[:, None]
FLAT = np.random.default_rng(0).uniform(900, 1100, (3, 20))
COUNTS = 50 + FLAT * np.exp(-STACK)
FLATS, DARKS = np.array([49 + FLAT, 51 + FLAT]), np.full((2, 3, 20), 50.0)


def hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T if matlab else array
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    return path


def exchange(path, data=COUNTS, **changes):
    arrays = {"data": data, "data_white": FLATS, "data_dark": DARKS, "theta": ANGLES} | changes
    return hdf5(path, {f"exchange/{name}": x for name, x in arrays.items() if x is not None})


def write_frames(folder, pattern, frames, numbers=None):
    paths = [folder / pattern.format(k) for k in numbers or range(len(frames))]
    for path, frame in zip(paths, frames, strict=True):
        path.parent.mkdir(exist_ok=True, parents=True)
        tifffile.imwrite(path, frame, photometric="minisblack")
    return paths


def assert_reads_right(scan, tolerance=1e-12):
    np.testing.assert_allclose(scan.angles, ANGLES, atol=1e-9)
    for row in range(scan.shape[1]):
        np.testing.assert_allclose(scan.sinogram(row), STACK[:, row], atol=tolerance)
