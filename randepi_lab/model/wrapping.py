"""From whatever a user passes as an operator to a checked `Operator`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..support import checks
from ..support.checks import Array
from ..support.vectors import DOUBLE, SINGLE, dot, norm
from .operators import Dense, Opaque, Operator, Sparse, Stacked, Weighted


class Native(ABC):
    """A public object of this package that has an `Operator` of its own, and needs no checks."""

    @abstractmethod
    def _as_operator(self) -> Operator: ...


def as_operator(name: str, value: Any) -> Operator:
    """Wrap a user's operator, and check that it is real, finite and has the right adjoint."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, Native):
        return value._as_operator()
    if type(value).__name__ == "_ScaledLinearOperator":  # SciPy's `factor * operator`.
        inner, factor = as_operator(name, value.args[0]), checks.real_array(name, value.args[1])
        return Weighted(inner, np.full(inner.shape[0], factor))
    if isinstance(value, list | tuple) and any(len(getattr(v, "shape", ())) == 2 for v in value):
        parts = [as_operator(f"{name}[{i}]", part) for i, part in enumerate(value)]
        widths = sorted({part.shape[1] for part in parts})
        if len(widths) > 1:
            raise ValueError(f"the row blocks of {name} differ in width: {widths}")
        return Stacked(parts)

    if not (scipy.sparse.issparse(value) or hasattr(value, "matvec")):
        value = np.asarray(value) if hasattr(value, "shape") else checks.real_array(name, value)
    if len(value.shape) != 2 or 0 in value.shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, got shape {value.shape}")
    checks.real_dtype(name, getattr(value, "dtype", float))

    operator: Operator
    if scipy.sparse.issparse(value):
        dtype = np.float32 if value.dtype == np.float32 else np.float64
        operator = Sparse(scipy.sparse.csr_array(value, dtype=dtype))
    else:
        operator = Dense(value) if isinstance(value, np.ndarray) else Opaque(value)
    _dot_test(name, operator, single=getattr(value, "dtype", None) == np.float32)
    return operator


def _dot_test(name: str, operator: Operator, single: bool) -> None:
    rng = np.random.default_rng(0)
    u, y = rng.standard_normal(operator.shape[1]), rng.standard_normal(operator.shape[0])
    with np.errstate(invalid="ignore", over="ignore"):
        image = operator.forward(u)
    checks.real_dtype(name, image.dtype)
    if not np.isfinite(image).all():
        raise ValueError(f"{name} contains NaN or infinite values")
    if not isinstance(operator, Opaque):
        return
    try:
        back = operator.adjoint(y)
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(f"{name} needs an adjoint: define its rmatvec") from error
    checks.real_dtype(name, back.dtype)
    if image.shape != y.shape or back.shape != u.shape:
        raise ValueError(f"the products of {name} do not have its shape, {operator.shape}")
    if _rounds_to_single(operator.forward, u, image) or _rounds_to_single(
        operator.adjoint, y, back
    ):
        operator.precision = SINGLE
    # With standard normal probes, each inner product is about as large as one of these norms.
    left, right = dot(image, y), dot(u, back)
    single = single or np.float32 in (image.dtype, back.dtype) or operator.precision == SINGLE
    tolerance = 1e-4 if single else 1e-6
    if not abs(left - right) <= tolerance * (norm(image) + norm(back)):
        raise ValueError(
            f"{name} fails the dot test, so its rmatvec is not the adjoint of its matvec: "
            f"<A u, y> = {left:.9g} but <u, A^T y> = {right:.9g}"
        )


def _rounds_to_single(product: Callable[[Array], Array], x: Array, image: Array) -> bool:
    """Tell float32 arithmetic by its rounding, since a declared dtype is often wrong."""
    defect = norm(product(x / 3) - image.astype(np.float64) / 3)
    return defect > math.sqrt(SINGLE * DOUBLE) * norm(image)
