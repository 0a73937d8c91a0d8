"""A status is a proof, whatever the units, offsets, bounds and precision. Clarabel is the judge."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import randepi_lab as rl
from benchmarks.awkward import KINDS, awkward_case
from benchmarks.cases import Case, Part
from benchmarks.collection import in_float32
from randepi_lab.certificate.least_squares import Effort
from randepi_lab.certificate.prover import Prover
from randepi_lab.support.vectors import as_pairs

FREE = (-np.inf, np.inf)


def assert_right(case):
    result = case.solve()
    assert case.verdict(result.status, result.objective) == "right", result.message
    return result


def steps(rows=40, size=60, part=None, **more):
    rng = np.random.default_rng(rows)
    phi, noise = rng.normal(size=(rows, size)), rng.normal(0, 0.1, rows)
    data = phi @ rng.normal(size=5).repeat(size // 5) + noise
    return Case(phi, data, noise @ noise, [part or Part("tv", (size,))], **more)


@pytest.mark.parametrize(("kinds", "seeds"), [(KINDS[:1], 200), (KINDS[1:], 35)])
@pytest.mark.slow
def test_no_status_is_false_on_awkward_problems(kinds, seeds):
    verdicts = {"right": [], "unfinished": [], "false": []}
    for kind, seed in product(kinds, range(seeds)):
        case, description = awkward_case(seed, kind)
        result = case.solve(max_epochs=10_000)
        verdicts[case.verdict(result.status, result.objective)].append(f"{seed}: {description}")
    assert not verdicts["false"]
    assert len(verdicts["unfinished"]) <= 0.02 * len(kinds) * seeds


@pytest.mark.parametrize("kind", ["l1", "ridge", "own l1"])
def test_the_units_of_the_unknowns_change_neither_answer_nor_effort(kind):
    case = steps(part=Part(kind))
    units = 10 ** np.random.default_rng(1).uniform(-6, 6, 60)
    plain, other = assert_right(case), assert_right(replace(case, units=units))
    assert other.epochs <= 2 * plain.epochs + 20


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_a_row_and_its_weight_may_be_rescaled_together(fidelity):
    case = steps(fidelity=fidelity, weights=np.ones(40))
    row_units = 10 ** np.random.default_rng(1).uniform(-4, 4, 40)
    plain, other = assert_right(case), assert_right(replace(case, row_units=row_units))
    assert other.epochs == pytest.approx(plain.epochs, rel=0.2)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("shift", [1e4, 1e9])
def test_an_offset_of_the_data_hides_nothing(shift, exact):
    rng = np.random.default_rng(0)
    phi = sp.eye_array(80, format="csr")[::2]
    data = rng.normal(size=4).repeat(10) + rng.normal(0, 0.1, 40)
    assert_right(Case(phi, data, 0.0 if exact else 0.4, [Part("tv", (80,))], shift=shift))


def test_an_operator_that_sees_no_constant():
    case = steps()
    phi = case.phi - case.phi.mean(axis=1, keepdims=True)
    assert np.abs(assert_right(replace(case, phi=phi)).u).max() < 100


@pytest.mark.parametrize("bound", [1e20, 1e300])
def test_huge_bounds_are_as_good_as_none(bound):
    assert assert_right(steps(bounds=(-bound, bound))).epochs <= 1.5 * steps().solve().epochs


def test_an_optimum_of_zero_is_proved():
    rng = np.random.default_rng(0)
    phi = np.column_stack([np.ones(50), 100 + rng.normal(size=(50, 6))])
    data = 30 + rng.normal(size=50)
    case = Case(phi, data, 60 * data.var(), [Part("l1", weight=np.r_[0, np.ones(6)])])
    assert assert_right(case).objective == 0


@pytest.mark.parametrize(("slack", "status"), [(1.3, "converged"), (0.8, "infeasible")])
def test_nearly_parallel_columns_are_not_taken_for_infeasibility(slack, status):
    days = np.linspace(45_000, 45_400, 60)
    phi, data = np.vander(days, 3), np.cos(days / 90)
    least = np.polyfit(days - days.mean(), data, 2, full=True)[1][0]
    problem = rl.Problem(phi, data, slack * least, rl.L1())
    if status == "converged":
        assert rl.solve(problem).status == status
    else:
        with pytest.warns(rl.ConvergenceWarning, match=status):
            assert least * (1 - 1e-6) <= rl.solve(problem).min_epsilon <= 1.1 * least


def test_float32_gets_its_proof_and_says_to_what_precision():
    assert "float32" in assert_right(steps(dress=in_float32)).message
    assert "float32" not in steps().solve().message


def test_a_converged_image_is_feasible():
    case = steps(weights=10 ** np.linspace(0, 5, 40))
    assert case.problem().misfit(assert_right(case).u) <= case.epsilon * (1 + 1e-9)


@pytest.mark.parametrize("blind_rows", [np.zeros((1, 4)), np.array([[1.0, -1, 0, 0]] * 2)])
def test_a_dual_variable_that_phi_does_not_see_cannot_hide_one_that_it_does(blind_rows):
    """The data can be fitted exactly, so no w may prove that they cannot."""
    phi = np.vstack([blind_rows, np.eye(4)[2:]])
    prover = Prover(rl.Problem(phi, phi @ [0, 0, 1, 2], 0, rl.TV(4)).form.folded())
    blind = np.resize([1.0, -1.0], len(blind_rows))
    for size in 10.0 ** np.arange(-20, -12):
        w = np.r_[blind, -size, -2 * size]
        assert prover.prove_infeasible(np.zeros(4), [], w, Effort(0))[0] == 0


def test_an_unproved_run_says_what_is_known_and_what_would_help():
    result = replace(steps(), epsilon=0.0).solve(max_epochs=1, start=np.zeros(60))
    assert result.status == "max_epochs"
    assert "misses the constraint" in result.message and "small epsilon" in result.message


@pytest.mark.parametrize("excess", [-1e-2, -1e-5, -1e-9, 0, 1e-7])
def test_a_prox_that_rounds_at_long_steps_never_lowers_a_conjugate(excess):
    """The conjugate of a norm is zero on its ball, and a lower value would raise the bound."""
    (term,), rng = Part("own l1").ours(1.0).terms, np.random.default_rng(0)
    for _ in range(50):
        z = as_pairs((1 + excess) * np.exp(2j * np.pi * rng.random(20)))
        assert term.for_unknown(True).conjugate(z, rng.normal(size=40))[1] > -1e-12


def test_exact_data_with_a_huge_offset_are_proved_through_w_alone():
    case, description = awkward_case(1241)
    assert "radius zero, shift" in description
    result = rl.solve(case.problem(), max_epochs=2000, progress=False)
    assert (result.status, case.verdict(result.status, result.objective)) == ("converged", "right")
