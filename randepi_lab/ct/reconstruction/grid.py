"""The stage that sizes the pixel grid to the object.

It reads the object's unbinned `shadow`. The *field of view* is the disc that every view covers.
"""

import math
from dataclasses import replace

import numpy as np

from ...support.checks import Array
from ..calibration.center import is_full_turn
from ..calibration.coarse_fit import OVERFLOW_MARGIN
from ..calibration.findings import Calibration
from ..calibration.notes import Notes
from ..projectors.cone import ConeGeometry
from ..projectors.interface import Geometry
from .settings import Settings

#: An axis within this fraction of the detector from one end is taken to be there on purpose, since
#: a misalignment is far smaller.
OFF_CENTRE_FRACTION = 0.25


def about_the_axis(image: Array, side: int) -> Array:
    """Crop an image or pad it with zeros, keeping the axis on pixel ``(side - 1) // 2``."""
    edge = (len(image) - 1) // 2 - (side - 1) // 2
    if side <= len(image):
        return image[edge : edge + side, edge : edge + side]
    return np.pad(image, [(-edge, side - len(image) + edge)] * 2 + [(0, 0)] * (image.ndim - 2))


def size_grid(
    shaded: Array, center: float, settings: Settings, calibration: Calibration, notes: Notes
) -> tuple[Geometry, int]:
    """Return the binned geometry to solve on, and the side to which its image is cropped."""
    count, binning = shaded.size, settings.binning
    geometry = replace(settings.geometry(count), center=center).binned(binning)
    side, shaded_ends = geometry.bins, [shaded[0], shaded[-1]]
    width = 2 * np.abs(np.flatnonzero(shaded) - center).max(initial=0) / binning

    # A *half acquisition* is a full turn about an axis near one end of the detector. The second
    # half turn sees past that end, which widens the field of view.
    near, far = sorted((center, count - 1 - center))
    off_centre = near < OFF_CENTRE_FRACTION * count or (width > side + 1 and not all(shaded_ends))
    if off_centre and is_full_turn(calibration.angles[list(settings.views)]):
        side = max(side, math.ceil((2 * far + 1) / binning))
        shaded_ends = [shaded_ends[int(center < count / 2)]]
        notes.add(
            "half_acquisition",
            "The axis is off-centre in a full turn, so the image spans the whole field of view.",
        )

    # Without flat fields the margins read zero by construction, so an overflow shows only in their
    # bulge, which keeps them from being taken for air.
    if any(shaded_ends) or (shaded.any() and calibration.beam_unknown):
        width = OVERFLOW_MARGIN * max(width, side)
        notes.warn(
            "overflow", "The object overflows the field of view, so grey levels may be offset."
        )
    elif width > side + 1:
        text = "The object overflows the field of view about this centre, and is cropped."
        notes.warn("cropped", text)
    size = geometry.limit_size(max(side, math.ceil(width)))
    return replace(geometry, size=size), min(side, size)


def size_cone(
    shaded: Array, is_live: Array, settings: Settings, calibration: Calibration, notes: Notes
) -> tuple[Geometry, int, ConeGeometry]:
    """Return what `size_grid` does for the central row, and the cone whose central plane that is.

    `shaded` has the shadow of each binned row, and `is_live` marks the rows that have data.
    """
    centers, binning = calibration.centers, settings.binning
    heights = np.arange(centers.size) - calibration.central_row
    lean, center = np.polyfit(heights, centers, 1) if np.ptp(centers) else (0.0, centers[0])
    # An object shades neighbouring rows, whereas a faulty detector element shades only its own.
    outline = np.asarray((shaded[1:] & shaded[:-1]).any(axis=0))
    plane, side = size_grid(outline, float(center), settings, calibration, notes)

    middle_row = (calibration.central_row - (binning - 1) / 2) / binning
    cone = ConeGeometry.over(plane, len(shaded), middle_row, float(lean), settings.aspect)
    ends = shaded[is_live][:2], shaded[is_live][-2:]
    cone = cone.lengthened(*(bool(rows.all(axis=0).any()) for rows in ends))
    if cone.slices > cone.rows:
        text = "The object is longer than the detector, so the end slices are less certain."
        notes.add("long_object", text)
    return plane, side, cone
