"""The repairs of the dual point close the gap beyond total variation."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import randepi_lab as rl
from benchmarks import imaging
from randepi_lab.certificate.point import Dual, Primal
from randepi_lab.certificate.substitution import substituted, substitutions
from randepi_lab.problem.equilibration import ScalingParameters, equilibrate


def wavelets(side, name, weight=1.0):
    transform = pylops.signalprocessing.DWT2D((side, side), wavelet=name, level=2, dtype=complex)
    scan = imaging.wavelet_mri(side, 4)
    return rl.Problem(
        scan.problem.phi,
        scan.k_space,
        None,
        weight * rl.L1(transform),
        sigma=0.01,
        weights=scan.mask,
    )


@pytest.mark.parametrize(
    ("pose", "orders"),
    [
        (lambda: imaging.tgv(6), [[0, 2]]),
        (lambda: imaging.wavelet_mri(16, 2, "sym4").problem, [[0]]),
        (lambda: imaging.robust_pca(6, 4), [[1, 0]]),
        (lambda: imaging.tgv(6, blur=1), []),
    ],
)
def test_back_substitution_cancels_all_of_t(pose, orders):
    form, rng = pose().form.folded(), np.random.default_rng(0)
    found = substitutions(form)
    assert [[pivot.place for pivot in order] for order in found] == orders
    z, w = [rng.normal(size=size) for size in form.heights], rng.normal(size=form.shape[0])
    for order in found:
        repaired = substituted(Primal.at(form, np.zeros(form.shape[1])), Dual.at(form, z, w), order)
        assert (np.abs(repaired.t) <= form.l1_weights + 1e-10).all()


@pytest.mark.parametrize("blur", [0, 1.0])
def test_tgv_is_proved_and_agrees_with_cvxpy(blur):
    problem = imaging.tgv(12, blur, "coins")
    u = cp.Variable(problem.shape[1])
    fields = (cp.reshape(a @ u, (-1, 144), "C") for a in imaging.tgv_maps(12))
    cost = cp.Minimize(sum(cp.sum(cp.norm(field, 2, axis=0)) for field in fields))
    residual = (problem.phi @ np.eye(u.size)) @ u - problem.data
    optimum = cp.Problem(cost, [cp.norm(residual) <= problem.epsilon**0.5]).solve(cp.CLARABEL)
    result = rl.solve(problem)
    assert result.status == "converged"
    assert optimum * (1 - 1e-7) <= result.objective <= optimum * (1 + result.gap + 1e-7)


@pytest.mark.parametrize(
    ("pose", "epochs"),
    [
        (lambda: imaging.wavelet_mri(56, 6, "coif2").problem, 400),
        (lambda: wavelets(32, "bior2.2"), 1000),
        (lambda: imaging.tgv(72, name="moon"), 1500),
        (lambda: imaging.tgv(40, blur=1.3), 2000),
        (lambda: imaging.fluorescence((8, 24, 28)), 1500),
        (lambda: imaging.robust_pca(20, 16), 400),
    ],
)
def test_imaging_problems_are_proved_in_good_time(pose, epochs):
    problem = pose()
    result = rl.solve(problem, 1e-3, callback=lambda epoch, u: epoch > epochs)
    assert result.status == "converged" and problem.misfit(result.u) <= problem.epsilon


def test_rows_keep_one_scale_if_their_own_would_shorten_most_steps():
    """Many short, parallel rows would make one column very long."""
    short = sp.csr_array((np.full(60, 1e-4), (np.arange(60), np.zeros(60, int))), (60, 100))
    ordinary = sp.eye_array(100) + sp.eye_array(100, k=1)
    for rows, is_scaled in ((short, False), (1e-4 * ordinary, True)):
        problem = rl.Problem(None, np.ones(100), 1, rl.L1(sp.vstack([ordinary, rows])))
        assert np.ndim(equilibrate(problem.form, ScalingParameters()).rows[0]) == is_scaled
