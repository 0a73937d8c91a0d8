"""Runs of the solvers on one problem, kept on disk so that notebooks can share them."""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..problem.problem import Problem
from ..problem.result import Result
from ..problem.standard_form import StandardForm
from ..solver.solve import solve
from ..support.checks import Array
from ..support.progress import stop_at_once
from ..support.vectors import norm

#: The duality gap of the reference solution. It leaves an error far below any that is plotted.
OPTIMUM_GAP = 1e-8
OPTIMUM_EPOCHS = 20_000


class StoredRuns:
    """Runs solvers on `problem`, and measures each run against the problem's solution u*.

    With an `output` folder, a run is stored under its data/. It is reused only for the same
    problem, options, package source and numerical libraries. A problem is recognised by its
    contents, so editing the cells that build it is safe.
    """

    def __init__(
        self, problem: Problem, output: Path | None = None, *, gap: float = OPTIMUM_GAP
    ) -> None:
        self.problem, self._gap = problem, gap
        self._folder = None if output is None else Path(output) / "data"
        self._solved: dict[StandardForm, Result] = {}

    @property
    def optimum(self) -> Result:
        """u*, from `solve` with the relative duality gap `gap`, which is 1e-8 by default."""
        form = self.problem.form  # A change of epsilon makes a new one.
        if form not in self._solved:
            self._solved = {form: self._stored("optimum", self._gap, self._solve)}
        return self._solved[form]

    @property
    def multiplier(self) -> float:
        """The weight lambda for which u* also minimises R(u) + lambda / 2 |Phi u - v|^2."""
        return multiplier_of(self.optimum)

    def distance(self, u: Array) -> float:
        """Return the relative error |u - u*| / |u*|."""
        return norm(np.abs(u - self.optimum.u)) / (norm(np.abs(self.optimum.u)) or 1.0)

    def run(self, solver: Callable[..., Result], **options: Any) -> Result:
        """Call `solver(problem, **options)`, and add |u - u*|^2 to its history as "distance"."""

        def compute() -> Result:
            best, distances = self.optimum.u, []
            with stop_at_once():
                result = solver(
                    self.problem,
                    callback=lambda _, u: distances.append(norm(np.abs(u - best)) ** 2),
                    **{"progress": False, **options},
                )
            result.history["distance"] = np.array(distances)
            return result

        plain = all(isinstance(value, int | float | str | tuple) for value in options.values())
        if not (plain and getattr(solver, "__module__", "").startswith("randepi_lab.")):
            return compute()  # Nothing here identifies a user's own code.
        return self._stored(solver.__name__, sorted(options.items()), compute)

    def fingerprint(self) -> str | None:
        """Return a digest that is the same for equal problems, or None if there can be none."""
        return _fingerprint(self.problem.form)

    def _solve(self) -> Result:
        with stop_at_once():
            return solve(self.problem, self._gap, max_epochs=OPTIMUM_EPOCHS, progress=False)

    def _stored(self, name: str, options: Any, compute: Callable[[], Result]) -> Result:
        path = None
        if self._folder and (problem := self.fingerprint()):
            key = hashlib.sha256(repr((problem, options, _CODE)).encode()).hexdigest()[:16]
            path = self._folder / f"{name}_{key}.npz"
            with suppress(FileNotFoundError, ValueError):
                return Result.load(path)
        result = compute()
        if path and (name != "optimum" or result.status == "converged"):
            result.save(path)
        return result


def multiplier_of(solution: Result) -> float:
    """Return the constraint's Lagrange multiplier lambda. At a solution, w = lambda (Phi u - v)."""
    return norm(solution.dual.w) / math.sqrt(solution.epsilon)


def _fingerprint(problem: StandardForm) -> str | None:
    """Return a digest of the problem, or None if it has a term that only its user's code defines.

    A linear map is known by what it does to a random vector.
    """
    if problem.has_user_terms:
        return None
    u, phi = np.random.default_rng(0).standard_normal(problem.shape[1]), problem.operator
    facts = problem.fidelity.name, problem.epsilon, problem.image_shape, problem.objective(u)
    digest = hashlib.sha256(repr(facts).encode())
    arrays = [phi.forward(u), phi.cuts, phi.groups, problem.target, problem.fidelity.counts]
    for array in [*arrays, *problem.bounds, *problem.images(u)]:
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


def _code_digest() -> str:
    digest = hashlib.sha256(repr([version(name) for name in ("numpy", "scipy", "numba")]).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


# Taken on import, so that it describes the code that runs even if the files are edited later.
_CODE = _code_digest()
