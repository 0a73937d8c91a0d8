"""Choosing the noise level of a measured scan.

On real data the model's error outweighs the noise, so the textbook radius is often below what
any image can reach. Every radius tried here is above the misfit of an image in hand.
"""

import numpy as np

from ..model.blocks import operator_norm, partition_rows
from ..model.form import StandardForm
from ..model.monitor import INTERRUPTED
from ..model.problem import standard_form
from ..model.result import Result
from ..support.checks import Array
from .fitting import Model, run
from .sinograms import rms

HELD_OUT_EVERY = 6
#: The lowest sigma, over the rms residual of the closest fit found. Nearer the floor, the image
#: is forced to reproduce the model's error.
HEADROOM = 1.05
#: The multiples of the lowest sigma that are tried.
LADDER = 2 ** np.arange(0, 20, 0.25)
#: Held-out errors this close to the least count as equal, and the smoother image wins.
TIE = 1.02
MAX_STRIDES = 8


def closest_fit(problem: StandardForm, passes: int) -> Array:
    """Return the residual of an image in the bounds, fitted view by view with shrinking steps."""
    operator, data = problem.operator, problem.target
    partition = partition_rows(operator, operator.groups.size - 1, "interleaved")
    blocks = operator.split(partition, np.float32)
    squares = np.array([operator_norm(block, 0.1, np.float32) for block in blocks]) ** 2
    u, rng = np.zeros(operator.shape[1], np.float32), np.random.default_rng(0)
    unit = np.abs(data).max() or 1.0
    lower = (problem.bounds.lower / unit).astype(np.float32)
    for step in np.geomspace(1.5, 0.15, passes) / squares.max():
        for k in rng.permutation(len(blocks)):
            residual = blocks[k].forward(u) - data[partition[k]] / unit
            u -= blocks[k].adjoint((step * residual).astype(np.float32))
            np.maximum(u, lower, out=u)
    return np.asarray(operator.forward(unit * u.astype(np.float64)) - data)


class RadiusSearch:
    """Finds sigma for one sinogram."""

    def __init__(self, model: Model, sinogram: Array) -> None:
        self.model, self.sinogram = model, sinogram
        self.valid = np.isfinite(sinogram)
        self.held = self.valid.copy()
        self.held[np.arange(len(sinogram)) % HELD_OUT_EVERY != HELD_OUT_EVERY // 2] = False
        self.fitted = self.valid & ~self.held
        #: Few views make cheap epochs, and need more of them.
        self.effort = min(max(3000 // len(sinogram), 16), 150)

    def lowest(self, effort: int = 1) -> float:
        """Return a sigma that is feasible on all views, and on all but the held-out ones."""
        problem = standard_form(self.model.pose(self.sinogram, 1.0, self.valid))
        residual = closest_fit(problem, effort * self.effort)
        parts = (self.valid, self.fitted)
        return HEADROOM * max(rms(residual[part.ravel()]) for part in parts)

    def choose(self, noise: float, seed: int, progress: bool | None) -> tuple[float, Result | None]:
        """Walk a ladder of sigmas to the least held-out error. Return it, with a warm start."""
        lowest = self.lowest()
        if not (lowest and self.held.any() and self.fitted.any()):
            return max(lowest, noise), None
        sigmas: list[float] = (lowest * LADDER).tolist()
        results: dict[int, Result] = {}

        def attempt(rung: int, start: int | None = None) -> float:
            """Return the held-out rms error at one rung."""
            problem = self.model.pose(self.sinogram, sigmas[rung], self.fitted)
            begin, epochs = None if start is None else results[start], max(self.effort, 40)
            result = run(problem, 1e-6, seed, None, begin, progress, lambda e, _: e >= epochs)
            results[rung] = result
            if result.message == INTERRUPTED:
                raise KeyboardInterrupt
            return rms((self.model.project(result.u) - self.sinogram)[self.held])

        first = min(max(1, int(np.searchsorted(sigmas, noise))), len(sigmas) - 2 * MAX_STRIDES - 2)
        errors = {first: attempt(first)}
        for direction in (-1, 1):  # Stride away while the error stays as good as the best.
            rung = first
            for _ in range(MAX_STRIDES):
                ahead = max(rung + direction * (1 if rung < 2 else 2), 0)
                if ahead == rung or errors[rung] > TIE * min(errors.values()):
                    break
                errors[ahead], rung = attempt(ahead, rung), ahead
        best = min(errors, key=errors.__getitem__)
        for rung in (best - 1, best + 1):  # Fill in the rungs that the strides passed over.
            if rung >= 0 and rung not in errors and min(errors) < rung < max(errors):
                errors[rung] = attempt(rung, best)
        chosen = max(rung for rung, error in errors.items() if error <= TIE * min(errors.values()))
        return sigmas[chosen], results[chosen]
