"""The best image that a run has seen, which it returns if it ends without a proof.

Iterates need not improve from one check to the next, and most of them miss the constraint. So they
are compared by an exact penalty function: the objective, plus twice the cost of meeting the
constraints as the dual variables estimate it. For the l2 misfit that is at most

    R(Psi u) + 2 |w| max(|Phi u - v| - sqrt(epsilon), 0).

With the w of a solution and any factor above 1, the solution has the least such value. Two images
are always compared with the same w, which is the latest. Early in a run it may be far too short, or
even zero, so it counts as at least as long as was predicted.
"""

import math
from dataclasses import dataclass, field

from ..problem.terms.constraints import Domain
from ..support.checks import Array
from ..support.vectors import norm
from .gap import infeasibility_penalty, ratio
from .point import Dual, Primal

#: The factor on the estimated cost of meeting the constraints, in case w is still too short.
PENALTY_FACTOR = 2.0


@dataclass
class LowestPoint:
    """The iterate of least objective among those that met the constraints.

    That was judged by the iteration's own products, so it must be checked before it is used.
    """

    epoch: int = 0
    u: Array | None = None
    objective: float = math.inf


@dataclass
class BestPoint:
    epoch: int = 0
    u: Array | None = None
    residual: Array | None = None
    objective: float = math.inf
    #: The distance of each term's Psi u from that term's domain.
    distances: list[float] = field(default_factory=list)

    def or_better(self, epoch: int, primal: Primal, dual: Dual, least_w: float) -> "BestPoint":
        """Return this point, or the one given if that is better or this one is of no use."""
        pairs = zip(primal.problem.terms, primal.images, strict=True)
        distances = [0.0 if t.in_domain(y) else norm(y - Domain(t).prox(y)) for t, y in pairs]
        new = BestPoint(epoch, primal.u, primal.residual, primal.objective, distances)
        merit = self._merit(dual, least_w)
        return self if math.isfinite(merit) and not new._merit(dual, least_w) < merit else new

    def _merit(self, dual: Dual, least_w: float) -> float:
        if self.u is None or self.residual is None:
            return math.inf
        primal = Primal(dual.problem, self.u, self.residual, [])
        outside = min(ratio(primal.excess, dual.problem.fidelity.length(self.residual)), 1.0)
        cost = max(infeasibility_penalty(primal, dual.w), least_w * outside * norm(self.residual))
        cost += sum(norm(z) * d for z, d in zip(dual.z, self.distances, strict=True) if d)
        return self.objective + PENALTY_FACTOR * cost
