"""The compact solver's proofs, against CVXPY, and its pass in slabs, against one in a piece."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

from randepi_lab.ct.projectors.cone import ConeGeometry
from randepi_lab.ct.projectors.views import Views
from randepi_lab.solver.compact import checker, search
from randepi_lab.solver.compact.driver import CompactDriver
from randepi_lab.solver.compact.parameters import CompactParameters
from randepi_lab.solver.compact.problem import VolumeProblem
from randepi_lab.solver.kernels import fused

SHAPE = (6, 6, 5)
PHI = Views(ConeGeometry(6, 8, 3.3, 14.0, 4, 5, 1.5, 2.0), np.arange(8) * 43.0)
MATRIX = np.array([PHI.forward(e) for e in np.eye(PHI.shape[1])]).T


def posed(has_offsets, slope=1.0):
    rng, truth = np.random.default_rng(0), np.zeros(SHAPE)
    truth[1:4, 2:5, 1:], truth[2, 3, 2] = 1, 3
    data = (MATRIX @ truth.ravel()).reshape(8, -1) + rng.normal(0, 0.1, (8, 32))
    data[:, 13] += has_offsets
    data[rng.random(data.shape) < 0.05] = np.nan
    views = [np.arange(k, 8, 4) for k in range(4)]
    fast, exact = (PHI.of_views(views, dtype) for dtype in (np.float32, np.float64))
    return VolumeProblem(SHAPE, data.astype(np.float32), views, fast, exact, has_offsets, slope)


def differences(axis):
    factors = [np.eye(side) for side in SHAPE]
    factors[axis] = np.vstack([np.diff(factors[axis], axis=0), np.zeros(SHAPE[axis])])
    return scipy.sparse.csr_array(np.kron(np.kron(*factors[:2]), factors[2]))


def gradient(problem):
    return [differences(0), differences(1), problem.slope * differences(2)]


def in_cvxpy(problem):
    """Return u, s, the objective, the residual of the measured readings, and the bounds."""
    u, s, used = cp.Variable(180), cp.Variable(32), np.isfinite(problem.data.ravel())
    residual = (MATRIX @ u + cp.hstack([s] * 8) - np.nan_to_num(problem.data.ravel()))[used]
    cost = cp.sum(cp.norm(cp.vstack([psi @ u for psi in gradient(problem)]), axis=0)) + cp.norm1(s)
    bounds = [u >= 0, u <= problem.ceiling, cp.abs(s) <= problem.ceiling * problem.has_offsets]
    return u, s, cost, residual, bounds


def optimum(problem, epsilon):
    _, _, cost, residual, bounds = in_cvxpy(problem)
    fits = cp.norm(residual) <= epsilon**0.5
    return cp.Problem(cp.Minimize(cost), [fits, *bounds]).solve(cp.CLARABEL)


def least_misfit(problem):
    _, _, _, residual, bounds = in_cvxpy(problem)
    return cp.Problem(cp.Minimize(cp.norm(residual)), bounds).solve(cp.CLARABEL) ** 2


def run(problem, epsilon, tol=1e-2, epochs=3000):
    driver = CompactDriver(problem, 3.0, epsilon, P)
    return driver.run(tol, 0, epochs, lambda: False), driver


P = CompactParameters()
with_and_without_offsets = pytest.mark.parametrize("has_offsets", [False, True])


@with_and_without_offsets
@pytest.mark.parametrize(("seed", "slope"), [(0, 1.0), (1, 0.4), (2, 2.5)])
def test_the_checker_computes_what_cvxpy_does_at_any_point(has_offsets, seed, slope):
    """D is the least value of the Lagrangian within the bounds."""
    rng, problem, epsilon = np.random.default_rng(seed), posed(has_offsets, slope), 3.0
    u, s, cost, residual, bounds = in_cvxpy(problem)
    u.value, s.value = rng.random(180), has_offsets * rng.normal(size=32)
    assert checker.objective(problem, u.value, s.value) == pytest.approx(cost.value)
    assert checker.misfit(problem, u.value, s.value) == pytest.approx(sum(residual.value**2))

    # z is too long, and not zero on the far faces. w is not zero at the masked readings.
    z, w = rng.normal(size=(3, 180)), rng.normal(size=(8, 32))
    measured, unit = w[np.isfinite(problem.data)], z / np.linalg.norm(z, axis=0).clip(1)
    lagrangian = unit.ravel() @ (scipy.sparse.vstack(gradient(problem)) @ u) + cp.norm1(s)
    lagrangian += measured @ residual - epsilon**0.5 * np.linalg.norm(measured)
    least = cp.Problem(cp.Minimize(lagrangian), bounds).solve(cp.CLARABEL)
    assert checker.lower_bound(problem, z, w, epsilon) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_bad_entry_proves_nothing(bad):
    problem = posed(True)
    for name in ("u", "s", "z", "w"):
        x = {"u": np.ones(180), "s": np.zeros(32), "z": np.zeros(540), "w": np.zeros((8, 32))}
        x[name].flat[14] = bad
        if name in "us":
            assert checker.objective(problem, x["u"], x["s"]) == np.inf
            with np.errstate(all="ignore"):
                assert checker.misfit(problem, x["u"], x["s"]) == np.inf
        else:
            assert checker.lower_bound(problem, x["z"], x["w"], 3.0) <= 0
            assert not checker.proves_infeasible(problem, x["w"], 3.0)


def test_a_point_outside_its_bounds_has_no_objective():
    plain, zeros = posed(False), np.zeros(32)
    for u, s in [(-1e-9, zeros), (1.001 * plain.ceiling, zeros), (1.0, zeros + 1e-9)]:
        assert checker.objective(plain, np.full(180, u), s) == np.inf


@with_and_without_offsets
@pytest.mark.parametrize(
    ("epsilon", "tol", "slope"),
    [(None, 1e-2, 1.0), (None, 1e-3, 0.4), (3.0, 1e-2, 2.5), (60.0, 1e-2, 1.0)],
)
def test_converged_is_true(has_offsets, epsilon, tol, slope):
    outcome, driver = run(problem := posed(has_offsets, slope), epsilon, tol)
    u, s, cost, residual, _ = in_cvxpy(problem)
    u.value, s.value = driver.iteration.u.astype(float), driver.iteration.offsets
    assert outcome.status == "converged" and epsilon in (None, outcome.epsilon)
    assert sum(residual.value**2) <= outcome.epsilon
    assert 0 <= 1 - optimum(problem, outcome.epsilon) / cost.value <= outcome.gap <= tol


def test_the_driver_believes_only_the_checker(monkeypatch):
    monkeypatch.setattr(search, "dual_point", lambda problem, z, w, *_: (z, 2 * w))
    monkeypatch.setattr(search, "dual_ray", lambda problem, w, epsilon: -w)
    assert run(posed(False), None, epochs=100)[0].status == "max_epochs"
    assert run(posed(False), 1e-3, epochs=100)[0].epsilon == 1e-3


@with_and_without_offsets
def test_epsilon_is_replaced_only_if_no_volume_reaches_it(has_offsets):
    least = least_misfit(problem := posed(has_offsets))
    for factor in (1.001, 1.05):
        outcome, driver = run(problem, factor * least, epochs=400)
        assert outcome.epsilon == factor * least
        ray = search.dual_ray(problem, driver.iteration.w, 0.0)
        assert ray is None or not checker.proves_infeasible(problem, ray, factor * least)


def test_an_epsilon_that_is_out_of_reach_is_proved_so_and_raised():
    least = least_misfit(problem := posed(False))
    outcome, _ = run(problem, least / 10)
    assert outcome.status == "converged" and least < outcome.epsilon < 1.5 * least


def test_a_ray_does_not_count_on_the_price_of_the_offsets():
    """The stripe can be fitted only by an offset, which costs objective but is allowed."""
    problem, w = posed(True), np.zeros((8, 32))
    problem.data[:, 0] = -1
    w[:, 0] = 0.1
    assert checker.proves_infeasible(replace(problem, has_offsets=False), w, 4.0)
    assert least_misfit(problem) < 4.0 and not checker.proves_infeasible(problem, w, 4.0)


@pytest.mark.parametrize("name", ["u", "t", "z", "w", "offsets", "state"])
@pytest.mark.parametrize("change", [lambda x: x + 0.3, lambda x: x * np.nan, lambda x: x[:5]])
def test_a_tampered_checkpoint_still_ends_with_a_true_proof(name, change):
    stored = run(problem := posed(True), 3.0, epochs=20)[1].stored()
    claims = {"calm_epochs": 9, "next_proof": 0, "raised_epsilon": 50.0}
    stored["state"] = json.dumps(json.loads(stored["state"]) | claims)
    stored |= {} if name == "state" else {name: change(stored[name])}
    (driver := CompactDriver(problem, 1.0, 3.0, P)).restore(stored)
    outcome, point = driver.run(1e-2, 0, 3000, lambda: False), driver.iteration
    assert (outcome.status, outcome.epsilon) == ("converged", 3.0)
    assert np.nansum(((MATRIX @ point.u).reshape(8, -1) + point.offsets - problem.data) ** 2) <= 3
    assert 0.99 * checker.objective(problem, point.u, point.offsets) <= optimum(problem, 3.0)


@pytest.mark.parametrize("epsilon", [1e3, 1e6])
def test_a_constant_volume_that_fits_is_optimal(epsilon):
    outcome, driver = run(posed(False), epsilon, epochs=9)
    assert outcome.status == "converged" and not np.ptp(driver.iteration.u)


def test_slabs_give_the_result_of_one_pass(monkeypatch):
    images = []
    for voxels in (1000, 40):
        monkeypatch.setattr(fused, "SLAB_VOXELS", voxels)
        point = run(posed(False), None, 1e-9, 8)[1].iteration
        images.append(np.r_[point.u, point.z])
    assert images[1] == pytest.approx(images[0], abs=1e-4)
