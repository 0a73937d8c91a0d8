"""Where `solve` converges with its defaults."""

import math
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

import randepi_lab as rl
from randepi_lab.certificate.prover import Prover
from randepi_lab.problem.monitor import Monitor
from randepi_lab.solver.driver import Driver
from randepi_lab.solver.parameters import Parameters
from randepi_lab.study.images import load_image
from randepi_lab.study.plots import Table

from .awkward import KINDS, awkward_case
from .cases import REFERENCE_ATOL, TOL, Case
from .collection import BUILDERS, build

OUTCOMES = ("converged", "infeasible", "unfinished", "false")
#: A run without proofs is given up after this many epochs.
PATIENCE = 10_000
#: A settled run is wrong if its objective is further from the optimum than this many times `TOL`.
SETTLED_WITHIN = 3


def _ct(
    image: str = "head",
    sigma: float = 10,
    views: int = 60,
    arc: float = 180,
    peak: float = 1,
    bounds: tuple[float, float] = (0, 1),
    sparse: bool = False,
    fidelity: str = "l2",
) -> rl.Problem:
    phi = rl.ParallelBeam(128, np.arange(views) * arc / views)
    noise = np.random.default_rng(0).normal(0, peak * sigma / 255, phi.shape[0])
    data = phi @ (peak * load_image(image, 128)).ravel() + noise
    epsilon = noise @ noise if fidelity == "l2" else np.abs(noise).sum()
    operator = phi.matrix() if sparse else phi
    return rl.Problem(operator, data, epsilon, rl.TV((128, 128)), bounds, fidelity=fidelity)


SETTINGS = {
    "The paper's": {},
    "σ = 1/255": {"sigma": 1},
    "σ = 100/255": {"sigma": 100},
    "20 views": {"views": 20},
    "180 views": {"views": 180},
    "90 degree arc": {"arc": 90},
    "8-bit units": {"peak": 255, "bounds": (0, 255)},
    "Bounds (0, inf)": {"bounds": (0, np.inf)},
    "No bounds": {"bounds": (-np.inf, np.inf)},
    "Φ as a CSR matrix": {"sparse": True},
    "ℓ1 fidelity": {"fidelity": "l1"},
    "ε̄ = 0, exact data": {"sigma": 0},
}


def settings() -> Table:
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    rows = []
    for name, changes in SETTINGS.items():
        cells = []
        for image in ("head", "shepp-logan"):
            result = rl.solve(_ct(image, **changes), progress=False)
            cell = str(result.epochs)
            if result.status != "converged":
                cell += f", {result.status} at gap {result.gap:.0e}"
            cells.append(cell)
        rows.append((name, *cells))
    return Table(("Epochs to converge", "Head", "Shepp-Logan"), rows)


def _random_cases(kind: str) -> Iterator[tuple[Case, str]]:
    return (awkward_case(seed, kind) for seed in range(2000 if kind == "real" else 300))


def random_problems() -> Table:
    rows = []
    for kind in KINDS:
        counts = Counter[str]()
        for seed, (case, description) in enumerate(_random_cases(kind)):
            result = case.solve()
            verdict = case.verdict(result.status, result.objective)
            counts[result.status if verdict == "right" else verdict] += 1
            if verdict != "right":
                print(f"{verdict}: {kind} seed {seed}, {description}", file=sys.stderr)
        rows.append((kind, counts.total(), *(counts[outcome] for outcome in OUTCOMES)))
    return Table(("Kind", "Problems", *map(str.title, OUTCOMES)), rows)


class _Blind(Prover):
    """A prover that still finds feasible images, but no lower bound on the optimum."""

    def _lower_bound(self, *arguments: Any) -> float:
        return -math.inf

    def prove_each_term_minimal(self, *arguments: Any) -> None:
        return None


def without_proof(case: Case) -> rl.Result:
    """Solve a case as if no proof of convergence could ever be found."""
    with warnings.catch_warnings(action="ignore"):
        form, p = case.problem().form, Parameters(default_epochs=PATIENCE, default_steps=0)
    driver = Driver(form, TOL, Monitor(form, None, progress=False), p)
    driver.termination.prover = _Blind(driver.problem, p, driver.setup.scales)
    return driver.run(0, None)


def settled() -> Table:
    """Count how often "settled" is wrong, on the problems whose optimum is positive.

    An optimum of zero has no relative error, and such a run never counts as standing still.
    """
    sets = {"The collection": map(build, BUILDERS)}
    sets |= {f"Random, {kind}": (case for case, _ in _random_cases(kind)) for kind in KINDS}
    rows = []
    for name, cases in sets.items():
        errors, count = [], 0
        for case in (case for case in cases if REFERENCE_ATOL / TOL < case.optimum < math.inf):
            result, count = without_proof(case), count + 1
            if result.status == "settled":
                errors.append(abs(result.objective / case.optimum - 1) / TOL)
        wrong = sum(error > SETTLED_WITHIN for error in errors)
        rows.append((name, count, len(errors), wrong, f"{max(errors):.1f}"))
    return Table(("Problems", "Number", "Settled", "Wrong", "Largest error, in `tol`"), rows)
