"""Orthogonal rows and periodic convolutions are recognised, and their near misses are not."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from benchmarks.collection import in_float32
from randepi_lab.operators.structure import convolution, orthogonal_rows
from randepi_lab.operators.wrapping import as_operator, real_form

RNG = np.random.default_rng(0)
FOURIER = scipy.linalg.dft(12, "sqrtn")[[0, 1, 4, 9]]


def circulant(shape):
    """Return the matrix of a periodic convolution with a random kernel."""
    kernel, axes = RNG.normal(size=shape), range(len(shape))
    return np.column_stack([np.roll(kernel, at, axes).ravel() for at in np.ndindex(shape)])


def as_matrix(product, size):
    return np.column_stack([product(e) for e in np.eye(size)])


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(12),
        np.diag([0, 1e-6, 1, 1e6] * 3),
        np.eye(12)[[7, 2, 3]],
        np.hstack([np.eye(6), -2 * np.eye(6)]),
        np.diag([1, 0, 5, 1e-3]) @ FOURIER,
    ],
)
@pytest.mark.parametrize("dress", [np.asarray, sp.csr_array, aslinearoperator])
def test_orthogonal_rows_are_found_with_their_lengths(matrix, dress):
    phi, is_complex = as_operator("phi", dress(matrix)), np.iscomplexobj(matrix)
    found = orthogonal_rows(real_form("phi", phi, True) if is_complex else phi, 2.0)
    squares = 2 * np.sum(np.abs(matrix) ** 2, axis=1).repeat(1 + is_complex)
    assert found.gram == pytest.approx(squares, rel=1e-9)


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(12) + 1e-7 * np.eye(12, k=5),
        np.eye(12)[[1, 2, 1]],
        np.diag([1e-6, 1e-6, 1e6]) @ [[1, 0, 0], [1, 1, 0], [0, 0, 1]],
        np.zeros((3, 3)),
    ],
)
def test_rows_that_overlap_at_all_are_not_orthogonal(matrix):
    assert orthogonal_rows(as_operator("phi", matrix), 1.0) is None


@pytest.mark.parametrize("shape", [(7,), (8,), (4, 5), (5, 4), (3, 2, 4), (6, 1)])
def test_a_convolution_becomes_diagonal_in_an_orthonormal_basis(shape):
    matrix = circulant(shape)
    found, size = convolution(as_operator("phi", matrix), shape, 1.0), len(matrix)
    q, a = as_matrix(found.rotated, size), as_matrix(found.forward, size)
    assert q.T @ q == pytest.approx(np.eye(size), abs=1e-12)
    assert a == pytest.approx(q @ matrix, abs=1e-12)
    assert as_matrix(found.adjoint, len(a)) @ q == pytest.approx(a.T @ q, abs=1e-12)
    assert as_matrix(found.unrotated, len(q)) @ q == pytest.approx(np.eye(size), abs=1e-12)
    assert a @ a.T @ q == pytest.approx(found.gram[:, None] * q, abs=1e-10)


def test_a_convolution_in_float32_is_found_and_a_nearly_periodic_one_is_not():
    matrix = circulant((6, 7))
    assert convolution(as_operator("phi", in_float32(matrix)), (6, 7), 1.0)
    assert not convolution(as_operator("phi", matrix), (7, 6), 1.0)
    matrix[17, 30] += 1e-6
    assert not convolution(as_operator("phi", matrix), (6, 7), 1.0)
