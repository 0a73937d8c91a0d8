"""Statistics and small transforms of a sinogram.

A *sinogram* holds the line integrals of one detector row, as an array of views x bins. One entry
is a *reading*. A reading that is *masked* is NaN, and takes no part in a fit. The *contrast* is the
range of a typical view, and most thresholds are fractions of it.
"""

import math

import numpy as np
from scipy.ndimage import median_filter

from ...support.checks import Array

#: A normal distribution's standard deviation, divided by its median absolute deviation (MAD).
MAD_TO_SIGMA = 1.4826


def filled(sinogram: Array) -> Array:
    """Interpolate along the detector over masked readings. An empty view becomes zero."""
    out, bins = np.nan_to_num(sinogram), np.arange(sinogram.shape[1])
    for k in np.flatnonzero(np.isnan(sinogram).any(axis=1)).tolist():
        if (known := np.isfinite(sinogram[k])).any():
            out[k] = np.interp(bins, bins[known], sinogram[k, known])
    return out


def binned(sinogram: Array, factor: int) -> Array:
    """Average the usable readings in each run of `factor` bins, and drop any bins left over."""
    runs = sinogram[:, : sinogram.shape[1] // factor * factor].reshape(len(sinogram), -1, factor)
    return mean_of_known(runs, axis=2)


def shifted(sinogram: Array, shifts: Array) -> Array:
    """Move each view along the detector, by the FFT. Interpolation would also smooth its noise."""
    bins = sinogram.shape[1]
    spectra = np.fft.rfft(np.hstack([values := filled(sinogram), values[:, ::-1]]))
    spectra *= np.exp(-2j * np.pi * np.outer(shifts, np.fft.rfftfreq(2 * bins)))
    return np.where(np.isfinite(sinogram), np.fft.irfft(spectra)[:, :bins], np.nan)


def mean_of_known(values: Array, axis: int) -> Array:
    """Average the values that are not masked. The mean of none is NaN."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))


def despiked(values: Array, width: int) -> Array:
    """Take a running median of an odd width along the detector. No value may be masked."""
    # SciPy's filter is far quicker along one axis, so the padded views are laid end to end.
    reach = width // 2
    padded = np.pad(values, ((0, 0), (reach, reach)), "reflect")
    return np.asarray(median_filter(padded.ravel(), width)).reshape(padded.shape)[:, reach:-reach]


def robust_std(values: Array, axis: int | None = None) -> Array:
    """Estimate the standard deviation of values about zero in a way that ignores outliers."""
    return np.asarray(MAD_TO_SIGMA * np.median(np.abs(values), axis))


def robust_line(x: Array, y: Array) -> tuple[float, float]:
    """Return the slope and the intercept of a line that ignores outliers (Theil and Sen's)."""
    i, j = np.triu_indices(x.size, 1)
    slope = float(np.median((y[j] - y[i]) / (x[j] - x[i])))
    return slope, float(np.median(y - slope * x))


def noise_level(sinogram: Array) -> float:
    """Estimate the standard deviation of the noise from second differences along the detector.

    A second difference of white noise has 6 times its variance.
    """
    differences = np.diff(sinogram, 2, axis=1)
    differences = differences[np.isfinite(differences)]
    return float(robust_std(differences)) / math.sqrt(6) if differences.size else 0.0


def contrast(values: Array) -> float:
    """Return the range of a typical view. No value may be masked."""
    low, high = np.percentile(values, [1, 99], axis=1)
    return float(np.median(high - low))


def shadow(sinogram: Array, scale: float = 0.0) -> Array:
    """Return the mask of the bins that the object covers in more than a few stray views.

    `scale` is the contrast of the whole scan, beside which an uneven row of air casts no shadow.
    """
    values = filled(sinogram)
    level = max(0.1 * np.percentile(values, 99), 5 * noise_level(sinogram), 0.03 * scale)
    return np.asarray((values > level).mean(axis=0) > 0.03)


def rms(values: Array) -> float:
    """Return the root mean square (rms) of the values that are not masked."""
    known = values[np.isfinite(values)]
    return math.sqrt(np.square(known).mean()) if known.size else 0.0


def along_arc(angles: Array) -> tuple[Array, Array]:
    """Sort the views along their arc, which starts after the widest gap between their angles.

    Return their order, and `turn`: the degrees from the first view to each.
    """
    order = np.argsort(angles % 360, kind="stable")
    turn = angles[order] % 360
    order = np.roll(order, -1 - int(np.argmax(np.diff(turn, append=turn[0] + 360))))
    return order, (angles[order] - angles[order[0]]) % 360


def prediction_error(values: Array, turn: Array) -> Array:
    """Return each view minus its linear interpolation from the two views beside it.

    The first and the last view are extrapolated from the two nearest to them.
    """
    before, after = np.arange(len(turn)) - 1, np.arange(len(turn)) + 1
    before[0], after[-1] = 2, len(turn) - 3
    span = turn[after] - turn[before]
    share = np.divide(turn - turn[before], span, out=np.full(span.size, 0.5), where=span != 0)
    share = share.clip(-1, 2)[:, None]
    return np.asarray(values - (1 - share) * values[before] - share * values[after])


def between_views(values: Array, known: Array, angles: Array) -> Array:
    """Interpolate views that were taken at the `known` angles, linearly, at other `angles`."""
    order = np.argsort(known)
    places = np.interp(angles, known[order], np.arange(known.size))
    before, after = order[np.floor(places).astype(int)], order[np.ceil(places).astype(int)]
    share = (places % 1).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray((1 - share) * values[before] + share * values[after])


def arc_and_step(angles: Array) -> tuple[float, float]:
    """Return the degrees that the views cover, and the median step between them."""
    turn = along_arc(angles)[1]
    gaps = np.diff(turn, append=360)
    step = float(np.median(gaps[gaps > 1e-6]))
    return float(turn[-1]) + step, step


def listing(indices: Array, most: int = 8) -> str:
    """Write sorted indices as "3, 7 to 9 and 2 more", naming at most `most` runs."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs[:most]]
    rest = sum(run.size for run in runs[most:])
    return ", ".join(words) + (f" and {rest} more" if rest else "")
