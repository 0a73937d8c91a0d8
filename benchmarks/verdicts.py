"""The collection, solved by `solve` and by general-purpose peers."""

import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from randepi_lab.study import plots
from randepi_lab.support import archive, display

from .cases import Case
from .collection import BUILDERS, HELD_OUT, L1, build

PICTURE = Path(__file__).parents[1] / "docs" / "performance_profile.png"
SCS_SECONDS = 30
#: Peers define their tolerances otherwise, so an objective this near is "rough", and not "false".
ROUGH = 1e-2
VERDICTS = ("right", "rough", "unfinished", "false")


class Run(NamedTuple):
    status: str
    objective: float
    seconds: float
    epochs: int = 0


def _ours(case: Case) -> Run:
    case.solve(max_epochs=2)  # Loads the kernels.
    start = time.perf_counter()
    result = case.solve()
    return Run(result.status, result.objective, time.perf_counter() - start, result.epochs)


def _conic(solver: str, **options: Any) -> Callable[[Case], Run]:
    def run(case: Case) -> Run:
        """Time the solver alone, without CVXPY's translation."""
        program = case.program()
        data, chain, inverse = program.get_problem_data(solver, solver_opts=options)
        start = time.perf_counter()
        solution = chain.solve_via_data(program, data, solver_opts=dict(options))
        seconds = time.perf_counter() - start
        try:
            program.unpack_results(solution, chain, inverse)
        except cp.SolverError:
            return Run("failed", math.nan, seconds)
        statuses = {cp.OPTIMAL: "converged", cp.INFEASIBLE: "infeasible"}
        return Run(statuses.get(program.status, program.status), program.value, seconds)

    return run


def _spgl1(case: Case) -> Run | None:
    from spgl1 import spgl1
    from spgl1.spgl1 import EXIT_BPSOL_FOUND, EXIT_OPTIMAL, EXIT_ROOT_FOUND

    if case.parts is not L1 or case.fidelity != "l2" or np.isfinite(case.bounds).any():
        return None
    weights = case.weights + np.zeros(case.phi.shape[0])
    phi = weights[:, None] * case.phi if np.ndim(case.weights) else case.phi
    start = time.perf_counter()
    u, *_, info = spgl1(phi, weights * case.data, sigma=math.sqrt(case.epsilon))
    solved = info["stat"] in (EXIT_ROOT_FOUND, EXIT_BPSOL_FOUND, EXIT_OPTIMAL)
    return Run("converged" if solved else "failed", np.abs(u).sum(), time.perf_counter() - start)


SOLVERS: dict[str, Callable[[Case], Run | None]] = {
    "solve": _ours,
    "SCS": _conic(cp.SCS, time_limit_secs=SCS_SECONDS),
    "Clarabel": _conic(cp.CLARABEL),
    "SPGL1": _spgl1,
}
#: For each problem and solver, the run and its verdict.
Outcomes = Mapping[str, Mapping[str, tuple[Run, str]]]


def _judged(case: Case, run: Run) -> tuple[Run, str]:
    verdict = case.verdict(run.status, run.objective)
    near = math.isclose(run.objective or 0, case.optimum, rel_tol=ROUGH, abs_tol=ROUGH**2)
    return run, "rough" if verdict == "false" and near else verdict


def collection() -> str:
    warnings.simplefilter("ignore")
    outcomes = {}
    for name in BUILDERS:
        print(name, file=sys.stderr, flush=True)  # The peers take a quarter of an hour.
        case = build(name)
        if math.isnan(case.optimum):
            raise ValueError(f"there is no reference for {name}")
        runs = {solver: run(case) for solver, run in SOLVERS.items()}
        outcomes[name] = {solver: _judged(case, run) for solver, run in runs.items() if run}
    parts = {
        "Used in tuning": {k: runs for k, runs in outcomes.items() if k not in HELD_OUT},
        "Held out": {name: outcomes[name] for name in HELD_OUT},
    }
    _draw_profiles(parts)
    return f"{_each_problem(outcomes)}\n\n{_totals(parts)}"


def _each_problem(outcomes: Outcomes) -> plots.Table:
    def cell(run: Run, verdict: str) -> str:
        return f"{run.seconds:.3f}" + ("" if verdict == "right" else f", {verdict}")

    rows = [
        (
            name + " (held out)" * (name in HELD_OUT),
            runs["solve"][0].epochs,
            *(cell(*runs[solver]) if solver in runs else "" for solver in SOLVERS),
        )
        for name, runs in outcomes.items()
    ]
    return plots.Table(("Problem", "Epochs", *(f"{solver}, s" for solver in SOLVERS)), rows)


def _slowdowns(outcomes: Outcomes, solver: str) -> list[float]:
    """Return the solver's time over the fastest right one's, which is infinite unless right."""
    ratios = []
    for runs in outcomes.values():
        right = {name: run.seconds for name, (run, verdict) in runs.items() if verdict == "right"}
        if solver in runs:
            ratios.append(right[solver] / min(right.values()) if solver in right else math.inf)
    return ratios


def _totals(parts: Mapping[str, Outcomes]) -> plots.Table:
    rows = []
    for part, outcomes in parts.items():
        for solver in SOLVERS:
            counts = Counter(runs[solver][1] for runs in outcomes.values() if solver in runs)
            fastest = _slowdowns(outcomes, solver).count(1.0)
            rows.append((part, solver, *(counts[verdict] for verdict in VERDICTS), fastest))
    return plots.Table(("Problems", "Solver", *map(str.title, VERDICTS), "Fastest"), rows)


def _draw_profiles(parts: Mapping[str, Outcomes]) -> None:
    """Draw Dolan and Moré's profile for the solvers that take every problem."""
    figure, axes = display.panels(len(parts), 4.6, 3.4)
    factors = np.geomspace(1, 1000, 600)
    for ax, (part, outcomes) in zip(axes, parts.items(), strict=True):
        for solver, style in plots.styles(["solve", "SCS", "Clarabel"]).items():
            within = np.less_equal.outer(_slowdowns(outcomes, solver), factors)
            ax.plot(factors, within.mean(axis=0), **style)
        plots.tidy(ax, xscale="log", xlim=(1, 1000), ylim=(0, 1.02))
        ax.set(title=f"{part}: {len(outcomes)} problems", xlabel="Time over the fastest solver's")
    axes[0].set_ylabel("Part solved within that time")
    axes[0].legend(loc="lower right")
    with archive.atomic(PICTURE) as scratch:
        figure.savefig(scratch, dpi=110, metadata={"Software": None})
