"""Which iteration runs, in which precision and basis, and when to change that during a run."""

import math
from dataclasses import dataclass, replace

from ..certificate.point import Primal
from ..support.checks import Array
from ..support.vectors import norm
from .parameters import Parameters
from .scaling import can_rotate


@dataclass
class Plan:
    randomized: bool
    single_precision: bool = False
    #: If this is set, the measurements are taken into the basis of Phi's singular vectors, which is
    #: built with the help of this image.
    rotated_at: Array | None = None
    #: Whether the deterministic iteration projects onto the data constraint in its primal step.
    projected: bool = False

    @property
    def name(self) -> str:
        return "randomized" if self.randomized else "deterministic"


@dataclass
class Planner:
    """Watches the progress at each check, and may propose a new plan."""

    #: The KKT error when it had last halved, and the epoch in which that was.
    best_error: float = math.inf
    improved_at: int = 0

    def review(
        self, plan: Plan, epoch: int, kkt_error: float, primal: Primal, p: Parameters
    ) -> Plan | None:
        problem = primal.problem
        if kkt_error < self.best_error / 2:
            self.best_error, self.improved_at = kkt_error, epoch
        # This reaches 1 when the run has stalled.
        stall = (epoch - self.improved_at) / max(p.long_run_epochs, p.stall_fraction * epoch)

        # An SVD costs about as many epochs as the matrix's shorter side is long.
        svd_pays = p.rotation and epoch >= max(p.long_run_epochs / 2, min(problem.shape))
        if svd_pays and plan.rotated_at is None and not plan.projected and can_rotate(problem):
            return Plan(randomized=False, rotated_at=primal.u)

        close_fit = norm(primal.residual) < p.single_precision_error * norm(problem.target)
        nearly_done = kkt_error < p.single_precision_error or close_fit
        # A randomized run tries this before it gives up on randomizing.
        if plan.single_precision and (stall > (1 / 2 if plan.randomized else 1) or nearly_done):
            return replace(plan, single_precision=False)

        if p.stall_handover and plan.randomized and stall > 1:
            return Plan(randomized=False)
        return None
