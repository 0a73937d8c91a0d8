"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, overload

import numba
from numba import extending, types

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinite bounds and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}


@overload
def kernel(function: F) -> F: ...
@overload
def kernel(*, inline: bool) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, inline: bool = True) -> Any:
    """Compile on first use, and cache beside the source or else in the user's cache folder.

    A kernel that is called, and not inlined, exists in copies that may order their sums
    differently. Which one runs would depend on what the process had compiled or loaded before. So
    one that is too large to inline keeps its sums in the order written.
    """
    if function is None:
        return partial(kernel, inline=inline)
    options = _OPTIONS | ({"forceinline": True} if inline else {"fastmath": {"contract", "nsz"}})
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither place is writable.
        return numba.njit(**options)(function)


def at(values: Any, i: Any) -> Any:
    """Return entry i of an array, or a number that stands for all entries.

    A kernel is compiled anew for each of the two, so the choice costs nothing.
    """
    return values[i] if hasattr(values, "__len__") else values


@extending.overload(at, inline="always")
def _compiled_at(values, i):  # type: ignore[no-untyped-def]
    if isinstance(values, types.Array):
        return lambda values, i: values[i]
    return lambda values, i: values


@kernel
def clamp(x: Any, lower: Any, upper: Any) -> Any:
    """Clip in two instructions. `min` and `max` take six, to treat NaN in either place alike."""
    x = lower if x < lower else x
    return upper if x > upper else x


@kernel
def larger(x: Any, y: Any) -> Any:
    return x if x > y else y
