"""The status "settled", and what a run without a proof tells its user."""

import numpy as np
import pytest

import randepi_lab as rl
from benchmarks import imaging
from benchmarks.collection import build
from benchmarks.reach import without_proof
from randepi_lab.certificate.gap import Estimate
from randepi_lab.problem.result import Certificate
from randepi_lab.solver.messages import Knowledge, explain
from randepi_lab.solver.parameters import Parameters
from randepi_lab.solver.settling import Settling

pytestmark = pytest.mark.filterwarnings("ignore::randepi_lab.ConvergenceWarning")


def test_a_run_whose_gap_cannot_close_settles_and_says_that_it_proves_nothing(tmp_path):
    problem = imaging.unprovable()
    with pytest.warns(rl.ConvergenceWarning, match="settled: .*proves nothing.*estimated at"):
        result = rl.solve(problem)
    ridge = rl.Term(lambda y: y @ y / 2, lambda y, step: y / (1 + step))
    best = rl.solve(rl.Problem(problem.phi, problem.data, 1.0, ridge), 1e-8)
    assert result.status == "settled" and result.epochs < 3000
    assert result.objective == pytest.approx(best.objective, rel=1e-4)
    assert problem.misfit(result.u) <= problem.epsilon
    assert result.gap == result.history["gap"][-1] == pytest.approx(0.01, rel=0.05)
    assert result.history["estimated_gap"][-1] < 1e-4

    result.save(tmp_path / "settled.npz")
    assert rl.Result.load(tmp_path / "settled.npz").status == "settled"
    limited = rl.solve(problem, max_epochs=2 * result.epochs)
    assert (limited.status, limited.epochs) == ("max_epochs", 2 * result.epochs)


def test_it_settles_in_the_same_epoch_after_a_break(tmp_path):
    problem, options = imaging.unprovable(), {"checkpoint": tmp_path / "run.npz"}
    rl.solve(problem, callback=lambda epoch, u: epoch == 700, **options)
    np.testing.assert_equal(vars(rl.solve(problem, **options)), vars(rl.solve(problem)))


@pytest.mark.parametrize("name", ["change points", "line spectrum", "polynomial"])
def test_without_proofs_a_settled_run_is_near_clarabels_optimum(name):
    result = without_proof(case := build(name))
    assert result.status == "settled" and result.objective == pytest.approx(case.optimum, rel=3e-4)


@pytest.mark.parametrize("change", [None, "objective", "residuals", "proved gap"])
def test_anything_that_still_changes_keeps_a_run_going(change):
    rule, verdicts = Settling(), []
    for epoch in range(100, 10_000, 100):
        objective = 1 + (change == "objective") * 1e-6 * epoch
        found = Estimate(1e-5, 0.1 if change == "residuals" else 1e-5, 0.0)
        proved = 10 / epoch if change == "proved gap" else 0.1
        verdicts.append(rule.is_settled(epoch, objective, found, proved, 1e-4, Parameters()))
    assert any(verdicts) == (change is None)


@pytest.mark.parametrize("name", ["denoising", "motion blur, opaque", "fused lasso"])
@pytest.mark.parametrize("epochs", [4, 37, 90, None])
def test_no_feasible_iterate_is_better_than_the_result_and_the_gaps_agree(name, epochs):
    case, seen = build(name), []
    problem = case.problem()
    result = rl.solve(problem, 1e-3, callback=lambda k, u: seen.append(u) or k == epochs)
    feasible = [problem.objective(u) for u in seen if problem.misfit(u) <= problem.epsilon]
    assert result.objective <= min(feasible, default=np.inf) * (1 + 1e-12)
    gaps = result.history["gap"]
    assert gaps[-1] == result.gap and (gaps[:-1] > 1e-3).all() and (np.diff(gaps[:-1]) <= 0).all()


@pytest.mark.parametrize(("gap", "is_advised"), [(1.0, False), (0.999, False), (0.01, True)])
def test_only_a_useful_tolerance_is_advised(small, gap, is_advised):
    found = Certificate(small.truth.ravel(), 1.0, 1.0, 0.0, gap, feasible=True)
    message = explain("max_epochs", small.problem.form, Knowledge(found, 1e-4, 0.0, 1e-5, False))
    assert ("raise tol" in message) == is_advised
