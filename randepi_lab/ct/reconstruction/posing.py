"""The stage that turns some rows of a scan into the problem that they pose.

Arrays have the axes that the cone's kernels use: a volume is (y, x, z), and the data are (views,
bins, rows). For a single row, the last axis of each has length 1.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...scans.rows import Readings
from ...solver.compact.teams import pieces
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


class CorrectedRows(NamedTuple):
    """Some binned rows, with the fields that `Posed` explains, and the shadow of each."""

    rows: Array
    data: Array
    air_terms: Array
    usable: Array
    shaded: Array
    notes: Notes


@dataclass(frozen=True)
class Posed:
    """The data of a row or a volume, and the geometry that is to explain them."""

    #: The detector rows that each binned row is the mean of, as binned rows x binning.
    rows: Array
    #: The corrected and binned line integrals of the chosen views. A masked reading is NaN. On a
    #: cluster this is a `RemoteArray`.
    data: Array
    #: What air reads, as the coefficients of a parabola across the detector. The axes are all the
    #: scan's views x 3 x rows.
    air_terms: Array
    #: The number of readings that are not masked, in each binned row.
    usable: Array
    #: The geometry of one row, and that of the whole volume if there is more than one row.
    plane: Geometry
    cone: ConeGeometry | None
    #: The side to which the slices are to be cropped.
    side: int
    #: The binned rows whose slices are wanted. That is all of them, except in a band.
    wanted: range
    settings: Settings
    calibration: Calibration
    notes: Notes

    @cached_property
    def angles(self) -> Array:
        """The angles of the chosen views, as the scan states them."""
        return np.asarray(self.calibration.angles[list(self.settings.views)])

    @property
    def signed_angles(self) -> Array:
        """The same angles in the projector's sense of rotation."""
        return self.calibration.sense * self.angles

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
        live = np.flatnonzero(self.usable)
        distances = np.abs(self.rows[live] - self.calibration.best_row).min(axis=1)
        return int(live[np.argmin(distances)])

    def sinogram(self, row: int) -> Array:
        """Return one binned row's data, as views x bins."""
        return self.data[..., row].astype(float)

    def model(self, row: int) -> Model:
        """Return the model of one binned row as a flat fan."""
        shift = self.cone.lean * (row - self.cone.middle_row) if self.cone else 0.0
        plane = replace(self.plane, center=self.plane.center + shift)
        return Model(plane, self.angles, self.calibration.sense, self.settings.rings)

    def projector(self, angles: Array) -> Views:
        return Views(self.cone or self.plane, self.calibration.sense * checked_angles(angles))

    def air(self, angles: Array | None = None) -> Array:
        """Return what air reads at some angles, by default in the chosen views."""
        if angles is None:
            terms = self.air_terms[list(self.settings.views)]
        else:
            terms = between_views(self.air_terms, self.calibration.angles, angles)
        return np.asarray(_parabola(self.plane.bins) @ terms)

    def slices(self, u: Array, which: slice = slice(None)) -> Array:
        """Return the wanted slices, or some of them, in attenuation per unit of length."""
        first = self.cone.first_slice if self.cone else 0
        grid, rows = u if self.cone else u.reshape(*self.plane.image_shape, 1), self.wanted[which]
        kept = grid[..., first + rows.start : first + rows.stop]
        if self.settings.mirrored:
            # An odd side has the axis in its middle, where a flip leaves it.
            kept = about_the_axis(kept, self.side | 1)[::-1]
        kept = about_the_axis(kept, self.side).transpose(2, 0, 1)
        return np.asarray(np.divide(kept, kept.dtype.type(self.settings.pixel_size), order="C"))


def pose(
    read: Callable[[int], Readings],
    rows: Sequence[Sequence[int]],
    settings: Settings,
    calibration: Calibration,
    stages: Stages,
    data: Array | None = None,
) -> Posed:
    """Correct and bin some rows, and choose their grid. The arguments are those of `correct`."""
    own = correct(read, rows, settings, calibration, stages, data)
    if len(rows) > 1:
        plane, side, cone = size_cone(own.shaded, own.usable > 0, settings, calibration, own.notes)
    else:
        center, cone = calibration.center(rows[0][0]), None
        plane, side = size_grid(own.shaded[0], center, settings, calibration, own.notes)
    return Posed(*own[:4], plane, cone, side, range(len(rows)), settings, calibration, own.notes)


def correct(
    read: Callable[[int], Readings],
    rows: Sequence[Sequence[int]],
    settings: Settings,
    calibration: Calibration,
    stages: Stages,
    data: Array | None = None,
) -> CorrectedRows:
    """Correct some rows, and bin each group in `rows` into one. They go into `data`, if given."""
    views, binning, is_volume = list(settings.views), settings.binning, len(rows) > 1
    bins, precision = calibration.bins // binning, np.float32 if is_volume else np.float64
    if data is None:
        data = np.empty((len(views), bins, len(rows)), precision)
    usable = np.empty(len(rows), int)
    air_terms = np.empty((calibration.angles.size, 3, len(rows)))
    shaded = np.empty((len(rows), calibration.bins), bool)
    to_terms, counts, blank = np.linalg.pinv(_parabola(bins)).T, Counter[str](), list[int]()
    # A single row is a slow thing to write, since it is spread over the array or is sent away.
    piece, runs = list[Array](), {run.stop: run for run in pieces(data.shape)}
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
        piece.append(binned(sinogram, binning).astype(precision))
        usable[k] = np.isfinite(piece[-1]).sum()
        if run := runs.get(k + 1):
            data[..., run], piece = np.stack(piece, axis=-1), []
        air_terms[:, :, k] = binned(np.mean([row.air for row in group], axis=0), binning) @ to_terms
        shaded[k] = shadow(sinogram, calibration.contrast)
    if not usable.any():
        what = "the band" if settings.slices else "the scan" if is_volume else f"row {rows[0][0]}"
        raise NoData(f"{what} has no usable reading: all are dead, zero, negative or NaN")

    notes = Notes(calibration.notes)
    _note_defects(counts, blank, np.size(rows) * calibration.angles.size * calibration.bins, notes)
    return CorrectedRows(np.array(rows), data, air_terms, usable, shaded, notes)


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
