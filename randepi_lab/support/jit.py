"""How the package's inner loops, its kernels, are compiled by numba and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, overload

import numba
import numpy as np
from numba import extending, types

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they can be vectorised. Infinity and NaN keep their meaning, and a
# division by zero gives one of them, as in NumPy.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,  # No C code calls a kernel, and that entry takes long to compile.
}


@overload
def kernel(function: F) -> F: ...
@overload
def kernel(*, inline: bool) -> Callable[[F], F]: ...
def kernel(function: Any = None, *, inline: bool = True) -> Any:
    """Compile a function on first use, and cache it beside the source or in the user's cache.

    By default a kernel is inlined into the kernels that call it. One that is too large for that
    exists in several compiled copies, and which copy runs depends on what the process has loaded
    before. So such a kernel keeps its sums in the order written, and all its copies agree.
    """
    if function is None:
        return partial(kernel, inline=inline)
    options = _OPTIONS | ({"forceinline": True} if inline else {"fastmath": {"contract", "nsz"}})
    try:
        compiled = numba.njit(cache=True, **options)(function)
        # numba discards cached code when the kernel's own file changes, but that code also holds
        # copies of the kernels that it calls. There is no public way to add to the check.
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _kernels_digest()
    except (RuntimeError, AttributeError):  # No folder is writable, or numba has changed.
        return numba.njit(**options)(function)
    return compiled


@cache
def _kernels_digest() -> str:
    return hashlib.sha256(b"".join(_kernel_sources())).hexdigest()


def _kernel_sources() -> list[bytes]:
    """Return every file that holds a kernel or its instructions, and so their constants too."""
    sources = (file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    return [text for text in sources if re.search(rb"@kernel|llvmlite", text)]


def for_kernel(values: Any, dtype: Any) -> Any:
    """Convert values to a kernel's precision, as one number if they are all equal. See `at`."""
    with np.errstate(over="ignore"):  # A huge bound may become infinite in float32.
        array = np.asarray(values).astype(dtype)
    return array.ravel()[0] if array.min() == array.max() else array


def at(values: Any, i: Any) -> Any:
    """Return entry i of an array, or else the one number that stands for all its entries.

    A kernel is compiled separately for the two cases, so the choice costs nothing at run time.
    """
    return values[i] if hasattr(values, "__len__") else values


@extending.overload(at, inline="always")
def _compiled_at(values, i):  # type: ignore[no-untyped-def]
    if isinstance(values, types.Array):
        return lambda values, i: values[i]
    return lambda values, i: values


@kernel
def clamp(x: Any, lower: Any, upper: Any) -> Any:
    """Clip x in two instructions. `min` and `max` take six, because of their rules for NaN."""
    x = lower if x < lower else x
    return upper if x > upper else x


@kernel
def larger(x: Any, y: Any) -> Any:
    """Return the maximum, in one instruction."""
    return x if x > y else y


@kernel
def smaller(x: Any, y: Any) -> Any:
    """Return the minimum, in one instruction."""
    return x if x < y else y
