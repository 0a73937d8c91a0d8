"""The iteration that projects exactly onto the data constraint. Clarabel is the judge."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import randepi_lab as rl
from benchmarks import imaging
from benchmarks.cases import TOL, Case, Part
from benchmarks.collection import picture
from randepi_lab.operators import structure
from randepi_lab.problem.monitor import Monitor
from randepi_lab.solver.driver import Driver
from randepi_lab.solver.parameters import Parameters

SHAPE, RNG = (8, 9), np.random.default_rng(0)
BLUR = imaging.convolution(np.roll(imaging.bell(SHAPE, (0.8, 1.1)), 1, 1)) @ np.eye(72)
OPERATORS = {
    "identity": np.eye(72),
    "mask": np.diag(RNG.uniform(0.5, 2, 72) * (RNG.random(72) < 0.7)),
    "cosines": scipy.fft.dct(np.eye(72), norm="ortho", axis=0)[::2],
    "fourier": scipy.fft.fft(np.eye(72), norm="ortho")[:30],
    "blur": BLUR,
}
TV = [Part("isotropic", SHAPE)]


def posed(phi, parts=TV, **more):
    noise = np.random.default_rng(1).normal(0, 0.03, len(phi))
    truth = np.kron([[0.2, 0.9, 0.5], [0.8, 0.2, 0.3]], np.ones((4, 3))).ravel()
    return Case(phi, phi @ truth + noise, noise @ noise, parts, dress=aslinearoperator, **more)


def run(problem, tol=TOL, **changes):
    monitor = Monitor(problem.form, None, progress=False)
    driver = Driver(problem.form, tol, monitor, Parameters(**changes))
    return driver.run(0, 5000), driver.plan.projected


def assert_right(case, projected, **changes):
    result, has_projected = run(case.problem(), **changes)
    assert case.verdict(result.status, result.objective) == "right", result.message
    assert has_projected == projected


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("kind", ["free", "float32", "box", "l1"])
def test_it_reaches_the_optimum(name, kind):
    case = posed(OPERATORS[name], TV + [Part("l1", weight=0.3)] * (kind == "l1"))
    if kind == "box" and name != "fourier":  # For real unknowns, its rows are not orthogonal.
        case = replace(case, bounds=(0.2, 0.9))
    assert_right(case, True, **{"cheap_work": 0} if kind == "float32" else {})


@pytest.mark.parametrize("name", ["identity", "blur"])
def test_bounds_that_leave_no_image_are_proved_to(name):
    case = posed(OPERATORS[name], bounds=(0.4, 0.6))
    assert case.optimum == np.inf
    assert_right(case, True)


def test_a_constraint_that_is_empty_gets_no_projection():
    assert_right(replace(posed(OPERATORS["mask"]), epsilon=1e-3), False)


NEARLY_PERIODIC = {
    "cut off at the edge": BLUR * (np.abs(np.subtract.outer(*[np.arange(72)] * 2)) < 40),
    "one entry": BLUR + 1e-5 * np.outer(np.eye(72)[40], np.eye(72)[11]),
    "uneven gains": np.linspace(1, 1.02, 72)[:, None] * BLUR,
}


@pytest.mark.parametrize("name", NEARLY_PERIODIC)
def test_a_nearly_periodic_blur_is_solved_as_it_is(name):
    assert_right(posed(NEARLY_PERIODIC[name]), False)


@pytest.mark.parametrize("name", NEARLY_PERIODIC)
def test_a_wrong_guess_gives_no_false_status(name, monkeypatch):
    monkeypatch.setattr(structure, "tolerance", lambda precision: 0.9)
    case = posed(NEARLY_PERIODIC[name])
    result, projected = run(case.problem())
    assert projected and case.verdict(result.status, result.objective) != "false"


def test_it_saves_epochs_on_a_blur():
    phi, truth = imaging.convolution(imaging.bell((48, 48), 1.5)), picture("coins", 48).ravel()
    data = np.random.default_rng(0).normal(phi @ truth, 0.002)
    problem = rl.Problem(phi, data, sigma=0.002, regularizer=rl.TV((48, 48), True))
    quick, slow = (run(problem, 1e-3, exact_projection=on)[0] for on in (True, False))
    assert quick.status == "converged" and quick.epochs < slow.epochs / 1.5


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.2, 0.9)])
def test_it_resumes_bit_for_bit(bounds, tmp_path):
    problem = posed(BLUR, bounds=bounds).problem()
    unbroken = rl.solve(problem, 1e-6)
    for stop in (1, 5, 23, 10**6):
        options = {"checkpoint": tmp_path / "run.npz", "callback": lambda e, _, n=stop: e == n}
        resumed = rl.solve(problem, 1e-6, **options)
    np.testing.assert_equal(vars(resumed), vars(unbroken))


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("shape", [(2, 3, 2, 4), (2, 2, 3, 1, 2)])
@pytest.mark.parametrize("n_blocks", [1, 3])
def test_tv_takes_any_number_of_axes(shape, isotropic, n_blocks):
    size, parts = np.prod(shape), [Part("isotropic" if isotropic else "tv", shape)]
    case = Case(sp.eye_array(size, format="csr"), np.cos(np.arange(size) ** 2), 3.0, parts)
    assert_right(case, n_blocks == 1, n_blocks=n_blocks)
