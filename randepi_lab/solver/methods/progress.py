"""What the driver tells every method."""

from dataclasses import dataclass


@dataclass
class Progress:
    """What the methods know about the run as a whole. It outlives each of them."""

    #: The epoch from which the run's age is counted. It is negative after a warm start.
    first_epoch: int = 0
    #: How far the last check found the point from a solution: the relative duality gap or the
    #: relative excess of the residual, whichever is larger, and at most 1.
    doubt: float = 1.0
