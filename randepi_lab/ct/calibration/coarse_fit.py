"""A quick fit on a coarse grid, which judges between guesses about a scan.

A *guess* is a choice of the scan's geometry and its corrections. The *cost* of a guess is
the least value of TV(u) + multiplier / 2 |Phi u - v|^2 over images u >= 0. A wrong
guess asks for data that no image gives, or for an image full of streaks, and so it costs more.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...problem.problem import Problem
from ...problem.regularizers import TV
from ...solver.parameters import Parameters
from ...solver.penalized import Penalized
from ...solver.setup import Setup
from ...support.checks import Array
from ..projectors.fan import MAX_SIZE_OVER_DISTANCE, FanGeometry
from ..projectors.interface import Geometry
from ..projectors.views import Views
from .sinograms import along_arc, binned, contrast, filled, mean_of_known, noise_level, rms, shifted

#: The detector is binned to at most this many bins, and this many views are fitted.
COARSE_BINS, COARSE_VIEWS = 64, 60
#: The lean, a drift, and a centre that only the fit could find are judged on up to this many bins.
FINE_BINS = 4 * COARSE_BINS
#: With so many blocks and epochs, a fit takes a few hundredths of a second, and its cost is within
#: about 1% of the least.
COARSE_BLOCKS, COARSE_EPOCHS = 20, 14
#: A fitted view is the mean of the views within this many degrees of it, which lowers the noise and
#: blurs the coarse image by less than a pixel.
VIEW_WINDOW = 1.0
#: The grid is this many times as wide as the field of view, so that matter outside that field has
#: pixels to go to.
OVERFLOW_MARGIN = 1.5
#: The coarse pixels leave a residual of about this fraction of the contrast in a clean scan.
PIXEL_ERROR = 0.015
#: The multiplier is set so that the back-projected residual, times the multiplier, is about this
#: large. A subgradient of TV is about 1, so the image follows the object and not the noise.
DATA_GRADIENT = 0.4
#: Two costs differ only if they are further apart than the fit's own error, which is this fraction
#: of the image's TV, plus this many times the standard deviation that noise gives their difference.
COST_ERROR, SIGNIFICANT = 0.01, 3.0
#: A fan whose source is this many detector widths away stands in for parallel rays when distances
#: are compared. The parallel projector has other footprints, which alone would change the cost.
FURTHEST_SOURCE = 1e4


@dataclass(frozen=True)
class Guess:
    """One guess at a row's geometry."""

    #: The angles in degrees, and the factor on them that gives the projector's sense of rotation.
    angles: Array
    sense: int
    center: float
    #: The source's distance in bins, unless it is the stated one.
    source: float | None = None
    #: How many bins the axis has moved by in each fitted view, if it moves.
    shifts: Array | None = None


@dataclass(frozen=True)
class Score:
    """The outcome of one coarse fit, in units of the contrast."""

    #: The image's TV.
    variation: float
    multiplier: float
    #: Phi u, and Phi u - v with zeros where v is masked.
    predicted: Array
    residual: Array
    #: The root mean squares of the residual, and of the noise.
    misfit: float
    noise: float
    image: Array
    geometry: Geometry

    @cached_property
    def cost(self) -> float:
        return self.variation + self.multiplier / 2 * float(np.square(self.residual).sum())

    @property
    def unexplained(self) -> float:
        """The root mean square of the residual beyond the noise."""
        return math.sqrt(max(self.misfit**2 - self.noise**2, 0.0))

    def doubt(self, other: "Score", deviations: float = SIGNIFICANT) -> float:
        """Return the difference between two costs that noise and the fit's own error may make.

        The gradient of a cost with respect to the data is -multiplier * r, where r is its residual.
        So noise of size sigma gives the difference of two costs a standard deviation of
        multiplier * sigma * |r - r'|.
        """
        spread = self.multiplier * self.misfit * np.linalg.norm(self.residual - other.residual)
        return COST_ERROR * self.variation + deviations * float(spread)

    def beats(self, other: "Score", unknowns: int = 1, deviations: float = SIGNIFICANT) -> bool:
        """Say whether this guess is clearly the better one.

        `unknowns` counts the numbers that it has and the other lacks. Each would gain something
        even by fitting noise, and so must earn that much (Akaike's criterion).
        """
        earned = unknowns * self.multiplier * self.misfit**2
        return self.cost + self.doubt(other, deviations) + earned < other.cost

    @property
    def strict_cost(self) -> float:
        """The cost with the residual counted twice.

        Subtracting too much as air lowers the TV too, but leaves data that no image gives.
        """
        return 2 * self.cost - self.variation

    @property
    def is_poor(self) -> bool:
        """Whether enough is unexplained for another guess to be worth trying."""
        return self.unexplained > PIXEL_ERROR / 2


class Judge:
    """Scores guesses about a scan's rows, all with the same views and the same multiplier."""

    def __init__(
        self, geometry: Geometry, angles: Array, usable: Array, row: Array, bins: int = COARSE_BINS
    ) -> None:
        """Choose among the `usable` views, and set the multiplier for this `row`'s sinogram.

        The geometry's centre sets the size of the grid. All guesses get that size, since a wider
        grid would explain more whether or not its guess were right.
        """
        self.geometry, self.factor = geometry, math.ceil(geometry.bins / bins)
        small = geometry.binned(self.factor)
        reach = max(small.center, small.bins - 1 - small.center)
        self._size = small.limit_size(round(OVERFLOW_MARGIN * (2 * reach + 1)))
        views = np.flatnonzero(usable)
        order, turn = along_arc(angles[views])
        chosen = turn[np.unique(np.linspace(0, turn.size - 1, COARSE_VIEWS).round().astype(int))]
        window = min(VIEW_WINDOW, turn[-1] / COARSE_VIEWS / 2)
        self._groups = [views[order[np.abs(turn - middle) <= window]] for middle in chosen]
        #: When each fitted view was taken, from 0 at the scan's start to 1 at its end.
        self.times = np.array([group.mean() for group in self._groups]) / max(angles.size - 1, 1)
        #: The least distance in bins at which a source stays clear of the grid.
        self.nearest_source = self.factor * self._size / MAX_SIZE_OVER_DISTANCE
        coarse = self._coarse(row)
        self.unit = contrast(filled(coarse)) or rms(coarse) or 1.0
        residual = math.hypot(self._noise(row), PIXEL_ERROR)
        self.multiplier = DATA_GRADIENT / (residual * math.sqrt(len(coarse)))

    def view_angles(self, guess: Guess) -> Array:
        """Return the projector's angle for each fitted view."""
        turns = np.exp(1j * np.radians(guess.sense * guess.angles))
        return np.asarray(np.angle([turns[group].mean() for group in self._groups], deg=True))

    def score(self, sinogram: Array, guess: Guess, lower: float | None = 0.0) -> Score:
        """Fit an unbinned sinogram with this geometry, and this bound on the image."""
        geometry = replace(self.geometry, center=guess.center)
        if guess.source:
            source = min(guess.source, FURTHEST_SOURCE * geometry.bins)
            geometry = FanGeometry(geometry.size, geometry.bins, geometry.center, source)
        geometry = replace(geometry.binned(self.factor), size=self._size)
        data = self._coarse(sinogram, guess.shifts) / self.unit
        angles, used = self.view_angles(guess), np.isfinite(data)
        fit = self._fit if guess.sense > 0 else self._mirrored_fit
        image, variation, residual = fit(geometry, angles, data, lower, bool(guess.source))
        return Score(
            variation=variation,
            multiplier=self.multiplier,
            predicted=residual + np.nan_to_num(data),
            residual=residual * used,
            misfit=rms(residual[used]),
            noise=self._noise(sinogram),
            image=image,
            geometry=geometry,
        )

    def misfits(self, score: Score, sinogram: Array, angles: Array) -> Array:
        """Return how far each of these views is from the image of `score`, as an rms."""
        predicted = Views(score.geometry, angles).forward(score.image).reshape(angles.size, -1)
        residual = predicted - binned(sinogram, self.factor) / self.unit
        return np.sqrt(mean_of_known(residual**2, axis=1))

    def _fit(
        self, geometry: Geometry, angles: Array, data: Array, lower: float | None, is_exact: bool
    ) -> tuple[Array, float, Array]:
        """Return the image of least cost, its TV, and Phi u - v with v = 0 where that is masked.

        The fast projector's error depends on the source's distance, so fits that compare distances
        correct for it halfway. That is what `is_exact` asks for.
        """
        used, tv = np.isfinite(data), TV(geometry.image_shape, True)
        problem = Problem(Views(geometry, angles), np.where(used, data, 0), 1.0, tv, (lower, None))
        form = problem.form.folded()
        setup = Setup(form, Parameters(n_blocks=min(COARSE_BLOCKS, len(data))))
        run = Penalized(setup, 1.0, seed=0)
        for is_second_half in (False, True):
            if is_exact and is_second_half:
                run.correct()
            run.run(self.multiplier, used.ravel(), COARSE_EPOCHS // 2, lambda: None)
        u, residual = run.point()[0], run.residual().reshape(data.shape)
        return u.reshape(geometry.image_shape), form.objective(u), residual

    def _mirrored_fit(
        self, geometry: Geometry, angles: Array, data: Array, lower: float | None, is_exact: bool
    ) -> tuple[Array, float, Array]:
        """Do what `_fit` does, but take the TV of the image's mirror image.

        Negating the angles mirrors the image, and forward differences give an edge along one
        diagonal more TV than its mirror image. That would favour one sense of rotation, whatever
        the data. The mirror image (y to -y) has the same views, reversed, at angles of 180 - theta.
        """
        flipped = replace(geometry, center=geometry.bins - 1 - geometry.center)
        image, tv, residual = self._fit(flipped, 180 - angles, data[:, ::-1], lower, is_exact)
        mirrored_rows = 2 * ((geometry.size - 1) // 2) - np.arange(geometry.size)
        return image[mirrored_rows.clip(0)], tv, residual[:, ::-1]

    def _coarse(self, sinogram: Array, shifts: Array | None = None) -> Array:
        views = np.array([mean_of_known(sinogram[group], 0) for group in self._groups])
        return binned(views if shifts is None else shifted(views, -shifts), self.factor)

    def _noise(self, sinogram: Array) -> float:
        """Estimate the noise of the coarse data from the fine ones, where edges count for less."""
        averaged = self.factor * np.mean([group.size for group in self._groups])
        some = sinogram[[group[0] for group in self._groups]]
        return noise_level(some) / math.sqrt(averaged) / self.unit
