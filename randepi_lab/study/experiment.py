"""The paper's CT experiment, and a store for its runs."""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..ct.geometry import ParallelBeam
from ..model.problem import Problem
from ..model.regularizers import TV
from ..model.result import Result
from ..support.checks import Array
from ..support.memory import check_fits
from ..support.vectors import dot, norm
from ..tuned.solve import solve
from .images import load_image

OPTIMUM_GAP = 1e-8


def psnr(u: ArrayLike, truth: ArrayLike) -> float:
    """Return the peak signal-to-noise ratio in dB, for a peak of 1."""
    error = np.ravel(u) - np.ravel(truth)
    return -10 * math.log10(dot(error, error) / error.size) if error.any() else math.inf


class Experiment:
    """An image, its noisy projections over 180 degrees, and the problem with the oracle radius.

    With an `output` folder, runs are stored under its data/ and reused only for the same image,
    parameters, package source and numerical libraries.
    """

    def __init__(
        self,
        image: str = "head",
        size: int = 128,
        views: int = 60,
        sigma: float = 10 / 255,
        seed: int = 0,
        output: Path | None = None,
    ) -> None:
        check_fits(64.0 * size**2 * views, f"the matrix for size {size} and {views} views")
        self.truth = load_image(image, size)
        self.phi = ParallelBeam(size, np.arange(views) * 180 / views)
        self.noise = np.random.default_rng(seed).normal(0, sigma, self.phi.shape[0])
        self.data = self.phi @ self.truth.ravel() + self.noise
        self.problem = self.with_radius(1.0)
        #: Whether these are the paper's parameters, whatever the seed.
        self.is_the_papers = (str(image).lower(), size, views) == (
            "head",
            128,
            60,
        ) and math.isclose(sigma, 10 / 255, rel_tol=1e-3)
        self._folder = output and output / "data"
        self._key = (hashlib.sha256(self.truth.tobytes()).hexdigest(), views, sigma, seed)

    def with_radius(self, factor: float) -> Problem:
        """Return the problem whose radius is `factor` times the length of the noise."""
        epsilon = factor**2 * dot(self.noise, self.noise)
        return Problem(self.phi, self.data, epsilon, TV(self.truth.shape), (0, 1))

    @cached_property
    def optimum(self) -> Result:
        """u*, solved to a relative duality gap of 1e-8."""
        return self._stored(
            "optimum",
            OPTIMUM_GAP,
            lambda: solve(self.problem, OPTIMUM_GAP, max_epochs=20_000, progress=False),
        )

    def distance(self, u: Array) -> float:
        """Return |u - u*| / |u*|."""
        return norm(u - self.optimum.u) / (norm(self.optimum.u) or 1.0)

    def run(self, solver: Callable[..., Result], **options: Any) -> Result:
        """Call `solver(problem, **options)`, and add |u - u*|^2 to its history as "distance"."""

        def compute() -> Result:
            best, distances = self.optimum.u, []
            result = solver(
                self.problem,
                callback=lambda _, u: distances.append(norm(u - best) ** 2),
                **{"progress": False, **options},
            )
            result.history["distance"] = np.array(distances)
            return result

        plain = all(isinstance(value, int | float | str | tuple) for value in options.values())
        if not (plain and getattr(solver, "__module__", "").startswith("randepi_lab.")):
            return compute()  # Nothing here identifies a user's own code.
        return self._stored(solver.__name__, sorted(options.items()), compute)

    def _stored(self, name: str, options: Any, compute: Callable[[], Result]) -> Result:
        key = hashlib.sha256(repr((self._key, options, _CODE)).encode()).hexdigest()[:16]
        path = self._folder and self._folder / f"{name}_{key}.npz"
        if path:
            with suppress(FileNotFoundError, ValueError):
                return Result.load(path)
        result = compute()
        if result.status == "stopped":
            raise KeyboardInterrupt
        if path and (name != "optimum" or result.status == "converged"):
            result.save(path)
        return result


def _code_digest() -> str:
    digest = hashlib.sha256(repr([version(name) for name in ("numpy", "scipy", "numba")]).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


# Taken on import, so that it describes the code that runs even if the files are edited later.
_CODE = _code_digest()
