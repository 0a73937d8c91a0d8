"""A whole scan as one volume, whose fit is a run of the compact solver."""

import math
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Protocol

import numpy as np

from ...scans.rows import RowReader
from ...solver.compact.driver import CompactDriver, State
from ...solver.compact.parameters import CompactParameters
from ...support.progress import Stages, on_interrupt
from ...support.signals import clean_termination
from ..calibration.sinograms import rms
from .fitting import Fit
from .outcome import Fitted, Reconstruction
from .posing import Posed, pose
from .radius import choose_multiplier
from .review import review
from .survey import Survey


class Checkpoint(Protocol):
    """Where a run keeps its state."""

    def load(self) -> State:
        """Return the stored state, which is empty if there is none."""

    def save(self, state: State, force: bool) -> None:
        """Store the state if that is due, or if `force`."""

    def save_last(self, state: State) -> None:
        """Store the state of a run that has ended."""


def reconstruct_whole(
    survey: Survey,
    reader: RowReader,
    stages: Stages,
    check_room: Callable[[Posed], None],
    checkpoint: Checkpoint | None = None,
) -> Reconstruction:
    """Pose, fit and review the reader's rows as one volume. `check_room` may refuse its grid."""
    settings, calibration = survey.settings, survey.checked_calibration(stages)
    rows = np.reshape(reader.rows, (-1, settings.binning)).tolist()
    with closing(reader):
        posed = pose(reader.read, rows, settings, calibration, stages)
    check_room(posed)
    return review(posed, _fit(posed, stages, checkpoint))


def first_multiplier(posed: Posed, stages: Stages) -> float:
    """Choose the penalty's weight by the search for a row, in the row that shows the most."""
    sinogram = posed.sinogram(posed.best_row)
    if not rms(sinogram):
        return 1.0
    model = posed.model(posed.best_row)
    return choose_multiplier(Fit(model, sinogram, posed.settings.seed, stages))


def _fit(posed: Posed, stages: Stages, checkpoint: Checkpoint | None) -> Fitted:
    """Run the compact solver. Ctrl-C and SIGTERM let the epoch end, so that it can be stored."""
    settings, p = posed.settings, CompactParameters()
    count = int(np.isfinite(posed.data).sum())
    epsilon = None if settings.sigma is None else count * settings.sigma**2

    stages.begin("choosing the radius")
    stored = checkpoint.load() if checkpoint else {}
    multiplier = 1.0 if stored else first_multiplier(posed, stages)
    driver = CompactDriver(posed.volume_problem(p), multiplier, epsilon, p)
    if stored:
        driver.restore(stored)
    signals = list[bool]()

    def interrupt() -> None:
        if signals:  # A second Ctrl-C does not wait.
            raise KeyboardInterrupt
        signals.append(True)

    def must_stop() -> bool:
        stages.update()
        is_stopped = bool(signals)
        if checkpoint:
            checkpoint.save(driver.stored(), force=is_stopped)
        return is_stopped

    stages.begin("solving")
    terminating = clean_termination(lambda: signals.append(True)) if checkpoint else nullcontext()
    with terminating, on_interrupt(interrupt):
        outcome = driver.run(settings.tol, settings.seed, settings.max_epochs, must_stop)
        if checkpoint and outcome.status != "stopped":
            checkpoint.save_last(driver.stored())
    given = settings.sigma if outcome.epsilon == epsilon else None
    return Fitted(
        u=driver.iteration.u.copy(),
        offsets=driver.iteration.offsets.reshape(posed.data.shape[1:]),
        sigma=given or math.sqrt(outcome.epsilon / count),
        status=outcome.status,
        epochs=outcome.epochs,
        gap=outcome.gap,
        is_at_ceiling=bool(0 < driver.problem.ceiling <= driver.iteration.u.max()),
    )
