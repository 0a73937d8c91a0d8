"""Conversion of whatever a user passes as an operator into a checked `Operator`.

Throughout, `name` is the name of the user's argument, for error messages.
"""

import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from ..support import checks
from ..support.checks import Array, Product
from ..support.vectors import DOUBLE, SINGLE, dot, norm
from .complex_operators import ComplexSparse, RealForm
from .composites import BlockDiagonal, ColumnWeighted
from .linear_maps import Dense, Opaque, Operator, Sparse, Stacked, Weighted
from .structure import tolerance
from .unwrapping import Native, factors, unwrapped

#: The single-precision types. A sparse matrix keeps these, and any other becomes double precision.
SINGLE_DTYPES = (np.float32, np.complex64)


def as_operator(name: str, value: Any) -> Operator:
    """Wrap a user's operator, and check that it is finite and that its adjoint is correct."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, Native):
        return value.as_operator()
    # Unwrap SciPy's `factor * operator`, so that a multiple of a projector can still be split.
    if type(value).__name__ == "_ScaledLinearOperator" and np.isrealobj(value.args[1]):
        inner, factor = as_operator(name, value.args[0]), checks.real_array(name, value.args[1])
        return Weighted(inner, np.full(inner.shape[0], factor))
    if composite := _as_composite(name, value):
        return composite
    if isinstance(value, list | tuple) and any(len(getattr(v, "shape", ())) == 2 for v in value):
        parts = [as_operator(f"{name}[{i}]", part) for i, part in enumerate(value)]
        widths = sorted({part.shape[1] for part in parts})
        if len(widths) > 1:
            raise ValueError(f"the row blocks of {name} differ in width: {widths}")
        return Stacked(parts)

    is_opaque = callable(getattr(value, "matvec", None)) and hasattr(value, "shape")
    if not (is_opaque or scipy.sparse.issparse(value)):
        value = _as_array(name, value)
    if len(value.shape) != 2 or 0 in value.shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, got shape {value.shape}")
    dtype = np.dtype(getattr(value, "dtype", float))
    checks.number_dtype(name, dtype)
    if is_opaque:
        return _as_opaque(name, value, dtype)

    operator: Operator
    if isinstance(value, np.ndarray):
        operator = Dense(value)
    else:
        wide = np.complex128 if dtype.kind == "c" else np.float64
        matrix = scipy.sparse.csr_array(value, dtype=dtype if dtype in SINGLE_DTYPES else wide)
        operator = ComplexSparse(matrix) if dtype.kind == "c" else Sparse(matrix)
    _checked_product(name, operator)
    return operator


def real_form(name: str, operator: Operator, complex_unknown: bool) -> Operator:
    """Return the real operator that gives the values of `operator` as complex numbers in real form.

    Stacks and weights stay outermost, so that each part is converted and checked by itself.
    """
    if isinstance(operator, BlockDiagonal):
        return BlockDiagonal.of([real_form(name, part, complex_unknown) for part in operator.parts])
    if isinstance(operator, ColumnWeighted):
        inner = real_form(name, operator.inner, complex_unknown)
        return ColumnWeighted(inner, operator.weights.repeat(1 + complex_unknown))
    if isinstance(operator, Stacked):
        return Stacked([real_form(name, part, complex_unknown) for part in operator.parts])
    if isinstance(operator, Weighted):
        inner = real_form(name, operator.inner, complex_unknown)
        return Weighted(inner, operator.weights.repeat(2))
    form = RealForm(operator, complex_unknown)
    if isinstance(operator, Opaque) and operator.is_complex and complex_unknown:
        if operator.dtypes[0] is float:
            raise ValueError(f"{name} takes only real vectors: pass real=True")
        _dot_test(name, form, operator, ". If it is meant for real unknowns, pass real=True")
    return form


def _as_composite(name: str, value: Any) -> Operator | None:
    """Take a composite operator apart, if its parts do just what it does.

    A `dtype` that PyLops was given may make it complex, or round its products, and its parts not.
    """
    if not (operator := unwrapped(name, value, as_operator)):
        return None
    if any(isinstance(factor, Native) for factor in factors(value)):
        return operator
    whole = _as_opaque(name, value, np.dtype(value.dtype))
    # A complex probe also reveals a factor that conjugates, which looks like ones on real vectors.
    turn = 1j if whole.dtypes[0] is complex else 1
    probe = np.random.default_rng(0).standard_normal(whole.shape[1])
    expected = whole.forward(turn * probe)
    defect = norm(np.abs(turn * operator.forward(probe) - expected))
    is_equal = defect <= tolerance(operator.precision) * norm(np.abs(expected))
    if whole.is_complex != operator.is_complex or not is_equal:
        return None
    operator.source, operator.image_shape = value, whole.image_shape or operator.image_shape
    return operator


def _as_array(name: str, value: Any) -> Array:
    """Return an array, nested lists or a DataFrame as an array, or explain why it is refused."""
    is_table = isinstance(value, list | tuple) or hasattr(value, "__array__")
    first = value[0] if isinstance(value, list | tuple) and value else value
    if (callable(first) or not is_table) and np.asarray(first).dtype.kind not in "biufc":
        kind = type(first)
        raise ValueError(
            f"{name} has the type {kind.__module__}.{kind.__qualname__}, which is not supported: "
            "pass an array, a SciPy sparse matrix, a SciPy or PyLops LinearOperator, or a list of "
            "these. Wrap any other as scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)"
        )
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them, or mask those rows of data")
    array = checks.as_numbers(name, value)
    if (columns := getattr(value, "columns", None)) is not None and array.ndim == 2:
        incomplete = np.flatnonzero(np.isnan(array).any(axis=0))
        if incomplete.size:
            label = columns[int(incomplete[0])]
            raise ValueError(f"{name} contains NaN or missing values, in column {label!r}")
    return array


def _as_opaque(name: str, value: Any, dtype: np.dtype[Any]) -> Opaque:
    """Wrap and check an object that has `matvec` and `rmatvec`.

    A declared dtype is often wrong, so trial products decide whether it is real or complex.
    """
    operator = Opaque(value, (complex, complex) if dtype.kind == "c" else (float, float))
    products = () if operator.is_complex else _trial_products(name, operator)
    if operator.is_complex or any(map(np.iscomplexobj, products)):
        operator = Opaque(value, (complex, complex))
        try:
            with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                _checked_product(name, operator)
        except (TypeError, np.exceptions.ComplexWarning):
            # It maps real vectors to complex ones, like the Fourier transform of a real signal.
            operator = Opaque(value, (float, complex))
        products = _trial_products(name, operator)
    if tuple(x.size for x in products) != operator.shape:
        raise ValueError(f"the products of {name} do not have its shape, {operator.shape}")
    _dot_test(name, RealForm(operator, False) if operator.is_complex else operator, operator)
    return operator


def _checked_product(name: str, operator: Operator) -> Array:
    """Return the product with a random vector, which reveals any entry that is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        image = operator.forward(np.random.default_rng(0).standard_normal(operator.shape[1]))
    checks.number_dtype(name, image.dtype)
    if not np.isfinite(image).all():
        raise ValueError(f"{name} contains NaN or infinite values")
    return image


def _trial_products(name: str, operator: Operator) -> tuple[Array, Array]:
    """Return one product with the operator and one with its adjoint, which must exist."""
    image = _checked_product(name, operator)
    try:
        return image, operator.adjoint(np.ones(operator.shape[0]))
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(f"{name} needs an adjoint: define its rmatvec") from error


def _dot_test(name: str, form: Operator, opaque: Opaque, hint: str = "") -> None:
    """Check that <A u, y> = <u, A^T y> for random u and y, where A is `form`.

    `form` is `opaque` itself or its real form. If the products turn out to be computed in float32,
    this also sets the `precision` of both. `hint` is added to the error message.
    """
    rng = np.random.default_rng(0)
    u, y = rng.standard_normal(form.shape[1]), rng.standard_normal(form.shape[0])
    image, back = form.forward(u), form.adjoint(y)
    if _rounds_to_single(form.forward, u, image) or _rounds_to_single(form.adjoint, y, back):
        form.precision = opaque.precision = SINGLE
    # With standard normal probes, each inner product is about as large as one of these norms.
    left, right = dot(image, y), dot(u, back)
    dtypes = getattr(opaque.operator, "dtype", float), image.dtype, back.dtype
    single = opaque.precision == SINGLE or any(np.dtype(dtype) in SINGLE_DTYPES for dtype in dtypes)
    if not abs(left - right) <= (1e-4 if single else 1e-6) * (norm(image) + norm(back)):
        adjoint = "conjugate transpose" if opaque.is_complex else "adjoint"
        raise ValueError(
            f"{name} fails the dot test, so its rmatvec is not the {adjoint} of its matvec: "
            f"<A u, y> = {left:.9g} but <u, A^T y> = {right:.9g}{hint}"
        )


def _rounds_to_single(product: Product, x: Array, image: Array) -> bool:
    """Say whether a product is computed in float32, given that `image` is product(x).

    In exact arithmetic, product(x / 3) equals image / 3. The difference is therefore rounding
    error, and is compared with the geometric mean of the two precisions.
    """
    defect = norm(product(x / 3) - image.astype(np.float64) / 3)
    return defect > math.sqrt(SINGLE * DOUBLE) * norm(image)
