"""Where the rotation axis falls on the detector, and whether the object fits on it."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates
from scipy.optimize import minimize_scalar

from ..support.checks import Array


def filled(sinogram: Array) -> Array:
    """Interpolate along the detector over masked readings. An empty view becomes zero."""
    out, bins = np.zeros_like(sinogram), np.arange(sinogram.shape[1])
    for target, view in zip(out, sinogram, strict=True):
        if (known := np.isfinite(view)).any():
            target[:] = np.interp(bins, bins[known], view[known])
    return out


def noise_level(sinogram: Array) -> float:
    """Estimate the white noise from second differences along the detector."""
    rough = np.abs(np.diff(sinogram, 2, axis=1))
    rough = rough[np.isfinite(rough)]
    return float(np.median(rough)) / (0.6745 * math.sqrt(6)) if rough.size else 0.0


def shadow(sinogram: Array) -> Array:
    """Say which bins the object shades in more than a stray view."""
    values = filled(sinogram)
    level = max(0.1 * np.percentile(values, 99), 5 * noise_level(sinogram))
    return np.asarray((values > level).mean(axis=0) > 0.03)


def find_center(sinogram: Array, angles: Array, source: float | None) -> tuple[float, int, str]:
    """Return the axis's bin, the sense of rotation (+1 or -1), and how they were found.

    `source` is a fan beam's distance from source to detector, in bins. The sense matters only
    there: with the wrong one, no image fits the data.
    """
    seen = np.isfinite(sinogram).mean(axis=1) > 0.5
    values, angles = filled(sinogram[seen]), angles[seen]
    middle, shaded = (sinogram.shape[1] - 1) / 2, shadow(sinogram)
    if len(values) < 3 or not shaded.any():
        return middle, 1, "taken as the middle, since the row shows too little"
    ordered = np.sort(angles % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    step = float(np.median(gaps[gaps > 1e-6]))
    arc = 360 - gaps.max() + step

    if source is None and 60 <= arc < 270 and not (shaded[0] or shaded[-1]):
        return _by_mass(values, angles), 1, "found from the path of the centre of mass"
    if arc >= 180 - step:
        found = [
            (*_by_opposites(values, angles, step, source, s), s)
            for s in (1, -1)[: 1 + bool(source)]
        ]
        _, center, sense = min(found)
        return center, sense, "found by matching opposite rays"
    return middle, 1, f"taken as the middle, since an arc of {arc:.0f} degrees cannot show it"


def _by_mass(values: Array, angles: Array) -> float:
    """In a parallel beam the centre of mass moves as center + a cos(angle) + b sin(angle)."""
    width = max(1, values.shape[1] // 100)
    air = np.median(np.hstack([values[:, :width], values[:, -width:]]))
    mass = values - air
    # Noise far from the object has a long lever, so only the object's surroundings count.
    smooth = gaussian_filter1d(mass, 2.0, axis=1).max(axis=0)
    inside = np.flatnonzero(smooth > 0.03 * smooth.max())
    bins = np.arange(max(inside[0] - width, 0), min(inside[-1] + width + 1, mass.shape[1]))
    total, moment = mass[:, bins].sum(axis=1), mass[:, bins] @ bins
    theta = np.radians(angles)
    design = np.column_stack([np.ones_like(theta), np.cos(theta), np.sin(theta)])
    return float(np.linalg.lstsq(design * total[:, None], moment)[0][0])


def _by_opposites(
    values: Array, angles: Array, step: float, source: float | None, sense: int
) -> tuple[float, float]:
    """Return the least mismatch between each ray and its reverse, and the centre that gives it."""
    count = values.shape[1]
    turn, first = np.unique((sense * angles) % 360, return_index=True)
    # Smoothing keeps interpolation, which also smooths, from favouring half-bin centres.
    smooth = gaussian_filter1d(values[first], 1.5, axis=1)
    smooth, turn = (
        np.vstack([smooth[-1], smooth, smooth[0]]),
        np.r_[turn[-1] - 360, turn, turn[0] + 360],
    )

    def mismatch(center: float, stride: int = 1) -> float:
        reach = min(center, count - 1 - center)
        offsets = np.linspace(-reach, reach, min(count, 512) // stride)
        fan = np.degrees(np.arctan(offsets / source)) if source else np.zeros(1)
        views = np.arange(1, len(turn) - 1)
        opposite = (turn[views, None] + 180 - 2 * fan) % 360
        place = np.interp(opposite, turn, np.arange(turn.size))
        below = np.minimum(place.astype(int), turn.size - 2)
        # Across the missing part of a turn, take the nearest view if it is about a step away.
        wide = turn[below + 1] - turn[below] > 3 * step
        place = np.where(wide, place.round(), place)
        near = ~wide | (np.abs(turn[place.round().astype(int)] - opposite) <= 2.1 * step)
        view, place, offset, near = np.broadcast_arrays(views[:, None], place, offsets, near)
        skip = max(1, int(near.sum()) * stride // 60_000) | 1
        view, place, offset = (x[near][::skip] for x in (view, place, offset))
        here = map_coordinates(smooth, [view, center + offset], order=1, mode="nearest")
        there = map_coordinates(smooth, [place, center - offset], order=1, mode="nearest")
        spread = here.var() + there.var() if here.size else 0.0
        return float(np.mean((here - there) ** 2) / spread) if spread else math.inf

    grid = np.linspace(0.05, 0.95, 91) * (count - 1)
    best = grid[np.argmin([mismatch(center, stride=min(4, count // 4 or 1)) for center in grid])]
    width = 1.5 * (grid[1] - grid[0])
    fine = minimize_scalar(mismatch, bounds=(best - width, best + width), options={"xatol": 0.01})
    return float(fine.fun), float(fine.x)
