"""The constrained reconstruction problem, equation (5) of the paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array
from ..support.display import Summary
from .fidelity import FIDELITIES
from .operators import Weighted, as_operator
from .regularizers import Regularizer


class Problem(Summary):
    """Minimise regularizer(u) subject to misfit(phi u - data) <= epsilon and bounds on u.

    Parameters
    ----------
    phi : array, sparse matrix, linear operator, or a list of row blocks of these
        The M x N observation operator. A matrix is not copied, so leave it unchanged.
    data : array
        The M measurements, flattened row by row.
    epsilon : float, optional
        The largest misfit allowed. Give this or `sigma`.
    regularizer : TV, L1, Term, or a list or sum of these
    bounds : (lower, upper), optional
        Each is a number, an array with an entry for each unknown, or None for no bound.
    sigma : float, optional
        The standard deviation of the (weighted) noise. `epsilon` becomes the mean misfit of such
        Gaussian noise: m sigma^2 for "l2" and m sigma sqrt(2 / pi) for "l1", where m counts the
        measurements that are not masked.
    fidelity : {"l2", "l1"}
        The misfit is |r|^2 or |r|_1, where r = weights * (phi u - data).
    weights : array, optional
        One non-negative factor for each measurement, such as 1 / its standard deviation. Zero
        masks a measurement, which may then be NaN.
    """

    def __init__(
        self,
        phi: Any,
        data: ArrayLike,
        epsilon: float | None = None,
        regularizer: Regularizer | Sequence[Regularizer] | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        *,
        sigma: float | None = None,
        fidelity: str = "l2",
        weights: ArrayLike | None = None,
    ) -> None:
        self._fidelity = FIDELITIES[checks.choice("fidelity", fidelity, FIDELITIES)]
        self._operator = as_operator("phi", phi)
        self.phi, self.shape = phi, self._operator.shape
        self.data = self._target = self._per_measurement("data", data, finite=weights is None)
        self._measured = self.shape[0]
        if weights is not None:
            self._apply_weights(self._per_measurement("weights", weights, finite=True))
        self.data.flags.writeable = False

        if (epsilon is None) == (sigma is None):
            raise ValueError("give exactly one of epsilon and sigma")
        if sigma is not None:
            level = checks.number("sigma", sigma, least=0) ** self._fidelity.power
            epsilon = self._measured * self._fidelity.noise_misfit * level
        self.epsilon = checks.number("epsilon", epsilon, least=0)

        parts: Any = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
        if not parts or not all(isinstance(part, Regularizer) for part in parts):
            raise ValueError("regularizer must be a TV, an L1, a Term, or a list of them")
        self._terms = [term for part in parts for term in part._terms]
        for term in self._terms:
            if term.size not in (None, self.shape[1]):
                raise ValueError(
                    f"regularizer ({term.name}) acts on {term.size} unknowns, "
                    f"but phi has {self.shape[1]} columns"
                )
        shapes = [term.shape for term in self._terms if term.shape]
        self._image_shape = shapes[0] if shapes else getattr(phi, "image_shape", self.shape[1:])
        self._lower, self._upper = self._read_bounds(bounds)

    def objective(self, u: ArrayLike) -> float:
        """Return the regulariser's value at u."""
        return Regularizer(self._terms)(self._unknowns(u))

    def misfit(self, u: ArrayLike) -> float:
        """Return the quantity that `epsilon` bounds."""
        return self._misfit_of(self._residual(self._unknowns(u)))

    @property
    def _radius(self) -> float:
        return float(self.epsilon ** (1 / self._fidelity.power))

    def _residual(self, u: Array) -> Array:
        return np.asarray(self._operator.forward(u) - self._target)

    def _pull(self, z: Sequence[Array]) -> Array:
        """Return Psi^T z, summed over the terms."""
        return np.asarray(sum(term.adjoint(y) for term, y in zip(self._terms, z, strict=True)))

    def _misfit_of(self, residual: Array) -> float:
        return float(np.float64(self._fidelity.norm(residual)) ** self._fidelity.power)

    def _unknowns(self, u: ArrayLike) -> Array:
        flat = checks.real_array("u", u, finite=False).ravel()
        if flat.size != self.shape[1]:
            raise ValueError(f"u has {flat.size} entries, but phi has {self.shape[1]} columns")
        return flat

    def _per_measurement(self, name: str, value: ArrayLike, finite: bool) -> Array:
        array = checks.real_array(name, value, finite=finite)
        if array.size != self.shape[0]:
            raise ValueError(f"{name} has {array.size} entries, but phi has {self.shape[0]} rows")
        expected = getattr(self.phi, "sinogram_shape", None)
        if expected and array.squeeze().ndim > 1 and array.squeeze().shape != expected:
            raise ValueError(
                f"{name} has shape {array.shape}, but phi gives (views, bins) = {expected}"
            )
        return array.ravel()

    def _apply_weights(self, weights: Array) -> None:
        if (weights < 0).any() or not weights.any():
            raise ValueError("weights must be non-negative and not all zero")
        kept = checks.real_array("data", np.where(weights > 0, self.data, 0))
        self._operator, self._target = Weighted(self._operator, weights), weights * kept
        self._measured = int(np.count_nonzero(weights))

    def _read_bounds(self, bounds: Any) -> tuple[Array, Array]:
        """Return both bounds as arrays of one entry, or both with an entry for each unknown."""
        try:
            low, high = (None, None) if bounds is None else bounds
        except (TypeError, ValueError):
            raise ValueError("bounds must be a pair, (lower, upper)") from None
        sides = []
        for side, default in ((low, -np.inf), (high, np.inf)):
            array = checks.real_array("bounds", default if side is None else side, finite=False)
            if np.isnan(array).any() or (array == -default).any():
                raise ValueError("bounds must not be NaN, nor infinite on the wrong side")
            misshapen = array.ndim == len(self._image_shape) and array.shape != self._image_shape
            if array.size != 1 and (array.size != self.shape[1] or misshapen):
                raise ValueError(
                    f"bounds have shape {array.shape}, but the unknowns have {self._image_shape}"
                )
            sides.append(array.ravel())
        lower, upper = (side.copy() for side in np.broadcast_arrays(*sides))
        if (lower > upper).any():
            raise ValueError("bounds are crossed: the lower bound exceeds the upper")
        return lower, upper

    def _facts(self) -> dict[str, str]:
        masked = self.shape[0] - self._measured
        per_entry = self._lower.size > 1
        return {
            "unknowns": " x ".join(map(str, self._image_shape)),
            "measurements": f"{self.shape[0]}" + (f" ({masked} masked)" if masked else ""),
            "minimise": " + ".join(term.name for term in self._terms),
            "constraint": f"{self._fidelity.name} misfit <= {self.epsilon:.6g}",
            "bounds": "per entry" if per_entry else f"[{self._lower[0]:g}, {self._upper[0]:g}]",
        }
