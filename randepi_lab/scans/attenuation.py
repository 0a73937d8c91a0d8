"""Converting detector counts to line integrals of attenuation, by the Beer-Lambert law.

Arrays here hold one detector row, as frames x bins. NaN marks a reading that cannot be used.
"""

import numpy as np

from ..support.checks import Array, PerEntry

#: A group of flats that is dimmer than this fraction of the brightest group is left out, because
#: it was taken with the shutter closed.
MIN_FLAT_LEVEL = 0.1
#: The largest counts of detectors with 8 to 16 bits.
FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 16))
#: The second differences of white noise change their sign in 73% of the steps, and those of a
#: smooth signal in far fewer than this fraction.
NOISY_CHANGES = 0.62


def _median(values: Array, axis: int | None = None) -> Array:
    """Return the median of the values that are not NaN, or NaN if there are none."""
    # NumPy warns where there are none, and silencing a warning is not safe in a thread.
    none = np.asarray(np.isnan(values).all(axis=axis, keepdims=True))
    median = np.nanmedian(np.where(none, 0, values), axis) if values.size else np.nan
    return np.where(none.squeeze(axis), np.nan, median)


def _margins(readings: Array) -> tuple[Array, Array]:
    """Return the outermost 1/32 of the columns on each side, skipping dead or padded ones."""
    live = np.flatnonzero((np.nan_to_num(readings) != 0).any(axis=0))
    width = max(1, readings.shape[1] // 32)
    return readings[:, live[:width]], readings[:, live[-width:]]


def line_integrals(
    counts: Array, flats: Array | None, darks: Array | None, positions: Array | None
) -> Array:
    """Return -log((counts - dark) / (flat - dark)), with NaN where that is undefined.

    Without flats, the margins are taken to see the open beam. `positions` gives the number of
    projections that were taken before each flat, if that is known.
    """
    dark = 0.0 if darks is None else _mean_frame(darks)
    signal = _positive(counts - dark)
    if flats is not None:
        beam = _open_beam(np.where(flats > 0, flats, np.nan), dark, positions, len(counts))
    else:
        beam = _beam_in_margins(signal)[:, None]
    dead = _dead_columns(signal)
    signal /= beam
    signal[:, dead] = np.nan
    return np.asarray(np.negative(np.log(signal, out=signal), out=signal))


def margin_levels(counts: Array, darks: Array | None) -> Array:
    """Return minus the logarithm of the open beam that `line_integrals` assumes without flats."""
    dark = 0.0 if darks is None else _mean_frame(darks)
    return np.asarray(-np.log(_beam_in_margins(_positive(counts - dark))))


def count_saturated(counts: Array) -> int:
    """Return how many readings are piled up at the highest count.

    Air without noise piles up too. So that count must be a full scale, or the others must be noisy.
    """
    top = np.fmax.reduce(counts, axis=None, initial=0)
    is_top = counts == top
    # Zingers reach the top singly, and a few counts that merely happen to be equal do so too.
    runs = int((is_top[:, 2:] & is_top[:, 1:-1] & is_top[:, :-2]).sum())
    if runs < len(counts):
        return 0
    bends = np.diff(np.where(is_top, np.nan, counts), 2, axis=1)
    products = (bends[:, 1:] * bends[:, :-1]).ravel()
    products = products[np.isfinite(products)]
    # Rounding alone makes bends of up to two counts, or a millionth of a float.
    rounding = 2.0 if top % 1 == 0 and top > 1 else 1e-6 * top
    is_noisy = products.size and np.mean(products < 0) > NOISY_CHANGES
    is_noisy = is_noisy and np.median(np.abs(products)) > rounding**2
    return int(is_top.sum()) if top in FULL_SCALES or is_noisy else 0


def _beam_in_margins(signal: Array) -> Array:
    """Return the open beam of each view, since the source may drift.

    A margin that is over 5% darker than the other is shaded by the object, and is left out.
    """
    left, right = (_median(side, axis=1) for side in _margins(signal))
    brighter = np.fmax(left, right)
    return np.where(np.fmin(left, right) > 0.95 * brighter, (left + right) / 2, brighter)


def _open_beam(flats: Array, dark: PerEntry, positions: Array | None, views: int) -> Array:
    """Return the open beam less the dark level, for each view if the flats' positions differ.

    Flats that were taken together are averaged, and such groups are interpolated linearly.
    """
    if positions is None or not np.ptp(positions):
        return _positive(_mean_frame(flats) - dark)
    distinct = np.unique(positions)
    groups = np.array(
        [_positive(_mean_frame(flats[positions == position]) - dark) for position in distinct]
    )
    levels = np.nan_to_num(_median(groups, axis=1))
    lit = levels >= MIN_FLAT_LEVEL * levels.max()
    distinct, groups = distinct[lit], groups[lit]
    weights = [
        np.interp(np.arange(views) + 0.5, distinct, indicator)
        for indicator in np.eye(distinct.size)
    ]
    return np.asarray(np.transpose(weights) @ groups)


def _positive(values: Array) -> Array:
    """Replace all but the finite, positive values by NaN."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _mean_frame(frames: Array) -> Array:
    """Average the frames, after replacing each outlier by the median of its bin.

    An outlier is missing, or over 20% from the median, as after a zinger (a stray bright reading).
    """
    frames = np.where(np.isfinite(frames), frames, np.nan)
    middle = _median(frames, axis=0)
    near = np.abs(frames - middle) <= 0.2 * np.abs(middle)
    return np.asarray(np.where(near, frames, middle).mean(axis=0))


def _dead_columns(signal: Array) -> Array:
    """Mark the bins that never change, or that are unusable in over a tenth of the views.

    Only isolated bins count, since a run of them may be real: noiseless air, or an opaque object.
    """
    failing = np.isnan(signal).mean(axis=0) > 0.1
    stuck = (signal == signal[0]).all(axis=0)
    isolated = [flags & ~np.roll(flags, 1) & ~np.roll(flags, -1) for flags in (failing, stuck)]
    return np.asarray(isolated[0] | isolated[1])
