"""What a calibration is told, and what it finds."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...scans.rows import Readings
from ...support.checks import Array
from ..projectors.interface import Geometry
from .beam import Beam
from .notes import Notes
from .sinograms import arc_and_step, listing
from .zingers import find_zingers


@dataclass(frozen=True)
class Corrected:
    """A row's sinogram, with its faulty readings masked and the level of air known."""

    #: The line integrals as measured, with NaN for every reading that is masked.
    measured: Array
    #: What air reads in each view and bin.
    air: Array
    #: How many readings were unusable as they came, and how many are masked as zingers.
    unusable: int
    zingers: int
    #: How many counts the detector has clipped.
    saturated: int

    @property
    def sinogram(self) -> Array:
        """The line integrals, corrected so that air reads zero."""
        return np.asarray(self.measured - self.air)


@dataclass(frozen=True)
class Calibration:
    """What is true of every row of a scan."""

    #: The angles in degrees.
    angles: Array
    #: The width of the detector.
    bins: int
    #: The centre in each detector row. Unless the user gave them, they lie on a straight line.
    centers: Array
    #: The row that lies in the plane of the orbit.
    central_row: float
    bad_views: Array
    #: Whether zingers are to be masked.
    corrections: bool
    #: The factor on the angles, +1 or -1, that gives the projector's sense of rotation.
    sense: int = 1
    #: None if nothing is to be subtracted.
    beam: Beam | None = None
    #: Whether the scan has no flats, and no row shows air either.
    beam_unknown: bool = False
    #: Whether air reads exactly the same everywhere, as in a simulation with no noise.
    has_exact_air: bool = True
    #: The row that shows the object best.
    best_row: int = 0
    #: The contrast of that row, beside which the faults of any row are large or small.
    contrast: float = 0.0
    #: The share of that contrast that a coarse fit leaves unexplained, or NaN if none was made.
    unexplained: float = math.nan
    notes: Notes = field(default_factory=Notes)

    def center(self, row: int) -> float:
        return float(self.centers[row])

    def moved_to(self, center: float) -> "Calibration":
        """Return the calibration whose axis crosses the middle row there, with the same lean."""
        notes = Notes(note for note in self.notes if note.code != "center")
        return replace(self, centers=self.centers - self.centers.mean() + center, notes=notes)

    def without_views(self, is_bad: Array) -> "Calibration":
        """Return the calibration in which these views are masked too."""
        notes = Notes(self.notes)
        note_bad_views(is_bad & ~self.bad_views, notes)
        return replace(self, bad_views=self.bad_views | is_bad, notes=notes)

    def corrected(self, readings: Readings, row: int) -> Corrected:
        """Apply the calibration to a row, and mask its zingers."""
        measured = readings.sinogram()
        unusable, zingers = int(np.isnan(measured).sum()), 0
        measured[self.bad_views] = np.nan
        air = np.broadcast_to(0.0, measured.shape)
        if self.beam:
            air = np.nan_to_num(self.beam.in_row(row, measured, readings.margin_levels()))
        if self.corrections:
            is_zinger = find_zingers(measured - air, self.angles)
            measured[is_zinger], zingers = np.nan, int(is_zinger.sum())
        return Corrected(measured, air, unusable, zingers, readings.saturated())


@dataclass(frozen=True)
class Request:
    """What the user and the file have stated."""

    #: The unbinned geometry. Its centre is the one to assume if the data cannot show it.
    geometry: Geometry
    rows: int
    angles: Array
    #: Whether the range of the angles is only assumed.
    angles_assumed: bool
    #: The views that are to be fitted.
    views: tuple[int, ...]
    #: The user's centre for each detector row, if there is one.
    centers: Array | None
    corrections: bool
    central_row: float
    bin_width: float | None
    aspect: float
    #: The factor on the angles that gives the projector's sense, and whether the user has fixed it.
    sense: int
    is_sense_fixed: bool

    @property
    def trusted_views(self) -> Array:
        """The mask of the chosen views, or of all if those are a minority or cover less arc."""
        chosen = np.isin(np.arange(self.angles.size), self.views)
        arcs = [arc_and_step(angles)[0] for angles in (self.angles[chosen], self.angles)]
        return chosen if chosen.mean() >= 0.5 and arcs[0] >= 0.9 * arcs[1] else chosen | True


def note_bad_views(bad: Array, notes: Notes) -> None:
    if bad.any():
        which = f"View{'s' * int(bad.sum() > 1)} {listing(np.flatnonzero(bad))}"
        text = f"{which}: masked as dark, blocked, empty or inconsistent with the others."
        notes.add("bad_views", text)
