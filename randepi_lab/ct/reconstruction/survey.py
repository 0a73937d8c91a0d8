"""What the rows of a scan share: its calibration, and how much its images are smoothed.

A search for the smoothing in every row would make neighbouring slices differ by chance. So the
search runs in a few rows that lie far apart, the *anchors*, and is interpolated between them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace

import numpy as np

from ...scans.rows import Readings, RowReader
from ...scans.scan import Scan
from ...support.progress import Stages
from ..calibration.calibrate import calibrate, worst_unexplained
from ..calibration.findings import Calibration, Request
from ..calibration.notes import Note, Record
from ..calibration.sample import Row, read_sample, spread_rows
from ..calibration.sinograms import rms
from .fitting import Fit
from .posing import NoData, pose
from .radius import Smoothing, search_smoothing
from .settings import Settings
from .volume.central_row import checked_central_row

#: Anchors are at least this many rows apart, and at least this fraction of the detector's height.
ANCHOR_ROWS, ANCHOR_FRACTION = 16, 0.2
#: The frames are also tried on their side if they have this many rows, and if the coarse fit leaves
#: this fraction of the contrast unexplained, which is more than beam hardening does.
SIDE_ROWS, MISREAD = 16, 0.05
#: That side is the better one if it leaves this many times less, in the worst of so many rows.
SIDE_GAIN, JUDGED_ROWS = 2.0, 4
ON_ITS_SIDE = "The data fit much better with the rotation axis along the frames' rows."
#: The smoothing of a scan that holds nothing to search on. Any would give the same empty images.
_ANY_SMOOTHING = Smoothing(1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Shared:
    """All that a worker needs to know of the other rows."""

    calibration: Calibration
    #: The smoothing at those anchors that lie next to the job's rows, in ascending order.
    anchors: dict[int, Smoothing]

    def smoothing(self, row: int) -> Smoothing:
        """Interpolate the smoothing geometrically."""
        if not self.anchors:
            return _ANY_SMOOTHING
        logs = np.log([astuple(smoothing) for smoothing in self.anchors.values()])
        return Smoothing(*(float(np.exp(np.interp(row, list(self.anchors), x))) for x in logs.T))


class Survey:
    """Finds what some `rows` of a scan share. It reads nothing until that is asked for."""

    def __init__(
        self, scan: Scan, rows: Sequence[int], settings: Settings, is_volume: bool = False
    ) -> None:
        self.scan, self.rows, self.settings = scan, rows, settings
        # A volume's one centre is that of the middle row, and leaves the lean to be found.
        self._middle = settings.center if is_volume and isinstance(settings.center, float) else None
        # A single row is read in the same pass as the sample.
        single = rows if len(rows) == 1 else []
        self._reader = RowReader(scan, [*spread_rows(scan.shape[1]), *single])
        self._kept_sense: int | None = None
        self._is_volume = is_volume
        self._sample: list[Row] = []
        self._calibration: Calibration | None = None
        #: Whether the other orientation of the frames has been tried.
        self.is_settled = False

    def calibration(self, stages: Stages) -> Calibration:
        if self._calibration is None:
            stages.begin("reading")
            self._sample = read_sample(self._reader)
            stages.begin("finding the centre")
            found = calibrate(self._sample, self._request())
            if self._middle is not None:
                found = found.moved_to(self._middle)
            if self._kept_sense == -1:
                found.notes.warn("negated", "The angles are negated, as in the stored work.")
            for code, text in self.scan.cautions.items():
                found.notes.append(Note(code, text, is_warning=code == "unlit"))
            self._calibration = found
        return self._calibration

    def keep_sense_of(self, record: Record, stages: Stages) -> None:
        """Take the sense of rotation of stored work, so that the rest is not its mirror image."""
        sense = -1 if "negated" in record["note_codes"] else 1
        found = self.calibration(stages)
        if self.settings.sense is None and found.sense != sense * self.scan.convention.sense:
            self._kept_sense, self._calibration = sense, None

    def checked_calibration(self, stages: Stages) -> Calibration:
        """Return the calibration, with a warning if the frames fit better on their side."""
        calibration = self.calibration(stages)
        if not self.is_settled and self.fits_better_on_its_side(stages):
            text = f"{ON_ITS_SIDE} Check axes=, and exchange its rows and bins."
            calibration.notes.warn("axes_doubted", text)
        if self._is_volume:
            return checked_central_row(self.scan, self.settings, calibration)
        return calibration

    def fits_better_on_its_side(self, stages: Stages) -> bool:
        self.is_settled, is_misread = True, self.calibration(stages).unexplained > MISREAD
        if min(self.scan.shape[1:]) < SIDE_ROWS or not is_misread:
            return False
        other = Survey(
            self.scan.on_its_side(), [0], replace(self.settings, center=None, middle_bin=None)
        )
        return SIDE_GAIN * other.unexplained(stages) < self.unexplained(stages)

    def shared(self, rows: Sequence[int], stages: Stages) -> Shared:
        """Calibrate the scan, and search for the smoothing at the anchors beside these rows."""
        calibration, anchors, found = self.checked_calibration(stages), self._anchors(), {}
        places = np.interp(rows, anchors, range(len(anchors))) if anchors else np.empty(0)
        for k in np.unique([np.floor(places), np.ceil(places)]).astype(int).tolist():
            with suppress(NoData):
                posed = pose(self.readings, [[anchors[k]]], self.settings, calibration, stages)
                stages.begin("choosing the radius")
                if rms(sinogram := posed.sinogram(0)):
                    fit = Fit(posed.model(0), sinogram, self.settings.seed, stages)
                    found[anchors[k]] = search_smoothing(fit)
        return Shared(calibration, found)

    def readings(self, row: int) -> Readings:
        """Return a row of the sample, or the only row that was asked for."""
        sampled = (own.readings for own in self._sample if own.number == row)
        return next(sampled, None) or self._reader.read(row)

    def unexplained(self, stages: Stages) -> float:
        """Return the share of the data that no image explains, in the rows that show the object."""
        calibration, request = self.calibration(stages), self._request()
        rows = [row for row in self._sample if row.shows_object][:JUDGED_ROWS]
        return worst_unexplained(calibration, rows, request)

    def _anchors(self) -> list[int]:
        spacing, anchors = max(ANCHOR_ROWS, ANCHOR_FRACTION * self.scan.shape[1]), list[int]()
        for row in [row for row in self._sample if row.shows_object] or self._sample[:1]:
            is_fitted = np.isfinite(row.coarse[list(self.settings.views)]).any()
            if is_fitted and all(abs(row.number - other) >= spacing for other in anchors):
                anchors.append(row.number)
        return sorted(anchors)

    def _request(self) -> Request:
        scan, settings, centers = self.scan, self.settings, None
        if settings.center is not None and self._middle is None:
            given, count = np.atleast_1d(settings.center), scan.shape[1]
            # A volume has a centre for every detector row, even one that its binning leaves over.
            rows = np.array(
                self.rows[: given.size] if given.size <= len(self.rows) else range(count)
            )
            centers = np.interp(np.arange(count), np.sort(rows), given[np.argsort(rows)])
        sense = settings.sense or self._kept_sense
        return Request(
            geometry=settings.geometry(scan.shape[2]),
            rows=scan.shape[1],
            angles=scan.angles,
            angles_assumed="angles" in scan.assumed,
            views=settings.views,
            centers=centers,
            corrections=settings.corrections,
            central_row=scan.central_row if scan.source_origin else (scan.shape[1] - 1) / 2,
            bin_width=scan.bin_width,
            aspect=settings.aspect,
            sense=(sense or 1) * scan.convention.sense,
            is_sense_fixed=sense is not None,
        )


def best_orientation(survey: Survey, survey_of: Callable[[Scan], Survey], stages: Stages) -> Survey:
    """Return the survey of the scan on its side, if the axes were assumed and that fits far better.

    `survey_of` describes the same job for the scan on its side. If the axes were stated,
    nothing is tried now, and the calibration warns of a better orientation when it is needed.
    """
    if "axes" not in survey.scan.assumed or not survey.fits_better_on_its_side(stages):
        return survey
    try:
        turned = survey_of(survey.scan.on_its_side())
    except ValueError as error:
        raise ValueError(f"{ON_ITS_SIDE} But then {error}: pass axes= to settle it") from error
    turned.is_settled = True
    turned.calibration(stages).notes.warn("axes", f"{ON_ITS_SIDE} So rows and bins are exchanged.")
    return turned
