"""Checks of a user's data, weights, background and noise level, which define the constraint."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..operators.linear_maps import Operator, Weighted
from ..support import checks
from ..support.advice import warn
from ..support.checks import Array
from ..support.vectors import DOUBLE, ROUNDING_UNITS, SINGLE, as_pairs
from .counts import expected_divergences
from .fidelity import AbsoluteL1, Fidelity, ModulusL1, NormFidelity, SquaredL2
from .poisson import Poisson

#: The values that the `fidelity` argument of `Problem` may take.
FIDELITIES = ("l2", "l1", "poisson")
#: A count within this distance of a whole number is taken as whole. That allows for rounding, as
#: after a conversion to float32 and back.
COUNT_TOLERANCE = 1e-3
#: Zero rows are worth a warning if they make epsilon too large by at least this fraction of it.
NOTABLE_EXCESS = 0.01
#: Noise explains a sum that is within this many standard deviations of its mean.
DEVIATIONS = 3
#: The advice for a user who seems to want one constraint for each of several data sets.
TWO_CONSTRAINTS = 'To give each set its own bound, see "Two data constraints" in docs/extending.md'


class Measurements:
    """The data and their weights, as flat arrays with an entry for each row of phi.

    `data` is a read-only copy of the user's data, and `shape` is their original shape. `weights` is
    zero for a masked measurement, and is None if there are neither weights nor masks. `used` marks
    the measurements of positive weight, and `values` is `data` with zeros in place of the others.
    """

    def __init__(
        self, phi: Any, rows: int | None, data: ArrayLike, weights: ArrayLike | None
    ) -> None:
        """`rows` is the number of rows of phi, or None if phi is the identity of any size."""
        _refuse_unequal_parts(data)
        values, masked = checks.masked_array("data", data)
        self.shape, self.size = values.shape, values.size if rows is None else rows
        self._sinogram_shape = getattr(phi, "sinogram_shape", None)
        if not self.size:
            raise ValueError("data is empty")
        self.data = self._flattened("data", values)
        self.data.flags.writeable = False

        self.weights: Array | None = None
        if weights is not None or masked.any():
            factors, missing = checks.masked_array("weights", 1.0 if weights is None else weights)
            factors = self._broadcast("weights", np.where(missing, 0, factors))
            self.weights = checks.real_array("weights", np.where(masked.ravel(), 0, factors))
            if masked.all():
                raise ValueError("data is all masked")
            if (self.weights < 0).any() or not self.weights.any():
                raise ValueError("weights must be non-negative and not all zero")
        self.used = np.ones(self.size, bool) if self.weights is None else self.weights > 0
        self.values = np.where(self.used, self.data, 0)
        if not np.isfinite(self.values).all():
            raise checks.NotFinite(
                "data contains NaN or infinite values: mask them, or give them zero weight"
            )

    def constraint(
        self, operator: Operator, name: str, background: ArrayLike | None, is_complex: bool
    ) -> tuple[Operator, Array, Fidelity]:
        """Return A, v and the fidelity of the constraint misfit(A u - v) <= epsilon.

        A and v include the weights, and the background is subtracted from v. `name` is the user's
        choice of fidelity. If `is_complex`, then `operator` must already be in real form.
        """
        fidelity: Fidelity
        factors, target = 1.0 if self.weights is None else self.weights, self.values
        if checks.choice("fidelity", name, FIDELITIES) == "poisson":
            if is_complex:
                raise ValueError("fidelity='poisson' needs real phi and data, not complex ones")
            offsets = self._background(0.0 if background is None else background)
            self._check_counts()
            # A mean of zero may come out negative by this much through rounding.
            slack = ROUNDING_UNITS * operator.precision * max(target.max(), offsets.max())
            fidelity, target = Poisson(factors * target, factors * slack), target - offsets
        elif background is not None:
            raise ValueError("background needs fidelity='poisson': else subtract it from data")
        elif name == "l1":
            fidelity = ModulusL1() if is_complex else AbsoluteL1()
        else:
            fidelity = SquaredL2()

        if self.weights is not None:
            operator = Weighted(operator, self.weights.repeat(1 + is_complex))
            target = self.weights * target
        return operator, as_pairs(target) if is_complex else target, fidelity

    def epsilon(self, fidelity: Fidelity, epsilon: float | None, sigma: float | None) -> float:
        """Return the user's epsilon or, if there is none, the expected misfit of the noise."""
        for name, value in {"epsilon": epsilon, "sigma": sigma}.items():
            if isinstance(value, list | tuple):
                raise ValueError(
                    f"{name} must be one number, got a list. For unequal noise, pass the "
                    f"reciprocals of its deviations as weights, and sigma=1. {TWO_CONSTRAINTS}"
                )
        if isinstance(fidelity, NormFidelity):
            if (epsilon is None) == (sigma is None):
                raise ValueError("give exactly one of epsilon and sigma")
            if sigma is not None:
                level = checks.number("sigma", sigma, least=0) ** fidelity.power
                epsilon = np.count_nonzero(self.used) * fidelity.noise_misfit * level
        elif sigma is not None:
            raise ValueError("counts set their own noise level: leave out sigma, or give epsilon")
        elif epsilon is None:
            epsilon = self._expected_divergence()
        return checks.number("epsilon", epsilon, least=0)

    def review_zero_rows(self, phi: Operator, fidelity: Fidelity, epsilon: float) -> None:
        """Warn if an epsilon from `sigma` allows for noise in rows that cannot have any.

        A zero row of phi is not enough, since a ray that misses the image still measures noise. Its
        datum must be zero too, and the other zero rows must not make up for that, as they do if the
        data are rounded to whole numbers.
        """
        if not epsilon:
            return
        count, factors = np.count_nonzero(self.used), 1.0 if self.weights is None else self.weights
        # Each measurement's misfit if its row is zero, in units of the mean that epsilon allows it.
        misfits = (
            np.abs(factors * self.values) / fidelity.radius(epsilon / count)
        ) ** fidelity.power
        is_blank = self.used & (misfits <= SINGLE)
        if np.count_nonzero(is_blank) <= NOTABLE_EXCESS * count:
            return
        image = np.abs(
            factors * phi.forward(np.random.default_rng(0).standard_normal(phi.shape[1]))
        )
        is_zero = self.used & (image <= ROUNDING_UNITS * DOUBLE * image.max())
        zeros, blanks = np.count_nonzero(is_zero), np.count_nonzero(is_zero & is_blank)
        # Each of these misfits has a variance of at most 2, which is that of a squared Gaussian.
        shortfall = zeros - misfits[is_zero].sum() - DEVIATIONS * math.sqrt(2 * (zeros - blanks))
        if min(blanks, shortfall) > NOTABLE_EXCESS * count:
            warn(
                f"sigma counts all {count} measurements, but {blanks} of them are zero in both phi "
                "and the data, so they hold no noise and epsilon is too large. If they were not "
                "measured, pass the sampling mask as weights=, or mask them in data"
            )

    def _expected_divergence(self) -> float:
        """Estimate the expected weighted divergence of the counts from their true means."""
        counts = self.values[self.used]
        if (np.abs(counts - counts.round()) > COUNT_TOLERANCE).any():
            warn(
                "the data are not whole numbers, so the default epsilon, which is that of raw "
                "counts, may be far off: divide by the detector's gain, or give epsilon"
            )
        factors = 1.0 if self.weights is None else self.weights[self.used]
        return float((factors * expected_divergences(counts.round())).sum())

    def _check_counts(self) -> None:
        """Refuse negative counts, which usually mean that a background was subtracted."""
        if (negative := np.flatnonzero(self.values < 0)).size:
            raise ValueError(
                f"counts must not be negative, but measurement {negative[0]} is "
                f"{self.values[negative[0]]:g}: pass raw counts, with background= for what was "
                "subtracted"
            )

    def _background(self, background: ArrayLike) -> Array:
        """Return the checked background of each measurement, which is zero if it is unused."""
        given = checks.real_array("background", background, finite=False)
        offsets = self._broadcast("background", given)
        offsets = checks.real_array("background", np.where(self.used, offsets, 0))
        if (offsets < 0).any():
            raise ValueError("background must not be negative")
        return offsets

    def _broadcast(self, name: str, array: Array) -> Array:
        """Flatten an array that has an entry for each measurement, or broadcasts to the data."""
        sides = zip(reversed(array.shape), reversed(self.shape), strict=False)
        fits = array.ndim <= len(self.shape) and all(own in (1, side) for own, side in sides)
        if not fits and array.size != self.size and len(self.shape) > 1:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not fit data, {self.shape}"
            )
        return self._flattened(name, np.broadcast_to(array, self.shape) if fits else array)

    def _flattened(self, name: str, array: Array) -> Array:
        """Flatten an array with one entry per measurement, but refuse a transposed sinogram."""
        if array.size != self.size:
            raise ValueError(
                f"{name} has {array.size} entries, in shape {array.shape}, "
                f"but phi has {self.size} rows"
            )
        expected, sides = self._sinogram_shape, array.squeeze().shape
        if expected and len(sides) > 1 and sides != tuple(n for n in expected if n > 1):
            axes = "(views, bins)" if len(expected) == 2 else "(views, rows, bins)"
            raise ValueError(f"{name} has shape {array.shape}, but phi gives {axes} = {expected}")
        return array.ravel()


def _refuse_unequal_parts(data: Any) -> None:
    """Explain the two things that a list of data sets with different shapes may have meant."""
    if (
        isinstance(data, list | tuple)
        and len({getattr(x, "shape", None) for x in data} - {None}) > 1
    ):
        raise ValueError(
            "data must be a regular array of numbers, but is a list of arrays with different "
            "shapes. To bound their misfit together, pass np.concatenate([x.ravel() for x in data])"
            f". {TWO_CONSTRAINTS}"
        )
