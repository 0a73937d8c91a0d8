"""Zingers: single readings that a stray photon or a glitch has thrown far off.

A zinger is a narrow spike in one view. A wire, or a plate or a crack seen edge-on, is as narrow.
But rotation only moves matter along the detector, so the neighbouring views hold the same mass (the
sum of the readings) nearby. A zinger's mass is in no other view.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ...support.checks import Array
from . import sinograms
from .sinograms import despiked, robust_std

#: The width of the running median that removes spikes. It removes those of up to three bins.
MEDIAN_WIDTH = 7
#: A spike stands out from that median by at least this many times the noise at its level, and by
#: this fraction of the contrast, so that fine detail in a noiseless scan is not suspected.
SPIKE_OVER_NOISE, SPIKE_FRACTION = 6.0, 0.04
#: No object reads less than air, so a spike that falls this fraction of the contrast below it,
#: beyond noise, needs no further test.
BELOW_AIR = 0.1
#: A spike that shows with this fraction of its height in both neighbouring views belongs to the
#: object.
NEIGHBOUR_HEIGHT = 0.3
#: A bright (negative) spike, as a stray photon makes it, must have this many times the usual
#: difference in mass between views. A dark spike is more often real, and so needs more.
BRIGHT_MASS, DARK_MASS = 2.0, 4.0
#: A zinger's mass is in no other view. So its view must exceed the neighbours by this fraction of
#: that mass with the spike, and differ from them by less without it.
EXCESS_FRACTION = 0.4
#: Noise grows with attenuation, so it is estimated in this many classes of level.
LEVEL_CLASSES = 8


def find_zingers(sinogram: Array, angles: Array) -> Array:
    """Return the mask of zingers, in a sinogram whose air reads zero."""
    found = np.zeros(sinogram.shape, bool)
    seen = np.flatnonzero(np.isfinite(sinogram).any(axis=1))
    if seen.size < 5 or sinogram.shape[1] < 2 * MEDIAN_WIDTH:
        return found
    order, turn = sinograms.along_arc(angles[seen])
    values = sinograms.filled(sinogram[seen[order]])
    smooth = despiked(values, MEDIAN_WIDTH)
    spikes, contrast = values - smooth, sinograms.contrast(smooth)
    differences = np.pad(np.diff(values, 2, axis=1), ((0, 0), (1, 1)), "edge")
    noise = _std_by_level(differences, smooth) / 6**0.5
    suspect = np.abs(spikes) > np.maximum(SPIKE_OVER_NOISE * noise, SPIKE_FRACTION * contrast)
    if not suspect.any():
        return found

    # Nothing in the field of view moves by more than `reach` bins from one view to the next.
    step = sinograms.arc_and_step(angles[seen])[1]
    reach = int(np.radians(step) * values.shape[1] / 2) + MEDIAN_WIDTH // 2
    # A fall below air counts only where a neighbouring view does not fall as well.
    lowest = np.maximum(*_neighbours(minimum_filter1d(values, 2 * reach + 1, axis=1)))
    floor = np.minimum(lowest, 0) - BELOW_AIR * contrast - SPIKE_OVER_NOISE * noise
    zingers = suspect & (values < floor)
    for sign in (1, -1):
        nearby = np.minimum(*_neighbours(maximum_filter1d(sign * spikes, 2 * reach + 1, axis=1)))
        suspect &= (sign * spikes < 0) | (nearby < NEIGHBOUR_HEIGHT * np.abs(spikes))

    # Compare each spike's mass with its view's excess, both without the spike and with it.
    mass = 3 * uniform_filter1d(spikes * suspect, 3, axis=1)
    without = _excess_mass(np.where(suspect | zingers, smooth, values), turn, reach)
    usual = np.maximum(_std_by_level(without, smooth), despiked(np.abs(without).T, 9).T)
    suspect &= np.abs(mass) > usual * np.where(mass < 0, BRIGHT_MASS, DARK_MASS)
    with_spikes = _excess_mass(np.where(zingers, smooth, values), turn, reach) * np.sign(mass)
    limit = EXCESS_FRACTION * np.abs(mass)
    found[seen[order]] = zingers | (suspect & (np.abs(without) < limit) & (with_spikes > limit))
    return found & np.isfinite(sinogram)


def _neighbours(values: Array) -> tuple[Array, Array]:
    """Return the view before and the view after each, mirrored at the ends of the arc."""
    return np.r_[values[1:2], values[:-1]], np.r_[values[1:], values[-2:-1]]


def _excess_mass(values: Array, turn: Array, reach: int) -> Array:
    """Return how much more mass each view holds near each bin than its neighbours predict."""
    surplus = sinograms.prediction_error(values, turn)
    surplus -= np.median(surplus, axis=1, keepdims=True)
    # The window is flat within the reach, and tapers beyond it so that moving edges cancel.
    window = 3 * reach | 1
    summed = window * uniform_filter1d(surplus, window, axis=1, mode="constant")
    return np.asarray(uniform_filter1d(summed, reach | 1, axis=1, mode="nearest"))


def _std_by_level(deviations: Array, levels: Array) -> Array:
    """Return, for each reading, the standard deviation among the readings of about its level."""
    thinned = slice(None, None, max(1, levels.size // 100_000) | 1)
    sample, heights = deviations.ravel()[thinned], levels.ravel()[thinned]
    classes = np.array_split(np.argsort(heights), LEVEL_CLASSES)
    centres = [(heights[c[(c.size - 1) // 2]] + heights[c[c.size // 2]]) / 2 for c in classes]
    return np.asarray(np.interp(levels, centres, [robust_std(sample[c]) for c in classes]))
