"""A problem written twice: well scaled, for a reference, and in the units that a user has."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import kl_div

import randepi_lab as rl

TOL = 1e-4
#: What the reference itself may be off by, relatively and absolutely.
REFERENCE_RTOL, REFERENCE_ATOL = 2e-5, 1e-7


def differences(shape: Sequence[int]) -> list[Any]:
    """Return a forward-difference matrix for each axis, with a zero row at the far edge."""

    def along(axis: int) -> Any:
        factors = [sp.eye_array(side) for side in shape]
        edge = sp.diags_array((np.arange(shape[axis]) < shape[axis] - 1).astype(float))
        factors[axis] = edge @ (sp.eye_array(shape[axis], k=1) - factors[axis])
        return sp.csr_array(reduce(sp.kron, factors))

    return [along(axis) for axis in range(len(shape))]


def _shortened(y: Any, length: Any) -> Any:
    return np.sign(y) * np.minimum(np.abs(y), length)


@dataclass(frozen=True)
class Part:
    """One term of the regulariser.

    `kind` is "l1", "tv", "isotropic", "ridge" (a `Term` with its conjugate) or "own l1" (without).
    """

    kind: str
    shape: tuple[int, ...] = ()
    operator: Any = None
    weight: Any = 1.0
    channel_axis: int | None = None

    def ours(self, units: Any) -> Any:
        """Return the term for the unknown u = units * x."""
        operator, weight = self.operator, self.weight
        if np.ndim(units) and operator is None and self.kind == "l1":
            weight = weight / units
        elif np.ndim(units):
            operator = self._matrix(units.size) @ sp.diags_array(1 / units)
        if self.kind == "l1":
            return rl.L1(operator, weight=weight)
        if self.kind == "ridge":
            half = lambda y: np.vdot(y, y) / 2  # noqa: E731
            return rl.Term(half, lambda y, step: y / (1 + step), operator=operator, conjugate=half)
        if self.kind == "own l1":
            return rl.Term(
                lambda y: np.sum(weight * np.abs(y)),
                lambda y, step: y - _shortened(y, step * weight),
                operator=operator,
            )
        options = {"weight": weight, "operator": operator, "channel_axis": self.channel_axis}
        return rl.TV(self.shape, self.kind == "isotropic", **options)

    def theirs(self, x: Any) -> Any:
        y = self._matrix(x.size) @ x
        if self.kind == "ridge":
            return cp.sum_squares(cp.abs(y) if y.is_complex() else y) / 2
        if not self.shape:
            return cp.norm1(cp.multiply(self.weight, y))
        matrices, pixels = differences(self.shape), [slice(None)]
        if self.channel_axis is not None:
            del matrices[self.channel_axis]
            places = np.moveaxis(np.arange(y.size).reshape(self.shape), self.channel_axis, 0)
            pixels = [channel.ravel() for channel in places]
        slopes = [cp.multiply(self.weight, d @ y) for d in matrices]
        slopes = cp.vstack([slope[own] for slope in slopes for own in pixels])
        slopes = cp.abs(slopes) if y.is_complex() else slopes
        return cp.sum(cp.norm(slopes, 2, axis=0) if self.kind == "isotropic" else cp.abs(slopes))

    def _matrix(self, size: int) -> Any:
        return sp.eye_array(size, format="csr") if self.operator is None else self.operator


@dataclass(frozen=True)
class Case:
    """Minimise the parts over x, with misfit(weights * (phi x - data)) <= epsilon.

    The user's unknown is u = units * (x + shift), where no part sees `shift`, and the user's rows
    are `row_units` times these, with weights to match.
    """

    phi: Any
    data: Any
    epsilon: float
    parts: Sequence[Part]
    bounds: tuple[Any, Any] = (-math.inf, math.inf)
    weights: Any = 1.0
    fidelity: str = "l2"
    units: Any = 1.0
    shift: Any = 0.0
    row_units: Any = 1.0
    real: bool = False
    #: Turns the user's matrix into the operator that the user passes.
    dress: Callable[[Any], Any] = lambda matrix: matrix

    @cached_property
    def matrix(self) -> Any:
        return self.phi.matrix() if hasattr(self.phi, "matrix") else self.phi

    @property
    def has_complex_unknown(self) -> bool:
        bounded = any(np.isfinite(side).any() for side in self.bounds)
        return np.result_type(self.phi.dtype, self.data).kind == "c" and not (self.real or bounded)

    @property
    def power(self) -> int:
        return {"l2": 2, "l1": 1}[self.fidelity]

    def _as_the_user_has_it(self) -> tuple[Any, Any, Any, list[Any]]:
        phi, (rows, size) = self.phi, self.phi.shape
        offset = phi @ (self.shift + np.zeros(size))
        offset[np.abs(offset) < 1e-12 * np.max(np.abs(self.shift))] = 0  # A row that sums to zero.
        data = self.row_units * (self.data + offset)
        if np.ndim(self.units) or np.ndim(self.row_units):
            left, right = self.row_units + np.zeros(rows), 1 / self.units + np.zeros(size)
            phi = sp.diags_array(left) @ self.matrix @ sp.diags_array(right)
        bounds = [self.units * (side + np.real(self.shift)) for side in self.bounds]
        return phi, data, self.weights / self.row_units, bounds

    def problem(self) -> rl.Problem:
        phi, data, weights, bounds = self._as_the_user_has_it()
        terms = [part.ours(self.units) for part in self.parts]
        options = {"fidelity": self.fidelity, "weights": weights if np.ndim(weights) else None}
        return rl.Problem(
            self.dress(phi), data, self.epsilon, terms, bounds, real=self.real, **options
        )

    def program(self) -> cp.Problem:
        """Return the problem as the user would type it into CVXPY."""
        phi, data, weights, bounds = self._as_the_user_has_it()
        u = cp.Variable(phi.shape[1])
        residual = cp.multiply(weights, (self.matrix if phi is self.phi else phi) @ u - data)
        radius = self.epsilon ** (1 / self.power)
        fit = cp.norm(residual, self.power) <= radius if radius else residual == 0
        cost = sum(part.theirs(cp.multiply(1 / self.units, u)) for part in self.parts)
        return cp.Problem(cp.Minimize(cost), [fit, *_within(u, bounds)])

    def _reference(self, unit: float) -> tuple[Any, Any, list[Any]]:
        """Return x, its weighted residual in this unit, and the constraints that tie them."""
        x = cp.Variable(self.phi.shape[1], complex=self.has_complex_unknown)
        residual = self.matrix @ x - self.data
        scaled = cp.Variable(residual.size, complex=residual.is_complex())
        tie = residual == cp.multiply(unit / self.weights, scaled)
        near = [np.where(np.abs(side) < 1e15, side, math.inf) for side in self.bounds]
        return x, cp.norm(scaled, self.power), [tie, *_within(x, near)]

    def least_misfit(self) -> float:
        unit = float(np.max(self.weights))
        _, length, rules = self._reference(unit)
        return (unit * _by_clarabel(cp.Problem(cp.Minimize(length), rules))) ** self.power

    @cached_property
    def optimum(self) -> float:
        """The optimal value, which is infinite if there is none, and NaN if Clarabel is unsure."""
        x, length, rules = self._reference(self.epsilon ** (1 / self.power))
        cost = sum(part.theirs(x) for part in self.parts)
        value = _by_clarabel(cp.Problem(cp.Minimize(cost), [length <= 1, *rules]))
        if math.isfinite(value) and self.epsilon:  # Large weights can defeat its tolerance.
            image = x.value if x.is_complex() else x.value.clip(*self.bounds)
            residual = self.weights * (self.matrix @ image - self.data)
            if np.sum(np.abs(residual) ** self.power) > (1 + TOL) * self.epsilon:
                return math.nan
        return value

    def verdict(self, status: str, objective: float) -> str:
        """Judge an answer as "right", "unfinished" or "false". Any status but two is unfinished."""
        if status not in ("converged", "infeasible"):
            return "unfinished"
        if status == "infeasible" or self.optimum == math.inf:
            return "right" if status == "infeasible" and self.optimum == math.inf else "false"
        allowed = (TOL + REFERENCE_RTOL) * self.optimum + REFERENCE_ATOL
        # Each entry of u is rounded to the spacing of floats at its offset, and a term sees that.
        allowed += 4 * self.phi.shape[1] * np.spacing(np.max(np.abs(self.shift)))
        return "right" if abs(objective - self.optimum) <= allowed else "false"

    def solve(self, **options: Any) -> rl.Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return rl.solve(self.problem(), TOL, progress=False, **options)


@dataclass(frozen=True)
class CountCase(Case):
    """The misfit is the Poisson divergence of `dose` * (phi x + background) from the counts."""

    dose: float = 1.0
    background: Any = 0.0

    def problem(self) -> rl.Problem:
        phi = self.matrix @ sp.diags_array(self.dose / self.units + np.zeros(self.phi.shape[1]))
        return rl.Problem(
            self.dress(phi),
            self.data,
            self.epsilon,
            [part.ours(self.units) for part in self.parts],
            [self.units * side for side in self.bounds],
            fidelity="poisson",
            weights=self.weights if np.ndim(self.weights) else None,
            background=self.dose * self.background,
        )

    def divergence(self, x: Any) -> float:
        means = self.dose * np.maximum(self.matrix @ x + self.background, 0)
        return float(np.sum(self.weights * np.where(self.weights, kl_div(self.data, means), 0)))

    def _program(self) -> tuple[Any, Any, list[Any]]:
        """Return x, its divergence over the dose, and the other constraints."""
        x, weights = cp.Variable(self.phi.shape[1]), self.weights + np.zeros(self.data.size)
        means, counts = self.matrix @ x + self.background, self.data / self.dose
        counted, empty = (np.flatnonzero((weights > 0) & k) for k in (counts > 0, counts == 0))
        near = [np.where(np.abs(side) < 1e15, side, math.inf) for side in self.bounds]
        divergence, rules = cp.Constant(0), _within(x, near)
        if counted.size:
            divergence += weights[counted] @ cp.kl_div(counts[counted], means[counted])
        if empty.size:
            divergence, rules = (
                divergence + weights[empty] @ means[empty],
                [*rules, means[empty] >= 0],
            )
        return x, divergence, rules

    def least_misfit(self) -> float:
        _, divergence, rules = self._program()
        return self.dose * _by_clarabel(cp.Problem(cp.Minimize(divergence), rules))

    @cached_property
    def optimum(self) -> float:
        x, divergence, rules = self._program()
        cost, fit = (
            sum(part.theirs(x) for part in self.parts),
            self.dose * divergence <= self.epsilon,
        )
        value = _by_clarabel(cp.Problem(cp.Minimize(cost), [fit, *rules]))
        if math.isfinite(value) and self.divergence(x.value) > (1 + REFERENCE_RTOL) * self.epsilon:
            return math.nan
        return value


def _within(x: Any, bounds: Sequence[Any]) -> list[Any]:
    rules = []
    for side, sign in zip(bounds, (1, -1), strict=True):
        side = side + np.zeros(x.size)
        if (finite := np.flatnonzero(np.isfinite(side))).size:
            rules.append(sign * (x[finite] - side[finite]) >= 0)
    return rules


def _by_clarabel(program: cp.Problem) -> float:
    """Solve tightly or, failing that, with Clarabel's defaults, and then with shorter steps."""
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-10}
    for options in (tight, {}, {"max_step_fraction": 0.8}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                program = cp.Problem(program.objective, program.constraints)
                value = program.solve(cp.CLARABEL, **options)
            except cp.SolverError:
                continue
        if program.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return max(float(value), 0.0)
    return math.nan
