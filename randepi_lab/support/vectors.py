"""Small vector helpers. The reductions stay on one thread: waking BLAS's pool costs more."""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dnrm2

from .checks import Array

#: The relative spacing of floating-point numbers.
DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


def norm(x: Array) -> float:
    """Return the Euclidean norm, without overflow or underflow in the squares."""
    return float(dnrm2(x.ravel())) if x.size else 0.0


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.empty(size + 64, np.uint8)
    skip = -spare.ctypes.data % 64
    return np.ndarray(shape, dtype, spare, skip)


def dot(x: Array, y: Array) -> float:
    return float(np.einsum("i,i", x, y, dtype=np.float64))
