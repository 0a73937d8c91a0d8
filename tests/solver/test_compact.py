"""The compact solver's proofs against CVXPY, in one slab and in several."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from queue import Queue

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

from randepi_lab.ct.projectors.cone import ConeGeometry
from randepi_lab.ct.projectors.views import Views
from randepi_lab.ct.reconstruction.volume.slab import Shares, slab_problem
from randepi_lab.solver.compact import checker, image_step, search
from randepi_lab.solver.compact.driver import CompactDriver
from randepi_lab.solver.compact.parameters import CompactParameters
from randepi_lab.solver.compact.slabs import Links, even_parts
from randepi_lab.support.threads import use_threads

P = CompactParameters()
SHAPE, DATA_SHAPE = (6, 6, 5), (8, 8, 4)
CONE, ANGLES = ConeGeometry(6, 8, 3.3, 14.0, 4, 5, 1.5, 2.0), np.arange(8) * 43.0
MATRIX = np.array([Views(CONE, ANGLES).forward(e) for e in np.eye(180)]).T
ALONE = Links()


class ThreadLinks(Links):
    def __init__(self, rank, size, queues):
        self.rank, self.size, self.queues = rank, size, queues

    def exchange(self, messages):
        for k, message in messages.items():
            self.queues[self.rank, k].put(message)
        return {k: self.queues[k, self.rank].get(timeout=60) for k in messages}


def in_team(size, work):
    """Call work(links) for each member, in a thread of its own."""
    queues = {(i, j): Queue() for i in range(size) for j in range(size)}
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, [ThreadLinks(k, size, queues) for k in range(size)]))


def held(values, division):
    """Return a member's part of an array, with nonsense in its copies."""
    part = values[..., division.held[division.links.rank]].copy()
    own = part[..., division.own].copy()
    part[...] = 7.0
    part[..., division.own] = own
    return part


def posed(has_offsets, slope=1.0, links=ALONE):
    rng, truth = np.random.default_rng(0), np.zeros(SHAPE)
    truth[1:4, 2:5, 1:], truth[2, 3, 2] = 1, 3
    data = (MATRIX @ truth.ravel()).reshape(8, -1) + rng.normal(0, 0.1, (8, 32))
    data[:, 13] += has_offsets
    data[rng.random(data.shape) < 0.05] = np.nan
    own = data.reshape(DATA_SHAPE)[..., even_parts(4, links.size)[links.rank]].astype("f", "C")
    return replace(slab_problem(links, CONE, ANGLES, own, has_offsets, P), axial_weight=slope)


def differences(axis):
    factors = [np.eye(side) for side in SHAPE]
    factors[axis] = np.vstack([np.diff(factors[axis], axis=0), np.zeros(SHAPE[axis])])
    return scipy.sparse.csr_array(np.kron(np.kron(*factors[:2]), factors[2]))


def gradient(problem):
    return [differences(0), differences(1), problem.axial_weight * differences(2)]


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
    return driver.run(tol, 0, epochs), driver


with_and_without_offsets = pytest.mark.parametrize("has_offsets", [False, True])


@with_and_without_offsets
@pytest.mark.parametrize(("slabs", "slope"), [(1, 1.0), (2, 0.4), (4, 2.5)])
def test_the_checker_computes_what_cvxpy_does_at_any_point(has_offsets, slabs, slope):
    """D is the least value of the Lagrangian within the bounds."""
    rng, problem, epsilon = np.random.default_rng(slabs), posed(has_offsets, slope), 3.0
    u, s, cost, residual, bounds = in_cvxpy(problem)
    u.value, s.value = rng.random(180), has_offsets * rng.normal(size=32)
    point, expected = (u.value.reshape(SHAPE), s.value.reshape(8, 4)), [cost.value]
    expected.append(sum(residual.value**2))

    # z is too long, and not zero on the far faces. w is not zero at the masked readings.
    z, w = rng.normal(size=(3, 180)), rng.normal(size=DATA_SHAPE)
    measured, unit = w[np.isfinite(problem.data)], z / np.linalg.norm(z, axis=0).clip(1)
    lagrangian = unit.ravel() @ (scipy.sparse.vstack(gradient(problem)) @ u) + cp.norm1(s)
    lagrangian += measured @ residual - epsilon**0.5 * np.linalg.norm(measured)
    expected.append(cp.Problem(cp.Minimize(lagrangian), bounds).solve(cp.CLARABEL))

    def check(links):
        own = posed(has_offsets, slope, links)
        found = [
            measure(own, held(point[0], own.slices), held(point[1], own.rows))
            for measure in (checker.objective, checker.misfit)
        ]
        planes = held(z.reshape(3, *SHAPE), own.slices).swapaxes(0, 1)
        return [*found, checker.lower_bound(own, planes, held(w, own.rows), epsilon)]

    found = in_team(slabs, check)
    assert found == [found[0]] * slabs and found[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
def test_a_bad_entry_proves_nothing(bad):
    problem = posed(True)
    for name in ("u", "s", "z", "w"):
        x = {"u": np.ones(SHAPE), "s": np.zeros((8, 4))}
        x |= {"z": np.zeros((6, 3, 6, 5)), "w": np.zeros(DATA_SHAPE)}
        x[name].flat[12] = bad
        if name in "us":
            assert checker.objective(problem, x["u"], x["s"]) == np.inf
            with np.errstate(all="ignore"):
                assert checker.misfit(problem, x["u"], x["s"]) == np.inf
        else:
            assert checker.lower_bound(problem, x["z"], x["w"], 3.0) <= 0
            assert not checker.proves_infeasible(problem, x["w"], 3.0)


def test_a_point_outside_its_bounds_has_no_objective():
    plain, zeros = posed(False), np.zeros((8, 4))
    for u, s in [(-1e-9, zeros), (1.001 * plain.ceiling, zeros), (1.0, zeros + 1e-9)]:
        assert checker.objective(plain, np.full(SHAPE, u), s) == np.inf


@with_and_without_offsets
@pytest.mark.parametrize(
    ("epsilon", "tol", "slope"),
    [(None, 1e-2, 1.0), (None, 1e-3, 0.4), (3.0, 1e-2, 2.5), (60.0, 1e-2, 1.0)],
)
def test_converged_is_true(has_offsets, epsilon, tol, slope):
    outcome, driver = run(problem := posed(has_offsets, slope), epsilon, tol)
    u, s, cost, residual, _ = in_cvxpy(problem)
    u.value, s.value = driver.iteration.u.ravel().astype(float), driver.iteration.offsets.ravel()
    assert outcome.status == "converged" and epsilon in (None, outcome.epsilon)
    assert sum(residual.value**2) <= outcome.epsilon
    assert 0 <= 1 - optimum(problem, outcome.epsilon) / cost.value <= outcome.gap <= tol


@pytest.mark.parametrize("has_offsets", [False, True])
@pytest.mark.parametrize("level", [-1.0, 0.0, 1.0])
def test_the_first_shift_keeps_within_its_price(has_offsets, level):
    problem = posed(has_offsets)
    problem = replace(problem, data=level * problem.data)
    w, factor = np.where(np.isfinite(problem.data), np.float32(1), 0), np.float32(0.9999)
    shift = search._affordable_shift(problem, 0.5, 2.0)
    before, after = (search._new_w(problem, w, factor, x) for x in (0.0, shift))
    assert shift > 0 or has_offsets
    assert checker.data_part(problem, after, 2.0) >= checker.data_part(problem, before, 2.0) - 0.501
    assert not has_offsets or after.sum(axis=0, dtype=float).max() <= 1 + 1e-6


def test_the_search_expects_momentum_to_gather_speed_but_not_to_end_a_stall():
    totals = list(np.exp(-0.01 * np.arange(1, 6) ** 2))
    assert totals[-1] * search._expected_factor(totals, 30) == pytest.approx(np.exp(-9))
    assert search._expected_factor([9.0, 2.0, 2.0, 2.1, 2.0], 30) == 1


def test_the_driver_believes_only_the_checker(monkeypatch):
    monkeypatch.setattr(search, "dual_point", lambda problem, z, w, *_: (z.swapaxes(0, 1), 2 * w))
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
    problem, w = posed(True), np.zeros(DATA_SHAPE)
    problem.data[:, 0, 0] = -1
    w[:, 0, 0] = 0.1
    assert checker.proves_infeasible(replace(problem, has_offsets=False), w, 4.0)
    assert least_misfit(problem) < 4.0 and not checker.proves_infeasible(problem, w, 4.0)


@pytest.mark.parametrize("name", ["u", "t", "z", "w", "offsets", "offsets_t"])
@pytest.mark.parametrize("change", [lambda x: x + 0.3, lambda x: x * np.nan, lambda x: 0 * x])
def test_a_tampered_checkpoint_still_ends_with_a_true_proof(name, change):
    driver = run(problem := posed(True), 3.0, epochs=20)[1]
    claims = {"calm_epochs": 9, "next_proof": 0, "raised_epsilon": 50.0}
    values = driver.iteration.variables()[name][0]
    values[...] = change(values)
    driver.resume(json.dumps(json.loads(driver.stored_state()) | claims))
    outcome, point = driver.run(1e-2, 0, 3000), driver.iteration
    assert (outcome.status, outcome.epsilon) == ("converged", 3.0)
    predicted = (MATRIX @ point.u.ravel()).reshape(DATA_SHAPE) + point.offsets
    assert np.nansum((predicted - problem.data) ** 2) <= 3
    assert 0.99 * checker.objective(problem, point.u, point.offsets) <= optimum(problem, 3.0)


@pytest.mark.parametrize("epsilon", [1e3, 1e6])
def test_a_constant_volume_that_fits_is_optimal(epsilon):
    outcome, driver = run(posed(False), epsilon, epochs=9)
    assert outcome.status == "converged" and not np.ptp(driver.iteration.u)


def test_a_constant_volume_does_not_win_against_an_iterate_that_has_run_wild():
    driver = run(posed(False), None, 1e-9, P.check_epochs)[1]
    driver.iteration.u[::2] = driver.problem.ceiling
    assert driver.run(1e-2, 0, 3000).status == "converged" and np.ptp(driver.iteration.u) > 0.5


def test_threads_give_the_result_of_one_pass(monkeypatch):
    monkeypatch.setattr(image_step, "THREAD_VOXELS", 1)
    monkeypatch.setattr(image_step, "NANOSECONDS", 1e6)
    images = []
    for threads in (1, 4):
        with use_threads(threads):
            point = run(posed(False), None, 1e-9, 8)[1].iteration
        images.append(np.r_[point.u[None], point.z])
    assert (images[1] == images[0]).all()


@with_and_without_offsets
@pytest.mark.parametrize(("slabs", "epsilon"), [(2, None), (3, 3.0), (4, 1e-2), (3, 1e6)])
def test_slabs_take_the_steps_of_the_whole(has_offsets, slabs, epsilon):
    def solve(links):
        outcome, driver = run(own := posed(has_offsets, 0.7, links), epsilon, epochs=150)
        return outcome, driver.iteration.u[..., own.slices.own]

    (whole, image), (outcomes, parts) = solve(ALONE), zip(*in_team(slabs, solve), strict=True)
    assert set(outcomes) == {outcomes[0]}
    assert (outcomes[0].status, outcomes[0].epochs) == (whole.status, whole.epochs)
    assert np.concatenate(parts, axis=-1) == pytest.approx(image, abs=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_the_slabs_products_add_up_to_the_whole_in_any_cone(seed):
    rng, rows = np.random.default_rng(seed), 14 + seed
    middle, lean = rng.uniform(-5, rows + 5), rng.choice([0, 0.05, -0.1])
    plane = 12, 11, rng.uniform(3, 7), rng.choice([12.0, 30.0, 1e12])
    cone = ConeGeometry(*plane, rows, rows, middle, middle, lean, rng.choice([0.5, 1, 2]))
    cone = cone.lengthened(seed % 2 == 0, seed % 3 == 0)
    u, shares = rng.random(cone.image_shape), Shares.of(cone, 2 + seed % 5)
    total = np.zeros((8, *cone.view_shape))
    for slices, seeing in zip(shares.owned_slices, shares.held_rows, strict=True):
        views = Views(cone.window(seeing, slices), ANGLES).forward(u[..., slices])
        total[..., seeing] += views.reshape(8, 11, -1)
    assert total.ravel() == pytest.approx(Views(cone, ANGLES).forward(u), abs=1e-12)
