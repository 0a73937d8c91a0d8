"""Finding the part of the detector that the beam reaches, its *aperture*.

A round screen has dark corners, and a collimator casts dark bands. Both stay dark in every view,
reach a corner of the frame, and end in a sheer step. An object's shadow moves, or deepens gradually
as a chord does.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...support.checks import Array, real_array
from ..formats.stored import Contents
from ..frames import SAMPLE_FRAMES, SAMPLE_SIDE, Frames

#: An element is dark if it never reads this fraction of the beam, and fully lit from the second on.
DARK, LIT = 0.3, 0.7
#: An edge is sheer if it goes from dark to lit within this fraction of the frame, or two elements.
SHEER = 0.04
#: The lit part shows an object if that absorbs this fraction of the beam somewhere.
SHOWN = 0.05


class Aperture(NamedTuple):
    #: True where the beam reaches the detector, as rows x bins.
    is_lit: Array
    is_sheer: bool


def find_aperture(frames: Frames, contents: Contents, are_flats: bool) -> Aperture | None:
    """Return the aperture that some frames of counts show, or None if all of them seems lit."""
    rows, bins = frames.length(contents, "rows"), frames.length(contents, "bins")
    sample = frames.thinned(contents, SAMPLE_FRAMES, SAMPLE_SIDE)
    if sample is None:
        return None
    sample = np.nan_to_num(real_array(frames.name, sample, finite=False), posinf=0, neginf=0)
    sample = scipy.ndimage.median_filter(sample, (1, 1, 3), mode="nearest")
    brightest = sample.max(axis=0)
    beam = np.percentile(brightest, 95)
    regions, _ = scipy.ndimage.label(brightest < DARK * beam)
    is_dark = np.isin(regions, regions[[0, 0, -1, -1], [0, -1, 0, -1]]) & (regions > 0)
    # Zeros are masked in any case.
    if beam <= 0 or not (is_dark & (brightest > 0)).any():
        return None

    distances = scipy.ndimage.distance_transform_edt(~is_dark)
    reach = max(2.0, SHEER * max(brightest.shape))
    beyond_edge = brightest[(distances > reach) & (distances <= 2 * reach)]
    if not beyond_edge.size:
        return None
    # Beside a dense object that covers one end of the detector, the lit part is only air.
    inside = scipy.ndimage.uniform_filter1d(sample, 3, axis=2)[:, distances > reach]
    shows_object = are_flats or np.percentile(inside, 0.5) < (1 - SHOWN) * np.median(beyond_edge)
    is_sheer = bool(shows_object and np.percentile(beyond_edge, 25) > LIT * beam)

    # The mask also covers the edge itself, as far as that is dimmer than what lies beyond it.
    is_edge = (distances <= reach) & (brightest < (1 - SHOWN) * np.median(beyond_edge))
    steps = [-(-side // SAMPLE_SIDE) for side in (rows, bins)]
    # An element between two sampled ones is lit only if both of them are.
    is_unlit = np.kron(is_dark | is_edge, np.ones(steps, bool))[:rows, :bins]
    is_unlit = scipy.ndimage.maximum_filter(is_unlit, [2 * step - 1 for step in steps])
    return Aperture(~is_unlit, is_sheer)
