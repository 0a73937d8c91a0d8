"""A race between `solve` and its peers on one image problem, in which they take turns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import randepi_lab as rl
from randepi_lab.study.comparison.traces import TARGET, Method, trace
from randepi_lab.support.vectors import norm

HEADER = "Problem", "Method", "Epochs", "Seconds", "Time over solve's"
#: The tolerance of the run that finds u*. No race gets near it, so none ends by a proof.
REFERENCE_TOL = 1e-6
ROUNDS = 3
Distance = Callable[[Any], float]


def reference(problem: rl.Problem, epochs: int, part: Any = ...) -> tuple[rl.Result, Distance]:
    """Return u*, and the relative distance from it in this `part` of the unknowns."""
    best = rl.solve(problem, REFERENCE_TOL, max_epochs=epochs, progress=False)

    def distance(u: Any) -> float:
        return norm(np.abs(np.ravel(u)[part] - best.u[part])) / norm(np.abs(best.u[part]))

    return best, distance


def race(
    name: str,
    problem: rl.Problem,
    distance: Distance,
    peers: dict[str, Method],
    epochs: int,
    target: float = TARGET,
) -> list[list[Any]]:
    """Return a row under `HEADER` for `solve`, and then one for each peer."""
    methods = {"`solve`": partial(rl.solve, tol=REFERENCE_TOL, progress=False)} | peers
    rounds = [
        [trace(method, problem, distance, epochs, target) for method in methods.values()]
        for _ in range(ROUNDS)
    ]
    seconds, rows = np.array([[run.seconds[-1] for run in runs] for runs in rounds]), []
    for label, run, own in zip(methods, rounds[0], seconds.T, strict=True):
        ratios, label = own / seconds[:, 0], label + ", unfinished" * bool(run.errors[-1] > target)
        spread = f" ({ratios.min():.1f} to {ratios.max():.1f})" * bool(np.ptp(ratios))
        cells = run.errors.size, f"{np.median(own):.2f}", f"{np.median(ratios):.1f}{spread}"
        rows.append([name, label, *cells])
    return rows
