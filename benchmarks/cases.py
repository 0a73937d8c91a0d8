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


@dataclass(frozen=True)
class Part:
    """One term of the regulariser.

    `kind` is "l1", "tv", "isotropic", "ridge" (a `Term` with its conjugate) or "own l1" (without).
    """

    kind: str
    shape: tuple[int, ...] = ()
    operator: Any = None
    weight: Any = 1.0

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
            half = lambda y: y @ y / 2  # noqa: E731
            return rl.Term(half, lambda y, step: y / (1 + step), operator=operator, conjugate=half)
        if self.kind == "own l1":
            return rl.Term(
                lambda y: np.sum(weight * np.abs(y)),
                lambda y, step: y - y.clip(-step * weight, step * weight),
                operator=operator,
            )
        return rl.TV(self.shape, self.kind == "isotropic", weight=weight, operator=operator)

    def theirs(self, x: Any) -> Any:
        y = self._matrix(x.size) @ x
        if self.kind == "ridge":
            return cp.sum_squares(y) / 2
        if not self.shape:
            return cp.norm1(cp.multiply(self.weight, y))
        slopes = cp.vstack([cp.multiply(self.weight, d @ y) for d in differences(self.shape)])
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
    #: Turns the user's matrix into the operator that the user passes.
    dress: Callable[[Any], Any] = lambda matrix: matrix

    @cached_property
    def matrix(self) -> Any:
        return self.phi.matrix() if hasattr(self.phi, "matrix") else self.phi

    @property
    def power(self) -> int:
        return {"l2": 2, "l1": 1}[self.fidelity]

    def _as_the_user_has_it(self) -> tuple[Any, Any, Any, list[Any]]:
        phi, (rows, size) = self.phi, self.phi.shape
        offset = phi @ (self.shift + np.zeros(size))
        offset[np.abs(offset) < 1e-12 * np.max(self.shift)] = 0  # A row that sums to zero.
        data = self.row_units * (self.data + offset)
        if np.ndim(self.units) or np.ndim(self.row_units):
            left, right = self.row_units + np.zeros(rows), 1 / self.units + np.zeros(size)
            phi = sp.diags_array(left) @ self.matrix @ sp.diags_array(right)
        bounds = [self.units * (side + self.shift) for side in self.bounds]
        return phi, data, self.weights / self.row_units, bounds

    def problem(self) -> rl.Problem:
        phi, data, weights, bounds = self._as_the_user_has_it()
        terms = [part.ours(self.units) for part in self.parts]
        options = {"fidelity": self.fidelity, "weights": weights if np.ndim(weights) else None}
        return rl.Problem(self.dress(phi), data, self.epsilon, terms, bounds, **options)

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
        x, scaled = cp.Variable(self.phi.shape[1]), cp.Variable(self.phi.shape[0])
        tie = self.matrix @ x - self.data == cp.multiply(unit / self.weights, scaled)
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
            residual = self.weights * (self.matrix @ x.value.clip(*self.bounds) - self.data)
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
        allowed += 4 * self.phi.shape[1] * np.spacing(np.max(self.shift))
        return "right" if abs(objective - self.optimum) <= allowed else "false"

    def solve(self, **options: Any) -> rl.Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return rl.solve(self.problem(), TOL, progress=False, **options)


def _within(x: Any, bounds: Sequence[Any]) -> list[Any]:
    rules = []
    for side, sign in zip(bounds, (1, -1), strict=True):
        side = side + np.zeros(x.size)
        if (finite := np.flatnonzero(np.isfinite(side))).size:
            rules.append(sign * (x[finite] - side[finite]) >= 0)
    return rules


def _by_clarabel(program: cp.Problem) -> float:
    """Solve tightly or, failing that, with Clarabel's defaults."""
    for options in ({"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-10}, {}):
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
