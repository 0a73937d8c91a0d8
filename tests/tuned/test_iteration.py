"""The compiled iteration against its specification."""

import numpy as np
import pytest

import randepi_lab as rl
from randepi_lab import paper
from randepi_lab.model.blocks import partition_rows
from randepi_lab.model.problem import standard_form
from randepi_lab.model.regularizers import terms_of
from randepi_lab.tuned import epigraphs
from randepi_lab.tuned.iteration import Iteration, Steps
from randepi_lab.tuned.terms import dual_step

from ..reference import REGULARIZERS, differences, make_case


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("n_blocks", [1, 5])
def test_the_tuned_iteration_is_the_papers_step_for_step(regularizer, fidelity, n_blocks):
    problem = standard_form(make_case(0, regularizer, fidelity, kind=2).problem)
    rows, n_terms = partition_rows(problem.operator, n_blocks, "interleaved"), len(problem.terms)
    phi, v = problem.operator.split(rows, np.float64), [problem.target[block] for block in rows]
    given = paper.remark_1_steps(problem, phi)
    expected = paper.algorithm_1(problem, phi, v, given, np.random.default_rng(7))

    tuned, rng = Iteration(problem, rows, scale=1.0, dtype=np.float64), np.random.default_rng(7)
    steps = Steps(given.tau, given.tau, [given.rho_psi] * n_terms, [given.rho_phi] * n_blocks)
    for _ in range(200):
        j, k = rng.integers([n_terms, n_blocks])
        tuned.run([([j], k)], steps)
        u, z, w = next(expected)
        ours, theirs = np.concatenate([tuned.u, *tuned.z, tuned.w]), np.concatenate([u, *z, *w])
        assert np.abs(ours - theirs).max() < 1e-12
    assert np.ptp(u) > 0.1


def test_the_compiled_epigraph_holds_at_extreme_points():
    for d in np.logspace(-100, 100, 21):
        for zeta in (0.0, 0.5, d, -d, d * d, 0.999 * d * d):
            (x,), eta = epigraphs.squared_distance(np.array([d]), zeta, 1.0)
            (expected,), height = rl.projections.squared_distance_epigraph([d], zeta)
            assert (x, eta) == pytest.approx((expected, height), rel=1e-12, abs=0)


@pytest.mark.parametrize("shape", [(9,), (1, 5), (6, 7), (3, 1, 4), (3, 4, 5)])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_tv_kernels_match_matrices(shape, isotropic, dtype, tolerance):
    rng, matrices = np.random.default_rng(0), differences(shape)
    psis = [np.vstack(matrices)] if isotropic else matrices
    for term, psi in zip(terms_of(rl.TV(shape, isotropic, weight=2)), psis, strict=True):
        assert term.psi.norm == pytest.approx(np.linalg.norm(2 * psi, 2))
        z, t, expected = np.zeros(len(psi), dtype), np.zeros(psi.shape[1], dtype), 0
        for u in rng.normal(size=(3, psi.shape[1])):
            dual_step(term, z, u.astype(dtype), 0.3, t)
            trial = (expected + 0.6 * psi @ u).reshape(-1, u.size)
            expected = (trial / np.maximum(np.linalg.norm(trial, axis=0), 1)).ravel()
        assert z == pytest.approx(expected, abs=tolerance)
        assert t == pytest.approx(2 * psi.T @ expected, abs=tolerance)
