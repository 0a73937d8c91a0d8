"""The few rows from which a scan is calibrated.

They are spread over the whole detector, whichever rows the user has asked for. So a row gets the
same image alone as in a stack.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from ...scans.rows import Readings, RowReader
from ...support.checks import Array
from .sinograms import binned, despiked, filled, noise_level

#: This many rows are sampled. If none shows the object, the sample is made this much denser.
SAMPLE_ROWS, DENSER = 9, 4
#: A sampled row is kept at no more than this width, which is enough to find the air in it.
SAMPLE_BINS = 160
#: A row shows the object if that stands out by this many times the noise, once both are averaged
#: over squares of this side.
VISIBLE, AVERAGED = 6.0, 5
#: With noise, fewer than this fraction of the readings share the most extreme value.
EXACT_AIR = 0.01


@dataclass(frozen=True)
class Row:
    """One sampled row."""

    number: int
    readings: Readings
    #: Its binned line integrals, and the same without spikes. A view that has no usable reading is
    #: NaN. If the scan has no flats, the level of each view's margins is not subtracted.
    coarse: Array
    despiked: Array
    #: The standard deviation of their noise.
    noise: float
    #: How far a typical view rises above the straight line between its ends, or falls below it.
    rise: float
    fall: float

    @classmethod
    def of(cls, number: int, readings: Readings) -> "Row | None":
        """Describe a row, or return None if it has no usable reading."""
        sinogram, margins = readings.sinogram(), readings.margin_levels()
        factor = math.ceil(sinogram.shape[1] / SAMPLE_BINS)
        coarse = binned(sinogram if margins is None else sinogram + margins[:, None], factor)
        if not (seen := np.isfinite(coarse).any(axis=1)).any():
            return None
        noise = noise_level(sinogram) / math.sqrt(factor)
        coarse[seen], even = filled(coarse[seen]), coarse.copy()
        even[seen] = despiked(coarse[seen], 5)
        smooth = uniform_filter(even[seen], AVERAGED)
        bulge = smooth - np.linspace(smooth[:, 0], smooth[:, -1], smooth.shape[1], axis=1)
        rise, fall = np.median([bulge.max(axis=1), -bulge.min(axis=1)], axis=1)
        return cls(number, readings, coarse, even, noise, float(rise), float(fall))

    @property
    def shows_object(self) -> bool:
        return self.rise > VISIBLE * self.noise / AVERAGED

    @property
    def has_exact_air(self) -> bool:
        """Whether the readings vary, and yet many are exactly the one that air would give."""
        data = self.readings.data
        air = data.max() if self.readings.kind == "counts" else data.min()
        return bool(EXACT_AIR < np.mean(data == air) < 1)

    @property
    def is_blank(self) -> bool:
        """Whether the row is flat, to within its noise."""
        return max(self.rise, self.fall) <= VISIBLE * self.noise / AVERAGED


def spread_rows(count: int, wanted: int = SAMPLE_ROWS) -> set[int]:
    """Return up to `wanted` evenly spread rows, of a detector that has `count`."""
    return set(((np.arange(wanted) + 0.5) * count / wanted).astype(int).tolist())


def read_sample(reader: RowReader) -> list[Row]:
    """Return the usable rows of the sample, starting with those that show the object best.

    The reader must have the `spread_rows` of its scan, and may have others.
    """
    count, wanted, seen, rows = reader.scan.shape[1], SAMPLE_ROWS, set[int](), list[Row]()
    while len(seen) < count and not any(row.shows_object for row in rows):
        numbers = sorted(spread_rows(count, wanted) - seen)
        reader = RowReader(reader.scan, numbers) if seen else reader
        for row in filter(None, (Row.of(number, reader.read(number)) for number in numbers)):
            rows = sorted([*rows, row], key=lambda row: -row.rise)[:SAMPLE_ROWS]
        seen, wanted = seen.union(numbers), DENSER * wanted
    return rows
