"""Argument checks. Each raises a ValueError that names the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: A value for each entry of a vector, or one number for all of them.
PerEntry = float | Array


class NotFinite(ValueError):
    """A number is NaN or infinite. Inside an iteration, that means that it has diverged."""


def real_dtype(name: str, dtype: Any) -> None:
    kind = np.dtype(dtype).kind
    if kind == "c":
        raise ValueError(
            f"{name} is complex, and only real values are supported: "
            "stack the real and imaginary parts"
        )
    if kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {np.dtype(dtype)}")


def real_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a float64 copy of `value`, in which masked entries are NaN."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers") from error
    real_dtype(name, array.dtype)
    array = np.array(array, dtype=np.float64, order="C")
    if np.ma.is_masked(value):
        array[np.ma.getmaskarray(value)] = np.nan
    if finite and not np.isfinite(array).all():
        raise NotFinite(f"{name} contains NaN or infinite values")
    return array


def number(name: str, value: Any, *, least: float = -math.inf, above: float = -math.inf) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if not math.isfinite(value):
        raise NotFinite(f"{name} must be a finite number, got {value!r}")
    result = float(value)
    if result < least:
        raise ValueError(f"{name} must be at least {least:g}, got {result:g}")
    if result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {result:g}")
    return result


def integer(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    result = int(value)
    if not least <= result <= most:
        span = f"at least {least}" if most == math.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {span}, got {result}")
    return result


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value
