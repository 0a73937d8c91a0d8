"""The constrained reconstruction problem, equation (5) of the paper."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array
from ..support.display import Summary
from .fidelity import FIDELITIES
from .form import Bounds, StandardForm
from .operators import Weighted
from .regularizers import Regularizer, terms_of
from .wrapping import as_operator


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
        kind = FIDELITIES[checks.choice("fidelity", fidelity, FIDELITIES)]
        operator = as_operator("phi", phi)
        self.phi, self.shape = phi, operator.shape
        self.data = target = self._per_measurement("data", data, finite=weights is None)
        self.data.flags.writeable = False
        self._measured = self.shape[0]
        if weights is not None:
            factors = self._per_measurement("weights", weights, finite=True)
            if (factors < 0).any() or not factors.any():
                raise ValueError("weights must be non-negative and not all zero")
            target = factors * checks.real_array("data", np.where(factors > 0, self.data, 0))
            operator, self._measured = Weighted(operator, factors), int(np.count_nonzero(factors))

        if (epsilon is None) == (sigma is None):
            raise ValueError("give exactly one of epsilon and sigma")
        if sigma is not None:
            level = checks.number("sigma", sigma, least=0) ** kind.power
            epsilon = self._measured * kind.noise_misfit * level

        terms = terms_of(regularizer)
        for term in terms:
            if term.psi.size not in (None, self.shape[1]):
                raise ValueError(
                    f"regularizer ({term.name}) acts on {term.psi.size} unknowns, "
                    f"but phi has {self.shape[1]} columns"
                )
        shapes = [term.psi.shape for term in terms if term.psi.shape]
        image_shape = tuple(shapes[0] if shapes else getattr(phi, "image_shape", self.shape[1:]))
        self._form = StandardForm(
            operator=operator,
            target=target,
            terms=terms,
            bounds=_read_bounds(bounds, image_shape),
            fidelity=kind,
            epsilon=checks.number("epsilon", epsilon, least=0),
            image_shape=image_shape,
        )

    @property
    def epsilon(self) -> float:
        return self._form.epsilon

    @epsilon.setter
    def epsilon(self, value: float) -> None:
        self._form = replace(self._form, epsilon=checks.number("epsilon", value, least=0))

    def objective(self, u: ArrayLike) -> float:
        """Return the regulariser's value at u."""
        return self._form.objective(self._unknowns(u))

    def misfit(self, u: ArrayLike) -> float:
        """Return the quantity that `epsilon` bounds."""
        return self._form.misfit(self._form.residual(self._unknowns(u)))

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

    def _facts(self) -> dict[str, str]:
        form, masked = self._form, self.shape[0] - self._measured
        lower, upper = form.bounds
        return {
            "unknowns": " x ".join(map(str, form.image_shape)),
            "measurements": f"{self.shape[0]}" + (f" ({masked} masked)" if masked else ""),
            "minimise": " + ".join(term.name for term in form.terms),
            "constraint": f"{form.fidelity.name} misfit <= {self.epsilon:.6g}",
            "bounds": "per entry" if lower.size > 1 else f"[{lower[0]:g}, {upper[0]:g}]",
        }


def standard_form(problem: Problem) -> StandardForm:
    """Return the checked record that a solver reads."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, got {type(problem).__name__}")
    return problem._form


def _read_bounds(bounds: Any, image_shape: tuple[int, ...]) -> Bounds:
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError("bounds must be a pair, (lower, upper)") from None
    sides = []
    for side, default in ((low, -np.inf), (high, np.inf)):
        array = checks.real_array("bounds", default if side is None else side, finite=False)
        if np.isnan(array).any() or (array == -default).any():
            raise ValueError("bounds must not be NaN, nor infinite on the wrong side")
        misshapen = array.ndim == len(image_shape) and array.shape != image_shape
        if array.size != 1 and (array.size != math.prod(image_shape) or misshapen):
            raise ValueError(
                f"bounds have shape {array.shape}, but the unknowns have {image_shape}"
            )
        sides.append(array.ravel())
    lower, upper = (side.copy() for side in np.broadcast_arrays(*sides))
    if (lower > upper).any():
        raise ValueError("bounds are crossed: the lower bound exceeds the upper")
    return Bounds(lower, upper)
