"""What the scan notebook needs besides the public names: a sample file and a baseline method."""

from pathlib import Path

import numpy as np

from ..ct.calibration.sinograms import filled
from ..ct.jobs.slices import Slice
from ..ct.projectors.geometry import ParallelBeam
from ..support import archive
from ..support.checks import Array
from .images import head_ct


def simulate_scan(
    path: Path, bins: int = 128, views: int = 60, rows: int = 1, defects: bool = False
) -> Path:
    """Write a simulated parallel-beam scan of the head image, as a Data Exchange HDF5 file.

    The file holds photon counts with Poisson noise, flat and dark fields, and one dead bin. The
    rotation axis is 3.25 bins right of the middle. The rays are traced on a grid twice as fine as
    the reconstruction's, so that the data do not come from the model that inverts them.

    Parameters
    ----------
    path : pathlib.Path
        The file to write.
    bins, views, rows : int, optional
        The width of the detector, the number of views over 180 degrees, and the number of detector
        rows. All rows see the same image.
    defects : bool, optional
        Make the beam decay and flicker, one view dark and three partly blocked, and add zingers
        (single readings that are far off).

    Returns
    -------
    pathlib.Path
        The same ``path``.
    """
    import h5py

    rng, angles = np.random.default_rng(0), np.arange(views) * 180 / views
    head = head_ct(2 * int(0.9 * bins))
    beam = ParallelBeam(len(head), angles, bins=2 * bins, center=bins - 0.5 + 6.5)
    paths = (beam @ head.ravel()).reshape(views, 1, bins, 2).mean(axis=3) * 2.5 / bins
    gain = 20_000 * rng.uniform(0.9, 1.1, (rows, bins))
    gain[:, bins // 3] = 0
    frames = {
        "data": gain * np.exp(-paths),
        "data_white": gain * np.ones((10, 1, 1)),
        "data_dark": np.zeros((10, rows, bins)),
    }
    if defects:
        data = frames["data"]
        data *= (np.linspace(1, 0.75, views) * rng.normal(1, 0.02, views))[:, None, None]
        data[views // 4] *= 0.002
        data[views // 2 : views // 2 + 3, :, : bins // 3] *= 0.01
        data[rng.random(data.shape) < 0.002] = 60_000
    with archive.atomic(path) as scratch, h5py.File(scratch, "w") as file:
        for name, mean in frames.items():
            file[f"exchange/{name}"] = (100 + rng.poisson(mean)).astype(np.uint16)
        file["exchange/data"].attrs["axes"] = "theta:y:x"
        file["exchange/theta"] = angles
        file["exchange/theta"].attrs["units"] = "degrees"
    return path


def filtered_back_projection(done: Slice) -> Array:
    """Reconstruct a slice's views by scikit-image's filtered back-projection, for comparison.

    Parameters
    ----------
    done : Slice
        A slice of a parallel-beam scan. Its views, centre and corrections are used.

    Returns
    -------
    ndarray
        An image on the same grid, and in the same unit, as ``done.image``.

    Raises
    ------
    ValueError
        If the scan's rays are not parallel.
    """
    from scipy.ndimage import shift
    from skimage.transform import iradon

    geometry, side = done.whole.posed.plane, len(done.image)
    if geometry.fan_angles(np.arange(geometry.bins) - geometry.center).any():
        raise ValueError("filtered back-projection needs a parallel beam")
    sinogram = done.whole.posed.sinogram(0)
    # scikit-image puts the axis at index n // 2 of the detector and of the image.
    seen = np.isfinite(sinogram).any(axis=1)
    wide = np.pad(filled(sinogram[seen]), ((0, 0), (0, side - geometry.bins)), "edge")
    centred = shift(wide, (0, side // 2 - geometry.center), order=1, mode="nearest")
    image = iradon(centred.T, done.angles[seen], output_size=side | 1)
    return np.asarray(image[-side:, -side:] / done.pixel_size)
