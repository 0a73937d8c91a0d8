"""What the cone-beam notebook needs besides the public names: a phantom, its scan, and FDK."""

import math

import numpy as np
import scipy.fft

from ..ct.calibration.center import is_full_turn
from ..ct.calibration.sinograms import along_arc, arc_and_step, filled
from ..ct.jobs.volume import Volume
from ..scans.reading import read_scan
from ..scans.scan import Scan
from ..support.checks import Array

#: Each ball's x, y, z, radius and attenuation. The unit of length is half the volume's width, and
#: the attenuations of balls that overlap add up.
BALLS = (
    (0.0, 0.0, 0.0, 0.75, 1.0),
    (0.3, 0.2, 0.05, 0.2, 1.0),
    (-0.3, -0.05, -0.05, 0.17, -1.0),
    (0.05, -0.4, 0.05, 0.12, 0.5),
    (-0.15, 0.4, -0.03, 0.07, 2.0),
    (0.0, 0.03, 0.45, 0.16, -0.5),
    (0.25, 0.0, -0.42, 0.13, 1.5),
    (-0.04, -0.25, -0.4, 0.09, -1.0),
    (-0.4, 0.0, 0.35, 0.05, 2.0),
)
#: The source is this many widths of the volume from its axis, which is usual in a laboratory.
SOURCE_WIDTHS = 3.0


def ball_volume(size: int, axis: float | None = None) -> Array:
    """Return the phantom as size x size x size voxels, in attenuation per voxel.

    Each voxel is the mean of eight points. The rotation axis lies at the row and the column `axis`
    of each slice, which by default is where `ConeBeam` has it.
    """
    axis = (size - 1) // 2 if axis is None else axis
    points = (np.arange(2 * size, dtype=np.float32) - 0.5) / 2
    across, along = ((points - middle) / (size / 2) for middle in (axis, (size - 1) / 2))
    slices = []
    for heights in along.reshape(size, 2, 1, 1):
        total = np.zeros((2, 2 * size, 2 * size), np.float32)
        for x, y, z, radius, value in BALLS:
            if np.abs(heights - z).min() < radius:
                total += value * (
                    (across - x) ** 2 + (across[:, None] + y) ** 2 + (heights - z) ** 2 < radius**2
                )
        slices.append(total.reshape(2, size, 2, size, 2).mean(axis=(0, 2, 4)))
    return np.asarray(np.array(slices) / (size / 2))


def ball_views(
    size: int, angles: Array, source_distance: float, center: float | None = None, lean: float = 0.0
) -> Array:
    """Return the phantom's exact line integrals, as views x size x size.

    They come from the formula for a chord, and share no code with `ConeBeam`. Each detector element
    is the mean of four rays. The axis crosses the middle row at `center`, and leans by `lean`
    degrees.
    """
    points, half = (np.arange(2 * size) - 0.5) / 2, size / 2
    middle = (size - 1) / 2
    place = points - (middle if center is None else center) + 1j * (points[:, None] - middle)
    place *= np.exp(1j * math.radians(lean))
    across, along, depth = place.real / half, place.imag / half, source_distance / half
    squared_lengths, views = depth**2 + across**2 + along**2, []
    for turn in np.exp(-1j * np.radians(angles)):
        total = np.zeros(place.shape)
        for x, y, z, radius, value in BALLS:
            seen = (x + 1j * y) * turn
            right, away = seen.real, depth + seen.imag
            nearest = (right * across + away * depth + z * along) ** 2 / squared_lengths
            total += 2 * value * np.sqrt((radius**2 - right**2 - away**2 - z**2 + nearest).clip(0))
        views.append(total.reshape(size, 2, size, 2).mean(axis=(1, 3)))
    return np.array(views, np.float32)


def simulate_cone_scan(
    size: int = 64, views: int = 60, noise: float = 0.016, seed: int = 0
) -> Scan:
    """Return a full turn of the phantom of balls, with lengths in voxels.

    Parameters
    ----------
    size : int, optional
        The detector has this many rows and bins.
    views : int, optional
        The number of views.
    noise : float, optional
        The standard deviation of the Gaussian noise, as a fraction of the largest line integral.
    seed : int, optional
        The seed of the noise.

    Returns
    -------
    Scan
        The scan, whose true volume is ``ball_volume(size)``.
    """
    angles, distance = np.arange(views) * 360 / views, SOURCE_WIDTHS * size
    data = ball_views(size, angles, distance)
    data += noise * data.max() * np.random.default_rng(seed).standard_normal(data.shape, np.float32)
    return read_scan(
        data,
        angles=angles,
        axes="views,rows,bins",
        kind="attenuation",
        source_origin=distance,
        source_detector=distance,
        bin_width=1.0,
    )


def fdk(volume: Volume) -> Array:
    """Reconstruct a volume's views by the method of Feldkamp, Davis and Kress (FDK).

    That is filtered back-projection for a cone beam, here with Shepp and Logan's filter. A scan of
    less than a full turn gets Parker's weights, which share out the rays that it measures twice.

    Parameters
    ----------
    volume : Volume
        Its views, its geometry and its corrections are used.

    Returns
    -------
    ndarray
        A volume on the same grid, and in the same unit, as ``volume.image``.
    """
    posed = volume.whole.posed
    assert posed.cone
    cone, angles = posed.cone, posed.signed_angles
    across, along = (
        np.arange(cone.bins)[:, None] - cone.center,
        (np.arange(cone.rows) - cone.middle_row) * cone.aspect,
    )
    cosines = cone.source / np.sqrt(cone.source**2 + across**2 + along**2)
    # Repeating the end bins keeps an object that overflows from getting a bright rim.
    lags = scipy.fft.fftfreq(3 * cone.bins, 1 / (3 * cone.bins))
    response = scipy.fft.rfft(2 / (np.pi**2 * (1 - 4 * lags**2))).real[:, None]
    weights, filtered = _redundancy(angles, cone.fan_angles(across[:, 0])), []
    for view, weight in zip(posed.data, weights, strict=True):
        wide = np.pad(
            filled(view.T).T * cosines * weight[:, None], ((cone.bins,) * 2, (0, 0)), "edge"
        )
        sharp = scipy.fft.irfft(response * scipy.fft.rfft(wide, axis=0), len(wide), axis=0)
        # The adjoint already has FDK's weight for the depth, and the ray's length besides.
        filtered.append(cosines * sharp[cone.bins : -cone.bins])
    u = posed.projector(posed.angles).adjoint(np.ravel(filtered)) * math.radians(
        arc_and_step(angles)[0] / angles.size
    )
    return posed.slices(u.reshape(cone.image_shape))


def _redundancy(angles: Array, fan: Array) -> Array:
    """Return weights, as views x bins, that add up to 1 over the measurements of each ray."""
    if is_full_turn(angles):
        return np.full((angles.size, fan.size), 0.5)
    (order, turn), (arc, step) = along_arc(angles), arc_and_step(angles)
    since = np.empty((angles.size, 1))
    since[order, 0] = turn + step / 2
    spare = max(
        arc - 180, 0.0
    )  # A ray is measured again after 180 degrees less twice its fan angle.
    rise, fall = since / (spare + 2 * fan).clip(1e-9), (arc - since) / (spare - 2 * fan).clip(1e-9)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(rise, fall).clip(0, 1)) ** 2)
