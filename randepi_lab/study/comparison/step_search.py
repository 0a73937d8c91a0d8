"""The paper's two methods as traces, for the ladder and for older copies of notebook 04."""

import copy
import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ... import paper
from ...problem.monitor import Callback
from ..experiment import Experiment
from .runs import each_epoch
from .traces import EARLY_EPOCH, TARGET, Trace, report_each, trace


class PaperMethod:
    """Algorithm 1 with `n_blocks` blocks or, without them, the deterministic baseline."""

    def __init__(
        self, experiment: Experiment, n_blocks: int | None = None, partition: str = "contiguous"
    ) -> None:
        begun = time.perf_counter()
        self._pieces = experiment.pieces(n_blocks, partition)
        #: The steps that the paper gives this method.
        self.papers_steps = self._pieces.steps
        self._setup_seconds = time.perf_counter() - begun

    def steps(self, ratio: float, share: float) -> paper.Steps:
        """Return the steps of `Pieces.with_steps`."""
        return self._pieces.with_steps(ratio, share).steps

    def trace(
        self,
        steps: paper.Steps,
        epochs: int,
        seed: int = 0,
        *,
        compiled: bool = True,
        printed: bool = False,
    ) -> Trace:
        """Run for `epochs`, or until the error is 1e-3.

        Algorithm 1 runs in `paper.py` itself if `compiled` is false, or if the extrapolation is to
        be the `printed` one.
        """
        pieces, rng = copy.copy(self._pieces), np.random.default_rng(seed)
        pieces.steps = steps
        iterates: Iterable[object] = pieces.papers_method(rng)
        if not pieces.is_whole and (printed or not compiled):
            phi, v, epsilon, psi, prox, bounds, _ = pieces
            iterates = paper.algorithm_1(
                phi, v, epsilon, psi, prox, bounds, steps, rng, printed=printed
            )
        images, runs = each_epoch(iterates, pieces.L, pieces.N), pieces.runs

        def method(problem: object, callback: Callback) -> None:
            report_each(images, callback)

        found = trace(method, runs.problem, runs.distance, epochs, TARGET, EARLY_EPOCH)
        return replace(found, seconds=found.seconds + self._setup_seconds)
