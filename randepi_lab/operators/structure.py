"""Finding out, from a few products, whether an operator's rows are orthogonal in a known basis.

That is so if Q Phi C Phi^T Q^T = diag(gram), where Q is orthonormal and C = diag(columns) holds
the scales of the unknowns. Two bases are tried. With Q = I, this finds the identity, a mask and a
sampled Fourier transform, each with any weights. With the Fourier transform as Q, it finds a
periodic convolution.

The tests use random vectors, so they could in principle be fooled. That would only cost time,
because no proof uses what they find.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..support.checks import Array, PerEntry, Product
from ..support.vectors import as_complex, as_pairs, norm
from .linear_maps import Operator


def tolerance(precision: float) -> float:
    """Return the relative error up to which two products of this precision count as equal.

    They must share two thirds of their digits, which leaves room for the rounding of long sums.
    """
    return float(precision ** (2 / 3))


def diagonal_of(gram: Product, size: int, precision: float) -> Array | None:
    """Return the diagonal of a positive semi-definite matrix, or None if it has other entries."""
    rng, allowed = np.random.default_rng(0), tolerance(precision)
    probe = rng.uniform(-1, 1, size)
    probe += np.copysign(1, probe)  # It will be a divisor, so it is kept away from zero.
    diagonal = gram(probe) / probe
    if not diagonal.max() > 0 or diagonal.min() < -allowed * diagonal.max():
        return None
    # The second probe is scaled so that every row counts equally, however short it is.
    lengths = np.sqrt(diagonal.clip(0))
    units = np.divide(1, lengths, out=np.zeros(size), where=lengths > 0)
    probe = rng.uniform(-1, 1, size) * (lengths > 0)
    defect = units * gram(units * probe) - probe
    return diagonal.clip(0) if norm(defect) <= allowed * norm(probe) else None


class OrthogonalRows:
    """The operator Q Phi, for Q = I. Its products keep the precision of their vectors."""

    def __init__(self, phi: Operator, gram: Array) -> None:
        self.phi, self.gram = phi, gram

    def forward(self, u: Array) -> Array:
        return self.phi.forward(u)

    def adjoint(self, y: Array) -> Array:
        return self.phi.adjoint(y)

    def rotated(self, y: Array) -> Array:
        """Return Q y."""
        return y

    def unrotated(self, y: Array) -> Array:
        """Return Q^T y."""
        return y


class Convolution(OrthogonalRows):
    """The same for a periodic convolution. A product then takes one FFT, where Phi takes two.

    Q is the real FFT, with the kernel's phases removed, so Q Phi is that FFT times real gains. Its
    complex values are held as pairs of reals.
    """

    def __init__(self, phi: Operator, shape: Sequence[int], spectrum: Array, column: float) -> None:
        """`spectrum` is the kernel's real FFT, and all unknowns have the scale `column`."""
        self.shape, gains = shape, np.abs(spectrum)
        # The square of a smaller gain is lost in the rounding of the largest.
        gains[gains < math.sqrt(phi.precision) * gains.max()] = 0
        super().__init__(phi, column * gains.ravel().repeat(2) ** 2)
        # The real FFT stores one of each pair of opposite frequencies, so that one counts twice.
        frequencies = np.arange(spectrum.shape[-1])
        copies = np.where(2 * frequencies % shape[-1] == 0, 1.0, 2.0)
        phases = np.divide(spectrum, gains, out=np.ones_like(spectrum), where=gains > 0)
        self._turns = np.sqrt(copies) / phases
        factors = [(gains * copies**power).ravel().repeat(2) for power in (1 / 2, -1 / 2)]
        #: The factors of `forward` and of `adjoint`, by the size in bytes of a vector's entries.
        self._factors: dict[int, list[Array]] = {
            8: factors,
            4: [x.astype(np.float32) for x in factors],
        }

    def forward(self, u: Array) -> Array:
        pairs = as_pairs(self._transform(u))
        return np.asarray(np.multiply(pairs, self._factors[u.itemsize][0], out=pairs))

    def adjoint(self, y: Array) -> Array:
        return self._inverse(as_complex(y * self._factors[y.itemsize][1]))

    def rotated(self, y: Array) -> Array:
        return as_pairs(self._turns * self._transform(y))

    def unrotated(self, y: Array) -> Array:
        return self._inverse(as_complex(y) / self._turns.ravel())

    def _transform(self, x: Array) -> Array:
        return np.asarray(scipy.fft.rfftn(x.reshape(self.shape), norm="ortho"))

    def _inverse(self, spectrum: Array) -> Array:
        spectrum = spectrum.reshape(self._turns.shape)
        return np.ravel(scipy.fft.irfftn(spectrum, self.shape, norm="ortho", overwrite_x=True))


def orthogonal_rows(phi: Operator, columns: PerEntry) -> OrthogonalRows | None:
    """Return Phi with its Gram matrix, if that is diagonal."""
    found = diagonal_of(
        lambda y: phi.forward(columns * phi.adjoint(y)), phi.shape[0], phi.precision
    )
    return None if found is None else OrthogonalRows(phi, found)


def convolution(phi: Operator, shape: Sequence[int], columns: PerEntry) -> Convolution | None:
    """Return Phi as a periodic convolution of arrays of this shape, if it is one."""
    size = math.prod(shape)
    if phi.shape != (size, size) or not isinstance(columns, float):
        return None
    spectrum = scipy.fft.rfftn(phi.forward(np.eye(1, size)[0]).reshape(shape).astype(np.float64))
    probe = np.random.default_rng(0).uniform(-1, 1, size)
    expected = scipy.fft.irfftn(spectrum * scipy.fft.rfftn(probe.reshape(shape)), shape).ravel()
    if not norm(phi.forward(probe) - expected) < tolerance(phi.precision) * norm(expected):
        return None
    return Convolution(phi, shape, spectrum, columns)
