"""Direct estimates of where the rotation axis falls on the detector: the *centre*."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates
from scipy.optimize import minimize_scalar

from ...support.checks import Array
from ..projectors.interface import Geometry
from .sinograms import arc_and_step, filled, shadow

#: Views that lack at most this many degrees of a full turn count as one, since nearly every ray is
#: then measured from both sides.
FULL_TURN_GAP = 20.0
#: This fraction of the detector is not searched at each end, where few rays have an opposite. It is
#: less for a full turn, which may have its axis near an end on purpose, to widen the field of view.
END_MARGIN, FULL_TURN_END_MARGIN = 0.05, 0.02
#: Centres are first tried at steps of this fraction of the detector. Only this many are tried if
#: another row has shown roughly where the centre is.
SEARCH_STEP, NEAR_PLACES = 0.01, 9
#: Opposite rays are compared after a Gaussian blur of this many bins.
SMOOTHING = 1.5


class Axis(NamedTuple):
    #: The 0-based bin onto which the axis falls.
    center: float
    #: How the centre was found, in words that complete "The centre is ...".
    how: str
    #: False if the data could not show the centre, so that the middle was assumed.
    measured: bool = True


def is_full_turn(angles: Array) -> bool:
    """Say whether the views lack at most `FULL_TURN_GAP` of a full turn, or three steps."""
    arc, step = arc_and_step(angles)
    return angles.size > 4 and arc >= 360 - max(FULL_TURN_GAP, 3 * step)


def find_center(
    sinogram: Array, angles: Array, geometry: Geometry, near: float | None = None
) -> Axis:
    """Find the axis of a sinogram. The angles must have the projector's sense of rotation.

    If the centre is known to be `near` some bin, the search stays there. If the data cannot show
    it, the geometry's own is returned.
    """
    seen = np.isfinite(sinogram).mean(axis=1) > 0.5
    last = sinogram.shape[1] - 1
    if seen.sum() < 3:
        return Axis(geometry.center, "taken as the middle, since the row shows too little", False)
    shaded = shadow(sinogram[seen])
    end = FULL_TURN_END_MARGIN if is_full_turn(angles) else END_MARGIN
    values, angles = filled(sinogram[seen]), angles[seen]
    arc, step = arc_and_step(angles)

    if geometry.mass_shows_axis and 60 <= arc < 270 and not (shaded[0] or shaded[-1]):
        center = min(max(_by_mass(values, angles), 0.0), last)
        return Axis(center, "found from the path of the centre of mass")
    if arc >= 180 - step:
        places = np.arange(end, 1.001 - end, SEARCH_STEP) * last
        if near is not None:
            places = places[np.argsort(np.abs(places - near))[:NEAR_PLACES]]
        center = _by_opposites(values, angles, step, geometry, places)
        return Axis(center, "found by matching opposite rays")
    how = f"taken as the middle, since an arc of {arc:.0f} degrees cannot show it"
    return Axis(geometry.center, how, False)


def _by_mass(values: Array, angles: Array) -> float:
    """Fit the path of the views' centre of mass, center + a cos(angle) + b sin(angle)."""
    width = max(1, values.shape[1] // 100)
    mass = values - np.median(np.hstack([values[:, :width], values[:, -width:]]))
    # Noise far from the object would weigh heavily in the moment, so only bins near it count.
    smooth = gaussian_filter1d(mass, 2.0, axis=1).max(axis=0)
    inside = np.flatnonzero(smooth >= min(0.03 * smooth.max(), smooth.max()))
    bins = np.arange(max(inside[0] - width, 0), min(inside[-1] + width + 1, mass.shape[1]))
    total, moment = mass[:, bins].sum(axis=1), mass[:, bins] @ bins
    theta = np.radians(angles)
    design = np.column_stack([np.ones_like(theta), np.cos(theta), np.sin(theta)])
    return float(np.linalg.lstsq(design * total[:, None], moment)[0][0])


def _by_opposites(
    values: Array, angles: Array, step: float, geometry: Geometry, places: Array
) -> float:
    """Return the centre that gives the least mismatch between each ray and its reverse.

    The ray at some offset from the centre is measured again, in reverse, at the opposite offset,
    after a turn of 180 degrees less twice its fan angle.
    """
    count = values.shape[1]
    turn, first = np.unique(angles % 360, return_index=True)
    # Smoothing keeps interpolation, which also smooths, from favouring centres between two bins.
    # A point reflection continues a view's slope past its ends, where a mirror would flatten it.
    edge = min(math.ceil(4 * SMOOTHING), count - 1)
    padded = np.pad(values[first], ((0, 0), (edge, edge)), "reflect", reflect_type="odd")
    smooth = gaussian_filter1d(padded, SMOOTHING, axis=1)[:, edge : edge + count]
    # Repeat one view at each end, so that interpolation wraps round the turn.
    smooth = np.vstack([smooth[-1], smooth, smooth[0]])
    turn = np.r_[turn[-1] - 360, turn, turn[0] + 360]

    def mismatch(center: float, reach: float, stride: int = 1) -> float:
        offsets = np.linspace(-reach, reach, min(count, 512) // stride)
        views = np.arange(1, len(turn) - 1)[:, None]
        opposite = (turn[views] + 180 - 2 * geometry.fan_angles(offsets)) % 360
        place = np.interp(opposite, turn, np.arange(turn.size))
        below = np.minimum(place.astype(int), turn.size - 2)
        # Do not interpolate across a gap in the turn. Take the nearest view, if it is near enough.
        in_gap = turn[below + 1] - turn[below] > 3 * step
        place = np.where(in_gap, place.round(), place)
        near = ~in_gap | (np.abs(turn[place.round().astype(int)] - opposite) <= 2.1 * step)
        view, place, offset, near = np.broadcast_arrays(views, place, offsets, near)
        skip = max(1, int(near.sum()) * stride // 60_000) | 1  # A sample of the rays is enough.
        view, place, offset = (x[near][::skip] for x in (view, place, offset))
        here = map_coordinates(smooth, [view, center + offset], order=1, mode="nearest")
        there = map_coordinates(smooth, [place, center - offset], order=1, mode="nearest")
        variance = here.var() + there.var() if here.size else 0.0
        return float(np.mean((here - there) ** 2) / variance) if variance else math.inf

    # Search a coarse grid of centres with fewer rays, and then refine the best one.
    reaches, stride = np.minimum(places, count - 1 - places), min(4, count // 4 or 1)
    k = np.argmin([mismatch(*pair, stride) for pair in zip(places, reaches, strict=True)])
    # All the centres that are then compared get the same rays. More rays would have more variance,
    # which would draw the centre towards the middle.
    width = 1.5 * SEARCH_STEP * (count - 1)
    reach = max(reaches[k] - width - SMOOTHING, reaches[k] / 2)
    bounds = places[k] - width, places[k] + width
    return float(minimize_scalar(mismatch, None, bounds, (reach,), options={"xatol": 0.01}).x)
