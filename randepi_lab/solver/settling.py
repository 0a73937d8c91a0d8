"""The rule for the status "settled", which ends a run that stands still and gets no proof.

It rests on estimates, so it proves nothing. `make bench ARGS=settled` counts how often it is wrong.
"""

import math
from dataclasses import dataclass

from ..certificate.gap import Estimate
from .parameters import Parameters


@dataclass
class Settling:
    """The latest stretch of checks in which nothing has changed."""

    #: The epoch in which it began, and the objective and the proved gap at that time.
    since: int = 0
    objective: float = math.inf
    proved_gap: float = 1.0
    #: The tolerance by which it was judged. A resumed run may have another.
    tol: float = 0.0

    def is_settled(
        self,
        epoch: int,
        objective: float,
        found: Estimate,
        proved_gap: float,
        tol: float,
        p: Parameters,
    ) -> bool:
        """Take note of a check, and say whether the stretch is now long enough."""
        is_calm = found.optimistic_gap <= tol and found.gap <= tol
        has_moved = not abs(objective - self.objective) <= tol * abs(objective)
        if not is_calm or has_moved or proved_gap < p.closing * self.proved_gap or tol != self.tol:
            self.tol = tol
            self.since, self.objective, self.proved_gap = epoch, objective, proved_gap
        return epoch >= p.settled_epochs and epoch - self.since >= p.settled_fraction * epoch
