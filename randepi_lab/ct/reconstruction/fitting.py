"""The problem that a sinogram v poses on a grid, and the solver's runs on it.

The *constrained form* minimises the total variation TV(u) over u >= 0, subject to an rms residual
Phi u - v of at most sigma. The *penalised form* replaces that constraint by a squared residual
times a *multiplier*, and a *trial* is a short run on it. A solution of the penalised form also
solves the constrained form whose sigma is its own residual.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import affine_transform

from ...operators.linear_maps import Leading, Operator
from ...problem.monitor import Monitor
from ...problem.problem import Problem
from ...problem.regularizers import L1, TV
from ...problem.result import DualPoint, Result
from ...problem.standard_form import StandardForm
from ...solver.driver import Driver
from ...solver.penalized import Penalized
from ...solver.setup import Setup
from ...support.checks import Array
from ...support.progress import Stages
from ..calibration.sinograms import binned, rms
from ..projectors.interface import Geometry
from ..projectors.views import Views, checked_angles
from .rings import WithOffsets

#: The error of the fast kernels distorts a fit once the residual is within this factor of it.
NEAR_KERNEL_ERROR = 2.0


@dataclass(frozen=True)
class Model:
    """The map from the unknowns to a sinogram.

    The unknowns are the pixels and then, with `rings`, an offset for each bin.
    """

    geometry: Geometry
    #: The angles as the scan states them, in degrees.
    angles: Array
    #: The factor on them, +1 or -1, that gives the projector's sense of rotation.
    sense: int
    rings: bool

    @cached_property
    def operator(self) -> Operator:
        views = Views(self.geometry, self.sense * checked_angles(self.angles))
        return WithOffsets(views, views.view_size) if self.rings else views

    @property
    def pixels(self) -> int:
        return int(np.prod(self.geometry.image_shape))

    def image(self, u: Array) -> Array:
        return u[: self.pixels].reshape(self.geometry.image_shape)

    def project(self, u: Array) -> Array:
        return self.operator.forward(u).reshape(-1, *self.geometry.view_shape)

    def problem(self, sinogram: Array) -> Problem:
        """Return the constrained form on the usable readings, with epsilon = 1 as a placeholder."""
        shape, used = self.geometry.image_shape, np.isfinite(sinogram)
        pose = partial(Problem, self.operator, sinogram, 1.0, weights=None if used.all() else used)
        if not self.rings:
            return pose(TV(shape, True), (0, None))
        unknowns = self.operator.shape[1]
        is_offset = np.arange(unknowns) >= self.pixels
        terms = TV(shape, True, operator=Leading(self.pixels, unknowns)) + L1(weight=is_offset)
        most = np.abs(sinogram[used]).max()  # No stripe exceeds the data.
        bounds = np.where(is_offset, -most, 0), np.where(is_offset, most, np.inf)
        return pose(terms, bounds)


class Start(NamedTuple):
    """A primal and a dual point, and the epochs of `solve` that have led to them."""

    u: Array
    dual: DualPoint
    epochs: int = 0


class Fit:
    """Trials of the penalised form, and then the constrained solve, which share one set-up."""

    def __init__(self, model: Model, sinogram: Array, seed: int, stages: Stages) -> None:
        self.model, self.sinogram, self.seed, self.stages = model, sinogram, seed, stages
        self.usable, self._needs_correction = np.isfinite(sinogram), False

    # The set-up waits until it is needed, because a search may use only the coarsened fit.

    @cached_property
    def _form(self) -> StandardForm:
        return self.model.problem(self.sinogram).form

    @cached_property
    def _setup(self) -> Setup:
        return Setup(self._form.folded())

    @cached_property
    def penalized(self) -> Penalized:
        return Penalized(self._setup, rms(self.sinogram), self.seed)

    def coarsened(self, factor: int) -> "Fit":
        """Return a new fit whose bins and pixels are `factor` times as wide."""
        model = replace(self.model, geometry=self.model.geometry.binned(factor))
        return Fit(model, binned(self.sinogram, factor), self.seed, self.stages)

    def start_from(self, coarse: "Fit", factor: int) -> None:
        """Interpolate the primal and dual point of a coarsened fit, and start there."""
        small, large = coarse.model.geometry, self.model.geometry
        corner = (small.size - 1) // 2 - (large.size - 1) // 2 / factor  # This aligns the axes.

        def on_pixels(values: Array) -> Array:
            image, shape = values.reshape(small.image_shape), large.image_shape
            zoom = [1 / factor] * image.ndim
            return np.ravel(affine_transform(image, zoom, corner, shape, order=1, mode="nearest"))

        def on_bins(values: Array) -> Array:
            owners = np.minimum(np.arange(large.bins) // factor, small.bins - 1)
            return values.reshape(-1, small.bins)[:, owners].ravel()

        # The attenuation per pixel shrinks with the pixel, and so does w, the dual variable of the
        # data. The dual variable of TV, z, holds one image for each direction of the gradient.
        u, dual = coarse.penalized.point()
        pixels, offsets = np.split(u, [coarse.model.pixels])
        u = np.concatenate([on_pixels(pixels) / factor, on_bins(offsets)])
        z = np.concatenate([on_pixels(part) for part in dual.z[0].reshape(-1, pixels.size)])
        self.penalized.start(u, DualPoint([z], on_bins(dual.w) * self.usable.ravel() / factor, {}))

    def trial(self, multiplier: float, used: Array, epochs: int, rough: bool = False) -> Array:
        """Fit the `used` readings with this multiplier, going on from the last trial.

        Return the residual of every reading, used or not, with NaN where it is masked. Once the
        residual is near the error of the fast kernels, each trial first corrects for that
        error, unless it is `rough`.
        """
        if self._needs_correction and not rough:
            self.penalized.correct()
        self.penalized.run(multiplier, used.ravel(), epochs, self.stages.update)
        residual = np.where(self.usable, self.penalized.residual().reshape(used.shape), np.nan)
        kernel_error = self.model.geometry.fast_error * rms(self.sinogram)
        self._needs_correction = rms(residual[used]) < NEAR_KERNEL_ERROR * kernel_error
        return residual

    def exact_residual(self) -> float:
        """Return the exact rms residual of the last trial's image, which is a feasible sigma."""
        return rms(self.model.project(self.penalized.point()[0]) - self.sinogram)

    def end_trials(self) -> Start:
        """Return the point where the trials ended, and free their arrays."""
        start = Start(*self.penalized.point())
        del self.penalized
        return start

    def solve(self, sigma: float, start: Start, tol: float, max_epochs: int) -> Result:
        """Solve the constrained form. The epochs that `start` has had count towards the limit."""
        form = replace(self._form, epsilon=int(self.usable.sum()) * sigma**2)
        driver = Driver(form, tol, Monitor(form, None, self.stages), setup=self._setup)
        driver.warm_start(*start)
        return driver.run(self.seed, max(max_epochs - start.epochs, 1))
