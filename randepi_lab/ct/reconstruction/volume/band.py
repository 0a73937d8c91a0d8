"""A *band*: some slices of a volume, posed as a problem of their own.

That problem has the rows that see those slices, and every slice that those rows cross. Its grid
and its weight lambda come from a few *guide rows* all over the detector. Those are the same for
every band of a scan, so the bands agree with each other and with the whole volume. The exceptions
are a given sigma, which each band meets by its own lambda, and an object that is wider in the band
than in any guide row.

Rows are binned rows here, numbered over the whole detector.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ....scans.rows import RowReader
from ....support.checks import Array
from ....support.progress import Stages
from ...calibration.findings import Calibration
from ...calibration.notes import Notes
from ...calibration.sample import spread_rows
from ...projectors.cone import ConeGeometry
from ..grid import size_cone
from ..posing import CorrectedRows, Posed, correct
from ..settings import Settings

#: TV ties a slice to its neighbours, so the band is solved with this many more on either side.
MARGIN = 3


def guide_rows(count: int) -> set[int]:
    """Return pairs of rows, at the detector's ends and at the calibration's sample."""
    firsts = {0, count - 2, *spread_rows(count)}
    return {min(row + k, count - 1) for row in firsts for k in (0, 1)}


def band_window(cone: ConeGeometry, ends: tuple[int, int]) -> tuple[range, range]:
    """Return the rows and the slices of a whole volume's cone that a band's problem has."""
    first = cone.first_slice
    slices = range(first + ends[0] - MARGIN, first + ends[1] + MARGIN)
    rows = cone.rows_seeing(slices, cone.size / 2)
    return rows, cone.slices_crossed(rows)


def pose_band(
    reader: RowReader,
    settings: Settings,
    calibration: Calibration,
    stages: Stages,
    allocate: Callable[[int], Array],
) -> tuple[Posed, Posed]:
    """Read and correct the band's rows, and choose its grid. Do the same for the best guide row.

    That is the row on which the whole volume would choose lambda. `allocate` returns the array
    for the data of a number of rows.
    """
    assert settings.slices
    count, binning = reader.scan.shape[1] // settings.binning, settings.binning
    # `shaded` marks the bins that the object covers. In a row that is not read, it marks none.
    shaded, is_live = np.zeros((count, calibration.bins), bool), np.zeros(count, bool)

    def read(rows: Sequence[int], data: Array | None = None) -> CorrectedRows:
        groups = binning * np.array(rows)[:, None] + np.arange(binning)
        if not set(groups.flat) <= set(reader.rows):
            reader.select(groups.ravel().tolist())
        own = correct(reader.read, groups.tolist(), settings, calibration, stages, data)
        shaded[rows], is_live[rows] = own.shaded, own.usable > 0
        return own

    guides = sorted(guide_rows(count) | {min(calibration.best_row // binning, count - 1)})
    guide = read(guides)
    cone = size_cone(shaded, is_live, settings, calibration, Notes())[2]
    rows = band_window(cone, settings.slices)[0]
    own = read(rows, allocate(len(rows)))

    # The band's own rows may show a wider object than the guide rows do.
    plane, side, cone = size_cone(shaded, is_live, settings, calibration, found := Notes())
    slices = cone.slices_crossed(rows)
    has_added_slices = slices.start < cone.first_slice or slices.stop > cone.first_slice + count
    own.notes.extend(note for note in found if note.code != "long_object" or has_added_slices)
    first, stop = settings.slices
    text = f"Slices {first} to {stop - 1} are a band, whose rays cross {len(slices)} slices."
    own.notes.add("band", text)
    wanted = range(first - rows.start, stop - rows.start)
    window = cone.window(rows, slices)
    posed = Posed(*own[:4], plane, window, side, wanted, settings, calibration, own.notes)

    best = replace(posed, rows=guide.rows, usable=guide.usable).best_row
    one, row = slice(best, best + 1), range(guides[best], guides[best] + 1)
    arrays = guide.rows[one], guide.data[..., one], guide.air_terms[..., one], guide.usable[one]
    window = cone.window(row, cone.slices_crossed(row))
    return posed, Posed(*arrays, plane, window, side, range(1), settings, calibration, Notes())
