"""The error of a run against its epochs and its time, and tables and plots of many runs."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...problem.monitor import Callback, Monitor
from ...problem.problem import Problem
from ...problem.result import Result
from ...solver.driver import Driver
from ...solver.parameters import Parameters
from ...support import display
from ...support.checks import Array
from ...support.progress import stop_at_once
from .. import plots

#: Methods race to this relative error, at which an image cannot be told from the optimum by eye.
TARGET = 1e-3
#: Tables also give the error at this epoch, to show which method leads early on.
EARLY_EPOCH = 50
#: Called as method(problem, callback=callback).
Method = Callable[..., Any]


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
    fewest: int = 0,
) -> Trace:
    """Run for `epochs`, or until the error is `stop` and the `fewest` epochs have passed."""

    def is_done(epoch: int, error: float) -> bool:
        return epoch >= epochs or (epoch >= fewest and not error > stop)

    return follow(lambda callback: method(problem, callback=callback), distance, is_done)


def follow(
    method: Callable[[Callback], object],
    distance: Callable[[Array], float],
    is_done: Callable[[int, float], bool],
    clock: Callable[[], float] = time.perf_counter,
) -> Trace:
    """Run `method(callback)` until `is_done(epoch, error)`. The clock pauses to take errors."""
    errors, seconds, origin = [], [], clock()

    def callback(epoch: int, u: Array) -> bool:
        nonlocal origin
        seconds.append(clock() - origin)
        errors.append(distance(u))
        origin = clock() - seconds[-1]
        return is_done(epoch, errors[-1])

    with stop_at_once():
        method(callback)
    return Trace(np.array(errors), np.array(seconds))


def report_each(images: Iterable[Array], callback: Callback) -> None:
    """Stand in for a solver, for a method that yields an image after each epoch."""
    for epoch, u in enumerate(images, 1):
        if callback(epoch, u):
            return


@dataclass
class Traces:
    """Each method's runs."""

    runs: dict[str, list[Trace]]

    def table(self, epochs: Sequence[int] = (EARLY_EPOCH,)) -> plots.Table:
        """List each method's error after each of these epochs, and its epochs to the target.

        A method with several runs gets their median, and their range in brackets.
        """
        shortest = min(run.errors.size for runs in self.runs.values() for run in runs)
        epochs, rows = sorted({min(epoch, shortest) for epoch in epochs}), []
        for label, runs in self.runs.items():
            errors = [[run.errors[epoch - 1] for run in runs] for epoch in epochs]
            cells = [f"{np.median(values):.1e}{_range(values, '.1e')}" for values in errors]
            arrival = median_arrival(runs, max(run.errors.size for run in runs))
            rows.append((label, *cells, arrival + _range([run.arrival for run in runs], ".0f")))
        header = [f"Error after {epoch} epochs" for epoch in epochs]
        return plots.Table(("Method", *header, "Epochs to 1e-3"), rows)

    def plot(self) -> Figure:
        """Draw the median error, with a band from the best seed to the worst."""
        figure, axes = display.panels(2, 5.0, 3.8)
        for label, style in plots.styles(self.runs).items():
            runs = sorted(self.runs[label], key=lambda run: run.errors.size)
            epochs = np.arange(1, runs[-1].errors.size + 1)
            # A run that has ended keeps its last error, and the median ends with the middle run.
            errors = np.array(
                [np.pad(t.errors, (0, epochs.size - t.errors.size), "edge") for t in runs]
            )
            shown = slice(runs[len(runs) // 2].errors.size)
            band = errors.min(axis=0), errors.max(axis=0)
            for ax, x in zip(axes, (epochs, _median_seconds(runs)), strict=True):
                ax.plot(x[shown], np.median(errors, axis=0)[shown], **style)
                ax.fill_between(x, *band, color=style["color"], alpha=0.2, linewidth=0)
        for ax, label in zip(axes, ("Epochs", "Seconds, set-up included"), strict=True):
            plots.tidy(ax, xlabel=label, ylabel=r"$\|u - u^\star\| / \|u^\star\|$", yscale="log")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return display.finish(figure)


def _range(values: Sequence[float], form: str) -> str:
    known = len(values) > 1 and max(values) < math.inf
    return f" ({min(values):{form}} to {max(values):{form}})" if known else ""


def _median_seconds(runs: Sequence[Trace]) -> Array:
    """Add up the median duration of each epoch, over the runs that got so far."""
    durations = np.full((len(runs), max(run.seconds.size for run in runs)), np.nan)
    for row, run in zip(durations, runs, strict=True):
        row[: run.seconds.size] = np.diff(run.seconds, prepend=0)
    return np.asarray(np.nanmedian(durations, axis=0).cumsum())


def variant(
    problem: Problem, callback: Callback, seed: int = 0, parameters: Parameters | None = None
) -> Result:
    """Run `solve`, perhaps with other parameters, until the callback stops it."""
    form = problem.form
    return Driver(form, 1e-9, Monitor(form, callback, progress=False), parameters).run(seed, None)


def median_arrival(traces: Sequence[Trace], epochs: int) -> str:
    """Describe the median epochs to the target, for runs that were limited to `epochs`."""
    median = np.median([t.arrival for t in traces])
    return f"{median:.0f}" if median < math.inf else f"> {epochs}"
