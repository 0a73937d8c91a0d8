"""Runs that end without a proof: waiting must not spoil the image, and the advice must fit."""

import numpy as np
import pytest

import randepi_lab as rl
from benchmarks.demanding import low_noise_blur
from randepi_lab.solver.kernels.deterministic import HalpernIteration

from ..cases import make_case
from ..conftest import relative

pytestmark = pytest.mark.filterwarnings("ignore::randepi_lab.ConvergenceWarning")


@pytest.mark.parametrize("seed", [3, 4, 11])
def test_no_later_iterate_of_a_low_noise_run_is_much_worse(seed):
    (problem, truth, _), errors = low_noise_blur(seed), []
    rl.solve(problem, max_epochs=6000, callback=lambda _, u: errors.append(relative(u, truth)))
    assert len(errors) == 6000 and max(errors[1000:]) < 1.5 * errors[1000]


def test_nor_is_one_of_a_run_that_is_continued_again_and_again():
    (problem, truth, _), errors, result = low_noise_blur(2), [], None
    for _ in range(50):
        options = {"start": result, "callback": lambda _, u: errors.append(relative(u, truth))}
        result = rl.solve(problem, max_epochs=100, **options)
    assert max(errors[1000:]) < 1.5 * errors[1000]


@pytest.mark.parametrize("ending", ["max_epochs", "stopped"])
def test_a_run_that_goes_astray_returns_its_best_image(ending, monkeypatch):
    problem, images = make_case(0, bounds=(-np.inf, np.inf)).problem, {}
    step, rng = HalpernIteration.step, np.random.default_rng(0)

    def kicked(self, *arguments):
        if len(images) >= 60:
            self.u += rng.normal(0, 10, self.u.size)
        return step(self, *arguments)

    def note(epoch, u):
        images[epoch] = u
        return ending == "stopped" and epoch == 150

    monkeypatch.setattr(HalpernIteration, "step", kicked)
    result = rl.solve(problem, 1e-12, max_epochs=150 + (ending == "stopped"), callback=note)
    (epoch,) = (k for k, u in images.items() if np.array_equal(u, result.u))
    assert result.status == ending and 30 <= epoch <= 60 and f"epoch {epoch}" in result.message
    assert result.objective == pytest.approx(problem.objective(result.u))
    assert "raise max_epochs" not in result.message


@pytest.mark.parametrize("epochs", [1, 3, 7])
def test_a_run_that_is_stopped_early_returns_the_image_that_the_callback_saw(small, epochs):
    images = {}
    result = rl.solve(small.problem, callback=lambda k, u: images.update({k: u}) or k == epochs)
    assert (result.u == images[epochs]).all()


def test_a_short_run_does_not_spoil_the_image_that_it_was_given(small):
    best = rl.solve(small.problem, 1e-6).u
    result = rl.solve(small.problem, start=best, max_epochs=3)
    assert relative(result.u, best) < 1e-6 and "from epoch 0" in result.message


def test_the_epsilon_that_a_low_noise_run_advises_is_met():
    problem = low_noise_blur(4).problem
    result = rl.solve(problem, max_epochs=500)
    assert f"raise epsilon above u's misfit, {problem.misfit(result.u):.4g}" in result.message
    assert "raise tol" not in result.message
