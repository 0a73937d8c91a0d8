"""Every kind of operator that a user may pass works in every solver."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randepi_lab as rl
from randepi_lab.operators.kernels.bands import Bands

from ..conftest import relative
from .samples import PHI, pose


def mapped(folder):
    np.save(folder / "phi.npy", PHI.astype(np.float32))
    return np.load(folder / "phi.npy", mmap_mode="r")


KINDS = {
    "fortran": lambda _: np.asfortranarray(PHI),
    "integer": lambda _: PHI.astype(np.int8),
    "nested lists": lambda _: PHI.tolist(),
    "mapped": mapped,
    "integer csr": lambda _: sp.csr_matrix(PHI.astype(int)),
    **{
        form: lambda _, form=form: sp.coo_array(PHI).asformat(form)
        for form in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
    },
    "blocks": lambda _: [PHI[:5], sp.csc_array(PHI[5:11]), aslinearoperator(PHI[11:])],
    "scipy operator": lambda _: aslinearoperator(PHI),
    "pylops": lambda _: pylops.MatrixMult(PHI),
}
SOLVERS = {
    "solve": lambda p, _: rl.solve(p, tol=1e-9),
    "pdhg": lambda p, _: rl.pdhg(p, 300),
    "randomized": lambda p, n_blocks: rl.randomized(p, n_blocks, 300),
}


@pytest.mark.filterwarnings("ignore:phi cannot be split")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_kind_of_operator_gives_the_same_answer(kind, solver, tmp_path):
    n_blocks = 1 if kind in ("blocks", "scipy operator", "pylops") else 3
    results = [SOLVERS[solver](pose(phi=phi), n_blocks) for phi in (KINDS[kind](tmp_path), PHI)]
    assert relative(results[0].u, results[1].u) < 1e-7


def test_an_operator_that_cannot_be_split_gets_a_hint_only_where_blocks_would_help():
    with pytest.warns(UserWarning, match="one block.*list of row blocks"):
        rl.randomized(pose(phi=aslinearoperator(PHI)))
    dear = LinearOperator(PHI.shape, lambda u: time.sleep(0.002) or PHI @ u, PHI.T.dot)
    with pytest.warns(UserWarning, match="one block.*list of row blocks"):
        rl.solve(pose(phi=dear), callback=lambda *_: True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rl.solve(pose(phi=aslinearoperator(PHI))).method == "deterministic"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_dense_matrix_is_never_copied(dtype):
    phi = np.random.default_rng(0).normal(size=(1500, 4000)).astype(dtype)
    problem = rl.Problem(phi, phi[:, 0], 1.0, rl.L1(), (0, 1))
    run = partial(rl.solve, problem, callback=lambda epoch, _: epoch == 12)
    run()  # Compiles every kernel that the traced run uses.
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < phi.nbytes / 3


def banded_samples():
    rng, n = np.random.default_rng(0), 300
    steps = sp.diags_array([-np.ones(n), np.ones(n - 1)], offsets=[0, 1])
    with_holes = sp.diags_array(rng.normal(size=n) * (rng.random(n) < 0.8)).tocsr()
    twice = np.repeat(np.arange(n), 2)  # Each entry is stored as two halves.
    yield sp.block_array([[steps, None, -with_holes], [None, 2 * steps.T, with_holes]])
    yield sp.eye_array(n, 3 * n, k=2 * n, dtype=np.float32)
    yield sp.eye_array(3 * n, n, k=-2 * n)
    yield sp.csr_array((rng.normal(size=2 * n), twice, np.arange(0, 2 * n + 1, 2)))


@pytest.mark.parametrize("matrix", list(banded_samples()))
def test_products_by_bands_are_those_of_scipy(matrix):
    rng, bands = np.random.default_rng(1), Bands.of(sp.csr_array(matrix))
    u, y = rng.normal(size=matrix.shape[1]), rng.normal(size=matrix.shape[0])
    assert np.allclose(bands.forward(u), matrix @ u, rtol=0, atol=1e-13)
    assert np.allclose(bands.adjoint(y), matrix.T @ y, rtol=0, atol=1e-13)
    assert bands.forward(u.astype(np.float32)).dtype == np.float32


def test_a_scattered_matrix_is_not_copied_into_bands():
    assert Bands.of(sp.random_array((400, 400), density=0.05, rng=0, format="csr")) is None
