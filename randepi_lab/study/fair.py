"""The fair study: error against epochs and against time, over seeds and variants."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import display
from ..blocks import operator_norm
from ..checks import Array
from ..problem import Problem
from ..solvers import solve
from ..solvers.monitor import Callback, Monitor
from ..solvers.paper import pdhg, randomized
from ..solvers.result import Result
from ..solvers.tuning import Features
from . import plots
from .experiment import Experiment

TARGET = 1e-3
#: Takes the problem and a callback.
Method = Callable[..., Any]
ABLATIONS = {
    "everything": Features(),
    "no cap on the first multipliers": Features(cap=False),
    "no multiplier restarts": Features(restarts=False),
    "neither cap nor restarts": Features(cap=False, restarts=False),
    "no step adaptation": Features(adaptation=False),
    "no restarts from the mean": Features(averaging=False),
    "the paper's unscaled epigraph": Features(scaled_epigraph=False),
    "ten blocks, not one for each view": Features(n_blocks=10),
}


@dataclass
class Trace:
    """|u - u*| / |u*| after each epoch, and the time spent until then, set-up included."""

    errors: Array
    seconds: Array

    @property
    def arrival(self) -> float:
        """The first epoch within the target, or infinity."""
        hits = np.flatnonzero(self.errors <= TARGET)
        return float(hits[0] + 1) if hits.size else math.inf


def trace(
    method: Method,
    problem: Problem,
    distance: Callable[[Array], float],
    epochs: int,
    stop: float = 0,
) -> Trace:
    """Run for `epochs`, or until the error is `stop`. The clock pauses while errors are taken."""
    errors, seconds, origin = [], [], time.perf_counter()

    def callback(epoch: int, u: Array) -> bool:
        nonlocal origin
        seconds.append(time.perf_counter() - origin)
        errors.append(distance(u))
        origin = time.perf_counter() - seconds[-1]
        return epoch >= epochs or not errors[-1] > stop

    method(problem, callback=callback)
    return Trace(np.array(errors), np.array(seconds))


class FairStudy:
    def __init__(self, experiment: Experiment, epochs: int, seeds: int) -> None:
        self.experiment, self.epochs, self.seeds = experiment, epochs, range(seeds)
        self.problem = experiment.problem
        self.traces: dict[str, list[Trace]] = {}
        self._options = {"epochs": epochs, "progress": False}
        # Compile and load the kernels before any clock runs.
        for method in (partial(randomized, **self._options), partial(variant, seed=0)):
            self._trace(method, epochs=2)

    def _trace(self, method: Method, epochs: int | None = None, stop: float = 0) -> Trace:
        return trace(method, self.problem, self.experiment.distance, epochs or self.epochs, stop)

    def tune_baseline(self, ratios: Sequence[float] = (0.3, 0.1, 0.03, 0.01)) -> plots.Table:
        """Try tau = ratio / |Phi| in `pdhg`, with a tenth of the step condition left for TV."""
        length = operator_norm(self.problem._operator)
        tried = {}
        for ratio in ratios:
            tau = ratio / length
            steps = {"primal_step": tau, "dual_step": (0.1 / (8 * tau), 0.9 / (tau * length**2))}
            tried[ratio] = self._trace(partial(pdhg, **steps, **self._options))
        self.traces[plots.DETERMINISTIC] = [self._trace(partial(pdhg, **self._options))]
        self.traces[plots.TUNED] = [min(tried.values(), key=lambda t: t.errors[-1])]
        rows = [(ratio, f"{t.errors[-1]:.1e}") for ratio, t in tried.items()]
        return plots.Table(("τ ‖Φ‖", f"Error after {self.epochs} epochs"), rows)

    def run_seeds(self, blocks: Sequence[int]) -> plots.Table:
        """Run the randomized methods for each seed, and list every method traced so far."""
        methods: dict[str, Method] = {
            plots.randomized_label(n): partial(randomized, n_blocks=n, **self._options)
            for n in blocks
        }
        for label, method in (methods | {plots.SOLVE: variant}).items():
            self.traces[label] = [
                self._trace(partial(method, seed=s), stop=1e-5) for s in self.seeds
            ]
        rows = []
        for label, traces in self.traces.items():
            last = [t.errors[-1] for t in traces]
            spread = [
                f"{f(last):.1e}" if f(last) > 1e-5 else "< 1e-05" for f in (np.median, min, max)
            ]
            rows.append((label, *spread, _arrival(traces, self.epochs)))
        header = ("Method", "Median final error", "Best", "Worst", "Epochs to 1e-3")
        return plots.Table(header, rows)

    def plot(self) -> Figure:
        """Draw the median error, with a band from the best seed to the worst."""
        figure, axes = display.panels(2, 5.0, 3.8)
        for label, style in plots.styles(self.traces).items():
            count = min(t.errors.size for t in self.traces[label])
            errors = np.array([t.errors[:count] for t in self.traces[label]])
            seconds = np.median([t.seconds[:count] for t in self.traces[label]], axis=0)
            for ax, x in zip(axes, (np.arange(1, count + 1), seconds), strict=True):
                ax.plot(x, np.median(errors, axis=0), **style)
                ax.fill_between(
                    x, errors.min(0), errors.max(0), color=style["color"], alpha=0.3, lw=0
                )
        for ax, label in zip(axes, ("Epochs", "Seconds, set-up included"), strict=True):
            plots.tidy(ax, xlabel=label, ylabel=r"$\|u - u^\star\| / \|u^\star\|$", yscale="log")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        return display.finish(figure)

    def partitions(self, blocks: Sequence[int]) -> plots.Table:
        """List Algorithm 1's final error for each L and partition, with seed 0."""
        schemes, rows = ("contiguous", "interleaved"), []
        for n in blocks:
            methods = (
                partial(randomized, n_blocks=n, partition=s, **self._options) for s in schemes
            )
            rows.append((n, *(f"{self._trace(method).errors[-1]:.1e}" for method in methods)))
        return plots.Table(("L", *schemes), rows)


def variant(
    problem: Problem, callback: Callback, seed: int, features: Features | None = None
) -> Result:
    """Run `solve`, perhaps without some of its features, until the callback stops it."""
    judge = solve.prepare(problem, 1e-9, features=features)
    return solve.run(judge, Monitor(problem, callback, progress=False), seed, None)


def ablation(experiments: Mapping[str, Experiment], epochs: int, seeds: int = 3) -> plots.Table:
    """List the median epochs to the target when `solve` lacks one feature at a time."""
    rows = []
    for name, features in ABLATIONS.items():
        methods = [partial(variant, seed=seed, features=features) for seed in range(seeds)]
        runs = (
            [trace(method, e.problem, e.distance, epochs, TARGET) for method in methods]
            for e in experiments.values()
        )
        rows.append((name, *(_arrival(traces, epochs) for traces in runs)))
    return plots.Table(("solve with", *experiments), rows)


def _arrival(traces: Sequence[Trace], epochs: int) -> str:
    median = np.median([t.arrival for t in traces])
    return f"{median:.0f}" if median < math.inf else f"> {epochs}"
