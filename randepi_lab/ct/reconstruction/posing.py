"""The stage that turns some rows of a scan into the problem that they pose.

Arrays have the axes that the cone's kernels use: a volume is (y, x, z), and the data are (views,
bins, rows). For a single row, the last axis of each has length 1.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...scans.rows import Readings
from ...solver.compact.parameters import CompactParameters
from ...solver.compact.problem import VolumeProblem, blocks_of_views
from ...support.checks import Array
from ...support.progress import Stages
from ..calibration.findings import Calibration
from ..calibration.notes import Notes
from ..calibration.sinograms import between_views, binned, listing, mean_of_known, shadow
from ..projectors.cone import ConeGeometry
from ..projectors.interface import Geometry
from ..projectors.views import Views, checked_angles
from .fitting import Model
from .grid import about_the_axis, size_cone, size_grid
from .settings import Settings


class NoData(ValueError):
    """There is no usable reading."""


@dataclass(frozen=True)
class Posed:
    """The data of a row or a volume, and the geometry that is to explain them."""

    #: The detector rows that each binned row is the mean of, as binned rows x binning.
    rows: Array
    #: The corrected and binned line integrals of the chosen views. A masked reading is NaN.
    data: Array
    #: What air reads, as the coefficients of a parabola across the detector. The axes are all the
    #: scan's views x 3 x rows.
    air_terms: Array
    #: The geometry of one row, and that of the whole volume if there is more than one row.
    plane: Geometry
    cone: ConeGeometry | None
    #: The side to which the slices are to be cropped.
    side: int
    settings: Settings
    calibration: Calibration
    notes: Notes

    @cached_property
    def angles(self) -> Array:
        """The angles of the chosen views, as the scan states them."""
        return np.asarray(self.calibration.angles[list(self.settings.views)])

    @property
    def center(self) -> float:
        """The centre in unbinned bins. That of a volume belongs to the detector's middle row."""
        if isinstance(self.settings.center, float):
            return self.settings.center
        centers = self.calibration.centers
        return float(centers.mean() if self.cone else centers[self.rows.item()])

    @cached_property
    def best_row(self) -> int:
        """The binned row that has data, and is nearest to the one that shows the object best."""
        live = np.flatnonzero(np.isfinite(self.data).any(axis=(0, 1)))
        distances = np.abs(self.rows[live] - self.calibration.best_row).min(axis=1)
        return int(live[np.argmin(distances)])

    def sinogram(self, row: int) -> Array:
        """Return one binned row's data, as views x bins."""
        return self.data[:, :, row].astype(float)

    def model(self, row: int) -> Model:
        """Return the model of one binned row as a flat fan."""
        shift = self.cone.lean * (row - self.cone.middle_row) if self.cone else 0.0
        plane = replace(self.plane, center=self.plane.center + shift)
        return Model(plane, self.angles, self.calibration.sense, self.settings.rings)

    def projector(self, angles: Array) -> Views:
        return Views(self.cone or self.plane, self.calibration.sense * checked_angles(angles))

    def volume_problem(self, p: CompactParameters) -> VolumeProblem:
        phi, views = self.projector(self.angles), blocks_of_views(self.angles, p)
        fast, exact = (phi.of_views(views, dtype) for dtype in (np.float32, np.float64))
        data = self.data.reshape(self.angles.size, -1)
        rings, slope = self.settings.rings, 1 / self.settings.aspect
        return VolumeProblem(phi.grid_shape, data, views, fast, exact, rings, slope)

    def air(self, angles: Array | None = None) -> Array:
        """Return what air reads at some angles, by default in the chosen views."""
        if angles is None:
            terms = self.air_terms[list(self.settings.views)]
        else:
            terms = between_views(self.air_terms, self.calibration.angles, angles)
        return np.asarray(_parabola(self.plane.bins) @ terms)

    def slices(self, u: Array) -> Array:
        """Return a slice for each binned row, in attenuation per unit of length."""
        first = round(self.cone.middle_slice - self.cone.middle_row) if self.cone else 0
        kept = u.reshape(self.plane.size, self.plane.size, -1)[:, :, first : first + len(self.rows)]
        if self.settings.mirrored:
            # An odd side has the axis in its middle, where a flip leaves it.
            kept = about_the_axis(kept, self.side | 1)[::-1]
        kept = about_the_axis(kept, self.side).transpose(2, 0, 1)
        return np.asarray(np.divide(kept, u.dtype.type(self.settings.pixel_size), order="C"))


def pose(
    read: Callable[[int], Readings],
    rows: Sequence[Sequence[int]],
    settings: Settings,
    calibration: Calibration,
    stages: Stages,
) -> Posed:
    """Correct and bin some rows, and choose their grid. Each group in `rows` gives one slice."""
    views, binning, is_volume = list(settings.views), settings.binning, len(rows) > 1
    bins = calibration.bins // binning
    data = np.empty((len(views), bins, len(rows)), np.float32 if is_volume else float)
    air_terms = np.empty((calibration.angles.size, 3, len(rows)))
    shaded = np.empty((len(rows), calibration.bins), bool)
    to_terms, counts, blank = np.linalg.pinv(_parabola(bins)).T, Counter[str](), list[int]()
    for k, numbers in enumerate(rows):
        stages.begin("looking for defects" + f" ({k / len(rows):.0%})" * is_volume)
        group = []
        for number in numbers:
            group.append(row := calibration.corrected(readings := read(number), number))
            counts.update(unusable=row.unusable, zingers=row.zingers)
            # A row of one value, among rows with noise, is padding and no measurement of air.
            is_constant = (
                np.isfinite(row.measured).any() and (readings.data == readings.data[0, 0]).all()
            )
            if is_volume and is_constant and not calibration.has_exact_air:
                row.measured[:] = np.nan
                blank.append(number)
            else:
                counts.update(saturated=row.saturated)
        sinogram = mean_of_known(np.array([row.sinogram[views] for row in group]), axis=0)
        data[:, :, k] = binned(sinogram, binning)
        air_terms[:, :, k] = binned(np.mean([row.air for row in group], axis=0), binning) @ to_terms
        shaded[k] = shadow(sinogram, calibration.contrast)
    is_live = np.asarray(np.isfinite(data).any(axis=(0, 1)))
    if not is_live.any():
        what = "the scan" if is_volume else f"row {rows[0][0]}"
        raise NoData(f"{what} has no usable reading: all are dead, zero, negative or NaN")

    notes = Notes(calibration.notes)
    _note_defects(counts, blank, np.size(rows) * calibration.angles.size * calibration.bins, notes)
    if is_volume:
        plane, side, cone = size_cone(shaded, is_live, settings, calibration, notes)
    else:
        center, cone = calibration.center(rows[0][0]), None
        plane, side = size_grid(shaded[0], center, settings, calibration, notes)
    return Posed(np.array(rows), data, air_terms, plane, cone, side, settings, calibration, notes)


def _note_defects(counts: Counter[str], blank: list[int], total: int, notes: Notes) -> None:
    if unusable := counts["unusable"]:
        notes.add("masked", f"{unusable} of {total} readings are masked.")
    if zingers := counts["zingers"]:
        notes.add("zingers", f"{zingers} zinger{'s are' if zingers > 1 else ' is'} masked.")
    if saturated := counts["saturated"]:
        notes.warn(
            "saturated",
            f"{saturated} of {total} readings are saturated, so thin parts of the object may be "
            "lost and the rest too faint: scan with less exposure.",
        )
    if blank:
        which = f"Detector row{'s' * (len(blank) > 1)} {listing(np.array(blank))}"
        notes.add("blank_rows", f"{which}: masked as blank.")


def _parabola(bins: int) -> Array:
    """Return the three terms of a parabola across a detector, as bins x 3."""
    return np.vander(np.linspace(-1, 1, bins), 3)
