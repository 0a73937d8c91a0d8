"""The check that a user's value, prox and conjugate describe one function R.

It is to a term what the dot test is to an operator, and rests on one fact. If x = prox(y, step),
then g = (y - x) / step is a subgradient of R at x. So g predicts how the value changes near x, and
R(x) + R*(g) = <g, x>.

Many correct proxes are inexact. An iteration that is cut short errs at long steps, and one that
stops at a tolerance, or computes in float32, errs at short ones. A slip in a formula errs at all of
them. So a prox passes as soon as it agrees with the value at one step.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ...support.advice import warn
from ...support.checks import Array
from ...support.vectors import DOUBLE, ROUNDING_UNITS, SINGLE, dot, norm
from .convexity import Line
from .custom import Custom

#: The relative error in the length of g that passes. It harms the objective only to second order,
#: and so by about `solve`'s default tolerance.
TOLERANCE = 0.02
#: The same for the direction of g. An error in that changes the length only to second order.
ANGLE_TOLERANCE = math.sqrt(TOLERANCE)
#: The steps to try, as the fraction of its length by which each should move y. The first suits
#: most proxes, so the others are seldom needed.
MOVES = (1e-2, 1e-4, 1e-1)
#: Besides vectors of the size that the data suggest, ones this much larger are tried. They reach
#: the far side of a constraint, and the parts of a function that grow fastest.
FAR = 30.0
#: The number of random directions in which a slope is measured. It is also the most calls that a
#: warm-started prox, which improves from call to call, is given to settle.
REPEATS = 8
#: A function's test of membership in a set may forgive an error this large in each entry. It is the
#: loosest absolute tolerance among PyProximal's indicators.
MEMBERSHIP_SLACK = 1e-4

DEFINITION = "prox(y, step) must minimise function(x) + |x - y|^2 / (2 step)"
SAME_SET = "Do both describe the same set, with the same radius or bounds?"


class Disagreement(ValueError):
    """A term's functions contradict each other."""

    def __init__(self, message: str, factor: float = math.nan) -> None:
        super().__init__(message)
        #: The prox acted like that of the value times this, if that was the fault.
        self.factor = factor


def checked(term: Custom, like: Array) -> Custom:
    """Raise a ValueError if the term's functions disagree on vectors as large as `like`.

    Return the term with its `long_step`, which the check finds on its way. If it is not convex,
    warn of that and mark it. `pdhg` and `randomized` may still run it, since they prove nothing.
    """
    check, size = _Check(replace(term, factor=1.0), like.size), norm(like) / like.size**0.5 or 1.0
    with np.errstate(all="ignore"):
        line = Line(check.value, np.sign(check.noise), size)
        # Entries of at least 1 keep the probes of a set clear of any absolute tolerance.
        flaw = _bend(line) or check.hollow(line, max(size, 1.0))
        try:
            far_step, step = (check.as_function(scale) for scale in (FAR * size, size))
            check.as_set(max(size, 1.0), is_flat=not (step or far_step))
        except Disagreement as fault:
            raise Disagreement(f"{flaw}. Also, {fault}" if flaw else str(fault)) from None
        if flaw:
            warn(f"{flaw}, so solve will refuse it, and pdhg and randomized may not converge")
        else:
            check.monotone(line)
    long_step = (step or far_step or math.inf) / math.sqrt(DOUBLE)
    return replace(term, long_step=long_step, not_convex=flaw)


def _bend(line: Line) -> str | None:
    if (size := line.bend()) is None:
        return None
    return f"a Term's function is not convex: it lies above a chord at entries of size {size:.2g}"


class _Projection(NamedTuple):
    """A probe y, its prox x, and the distance within which two boundaries at x count as one."""

    y: Array
    x: Array
    margin: float


class _Check:
    def __init__(self, term: Custom, length: int) -> None:
        self.term, self.rng = term, np.random.default_rng(0)
        self.noise, self.other_noise = self.rng.standard_normal((2, length))
        self.slack = MEMBERSHIP_SLACK * math.sqrt(length)

    def value(self, y: Array) -> float:
        """Return R(y), or NaN if the function refuses y, as a logarithm may a negative number."""
        try:
            return self.term.extended_value(y)
        except (ValueError, ArithmeticError):
            return math.nan

    def contains(self, y: Array) -> bool:
        return math.isfinite(self.value(y))

    def prox(self, y: Array, step: float, calls: int = 1) -> Array:
        """Call the prox until it gives the same answer twice, but at most `calls` times."""
        x = self.term.prox(y, step).astype(np.float64)
        for _ in range(calls - 1):
            previous, x = x, self.term.prox(y, step).astype(np.float64)
            if np.array_equal(x, previous):
                break
        return x

    def monotone(self, line: Line) -> None:
        """Check that the prox keeps the order of points, also once it has been left to settle."""
        if line.reversal(self.prox) and (sizes := line.reversal(partial(self.prox, calls=REPEATS))):
            raise Disagreement(
                f"a Term's prox reverses the order of entries of sizes {sizes[0]:.2g} and "
                f"{sizes[1]:.2g}, which no prox does. Does it change its formula at a size that "
                f"ignores its step, as the Huber of PyProximal 0.13 does? {DEFINITION}"
            )

    def hollow(self, line: Line, scale: float) -> str | None:
        """Say so if the function is a constraint whose set lacks a point between two others."""
        if len({height for _, height in line.points}) > 1:
            return None
        ends = [self.prox(FAR * scale * y, min(MOVES)) for y in (self.noise, self.other_noise)]
        if not all(map(self.contains, ends)) or self.contains(middle := (ends[0] + ends[1]) / 2):
            return None
        distance = norm(self.prox(middle, min(MOVES), REPEATS) - middle)
        if not distance > ANGLE_TOLERANCE * norm(ends[0] - middle) + self.slack:
            return None
        return "a Term's set is not convex: it lacks the point halfway between two of its own"

    # Functions whose value varies.

    def as_function(self, scale: float) -> float | None:
        """Check R on vectors with entries of this size.

        Return the step that moves them by about their length, or None if R is flat among them.
        """
        y, is_interior = self._into_domain(scale * self.noise)
        value = self.value(y)
        others = [self._into_domain(p / 2)[0] for p in (y, scale * self.other_noise)]
        variations = np.nan_to_num([abs(value - self.value(p)) for p in others], posinf=0.0)
        other, variation = others[variations.argmax()], float(variations.max())
        if not variation:
            return None
        # The slope of R is about variation / |y - other|, so this step moves y about that far.
        unit = dot(y - other, y - other) / variation

        faults: list[Disagreement] = []
        trials = list(product((1, REPEATS), MOVES))
        for calls, move in trials:
            try:
                if self._agrees(y, y + move * (other - y), move * unit, calls, is_interior):
                    break
            except Disagreement as fault:
                faults.append(fault)
        else:
            if 2 * len(faults) > len(trials):
                raise _likely_slip(faults)

        # A gradient step is as good as a prox if it is short, but a long one overshoots.
        if (
            value + max(variation, TOLERANCE * abs(value))
            < self.value(self.prox(y, FAR * unit))
            < math.inf
        ):
            raise Disagreement(
                f"a Term's prox raises its value at the step {FAR * unit:.3g}, so it overshoots, "
                f"as a gradient step would: {DEFINITION}"
            )
        return unit

    def _into_domain(self, y: Array) -> tuple[Array, bool]:
        """Return a point like y at which R is finite, and whether it is inside R's domain.

        A random point does not lie on the boundary. The prox of one that lies outside may.
        """
        for point in (y, np.abs(y)):
            if self.contains(point):
                return point, True
        return self.prox(y, min(MOVES) * min(float(np.mean(y**2)), 1.0)), False

    def _agrees(self, y: Array, near: Array, step: float, calls: int, is_interior: bool) -> bool:
        """Compare the prox at one step with the value. Return False if rounding hides the answer.

        `near` is a point of the domain, about as far from y as the prox should be.
        """
        longer = step * (1 + ANGLE_TOLERANCE)
        x, beyond = self.prox(y, step, calls), self.prox(y, longer, calls)
        g, value = (y - x) / step, self.value(x)
        change, rounding = self.value(beyond) - value, ROUNDING_UNITS * SINGLE * abs(value)
        if not math.isfinite(change):
            return False

        # Between two prox points, the value changes at a rate between their two subgradients'.
        low, high = sorted(dot(slope, beyond - x) for slope in (g, (y - beyond) / longer))
        excess = max(low - change, change - high) - TOLERANCE * abs(change)
        if excess > rounding:
            factor = (low + high) / 2 / change if change else math.nan
            raise Disagreement(f"a Term's prox does not match its value: {DEFINITION}", factor)

        # That says nothing if the two points are the same, so the prox must also beat some rivals.
        costs = [self.value(p) + dot(p - y, p - y) / (2 * step) for p in (x, (x + y) / 2, y, near)]
        if costs[0] - min(costs) > TOLERANCE * (max(costs) - min(costs)) + rounding:
            raise Disagreement(
                f"a Term's prox does not match its value: {DEFINITION}, but at the step {step:.3g} "
                "another point does better. Does it ignore its step, stop its iteration too soon, "
                "or impose a constraint outside which the function should return inf?"
            )
        if excess > 0:
            return False
        if is_interior:
            self._check_direction(x, g)
        self._check_conjugate(x, g)
        return True

    def _check_direction(self, x: Array, g: Array) -> None:
        """Compare g with central differences of the value, in random directions.

        Their error, from curvature, kinks or rounding, is less than the second differences. The
        directions are proportional to x, so that they keep its signs and its zeros.
        """
        shifts = (x * self.rng.normal(0, TOLERANCE / x.size**0.5, x.size) for _ in range(REPEATS))
        rows = [(self.value(x + d), self.value(x - d), dot(g, d)) for d in shifts]
        ahead, behind, predicted = np.transpose(rows)
        if not np.isfinite(rows).all() or (ahead == behind).any():
            return
        measured, curvature = (ahead - behind) / 2, ahead + behind - 2 * self.value(x)
        if norm(measured - predicted) > ANGLE_TOLERANCE * norm(measured) + norm(curvature):
            raise Disagreement(
                "a Term's prox does not move down the slope of its value. Does one of them lack a "
                f"weight, an offset or a summand that the other has? {DEFINITION}"
            )

    def _check_conjugate(self, x: Array, g: Array) -> None:
        """Check that R*(z) >= <z, x> - R(x) for z near g, and that equality is nearly reached.

        The inequality holds for any x, however inexact, and every proof of convergence rests on it.
        """
        value, size = self.value(x), norm(g) * norm(x)
        if not (self.term.has_conjugate and math.isfinite(value) and size):
            return
        size = max(size, abs(value))

        def gap(z: Array) -> float:
            return self.term.conjugate(z, x)[1] + value - dot(z, x)

        # Rounding may put g just outside the domain of R*, so points beside it are tried too. If
        # a random one is outside as well, the domain may be too thin to be hit at all.
        inner = TOLERANCE * norm(g) * self.noise / norm(self.noise)
        gaps = [gap(z) for z in (g, g + TOLERANCE * (inner - g), (1 + TOLERANCE) * g)]
        least = float(np.fmin.reduce(gaps))
        is_small = least < -(TOLERANCE**2) * size
        if is_small or (least > TOLERANCE * size and min(least, gap(inner)) < math.inf):
            raise Disagreement(
                f"a Term's conjugate is too {'small' if is_small else 'large'} for its value and "
                "prox. It must be the largest <z, x> - function(x), which may be inf. For c times "
                "a function whose conjugate is f, that is c * f(z / c)"
            )

    # Indicators, and the domains of other functions.

    def as_set(self, scale: float, is_flat: bool) -> None:
        """Check that the prox maps into the domain and, if R is flat there, projects onto it."""
        far = FAR * scale * self.noise
        probes = [far, -far]
        if is_flat:
            # Vectors of one sign meet one side of a box at a time, and cubes have a few spikes.
            probes += [np.abs(far), -np.abs(far), far * self.noise**2, far / FAR]
        points = [self.prox(y, min(MOVES)) for y in probes]
        if not np.isfinite(points).all():
            return  # The solvers report that.
        center = (points[0] + points[1]) / 2
        radius = max(norm(x - center) for x in points) + TOLERANCE * norm(center)
        found = [
            _Projection(y, x, TOLERANCE * min(radius, norm(x) or radius))
            for y, x in zip(probes, points, strict=True)
        ]
        for projection in found:
            self._check_inside(projection, center, scale)
        if is_flat:
            moved = [p for p in found if norm(p.y - p.x) > TOLERANCE * norm(p.y)]
            # A function that is 0 everywhere is a common way to leave the set to the prox.
            if not (self.contains(far / DOUBLE) and self.contains(-far / DOUBLE)):
                self._check_boundary(moved)
            self._check_nearest(found[0], moved)

    def _check_inside(self, projection: _Projection, center: Array, scale: float) -> None:
        """Check that x is in the domain, or nearly so, if that has an interior to compare with."""
        y, x, margin = projection
        if self.contains(x):
            return
        shift = margin * self.noise / norm(self.noise)
        guesses = center + shift, np.abs(shift), TOLERANCE * scale * np.abs(self.noise)
        if (inner := next(filter(self.contains, guesses), None)) is None:
            return
        moves = []
        for _ in range(REPEATS):
            nudges = TOLERANCE * (inner - x), margin * (x - y) / norm(x - y)
            if any(self.contains(x + nudge) for nudge in nudges):
                return
            previous, x = x, self.prox(x, min(MOVES))
            moves.append(norm(x - previous))
        # An iterative projection comes nearer each time it is applied, and so moves ever less.
        if moves[-1] + SINGLE * norm(x) < (1 - TOLERANCE) * moves[0]:
            return
        raise Disagreement(f"a Term's prox returns points that its function rejects. {SAME_SET}")

    def _check_boundary(self, moved: list[_Projection]) -> None:
        """Check that the set ends at each projection x, on the way back to its y."""

        def extends(slack: float) -> bool:
            return any(
                self.value(x + (margin + slack) * (y - x) / norm(y - x)) <= self.value(x) < math.inf
                for y, x, margin in moved
                if margin + slack
            )

        message = f"a Term's prox moves points that its function accepts. {SAME_SET}"
        if extends(self.slack):
            raise Disagreement(message)
        if extends(0.0):
            warn(f"{message} If so, the set is too small for their tolerance: change its units")

    def _check_nearest(self, first: _Projection, moved: list[_Projection]) -> None:
        """Check that the prox ignores its step, and that each x is the nearest point to its y."""
        longer = self.prox(first.y, dot(first.y, first.y))
        is_constant = self.value(longer) == self.value(first.x) < math.inf
        if is_constant and norm(longer - first.x) > ANGLE_TOLERANCE * norm(first.y):
            raise Disagreement(
                "a Term's function is constant where it is finite, so its prox must be a "
                "projection, but that depends on its step. Does the function lack a summand?"
            )

        # A second projection shows how inexact the first is.
        slack = norm(self.prox(first.x, min(MOVES)) - first.x) + self.slack

        def is_beaten(found: list[_Projection]) -> bool:
            return any(
                dot(y - x, rival - x) / norm(y - x)
                > ANGLE_TOLERANCE * norm(rival - x) + margin + slack
                for (y, x, margin), (_, rival, _) in permutations(found, 2)
                if (y != x).any()
            )

        if is_beaten(moved) and is_beaten([self._from_nearby(p) for p in moved]):
            raise Disagreement(
                "a Term's prox does not return the nearest point of its set. Rescaling a vector, "
                "or applying two projections in turn, is in general not a projection"
            )
        for y, x, _ in moved:
            self._check_conjugate(x, y - x)

    def _from_nearby(self, projection: _Projection) -> _Projection:
        """Project again from the same direction, but from so near that an iteration finishes."""
        y, x, margin = projection
        near = x + margin / TOLERANCE * (y - x) / norm(y - x)
        return _Projection(near, self.prox(near, min(MOVES)), margin)


def _likely_slip(faults: list[Disagreement]) -> Disagreement:
    """Return the fault to report. A factor that is the same at two steps is worth naming."""
    factors = [fault.factor for fault in faults if math.isfinite(fault.factor)]
    if len(factors) < 2:
        return faults[0]
    if math.isclose(factors[0], factors[1], rel_tol=ANGLE_TOLERANCE):
        return Disagreement(
            f"a Term's prox is that of about {factors[0]:.3g} times its value, so one of them has "
            f"a wrong factor or is another function's: {DEFINITION}"
        )
    return Disagreement(
        f"a Term's prox is that of {factors[0]:.3g} times its value at one step, and of "
        f"{factors[1]:.3g} times at another. Does it ignore or invert its step? {DEFINITION}"
    )
