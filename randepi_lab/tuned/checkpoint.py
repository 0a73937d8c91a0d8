"""The whole state of a `solve`, stored so that the run continues exactly."""

import json
import time
from typing import Any

import numpy as np

from ..model.monitor import Monitor
from ..support import archive
from ..support.checks import Array
from ..support.vectors import dot
from .stopping import Judge

# The stored attributes, besides the iteration's variables and the history.
_NUMBERS = {
    "tuner": ("tau", "boldness", "cold", "gain", "last_excess", "window_end"),
    "mean": ("count",),
    "judge": (
        *("next_check", "optimality", "trigger", "infeasible_since", "floor"),
        *("best_error", "best_misfit", "improved_at", "fell_back"),
    ),
}


class Checkpoint:
    def __init__(
        self, path: archive.PathLike, seconds: float, judge: Judge, monitor: Monitor
    ) -> None:
        self.path = archive.check_writable("checkpoint", path)
        self.seconds, self.saved_at = seconds, time.monotonic()
        self.judge, self.tuner, self.state, self.monitor = judge, judge.tuner, judge.state, monitor
        self.mean = judge.mean
        self.signature = self._signature()

    def _signature(self) -> Array:
        """Return numbers that tell this problem from another, up to rounding."""
        problem, rng = self.state.problem, np.random.default_rng(0)
        u, y = rng.standard_normal(problem.shape[1]), rng.standard_normal(problem.shape[0])
        bounds = [
            dot(u, np.arctan(side + 0 * u)) for side in (problem.bounds.lower, problem.bounds.upper)
        ]
        sizes = [*problem.shape, len(problem.terms), len(self.state.blocks)]
        data = [dot(y, problem.operator.forward(u)), dot(y, problem.target), problem.epsilon]
        return np.array([*sizes, *data, *bounds, problem.fidelity.power, problem.objective(u)])

    def save(self, force: bool = False) -> None:
        if not force and time.monotonic() - self.saved_at < self.seconds:
            return
        numbers = {
            part: {name: getattr(getattr(self, part), name) for name in names}
            for part, names in _NUMBERS.items()
        }
        arrays: dict[str, Any] = {
            "signature": self.signature,
            "tol": self.judge.tol,
            "numbers": json.dumps(numbers),
            "shares": self.tuner.shares,
            "block_squares": self.tuner.block_squares,
        }
        arrays |= archive.prefixed("state", self.state.variables())
        arrays |= archive.prefixed("anchor", self.tuner.anchor)
        arrays |= archive.prefixed("sums", self.mean.sums)
        arrays |= archive.prefixed("safe", self.judge.safe)
        arrays |= archive.prefixed("history", self.monitor.history)
        archive.save(self.path, "checkpoint", arrays)
        self.saved_at = time.monotonic()

    def restore(self) -> None:
        """Continue from the file, if there is one."""
        if not self.path.exists():
            return
        arrays = archive.load(self.path, "checkpoint")
        if not np.allclose(arrays["signature"], self.signature, 1e-9, 0, equal_nan=True):
            raise ValueError(
                f"checkpoint {self.path} belongs to another problem: delete it or name another"
            )
        variables = archive.section("state", arrays)
        if variables["u"].dtype != self.state.u.dtype:
            self.state.set_precision(variables["u"].dtype)
        for name, mine in self.state.variables().items():
            mine[:] = variables[name]
        numbers = json.loads(str(arrays["numbers"]))
        for part, names in _NUMBERS.items():
            for name in names:
                setattr(getattr(self, part), name, numbers[part][name])
        self.judge.trigger *= self.judge.tol / float(arrays["tol"])
        self.tuner.shares, self.tuner.block_squares = arrays["shares"], arrays["block_squares"]
        self.tuner.anchor = archive.section("anchor", arrays)
        self.mean.sums = archive.section("sums", arrays)
        self.judge.safe = archive.section("safe", arrays)
        history = archive.section("history", arrays)
        self.monitor.history = {name: values.tolist() for name, values in history.items()}
