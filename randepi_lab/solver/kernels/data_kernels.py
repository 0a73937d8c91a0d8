"""The compiled dual steps of the data constraint, with a step size rho_i for each row.

Each starts from y = w + rho * residual. By Moreau's identity the new w is y - rho * x, where x is
the projection of y / rho onto the constraint's set, in the metric that rho defines. That projection
comes down to finding one Lagrange multiplier m >= 0:

- For the l2 misfit, w_i = y_i m / (m + rho_i).
- For the l1 misfit, w_i is y_i clipped to [-m, m].
- For the Poisson misfit, each x_i is the root of a quadratic that depends on m.

The set is {x : misfit(x) <= total + slope * m}. A slope of zero gives the deterministic iteration's
ball. A positive slope gives an epigraph, whose height rises with m.

A kernel cannot call a `Fidelity`, so it is told the misfit's `kind`, which is its power and parts,
and its `counts`, which are None for a norm. numba compiles only the branch that `counts` can reach.
"""

import numpy as np

from ...support.checks import Array, PerEntry
from ...support.divergence import summand
from ...support.jit import at, kernel
from ...support.roots import EXACT_STEP, FIRST_STRIDE, LOG_RANGE, l1_multiplier, search_step

#: The search for a Poisson multiplier ends at a step of this size. That leaves an error of its
#: square, which vanishes as the iterates settle, since each search starts from the last result.
POISSON_LAST_STEP = 1e-5
Kind = tuple[int, int]


@kernel
def _cubic_root(p: float, q: float) -> float:
    """Solve x^3 + p x = q for q > 0, as `paper.cubic_root` does."""
    x = float(np.cbrt(q))
    if p > 0:
        x = min(x, q / p)
    elif p < 0:
        x = np.sqrt(-p) + min(x, -0.5 * q / p)
    while x > 0:
        slope = 3 * x * x + p
        lower = x * (2 * x * x / slope) + q / slope
        if not lower < x:
            break
        x = lower
    return x


@kernel
def _l2_multiplier(y: Array, rho: PerEntry, total: float, slope: float, m: float) -> float:
    """Return the least m >= 0 at which x = y / (m + rho) has |x|^2 <= total + slope * m.

    1 / |x| is concave in m, and linear if all rows have the same step size. In that case m comes
    from the paper's cubic. Otherwise the same formula is applied to the tangent of 1 / |x|, again
    and again. Its first result lies below the true m, wherever the given m is, and the later ones
    rise to it.
    """
    may_be_above = m > 0
    while True:
        squares = cubes = weighted = 0.0
        for i in range(y.size):
            inverse = 1 / (m + at(rho, i))
            square = (y[i] * inverse) ** 2
            squares += square
            cubes += square * inverse
            weighted += square * inverse * at(rho, i)
        is_above = not squares > total + slope * m
        if is_above and not may_be_above:
            return m
        may_be_above = False
        if is_above and not squares > 0:
            m = 0.0
            continue
        if not squares:  # A block with no measurements must still keep its budget from below zero.
            return -total / slope
        length, step = np.sqrt(squares) * (squares / cubes), weighted / cubes
        if slope:
            unit = np.cbrt(slope) * np.cbrt(length)
            x = unit * _cubic_root((slope * step - total) / unit**2, 1.0)
        else:
            x = np.sqrt(total)
        higher = length / x - step
        least = 0.0 if is_above else m
        if isinstance(rho, (float, np.float32)) or not abs(higher - m) > m * EXACT_STEP:
            return max(higher, least)
        if not higher > least and not is_above:
            return m
        m = max(higher, 0.0)


@kernel
def _poisson_prox(y: float, rho: float, count: float, m: float) -> tuple[float, float, float]:
    """Solve rho x + m x / mean = y for the mean = count + x. Return the mean, x and the radical."""
    pull = y + rho * count - m
    root = np.sqrt(pull * pull + 4 * rho * m * count)
    mean = (pull + root) / (2 * rho) if pull >= 0 else 2 * m * count / (root - pull)
    return mean, y * mean / (rho * mean + m), root


@kernel(inline=False)
def _poisson_misfit(y: Array, rho: PerEntry, counts: Array, m: float) -> tuple[float, float]:
    """Return the misfit at this multiplier, and its derivative with respect to log m."""
    misfit = fall = 0.0
    for i in range(y.size):
        step, count = at(rho, i), counts[i]
        if count:
            mean, x, root = _poisson_prox(y[i], step, count, m)
            misfit, fall = misfit + summand(mean, x, count), fall + x * x / (mean * root)
        elif y[i] > m:
            misfit, fall = misfit + (y[i] - m) / step, fall + 1 / step
    return misfit, -m * fall


@kernel(inline=False)
def _poisson_multiplier(
    y: Array, rho: PerEntry, counts: Array, total: float, slope: float, m: float
) -> float:
    """Return the least m >= 0 that puts x in the set. The search starts from the given m."""
    # m is squared in `_poisson_prox`, so it may use only half of the range of floats.
    least, most = np.exp(-LOG_RANGE / 2), np.exp(LOG_RANGE / 2)
    if not least < m < most:
        m = max(np.abs(y).max(), 2 * least)
    search = m, least * least, most, FIRST_STRIDE
    while search[3] and search[0] > least:
        misfit, rate = _poisson_misfit(y, rho, counts, search[0])
        rise = slope * search[0]
        sides = misfit + max(-total, 0.0), max(total, 0.0) + rise, rate, rise
        search = search_step(search, sides, POISSON_LAST_STEP)
    return search[0] if search[0] > least else 0.0


@kernel
def dual_prox(
    y: Array,
    rho: PerEntry,
    total: float,
    slope: float,
    kind: Kind,
    counts: Array | None,
    last: float,
) -> float:
    """Turn y into the new w, in place, and return m.

    `last` is an earlier m from which a search may start, or zero.
    """
    power, parts = kind
    if total <= 0 and not slope:  # The set is the point x = 0.
        return 0.0
    if counts is not None:
        m = _poisson_multiplier(y, rho, counts, total, slope, last)
        for i in range(y.size):
            if counts[i] and m:
                y[i] *= m / (at(rho, i) * _poisson_prox(y[i], at(rho, i), counts[i], m)[0] + m)
            else:
                y[i] = min(y[i] + at(rho, i) * counts[i], m)
    elif power == 2:
        m = _l2_multiplier(y, rho, total, slope, 0.0 if slope else last)
        for i in range(y.size):
            y[i] *= m / (m + at(rho, i))
    elif parts == 1:
        m = l1_multiplier(y, rho, total, slope)
        for i in range(y.size):
            y[i] = min(max(y[i], -m), m)
    else:  # Both parts of a measurement hold its modulus, so each counts half.
        sizes = np.empty_like(y)
        for i in range(y.size):
            sizes[i] = np.hypot(y[i], y[i ^ 1])
        m = l1_multiplier(sizes, rho, 2 * total, 2 * slope)
        for i in range(y.size):
            y[i] *= m / sizes[i] if sizes[i] > m else 1.0
    return m


@kernel
def epigraph_step(
    w: Array,
    zeta: float,
    residual: Array,
    budget: float,
    rho: float,
    rows: PerEntry,
    scale: float,
    kind: Kind,
    counts: Array | None,
    change: Array,
) -> float:
    """Run lines 8 to 10 of Algorithm 1. Update w, write its change, and return zeta's change.

    The set is {misfit(x) <= scale * eta}. Row i has the step rho * rows[i], and eta has rho.
    """
    y = np.empty_like(w)
    for i in range(w.size):
        y[i] = w[i] / rho + at(rows, i) * residual[i]
    zeta_per_m = scale / kind[0] if counts is None else scale
    last = -zeta / (rho * zeta_per_m)
    m = dual_prox(y, rows, scale * (zeta / rho + budget), scale * zeta_per_m, kind, counts, last)
    for i in range(w.size):
        change[i] = rho * y[i] - w[i]
        w[i] = rho * y[i]
    return -rho * m * zeta_per_m - zeta


@kernel
def penalty_step(
    w: Array, residual: Array, rho: float, rows: PerEntry, multipliers: Array, change: Array
) -> None:
    """Take the dual step of the penalty sum(multipliers * x^2) / 2, which has no budget."""
    for i in range(w.size):
        step = rho * at(rows, i)
        new = (w[i] + step * residual[i]) * multipliers[i] / (multipliers[i] + step)
        change[i], w[i] = new - w[i], new


@kernel
def descend_budgets(budgets: Array, direction: Array, step: float, total: float) -> None:
    """Run line 3 of Algorithm 1."""
    for i in range(budgets.size):
        budgets[i] -= step * direction[i]
    excess = max(budgets.sum() - total, 0.0) / budgets.size
    for i in range(budgets.size):
        budgets[i] -= excess


@kernel
def constraint_step(
    w: Array,
    residual: Array,
    rho: float,
    rows: PerEntry,
    change: Array,
    k: int,
    state: Array,
    budget_step: float,
    total: float,
    scale: float,
    kind: Kind,
    counts: Array | None,
) -> None:
    """Run the numbered lines of Algorithm 1 for block k. `state` holds budgets, zeta and xi_bar."""
    budgets, zeta, xi_bar = state[0], state[1], state[2]
    descend_budgets(budgets, xi_bar, budget_step, total)  # 3
    zeta_hat = epigraph_step(
        w, zeta[k], residual, budgets[k], rho, rows, scale, kind, counts, change
    )
    zeta[k] += zeta_hat  # 12, 15
    for block in range(zeta.size):  # 16
        xi_bar[block] = zeta[block]
    xi_bar[k] += zeta.size * zeta_hat
