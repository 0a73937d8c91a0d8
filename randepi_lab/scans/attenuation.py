"""From detector readings to line integrals, with NaN for the readings that cannot be used."""

import warnings

import numpy as np

from ..support.checks import Array, PerEntry

#: Flats below this part of the brightest group were taken with the shutter closed.
UNLIT = 0.1


def _median(values: Array, axis: int | None = None) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Nothing but NaN gives NaN.
        return np.asarray(np.nanmedian(values, axis))


def _margins(readings: Array) -> tuple[Array, Array]:
    """Return the outermost columns on each side, past any that are dead or padding."""
    live = np.flatnonzero((np.nan_to_num(readings) != 0).any(axis=0))
    width = max(1, readings.shape[1] // 32)
    return readings[:, live[:width]], readings[:, live[-width:]]


def guess_kind(readings: Array) -> str:
    """Tell counts, which are brightest beside the object, from attenuation, which is darkest."""
    usable = np.where(np.isfinite(readings), readings, np.nan)
    if np.isnan(usable).all():
        raise ValueError("it holds no finite readings")
    low, high = np.nanpercentile(usable, [1, 99])
    if high > low:
        inner = np.nanmean(usable)
        sides = [(_median(side) - inner) / (high - low) for side in _margins(usable)]
        outer = float(sum(sides) / 2)
        if outer > 0.02 and inner > 0 and low > -0.05 * high and min(sides) > -outer:
            return "counts"
        padded = not np.nan_to_num(usable[:, [0, -1]]).any()
        if (outer < -0.02 and max(sides) < -outer) or (padded and outer <= 0.02):
            return "attenuation"
    raise ValueError(
        "the data could be counts or line integrals: pass kind='counts' or kind='attenuation'"
    )


def line_integrals(
    counts: Array, flats: Array | None, darks: Array | None, places: Array | None
) -> Array:
    """Return -log((counts - dark) / (flat - dark)). Without flats, the margins are open beam.

    `places` may say how many projections came before each flat.
    """
    dark = 0.0 if darks is None else _mean_frame(darks)
    signal = _positive(counts - dark)
    if flats is not None:
        beam = _open_beam(np.where(flats > 0, flats, np.nan), dark, places, len(counts))
    else:
        # The source may drift, so each view has its own level. A shaded side is left out.
        left, right = (_median(side, axis=1) for side in _margins(signal))
        brighter = np.fmax(left, right)
        both_open = np.fmin(left, right) > 0.95 * brighter
        beam = np.where(both_open, (left + right) / 2, brighter)[:, None]
    dead = _dead_columns(signal)
    signal /= beam
    signal[:, dead] = np.nan
    return np.asarray(np.negative(np.log(signal, out=signal), out=signal))


def _open_beam(flats: Array, dark: PerEntry, places: Array | None, views: int) -> Array:
    """Average the flats that were taken together, and interpolate between such groups."""
    if places is None or not np.ptp(places):
        return _positive(_mean_frame(flats) - dark)
    times = np.unique(places)
    groups = np.array([_positive(_mean_frame(flats[places == time]) - dark) for time in times])
    levels = np.nan_to_num(_median(groups, axis=1))
    lit = levels >= UNLIT * levels.max()
    times, groups = times[lit], groups[lit]
    shares = [np.interp(np.arange(views) + 0.5, times, own) for own in np.eye(times.size)]
    return np.asarray(np.transpose(shares) @ groups)


def _positive(values: Array) -> Array:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _mean_frame(frames: Array) -> Array:
    """Average the usable frames, or take their median where one is far off, as after a zinger."""
    frames = np.where(np.isfinite(frames), frames, np.nan)
    middle = _median(frames, axis=0)
    near = np.abs(frames - middle) <= 0.2 * np.abs(middle)
    return np.asarray(np.where(near, frames, middle).mean(axis=0))


def _dead_columns(signal: Array) -> Array:
    """Find single detector elements that are stuck, or that often read nothing."""
    failing = np.isnan(signal).mean(axis=0) > 0.1
    stuck = (signal == signal[0]).all(axis=0)
    lone = [flags & ~np.roll(flags, 1) & ~np.roll(flags, -1) for flags in (failing, stuck)]
    return np.asarray(lone[0] | lone[1])
