"""The constrained problem that a sinogram poses on a grid, and runs of `solve` on it."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..model.monitor import Callback, Monitor
from ..model.operators import Leading, Operator
from ..model.problem import Problem, standard_form
from ..model.regularizers import L1, TV
from ..model.result import Result, dual_point
from ..model.wrapping import as_operator
from ..support.checks import Array
from ..tuned.driver import Driver
from .grid import Grid
from .rings import WithOffsets


@dataclass(frozen=True)
class Model:
    """The unknowns are the pixels and then, with `rings`, an offset for each bin."""

    grid: Grid
    angles: Array
    rings: bool

    @cached_property
    def operator(self) -> Operator:
        views = as_operator("phi", self.grid.beam(self.angles))
        return WithOffsets(views, self.grid.bins) if self.rings else views

    def image(self, u: Array) -> Array:
        return u[: self.grid.size**2].reshape(self.grid.size, -1)

    def project(self, u: Array) -> Array:
        return self.operator.forward(u).reshape(-1, self.grid.bins)

    def pose(self, sinogram: Array, sigma: float, used: Array) -> Problem:
        """Ask for the image of least TV whose rms residual on the `used` readings is sigma."""
        shape = (self.grid.size,) * 2
        pose = partial(
            Problem, self.operator, sinogram, sigma=sigma, weights=None if used.all() else used
        )
        if not self.rings:
            return pose(None, TV(shape, True), (0, None))
        pixels, count = self.grid.size**2, self.operator.shape[1]
        is_offset = np.arange(count) >= pixels
        terms = TV(shape, True, operator=Leading(pixels, count)) + L1(weight=is_offset)
        most = np.abs(sinogram[used]).max()  # No stripe exceeds the data.
        bounds = np.where(is_offset, -most, 0), np.where(is_offset, most, np.inf)
        return pose(None, terms, bounds)


def run(
    problem: Problem,
    tol: float,
    seed: int,
    max_epochs: int | None,
    start: Result | None,
    progress: bool | None,
    callback: Callback | None = None,
) -> Result:
    """Do what `solve` does, and leave any warning to the caller."""
    form = standard_form(problem)
    driver = Driver(form, tol, Monitor(form, callback, progress))
    if start:
        driver.warm_start(start.u, dual_point(start))
    return driver.run(seed, max_epochs)
