"""The part of the detector that is used: the user's crop and mask."""

from typing import Any

import numpy as np

from ...support.checks import Array

_EXAMPLE = "such as np.s_[100:900, 50:-50]"


def checked_crop(crop: Any, rows: int, bins: int) -> tuple[range, range]:
    """Return the rows and the bins that a crop keeps. One slice alone crops the rows."""
    parts = crop if isinstance(crop, tuple | list) else (crop, slice(None))
    if len(parts) != 2 or not all(isinstance(part, slice) for part in parts):
        raise ValueError(f"crop must be a slice of rows and one of bins, {_EXAMPLE}, got {crop!r}")
    kept_rows = checked_span("crop", parts[0], rows, "rows")
    return kept_rows, checked_span("crop", parts[1], bins, "bins")


def checked_span(name: str, part: slice, count: int, what: str) -> range:
    """Return the consecutive indices that a slice selects from `count` of `what`."""
    ends = [end for end in (part.start, part.stop) if end is not None]
    if part.step not in (None, 1) or not all(isinstance(end, int | np.integer) for end in ends):
        raise ValueError(f"{name} must have whole numbers as its ends, and no step, got {part}")
    if any(abs(end) > count for end in ends) or not (kept := range(count)[part]):
        span = ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        raise ValueError(f"{name} must keep some of the {count} {what} and no others, got {span}")
    return kept


def checked_mask(frames: Array) -> Array:
    """Return rows x bins truth values, from a picture that has zeros and one other value."""
    if len(frames) != 1:
        raise ValueError(f"mask must be one frame, got {len(frames)}")
    levels = np.unique(frames[frames != 0])
    if levels.size > 1 or not (levels > 0).all():
        raise ValueError("mask must hold only True and False, or zero and one positive value")
    if not levels.size:
        raise ValueError("mask must be True for some of the detector that is read")
    return np.asarray(frames[0] != 0)
