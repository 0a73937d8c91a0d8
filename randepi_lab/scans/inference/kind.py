"""Telling detector counts, in which the object is dark, from line integrals, in which it is bright.

No single sign is safe. Dark margins may be air, or a beam that fades towards its edges. A dark spot
that moves may be a dense grain in counts, or a pore in line integrals. So each of several detector
rows is examined for independent signs, which vote. A positive vote is for line integrals, and a
negative one for counts. If the votes are close, the user is asked.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ...support.checks import Array, real_array
from ..formats.stored import Contents
from ..frames import Frames
from .aperture import Aperture

#: The vote of margins that are the darkest or the brightest part of each view. It counts twice if
#: they are also level, as air is and a fading beam is not.
MARGINS_VOTE = 2
#: The vote of values whose size suits only one kind.
VALUES_VOTE = 2
#: The vote of an outline that confirms the margins.
OUTLINE_VOTE = 1
#: The vote of the sign of what moves. It is weak, because pores move too.
MOTION_VOTE = 1
#: The vote of the conservation of matter, which is a law but holds only if the object is all seen.
CONSERVATION_VOTE = 3
_CONSERVED = "all views have the same sum"
#: The lead by which one kind must win.
LEAD = 3
#: The rows that lean to the winner must outvote those that lean the other way this many times.
MAJORITY = 3.0
#: The rows in which it has the full lead must have this share of all the rows' weight.
LEADING_SHARE = 0.15

#: A margin is this fraction of the detector's width.
MARGIN = 1 / 32
#: A margin is level if it varies by less than this fraction of the mean view's range.
LEVEL = 0.03
#: A kink bends this many times more than the median, which is four standard deviations of noise.
KINK = 6.0
#: No measured line integral is larger, because no detector sees a transmission of exp(-20).
LARGEST_LINE_INTEGRAL = 20.0
#: Emission scans seldom count more photons in a bin, and transmission scans seldom fewer.
LARGEST_EMISSION = 1000.0
#: A level that is under this fraction of the highest one counts as zero.
NEAR_ZERO = 0.1
#: One reading conserves matter if the sums of its views are this many times steadier than the
#: other's. Noise, drift and truncation disturb both readings about equally.
STEADIER = 3.0

#: At most this many rows are examined, and fewer if they would hold over `MAX_VALUES` values.
ROWS, MAX_VALUES = 9, 1 << 24
#: This fraction of the rows at the top and at the bottom is passed over, since it is often shaded.
BORDER = 0.05
#: A row is thinned to about this many views, which show its motion well enough.
VIEWS = 128
#: To lessen noise, a row is averaged into at most this many cells, as views x bins.
CELLS = (16, 64)


def guess_kind(
    frames: Frames,
    contents: Contents,
    degrees: Array,
    mask: Array | None,
    aperture: Aperture | None,
) -> tuple[str, str]:
    """Return "counts" or "attenuation", and a sentence that gives the reasons.

    `mask` marks the elements to use. The dark surround of an `aperture` may be air in line
    integrals, or else unlit in counts. So the frames are then judged both with it and without it.
    """
    views = np.argsort(degrees, kind="stable")[:: max(1, degrees.size // VIEWS)]
    numbers = _rows_to_examine(frames, contents)
    readings = real_array(frames.name, frames.read(contents, numbers)[views], finite=False)
    if mask is not None:
        readings[:, ~mask[numbers]] = np.nan
    if not np.isfinite(readings).any():
        raise ValueError("it holds no finite readings")
    kind, reasons = _election(readings)
    if aperture and kind != "counts" and not _is_small(np.nanmax(readings)):
        inside, why = _election(np.where(aperture.is_lit[numbers], readings, np.nan))
        if inside == "counts" and aperture.is_sheer:
            kind, reasons = inside, why
        elif _CONSERVED not in reasons and (aperture.is_sheer or inside == "counts"):
            kind = None
    if kind is None:
        advice = ", and mask= if the beam does not reach the dark edges" if aperture else ""
        raise ValueError(
            "the data could be counts or line integrals: pass kind='counts' or "
            f"kind='attenuation'{advice}"
        )
    return kind, f"The data are taken as {kind}: {', '.join(reasons)}."


def _election(readings: Array) -> tuple[str | None, list[str]]:
    """Return the kind that clearly wins, if one does, and the signs for it.

    Each row is weighted by how much it shows of the object, so rows of air have little say.
    """
    rows = [_cleaned(row) for row in readings.swapaxes(0, 1)]
    if not (rows := [row for row in rows if row.size]):
        return None, []
    ballots, weights = [_votes(row) for row in rows], np.array([_interest(row) for row in rows])
    for sign, kind in ((1, "attenuation"), (-1, "counts")):
        leads = sign * np.array([_total(votes) for votes in ballots])
        support, dissent = weights @ leads.clip(0), weights @ (-leads).clip(0)
        leading = weights[leads >= LEAD].sum() > LEADING_SHARE * weights.sum()
        if leading and support > MAJORITY * dissent:
            votes = ballots[int(np.argmax(weights * (leads >= LEAD)))]
            return kind, [reason for reason, vote in votes.items() if sign * vote > 0]
    return None, []


def _rows_to_examine(frames: Frames, contents: Contents) -> range:
    """Return evenly spaced rows, among which is the one that seems to show most of the object."""
    views, rows, bins = (frames.length(contents, axis) for axis in ("views", "rows", "bins"))
    best, border = rows // 2, int(BORDER * rows)
    if sample := frames.sample(contents):
        values = np.where(np.isfinite(sample[0]), sample[0], 0).swapaxes(0, 1)
        interest = dict(zip(sample[1], map(_interest, values), strict=True))
        best = max(
            (row for row in interest if border <= row < rows - border), key=interest.__getitem__
        )
    step = -(-rows // max(1, min(ROWS, MAX_VALUES // (views * bins))))
    return range(border + (best - border) % step, rows - border, step)


def _interest(sinogram: Array) -> float:
    """Measure how much of the object a row shows: mostly by what moves, since the beam does not."""
    cells = _cells(sinogram)
    cells -= cells.mean(axis=1, keepdims=True)
    return float(cells.var(axis=0).mean() + 0.01 * cells.var())


def _cells(sinogram: Array) -> Array:
    """Average a sinogram into cells, whose sizes differ by at most one along each axis."""
    for axis, most in enumerate(CELLS):
        sizes = np.bincount(np.arange(sinogram.shape[axis]) % most)
        sums = np.add.reduceat(sinogram, sizes.cumsum() - sizes, axis, dtype=float)
        sinogram = sums / np.expand_dims(sizes, 1 - axis)
    return sinogram


def _cleaned(sinogram: Array) -> Array:
    """Return a row without missing readings, dead bins, stray readings and an unlit border."""
    known = np.isfinite(sinogram)
    if not known.any():
        return np.empty((0, 0))
    sinogram = np.where(known, sinogram, np.nan)[:, known.any(axis=0)]
    sinogram = np.where(np.isnan(sinogram), np.nanmedian(sinogram, axis=0), sinogram)
    # Zeros at the edges may be air, but a bin of zeros between others is dead.
    live = np.asarray(sinogram.any(axis=0))
    between = np.maximum.accumulate(live) & np.maximum.accumulate(live[::-1])[::-1]
    sinogram = sinogram[:, live | ~between]
    # The filter would erase sparse emission counts, and the details of a very narrow row.
    if np.count_nonzero(sinogram) > sinogram.size / 2 and MARGIN * sinogram.shape[1] >= 1:
        sinogram = scipy.ndimage.median_filter(sinogram, (1, 3), mode="nearest")
    return sinogram[:, _aperture(sinogram.mean(axis=0))]


def _aperture(profile: Array) -> slice:
    """Return the bins inside a collimator's shadow or a border of zeros, or else all the bins.

    `profile` is the mean view. At the edge of an aperture it steps up and then stays level. At the
    edge of an object it goes on rising like a chord, which doubles from one depth to four times it.
    """
    if (live := np.flatnonzero(profile)).size > 12:  # Zeros that pad a frame end in a sheer step.
        rims = [profile[live[:4]], profile[live[-4:]]]
        if live.size < profile.size and all(rim.min() > 0.7 * rim.max() for rim in rims):
            return slice(live[0], live[-1] + 1)
    height = profile - profile.min()
    lit = np.flatnonzero(height > NEAR_ZERO * height.max())
    if not lit.size:
        return slice(None)
    inside = height[lit[0] : lit[-1] + 1]
    for depth in sorted({1, *(max(1, inside.size // n) for n in (64, 32, 16))}):
        rims = [side[depth : 4 * depth + 1] for side in (inside, inside[::-1])]
        if inside.size > 12 * depth and all(
            rim.min() > max(0.85 * rim.max(), 0.5 * height.max()) for rim in rims
        ):
            # A side on which the profile is lit from the first bin has no edge to leave out.
            start = lit[0] + depth if lit[0] else 0
            return slice(start, lit[-1] + 1 - depth if lit[-1] < profile.size - 1 else None)
    return slice(None)


def _total(votes: dict[str, int]) -> int:
    return sum(votes.values())


def _votes(sinogram: Array) -> dict[str, int]:
    """Return the vote of each sign that a row shows, under a clause that describes the sign."""
    if not np.ptp(sinogram):
        return {}
    margins, top = _Margins.of(sinogram), float(np.abs(_cells(sinogram)).max())
    votes = _motion_vote(sinogram)
    # Dark margins that lead to a dark outline may be the edge of the beam, and then say nothing of
    # air. Small values rule that out, and leave an object with pores that overflows the detector.
    if not (margins.dark and margins.outline < 0 and not _is_small(top)):
        votes = _margins_vote(margins) | _values_vote(top, margins, _total(votes)) | votes
    low, high = np.percentile(sinogram, [1, 99])
    if low < -0.05 * high:  # Counts are positive, apart from the noise of a subtracted dark.
        return votes if _total(votes) > 0 else {}
    return votes | _conservation_vote(sinogram)


@dataclass(frozen=True)
class _Margins:
    """The outermost bins of a row, which usually see only air."""

    #: Whether they are about the darkest part of a typical view, or about the brightest.
    dark: bool
    bright: bool
    #: Whether the one that would be air is level.
    level: bool
    #: The mean reading of the darker one.
    lowest: float
    #: Whether the first sharp edge inside them leads up (1) or down (-1), or 0 if that is unclear.
    outline: int

    @classmethod
    def of(cls, sinogram: Array) -> "_Margins":
        cells, profile = _cells(sinogram), sinogram.mean(axis=0)
        width = max(1, int(MARGIN * cells.shape[1]))
        edges = (cells[:, :width].mean(axis=1) + cells[:, -width:].mean(axis=1)) / 2
        # Noise puts some cells beyond any margin, so compare the mean excess on either side.
        excess = cells - edges[:, None]
        above, below = (np.sqrt(np.mean(np.maximum(x, 0) ** 2)) for x in (excess, -excess))
        dark, bright = bool(above > 2 * below), bool(below > 2 * above)
        width = max(3, int(MARGIN * profile.size))
        sides = sorted((profile[:width], profile[-width:]), key=np.mean)
        level = bool(np.ptp(sides[-1 if bright else 0]) < LEVEL * np.ptp(profile))
        return cls(dark, bright, level, float(sides[0].mean()), _outline(cells))


def _outline(cells: Array) -> int:
    """Return the sign of the outermost kink on each side of the views, if most of them agree.

    A beam is smooth, whereas a view has a kink where the rays first touch an object.
    """
    bends = np.diff(cells, 2, axis=1)
    if not bends.size:
        return 0
    # A kink is among the sharpest bends of its view, and far above those of noise and of the beam.
    size = np.abs(bends)
    kinks = size > np.maximum(size.max(axis=1, keepdims=True) / 4, KINK * np.median(size))
    signs = [
        np.sign(view[found][end]) if found.any() else 0
        for view, found in zip(bends, kinks, strict=True)
        for end in (0, -1)
    ]
    return int(np.sign(agreement)) if abs(agreement := np.mean(signs)) > 1 / 3 else 0


def _margins_vote(margins: _Margins) -> dict[str, int]:
    """Air is the darkest part of line integrals, and the brightest part of counts."""
    if not (margins.dark or margins.bright):
        return {}
    sign, look, other = (1, "dark", "bright") if margins.dark else (-1, "bright", "dark")
    votes = {f"the margins are {look}": sign * MARGINS_VOTE * (2 if margins.level else 1)}
    if margins.outline == sign:
        votes[f"the object's outline is {other}"] = sign * OUTLINE_VOTE
    return votes


def _is_small(top: float) -> bool:
    """Return whether a highest value suits neither raw counts nor counts divided by the flats."""
    return top < LARGEST_LINE_INTEGRAL and abs(top - 1) > NEAR_ZERO


def _values_vote(top: float, margins: _Margins, motion: int) -> dict[str, int]:
    """Line integrals are small or, as emission counts and rescaled pictures, are zero in air."""
    air_is_zero = margins.lowest < NEAR_ZERO * top
    if margins.dark and air_is_zero:
        return {"air is near zero": VALUES_VOTE}
    if _is_small(top):
        return {} if margins.bright else {"the values are small": VALUES_VOTE}
    if top < LARGEST_LINE_INTEGRAL:
        return {"air is near one": -VALUES_VOTE} if margins.bright else {}
    # Large values in the margins may also be a background, or an object that overflows.
    emission = motion > 0 and top < LARGEST_EMISSION
    background = margins.dark and (margins.level or margins.outline > 0 or emission)
    if margins.bright or not (air_is_zero or background):
        return {"the values are large": -VALUES_VOTE}
    return {}


def _motion_vote(sinogram: Array) -> dict[str, int]:
    """The beam stands still, and matter passes through each bin as a brief rise or a brief dip."""
    cells = _cells(sinogram)
    moving = cells - cells.mean(axis=0)
    moving -= np.median(moving, axis=1, keepdims=True)  # The source may flicker.
    if (spread := moving.std()) <= 1e-6 * np.ptp(cells):  # Nothing moves but for rounding.
        return {}
    # The skewness of pure noise has a standard deviation of sqrt(6 / n).
    if abs(skewness := np.mean((moving / spread) ** 3)) < 3 * (6 / cells.size) ** 0.5:
        return {}
    if skewness > 0:
        return {"what moves is bright": MOTION_VOTE}
    return {"what moves is dark": -MOTION_VOTE}


def _conservation_vote(sinogram: Array) -> dict[str, int]:
    """Every view holds the same matter, so line integrals have the same sum in every view.

    For counts, it is the sum of the logarithms that is steady, whatever the beam's profile.
    """
    top = sinogram.max()
    # The logarithm of a bin that is never lit is only noise.
    lit = sinogram[:, sinogram.mean(axis=0) > NEAR_ZERO * sinogram.mean(axis=0).max()]
    if not lit.size:
        return {}
    linear, logarithmic = _unsteadiness(sinogram), _unsteadiness(np.log(lit.clip(1e-3 * top)))
    if logarithmic > STEADIER * linear:
        return {_CONSERVED: CONSERVATION_VOTE}
    if linear > STEADIER * logarithmic:
        return {"the logarithms of all views have the same sum": -CONSERVATION_VOTE}
    return {}


def _unsteadiness(sinogram: Array) -> float:
    """Return the share of the change between views that does not cancel in a view's sum.

    A share below 0.2% is raised to that, since sampling by bins causes as much.
    """
    cells = _cells(sinogram)
    change = cells - cells.mean(axis=0)
    widths = [part.size for part in np.array_split(sinogram[0], cells.shape[1])]
    if (whole := (np.abs(change) @ widths).mean()) <= 1e-6 * np.abs(sinogram).sum(axis=1).mean():
        return float("nan")  # Nothing moves, and any comparison is false.
    return max(float(np.abs(change @ widths).mean() / whole), 0.002)
