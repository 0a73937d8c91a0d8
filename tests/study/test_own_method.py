"""Any iterator of estimates takes the same path as the paper's methods."""

from itertools import islice, repeat

import matplotlib.pyplot as plt
import numpy as np
import pytest

import randepi_lab as rl
from randepi_lab import paper
from randepi_lab.study import plots
from randepi_lab.study.comparison import figures
from randepi_lab.study.comparison.pieces import Pieces
from randepi_lab.study.comparison.tuning import describe, judge, spread, tune
from randepi_lab.study.experiment import Experiment
from randepi_lab.study.stored_runs import StoredRuns

from ..conftest import repose


@pytest.fixture(scope="module")
def tiny():
    return Experiment(size=10, views=6)


@pytest.mark.parametrize("operator", ["radon", "blur", "fourier", "gaussian"])
def test_a_recorded_iterator_has_the_history_of_the_public_solver(operator):
    experiment = Experiment(size=12, views=6, operator=operator)
    expected = experiment.papers_runs([3], 25, seed=4)
    whole, split = experiment.pieces(), experiment.pieces(3)
    found = [
        (whole, paper.chambolle_pock(*whole), plots.DETERMINISTIC),
        (whole, whole.papers_method(None), plots.DETERMINISTIC),
        (split, paper.algorithm_1(*split, np.random.default_rng(4)), plots.randomized_label(3)),
        (split, split.papers_method(np.random.default_rng(4)), plots.randomized_label(3)),
    ]
    for pieces, iterates, label in found:
        run = pieces.record(iterates, 25)
        assert run.image == pytest.approx(expected[label].image, abs=1e-8)
        for name, values in run.history.items():
            assert values == pytest.approx(expected[label].history[name], rel=1e-6)


def test_a_method_may_work_in_place_in_any_shape_and_end_by_itself(tiny):
    def method():
        u = np.zeros((10, 10), np.float32)
        for _ in range(7):
            u += 0.125
            yield u

    run = tiny.pieces(5).record(method(), 100, steps_per_epoch=2)
    assert (run.epochs, run.image.shape, run.image.max()) == (3, (10, 10), 0.75)
    assert run.history["distance"][0] == pytest.approx(np.sum((0.25 - tiny.optimum.u) ** 2))


@pytest.mark.parametrize(
    ("iterates", "cause"),
    [
        (paper.algorithm_1, "when it is called"),
        (repeat(np.zeros(99)), "of 100 entries"),
        (repeat((np.zeros(100), 1.0)), "a tuple"),
        (repeat(np.full(100, np.nan)), "diverged in epoch 1"),
        (repeat(np.zeros(100, complex)), "must be real"),
        (iter([]), "used up"),
    ],
)
def test_a_faulty_method_is_named(tiny, iterates, cause):
    with pytest.raises(ValueError, match=cause):
        tiny.pieces().record(iterates, 3)


def test_another_misfit_has_no_pieces(tiny):
    with pytest.raises(ValueError, match="l2 misfit"):
        Pieces(StoredRuns(repose(tiny.problem, fidelity="l1")))


def test_weights_reach_the_pieces(tiny):
    weights = np.linspace(1, 2, tiny.data.size)
    runs = StoredRuns(repose(tiny.problem, weights=weights))
    pieces, u = Pieces(runs), tiny.truth.ravel()
    assert np.sum((pieces.phi @ u - pieces.v) ** 2) == pytest.approx(runs.problem.misfit(u))


def test_the_figures_show_every_run(tiny):
    pieces = tiny.pieces()
    runs = tiny.papers_runs([2, 3], 5)
    runs |= {f"Mine {k}": pieces.record(repeat(np.full(100, k / 20)), 5) for k in range(20)}
    distance, objective, error = figures.convergence(runs, tiny).axes
    assert [line.get_label() for line in distance.lines] == list(runs)
    assert objective.lines[-1].get_ydata()[0] == tiny.optimum.objective
    expected = abs(tiny.problem.misfit(np.full(100, 0.95)) - tiny.problem.epsilon)
    assert error.lines[-1].get_ydata() == pytest.approx([expected] * 5)
    assert len(figures.panel(runs, tiny).axes) == len(runs) + 2
    with pytest.raises(ValueError, match="'plain' has no distances"):
        figures.convergence({"plain": rl.pdhg(tiny.problem, 2)}, tiny)
    plt.close("all")


def test_a_long_legend_leaves_the_curves_free():
    figure, ax = plt.subplots(figsize=(5, 3.6), layout="constrained")
    for style in plots.styles(map(plots.randomized_label, range(1, 10))).values():
        ax.plot([0, 1], [0, 1], **style)
    plots.legend(ax)
    figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert ax.get_window_extent().width / figure.dpi > 4
    plt.close(figure)


@pytest.mark.parametrize("start", [{"a": 0.01, "b": 300.0}, {"a": 64.0, "b": 0.25}])
def test_the_search_finds_a_known_best_setting(tiny, start):
    def method(pieces, rng, a, b):
        """The error falls fastest at a = 2 and b = 8, in a valley along a b = 16."""
        slowness = 1 + 8 * np.log(a * b / 16) ** 2 + np.log(a / 2) ** 2
        for k in range(10**9):
            yield tiny.optimum.u * (1 + np.exp(-0.1 * k / slowness))

    best = tune(tiny.pieces(), method, 400, 1e-2, start)
    assert best["setting"] == pytest.approx({"a": 2, "b": 8}, rel=0.3)
    assert 48 <= best["epochs"] <= 56


def test_the_best_setting_is_judged_on_seeds_that_did_not_choose_it(tiny):
    lucky = np.random.default_rng(0).random()

    def method(pieces, rng, a):
        wait = 1 if rng.random() == lucky else 9
        yield from islice(repeat(0 * tiny.optimum.u), wait)
        yield tiny.optimum.u

    assert tune(tiny.pieces(), method, 50, start={"a": 1}, seeds=3)["fewest"] == 10


def test_a_method_that_yields_once_in_an_epoch_is_raced_at_its_true_cost(tiny):
    def every_step(pieces, rng):
        return paper.algorithm_1(*pieces, rng)

    def every_epoch(pieces, rng):
        return islice(every_step(pieces, rng), pieces.L - 1, None, pieces.L)

    options = {"epochs": 300, "target": 0.1, "start": {"ratio": 0.4, "share": 0.2}, "seeds": 1}
    expected = tune(tiny.pieces(3), every_step, factors=[2], **options)
    found = tune(tiny.pieces(3), every_epoch, factors=[2], steps_per_epoch=1, **options)
    assert (found["setting"], found["epochs"]) == (expected["setting"], expected["epochs"])
    assert 3 < found["epochs"] < 300


@pytest.mark.parametrize(
    ("start", "cause"), [({"theta": 0}, "theta cannot start at zero"), ({"ratio": 1}, "a share")]
)
def test_a_first_setting_that_cannot_be_searched_is_refused(tiny, start, cause):
    with pytest.raises(ValueError, match=cause):
        tune(tiny.pieces(), Pieces.papers_method, 5, start=start)


def test_a_run_that_misses_the_target_gets_no_number(tiny):
    found = judge(tiny.pieces(), Pieces.papers_method, {}, 5)
    assert found["epochs"] == found["seconds"] == np.inf
    assert describe(found).startswith("not reached")
    assert spread([3, 4, np.inf]) == "4 (3 to not reached)"


@pytest.mark.parametrize(
    ("errors", "limit", "arrival", "length"),
    [
        (30 * "+" + 29 * "-" + "+" + 99 * "-", 99, 61, 122),  # The dip ends before epoch 62.
        (30 * "+" + 32 * "-" + 99 * "+", 99, 31, 62),
        (30 * "+" + 29 * "-" + "+" + 99 * "-", 50, np.inf, 60),
        ("++" + 20 * "-" + "+" + 99 * "-", 99, 24, 48),  # An early dip must last until epoch 40.
        ("+++" + 99 * "-", 4, 4, 40),
        ("+x" + 99 * "+", 20, np.inf, 2),
    ],
)
def test_a_method_has_arrived_only_if_it_stays(tiny, errors, limit, arrival, length):
    images = (tiny.optimum.u * {"+": 2, "-": 1, "x": np.nan}[sign] for sign in errors)
    run = tiny.pieces().race(images, limit)
    assert (run.arrival, run.errors.size) == (arrival, length)
