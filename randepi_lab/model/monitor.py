"""What surrounds every run: its history, progress bar, callback and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..support.checks import Array
from .certificate import Certificate, Point, has_gap
from .problem import Problem
from .result import Result

Callback = Callable[[int, Array], Any]
INTERRUPTED = "interrupted"


class Monitor:
    def __init__(self, problem: Problem, callback: Callback | None, progress: bool | None) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a Problem, got {type(problem).__name__}")
        if callback is not None and not callable(callback):
            raise ValueError("callback must be callable as callback(epoch, u)")
        self.problem, self.callback, self.progress = problem, callback, progress
        self.history: dict[str, list[float]] = {"objective": [], "misfit": []}
        #: Why the user stopped the run, if they did.
        self.stop: str | None = None

    @property
    def epochs(self) -> int:
        return len(self.history["objective"])

    @contextmanager
    def watching(self, name: str, total: int | None) -> Iterator[None]:
        """Show a bar, and let Ctrl-C end the run after this epoch or, if repeated, at once."""

        def interrupt(*_: Any) -> None:
            if self.stop:
                raise KeyboardInterrupt
            self.stop = INTERRUPTED

        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        with progress_bar(self.progress, name, total, "epoch") as self._bar:
            if ours:
                signal.signal(signal.SIGINT, interrupt)
            try:
                yield
            except KeyboardInterrupt:
                self.stop = INTERRUPTED
            finally:
                if ours:
                    signal.signal(signal.SIGINT, signal.default_int_handler)

    def record(self, u: Array, residual: Array, **extra: float) -> None:
        """Close an epoch."""
        objective = sum(term.value(term.forward(u)) for term in self.problem._terms)
        row = {"objective": objective, "misfit": self.problem._misfit_of(residual), **extra}
        for name, value in row.items():
            self.history.setdefault(name, []).append(value)
        if extra:
            self._bar.set_postfix(extra, refresh=False)
        self._bar.update()

    def report(self, image: Callable[[], Array]) -> None:
        """Hand the callback its own copy of the estimate."""
        if self.callback and self.callback(self.epochs, image()):
            self.stop = "the callback asked to stop"

    def result(self, point: Point, certificate: Certificate, status: str, message: str) -> Result:
        history = {name: np.array(values) for name, values in self.history.items()}
        return Result(
            u=point.u,
            status=status,
            message=message,
            epochs=self.epochs,
            objective=certificate.objective,
            misfit=certificate.misfit,
            epsilon=self.problem.epsilon,
            gap=certificate.optimality if has_gap(self.problem) else None,
            violation=certificate.violation,
            history={"epoch": np.arange(1, self.epochs + 1), **history},
            _shape=tuple(self.problem._image_shape),
            _z=list(point.z),
            _w=point.w,
        )


def progress_bar(progress: bool | None, name: str, total: int | None, unit: str) -> Any:
    """Return a bar that clears itself. None shows it in a terminal or a notebook only."""
    from tqdm import auto, std

    if progress is False:
        return std.tqdm(disable=True)
    return auto.tqdm(desc=name, total=total, unit=unit, leave=False, disable=progress and False)
