"""The tests of one row's residual, which say where to look if the image does not explain the data.

The size of a residual says little, because the noise varies with the signal. Its *structure* says
more. The product of two neighbouring residuals averages to zero if they are noise of any size, and
to the square of whatever error they share.
"""

import math
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter

from ...support.checks import Array
from ..calibration.coarse_fit import FINE_BINS, Guess, Judge
from ..calibration.notes import Note
from ..calibration.sinograms import along_arc, contrast, filled, listing, mean_of_known, rms
from .fitting import Model

#: A structure below this fraction of the contrast is never called large. Sharp edges on square
#: pixels, and beam hardening, stay below it.
MODEL_ERROR = 0.03
#: One below this fraction is not looked into at all.
NEGLIGIBLE = 0.003
#: Smoothing the image leaves some structure too, but less than this fraction of the residual.
SMOOTHING_ERROR = 0.5
#: A view with this many times the median view's residual has a fault that the others do not share.
VIEW_OVER_MEDIAN = 4.0
#: Rows differ in their detail, so another row is faulty only with this many times the best row's
#: residual.
ROW_OVER_BEST = 2.0
#: If the residual is this fraction of the data, the scan was probably misread, since a slightly
#: wrong geometry leaves less.
MAX_UNEXPLAINED = 0.3
#: Views that are out of place by this many pixels, as an rms, blur the image visibly.
VISIBLE_JITTER = 0.2
#: The image takes up most of a slow drift by moving and bending, so less of one is left to see.
VISIBLE_DRIFT = 0.07
#: Shifts are named as the cause only if they account for this fraction of the structure.
SHIFT_SHARE = 0.65
#: A finding counts only from this many standard errors on.
SIGNIFICANT = 4.0
#: Beam hardening makes streaks that fall below zero, but by less than this fraction of the image's
#: bright parts.
NEGATIVE_DEPTH = 0.15


class Residual:
    """The tests of one fit. `predicted` is the projection of its image.

    A row of air is not judged by itself. So `scale` is the contrast of the scan's best row, and
    `usual` is that row's `usual_size`, if it is known.
    """

    def __init__(
        self, sinogram: Array, predicted: Array, model: Model, scale: float, usual: float = 0.0
    ) -> None:
        self.sinogram, self.predicted, self.model = sinogram, predicted, model
        self.residual = predicted - sinogram
        self.seen = np.asarray(np.isfinite(sinogram).any(axis=1))
        self.scale = max(scale, contrast(filled(sinogram[self.seen])))
        self.model_error = max(MODEL_ERROR * self.scale, ROW_OVER_BEST * usual)
        #: The rms residual of the median view.
        sizes = np.sqrt(mean_of_known(self.residual[self.seen] ** 2, axis=1))
        self.usual_size = max(float(np.median(sizes)), usual)
        #: The views that hold data, in the order of their angles.
        self.order = np.flatnonzero(self.seen)[along_arc(model.angles[self.seen])[0]]

    @cached_property
    def stray_views(self) -> Array:
        """The mask of the views whose structure is far above a typical view's residual."""
        residual = self.residual
        least = max(VIEW_OVER_MEDIAN * self.usual_size, self.model_error)
        return np.asarray(mean_of_known(residual[:, 1:] * residual[:, :-1], axis=1) > least**2)

    def fault(self, is_expected: bool, is_thorough: bool = False) -> Note | None:
        """Return a warning of the likeliest fault.

        A large residual `is_expected` if the user's own sigma allows it, or if the cone angle is
        known to cause it. It is then no fault in itself. Shifted views and negative values would
        show in any row, and are slow to find, so they are looked for only if `is_thorough`.
        """
        structure, negligible = self._structure(), NEGLIGIBLE * self.scale
        shifted = None
        if is_thorough and structure > negligible:
            shifted = self._shifted_views(structure, is_expected)
        if (stray := np.flatnonzero(self.stray_views)).size and not shifted:
            return _warning(
                "stray_views",
                f"The residual sits in a few views, at rows {listing(stray)} of the slice's "
                "sinogram: look at them, and leave them out with views=.",
            )
        # Negative data leave the same residual in every view, which the structure leaves out.
        left = math.hypot(structure, float(np.nanmean(self.residual)))
        share = rms(self.residual) / (rms(self.sinogram) or 1.0)
        if share > MAX_UNEXPLAINED and self._is_large(left) and not is_expected:
            return _warning(
                "unexplained",
                f"The image explains little of the data, leaving {share:.0%}: check kind=, the "
                "angles and their unit, and axes=, and look for negative values.",
            )
        if shifted:
            return shifted
        if is_thorough and self._structure(stripes=True) > negligible and self._is_negative():
            return _warning(
                "negative",
                "The data ask for negative values, which are set to zero: check the flats, or "
                "pose the problem for solve, with no bounds.",
            )
        if self._is_large(structure) and not is_expected:
            return _warning(
                "structure",
                f"The residual has a structure of {structure:.2g} that noise does not explain. Nor "
                "does another centre, sense, range of angles or distance, or a drift of the axis.",
            )
        return None

    def _is_large(self, structure: float) -> bool:
        return structure > max(self.model_error, SMOOTHING_ERROR * rms(self.residual))

    def _structure(self, stripes: bool = False) -> float:
        """Return the rms of what neighbouring bins or views share, or 0 if it may be chance."""
        ordered, found = self.residual[self.order], [0.0]
        if not stripes:  # They have a note of their own.
            ordered = ordered - mean_of_known(ordered, axis=0)
        for products in (ordered[:, 1:] * ordered[:, :-1], ordered[1:] * ordered[:-1]):
            known = products[np.isfinite(products)]
            if known.sum() > SIGNIFICANT * np.linalg.norm(known):
                found.append(math.sqrt(known.mean()))
        return max(found)

    def _shifted_views(self, structure: float, is_expected: bool) -> Note | None:
        """Find how far each view would have to move along the detector to match the image."""
        residual = np.nan_to_num(self.residual[self.order])
        if min(residual.shape) < 4:
            return None
        slope = np.gradient(self.predicted[self.order], axis=1) * (residual != 0)
        weights = np.square(slope).sum(axis=1)
        if not weights.all():
            return None
        shifts = (residual * slope).sum(axis=1) / weights
        left = residual - shifts[:, None] * slope
        if np.median(np.abs(shifts)) < rms(shifts) / VIEW_OVER_MEDIAN:  # Only a few views are off.
            return None
        chance = rms(np.linalg.norm(left * slope, axis=1) / weights)
        size = math.sqrt(max(rms(shifts) ** 2 - chance**2, 0.0))
        if size < 2 * chance or rms(shifts[:, None] * slope) < SHIFT_SHARE * structure:
            return None
        if rms(np.diff(shifts)) > rms(shifts):  # Independent shifts give a ratio of sqrt(2).
            advice = f"by about {size:.1f} pixels each: align them before reconstructing."
            text = f"The views seem not to be aligned, {advice}"
            return _warning("jitter", text) if size > VISIBLE_JITTER else None
        # The calibration has tried a drift, on as many bins as it can afford.
        if is_expected or size < VISIBLE_DRIFT or residual.shape[1] <= FINE_BINS:
            return None
        return _warning(
            "drift",
            f"The axis seems to drift, by about {size:.2f} pixels that no image explains: check "
            "whether the sample moved.",
        )

    def _is_negative(self) -> bool:
        """Fit a coarse image that may be negative, and see whether it is."""
        model = self.model
        judge = Judge(model.geometry, model.angles, self.seen, self.sinogram)
        reading = self.sinogram, Guess(model.angles, model.sense, model.geometry.center)
        free = judge.score(*reading, lower=None)
        image = uniform_filter(free.image, 3)
        edge = (len(image) - free.geometry.bins) // 2
        inside = image[edge : len(image) - edge, edge : len(image) - edge]
        # A faint row is compared with an object that gives the scan's contrast.
        bright = max(np.percentile(inside, 99), self.scale / judge.unit / free.geometry.bins)
        return inside.min() < -NEGATIVE_DEPTH * bright and free.beats(judge.score(*reading))


def _warning(code: str, text: str) -> Note:
    return Note(code, text, is_warning=True)
