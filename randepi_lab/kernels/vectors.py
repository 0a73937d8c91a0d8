"""Float64 reductions that stay on one thread: waking BLAS's pool costs more than they do."""

import numpy as np
from scipy.linalg.blas import dnrm2

from ..checks import Array


def norm(x: Array) -> float:
    """Return the Euclidean norm, without overflow or underflow in the squares."""
    return float(dnrm2(x.ravel())) if x.size else 0.0


def dot(x: Array, y: Array) -> float:
    return float(np.einsum("i,i", x, y, dtype=np.float64))
