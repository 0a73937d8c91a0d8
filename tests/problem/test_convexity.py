"""A term that is not convex is named, and so is a prox that is wrong only at long steps."""

import numpy as np
import pyproximal
import pytest

import randepi_lab as rl

RNG = np.random.default_rng(0)
PHI, DATA = RNG.normal(size=(20, 30)), RNG.normal(size=20)


def hard_threshold(y, step):
    return y * (np.abs(y) > np.sqrt(2 * step))


def onto_the_sphere(y, step):
    return y / np.linalg.norm(y)


def huber(alpha, switch):
    """Return the Huber function. Its prox changes its formula at switch(step)."""

    def value(y):
        return np.where(abs(y) < alpha, y * y / (2 * alpha), abs(y) - alpha / 2).sum()

    def prox(y, step):
        return np.where(abs(y) < switch(step), y / (1 + step / alpha), y - y.clip(-step, step))

    return rl.Term(value, prox)


@pytest.mark.parametrize(
    "term",
    [
        rl.Term(pyproximal.Log(0.5, 4.0)),
        rl.Term(pyproximal.SCAD(0.1)),
        rl.Term(pyproximal.Geman(1.0, 0.5)),
        rl.Term(np.count_nonzero, hard_threshold),
        rl.Term(lambda y: bool(abs(np.linalg.norm(y) - 1) < 1e-9), onto_the_sphere),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not convex")
def test_solve_refuses_a_term_that_is_not_convex(term):
    with pytest.raises(ValueError, match="not convex"):
        rl.solve(rl.Problem(PHI, DATA, 1.0, term), max_epochs=5)


def test_the_papers_solvers_still_run_it_after_a_warning():
    with pytest.warns(UserWarning, match="not convex"):
        problem = rl.Problem(PHI, DATA, 1.0, rl.Term(pyproximal.Log(0.5, 4.0)))
    assert rl.pdhg(problem, 5).epochs == 5


@pytest.mark.parametrize("alpha", [1e-3, 0.03, 0.5, 5.0])
def test_a_prox_that_switches_at_the_wrong_size_is_refused(alpha):
    rl.Problem(PHI, DATA, 1.0, huber(alpha, lambda step: alpha + step))
    with pytest.raises(ValueError, match="prox"):
        rl.Problem(PHI, DATA, 1.0, huber(alpha, lambda step: alpha))


@pytest.mark.skipif(not pyproximal.__version__.startswith("0.13"), reason="its fault may be mended")
def test_so_is_that_of_pyproximal():
    with pytest.raises(ValueError, match="reverses the order"):
        rl.Problem(PHI, DATA, 1.0, rl.Term(pyproximal.Huber(0.1)))


def test_lists_of_data_sets_point_to_the_recipe():
    with pytest.raises(ValueError, match="Two data constraints"):
        rl.Problem([PHI, PHI[:5]], [DATA, DATA[:5]], 1.0, rl.L1())
    with pytest.raises(ValueError, match="Two data constraints"):
        rl.Problem([PHI, PHI], [DATA, DATA], [1.0, 2.0], rl.L1())
