"""Whether the rotation axis runs along the frames' rows instead of across them.

Turning moves matter across the axis and never along it. So summed across the axis, all views have
the same profile, and summed along it they differ.
"""

import numpy as np

from ..support.checks import Array

#: Profiles are averaged into this many cells, so that both have the same noise.
CELLS = 8
#: With the rows' profile this many times less steady than the bins', the order of the axes is in
#: doubt, and from the second figure on it is clearly wrong.
DOUBTFUL, CLEAR = 3.0, 8.0
#: A profile that moves by less than this part of the frames' contrast is steady.
STEADY = 0.01


def unsteadiness(frames: Array, kind: str | None) -> float:
    """Return how many times more the profile over the rows changes than that over the bins."""
    if len(frames) < 3 or min(frames.shape[1:]) < CELLS or not np.isfinite(frames).any():
        return 0.0
    frames = np.where(np.isfinite(frames), frames, np.median(frames[np.isfinite(frames)]))
    forms = [] if kind == "counts" else [frames]
    if kind != "attenuation" and (positive := frames[frames > 0]).size:
        forms.append(np.log(np.maximum(frames, np.percentile(positive, 1))))

    changes = [(_change(form.mean(axis=2)), _change(form.mean(axis=1)), form) for form in forms]
    # The form in which one profile is steadiest is the one that adds up like matter.
    ratios = [
        rows / max(bins, 1e-9 * rows)
        if rows > STEADY * np.ptp(np.percentile(form, [1, 99]))
        else 0.0
        for rows, bins, form in sorted(changes, key=lambda c: min(c[:2]) / (max(c[:2]) or 1.0))
    ]
    return ratios[0] if ratios else 0.0


def _change(profiles: Array) -> float:
    """Return by how much a typical view's profile differs from the others, offsets apart."""
    cells = np.array([part.mean(axis=1) for part in np.array_split(profiles, CELLS, axis=1)]).T
    cells -= cells.mean(axis=1, keepdims=True)
    return float(np.median((cells - np.median(cells, axis=0)).std(axis=1)))
