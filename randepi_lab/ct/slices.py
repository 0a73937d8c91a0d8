"""One detector row, from its sinogram to its image."""

import math
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.problem import Problem
from ..model.regularizers import TV
from ..model.result import Result
from ..scans.scan import Scan, input_files
from ..support import display
from ..support.archive import PathLike
from ..support.checks import Array
from ..tuned.solve import solve
from . import output
from .center import find_center, noise_level, shadow
from .geometry import FanBeam, ParallelBeam
from .radius import RadiusSearch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: How much wider the grid is made when the object overflows the detector.
OVERFLOW_MARGIN = 1.5


@dataclass(frozen=True)
class Settings:
    """The checked options of `reconstruct`."""

    binning: int
    views: tuple[int, ...]
    center: float | None
    sigma: float | None
    tol: float
    max_epochs: int
    seed: int

    def describe(self, scan: Scan) -> dict[str, Any]:
        """Return, as JSON values, all that decides the images besides the readings."""
        names = ("kind", "source_origin", "source_detector", "bin_width")
        return {
            "scan": scan.path.name,
            **{name: getattr(scan, name) for name in names},
            **asdict(self),
            "views": list(self.views),
            "angles": scan.angles.tolist(),
            "pixel_size": self.pixel_size(scan),
        }

    def pixel_size(self, scan: Scan) -> float:
        zoom = (scan.source_detector or 1.0) / (scan.source_origin or 1.0)
        return self.binning * (scan.bin_width or 1.0) / zoom


@dataclass(frozen=True)
class Geometry:
    """A projector's parameters, in binned units."""

    size: int
    bins: int
    center: float
    source: float | None
    sense: int

    def beam(self, angles: ArrayLike) -> ParallelBeam | FanBeam:
        turned = self.sense * np.asarray(angles)
        if self.source is None:
            return ParallelBeam(self.size, turned, bins=self.bins, center=self.center)
        return FanBeam(
            self.size, turned, source_distance=self.source, bins=self.bins, center=self.center
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Slice(display.Summary):
    """A reconstructed row.

    Attributes
    ----------
    image : array
        Attenuation per unit of `bin_width`, or per file bin if that is unknown.
    row : int
    center : float
        The rotation axis, in the file's 0-based bins.
    sigma : float
        The rms residual that the constraint allowed, in the binned sinogram.
    status : str
        That of `result`.
    pixel_size : float
        In the same unit of length as `image`.
    angles, sinogram : array
        The views that were used, binned, with NaN where masked.
    notes : tuple of str
        What was chosen, and how.
    result : Result
        The solver's own result, on its grid and per pixel.
    """

    image: Array
    row: int
    center: float
    sigma: float
    status: str
    pixel_size: float
    angles: Array
    sinogram: Array
    notes: tuple[str, ...]
    result: Result
    _geometry: Geometry
    _settings: dict[str, Any]
    _inputs: tuple[Path, ...]

    def project(self, angles: ArrayLike | None = None) -> Array:
        """Return the binned sinogram that the image gives, by default at the angles used."""
        beam = self._geometry.beam(self.angles if angles is None else angles)
        return np.reshape(beam @ self.result.u, beam.sinogram_shape)

    def save(self, path: PathLike) -> None:
        """Write the image as float32 TIFF or HDF5, and its settings beside it as JSON."""
        target = output.check_path(path, self._inputs)
        output.write(target, [self.image], self.image.shape, self._settings, [record_of(self)])

    def plot(self) -> "Figure":
        """Draw the image and the solver's convergence, and return the figure."""
        return display.overview(
            self.image, f"Row {self.row}", self.result.history, self.result.epsilon
        )

    def _facts(self) -> dict[str, str]:
        return {
            "image": "{} x {}, from row {}".format(*self.image.shape, self.row),
            "centre": f"bin {self.center:.1f}",
            "sigma": f"{self.sigma:.3g}",
            "status": f"{self.status} after {self.result.epochs} epochs",
            "notes": " ".join(self.notes),
        }


def record_of(done: Slice) -> dict[str, Any]:
    """Return what the JSON beside an output says of a slice."""
    facts = {name: getattr(done, name) for name in ("row", "center", "sigma", "status")}
    return facts | {"epochs": done.result.epochs, "gap": done.result.gap, "notes": done.notes}


def geometry_of(done: Slice) -> Geometry:
    return done._geometry


def reconstruct_row(scan: Scan, row: int, settings: Settings, progress: bool | None) -> Slice:
    whole, views = scan.sinogram(row), list(settings.views)
    sinogram, angles = _binned(whole[views], settings.binning), scan.angles[views]
    notes: list[str] = []
    usable = np.isfinite(sinogram)
    if not usable.any():
        raise ValueError(f"row {row} has no usable reading: all are dead, zero, negative or NaN")
    if not usable.all():
        notes.append(f"{usable.size - usable.sum()} of {usable.size} readings are masked.")
    center, geometry = _locate(scan, whole, settings, notes)
    beam, regularizer = geometry.beam(angles), TV((geometry.size, geometry.size), isotropic=True)

    def pose(sigma: float, weights: Array) -> Problem:
        return Problem(beam, sinogram, None, regularizer, (0, None), sigma=sigma, weights=weights)

    search, start = RadiusSearch(pose, sinogram), None
    if (sigma := settings.sigma) is None:
        sigma, start = search.choose(noise_level(sinogram), settings.seed, progress)
        how = "by held-out views" if start else "from the noise and the closest fit"
        notes.append(f"Sigma is chosen {how}.")
    elif sigma < search.lowest() and sigma < (lowest := search.lowest(effort=4)):
        _warn(notes, f"No image was found that fits sigma = {sigma:.3g}, so it is {lowest:.3g}.")
        sigma = lowest
    result = solve(
        pose(sigma, usable),
        settings.tol,
        settings.seed,
        max_epochs=settings.max_epochs,
        start=start,
        progress=progress,
    )

    pixel, side = settings.pixel_size(scan), geometry.bins
    edge = (geometry.size - 1) // 2 - (side - 1) // 2
    return Slice(
        image=result.image[edge : edge + side, edge : edge + side] / pixel,
        row=row,
        center=center,
        sigma=sigma,
        status=result.status,
        pixel_size=pixel,
        angles=angles,
        sinogram=sinogram,
        notes=tuple(notes),
        result=result,
        _geometry=geometry,
        _settings=settings.describe(scan),
        _inputs=input_files(scan),
    )


def _locate(
    scan: Scan, sinogram: Array, settings: Settings, notes: list[str]
) -> tuple[float, Geometry]:
    """Find the axis from all views at full resolution, and size the grid to the object."""
    binning = settings.binning
    source = (
        scan.source_detector / scan.bin_width if scan.source_detector and scan.bin_width else None
    )
    center, sense = settings.center, 1
    if center is None or source:
        found, sense, how = find_center(sinogram, scan.angles, source)
    if center is None:
        center = found
        notes.append(f"The centre is {how}.")
    if sense < 0:
        notes.append("Opposite rays match with the angles negated, so they are.")

    bins, shaded = scan.shape[2] // binning, np.flatnonzero(shadow(sinogram))
    width = 2 * np.abs(shaded - center).max(initial=0) / binning
    if shaded.size and (shaded[0] == 0 or shaded[-1] == scan.shape[2] - 1):
        width = OVERFLOW_MARGIN * max(width, bins)
        _warn(notes, "The object overflows the field of view, so grey levels may be offset.")
    elif width > bins + 1:
        _warn(notes, "The object overflows the field of view about this centre, and is cropped.")
    size = max(bins, math.ceil(width))
    if source:
        source /= binning
        size = min(size, max(bins, int(1.2 * source)))
    return center, Geometry(size, bins, (center - (binning - 1) / 2) / binning, source, sense)


def _binned(sinogram: Array, factor: int) -> Array:
    """Average the usable readings in each run of bins. Bins left over at the end are dropped."""
    runs = sinogram[:, : sinogram.shape[1] // factor * factor].reshape(len(sinogram), -1, factor)
    counts = np.isfinite(runs).sum(axis=2)
    return np.asarray(np.nansum(runs, axis=2) / np.where(counts > 0, counts, np.nan))


def _warn(notes: list[str], text: str) -> None:
    notes.append(text)
    warnings.warn(text, stacklevel=2)
