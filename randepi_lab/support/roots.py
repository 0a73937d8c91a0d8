"""The multiplier at which a falling misfit meets its allowance."""

import math
from collections.abc import Callable

#: Newton's method converges quadratically, so after a step this small the root is exact.
SETTLED = 1e-9
#: The range of log m that is searched, which is nearly that of floats, and the longest first step.
LOG_RANGE, FIRST_STRIDE = 650.0, 2.0
#: Takes m. Returns a positive misfit and allowance, and their derivatives with respect to log m.
Balance = Callable[[float], tuple[float, float, float, float]]


def multiplier(balance: Balance, start: float, settled: float = SETTLED) -> float:
    """Return the m > 0 at which the two sides are equal, or else the end of the range.

    Both sides are close to powers of m, so Newton's method is taken on their logarithms. Its steps
    are limited to a stride that doubles, and bisection replaces one that leaves the bracket.
    """
    m, stride = start, FIRST_STRIDE
    low, high = math.exp(-LOG_RANGE), math.exp(LOG_RANGE)
    while high > low * (1 + 1e-15):
        misfit, allowance, fall, rise = balance(m)
        low, high = (m, high) if misfit > allowance else (low, m)
        step = math.copysign(stride, misfit - allowance)
        if 0 < misfit < math.inf and allowance and (slope := rise / allowance - fall / misfit) > 0:
            step = min(max((math.log(misfit) - math.log(allowance)) / slope, -stride), stride)
        m, stride = m * math.exp(step), min(2 * stride, LOG_RANGE)
        if abs(step) < settled:
            break
        if not low < m < high:
            m = math.sqrt(low) * math.sqrt(high)
    return m
