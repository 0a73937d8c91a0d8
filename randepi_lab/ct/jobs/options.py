"""The checks of the options that rows, stacks and volumes have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...scans.scan import Scan
from ...support import checks
from ..calibration.coarse_fit import OVERFLOW_MARGIN
from ..projectors.geometry import MAX_SIZE
from ..reconstruction.settings import Settings

#: The widest binned detector. A half acquisition doubles the grid and an overflow widens it again,
#: and it must still be a size that the projectors accept.
MAX_WIDTH = int(MAX_SIZE / (2 * OVERFLOW_MARGIN))


def checked_settings(scan: Scan, rows: Sequence[int], options: dict[str, Any]) -> Settings:
    """Check the keywords of `reconstruct` or `reconstruct_volume`, for these rows of a scan."""
    n_views, _, n_bins = scan.shape
    binning = checks.integer("binning", options["binning"], 1, max(1, n_bins // 4))
    if n_bins // binning > MAX_WIDTH:
        raise ValueError(
            f"images may be {MAX_WIDTH} wide, and there are {n_bins} bins: use binning="
        )
    views, sigma, sense = options["views"], options["sigma"], options["sense"]
    is_number = isinstance(sense, int | float | np.number) and not isinstance(sense, bool)
    if sense is not None and not (is_number and sense in (1, -1)):
        raise ValueError(f"sense must be 1 or -1, or None to find it, got {sense!r}")
    return Settings.of(
        scan,
        binning=binning,
        views=selection("views", slice(None) if views is None else views, n_views),
        center=_checked_center(options["center"], scan, rows),
        sense=sense and int(sense),
        sigma=None if sigma is None else checks.number("sigma", sigma, above=0),
        tol=checks.number("tol", options["tol"], above=0),
        max_epochs=checks.integer("max_epochs", options["max_epochs"]),
        seed=checks.integer("seed", options["seed"], 0),
        rings=checks.flag("rings", options["rings"]),
        corrections=checks.flag("corrections", options["corrections"]),
    )


def _checked_center(
    center: Any, scan: Scan, rows: Sequence[int]
) -> float | tuple[float, ...] | None:
    """Return one centre for all the `rows`, one for each of them, or None."""
    if center is None:
        return None
    _, n_rows, n_bins = scan.shape
    if is_single := not np.ndim(center):
        values = np.array([checks.number("center", center)])
    elif (values := checks.real_array("center", center)).shape != (len(rows),):
        if values.shape != (n_rows,):
            raise ValueError(
                f"center must be one number, or one for each of the {len(rows)} rows asked for or "
                f"of the detector's {n_rows}, got shape {values.shape}"
            )
        values = values[list(rows)]
    if (outside := values[(values < 0) | (values > n_bins - 1)]).size:
        raise ValueError(
            f"center must lie on the detector, from 0 to {n_bins - 1}, got {outside[0]:g}"
        )
    return float(values[0]) if is_single else tuple(values.tolist())


def checked_band(slices: Any, count: int) -> tuple[int, int] | None:
    """Return the ends of the band that `slices` selects from `count`, or None for them all."""
    if slices is None:
        return None
    # NumPy would cut a slice short in silence, which hides a count of unbinned rows.
    ends = (slices.start, slices.stop) if isinstance(slices, slice) else ()
    is_beyond = any(isinstance(end, int | np.integer) and abs(int(end)) > count for end in ends)
    if is_beyond:
        raise ValueError(f"slices must lie among the {count} slices, one for each binned row")
    chosen = selection("slices", slices if ends else np.atleast_1d(slices), count)
    if chosen != tuple(range(chosen[0], chosen[-1] + 1)):
        raise ValueError("slices must be neighbours in rising order, such as 400 to 419")
    return None if len(chosen) == count else (chosen[0], chosen[-1] + 1)


def selection(name: str, index: Any, count: int) -> tuple[int, ...]:
    """Return what a slice, a list or a mask selects from ``range(count)``."""
    try:
        chosen = np.arange(count)[index if isinstance(index, slice) else np.asarray(index)]
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must select from 0 to {count - 1}: {error}") from error
    if chosen.ndim != 1 or not chosen.size or np.unique(chosen).size < chosen.size:
        raise ValueError(f"{name} must be a slice or a list, and select each at most once")
    return tuple(chosen.tolist())
