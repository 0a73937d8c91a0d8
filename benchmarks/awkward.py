"""Seeded small problems that mix everything that has ever made a solver's status false."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .cases import Case, CountCase, Part

MATRICES = ("gaussian", "non-negative", "rank-deficient", "zero-sum", "correlated", "selection")
TERMS = (
    *("l1", "free unknowns", "wide weights", "tv", "tv 2d", "isotropic", "curvature"),
    *("l1 of a map", "sum", "ridge", "no conjugate"),
)
#: Real problems with a norm for their misfit, and three other kinds.
KINDS = ("real", "poisson", "complex", "colour")
FORMS = ("dense", "dense", "sparse", "opaque")
DRESSES = {"dense": np.asarray, "sparse": sp.csr_array, "opaque": aslinearoperator}
RADII = ("zero", "below", "just below", "just above", "above", "noise", "wide", "huge")


def awkward_case(seed: int, kind: str = "real") -> tuple[Case, str]:
    """Return a case and its description. One that Clarabel cannot settle is drawn again."""
    for attempt in itertools.count():
        case, description = _draw(np.random.default_rng([seed, attempt]), kind)
        if math.isfinite(case.epsilon) and not math.isnan(case.optimum):
            return case, description
    raise AssertionError


def _draw(rng: np.random.Generator, kind: str) -> tuple[Case, str]:
    shape = (int(rng.integers(2, 7)), int(rng.integers(3, 8)))
    size = math.prod(shape)
    rows = max(2, round(size * rng.choice([0.4, 0.7, 1.5, 3])))
    matrix, term, radius = (str(rng.choice(kinds)) for kinds in (MATRICES, TERMS, RADII))
    phi = _matrix(rng, matrix, rows, size)
    parts, unseen = _parts(rng, term, shape)
    if kind == "colour" or (kind != "real" and rng.random() < 0.2):
        parts, unseen, term = _colours(rng, shape)
        phi = _matrix(rng, matrix, rows := 2 * rows, size := unseen.size)
    truth = rng.random(size // 3 + 1).repeat(3)[:size] * (rng.random(size) < rng.choice([0.3, 1]))

    mixed = (
        np.where(rng.random(size) < 0.5, 0, -np.inf),
        np.where(rng.random(size) < 0.5, 1, np.inf),
    )
    boxes = {"free": (-np.inf, np.inf), "positive": (0, np.inf), "box": (0, 1), "mixed": mixed}
    boxes |= {"1e20": (-1e20, 1e20)}
    box = str(rng.choice([*boxes, "free"]))
    fidelity = "l1" if rng.random() < 0.2 else "l2"
    weighted = rng.random() < 0.25
    weights = 10 ** rng.uniform(0, rng.choice([2, 4, 8]), rows) if weighted else np.ones(rows)
    # Rows with large weights are either the precise ones, or merely in small units.
    noise = rng.normal(0, 0.05, rows) / (weights if rng.random() < 0.5 else 1)
    exact = radius == "zero" and rng.random() < 0.7
    data = phi @ truth + (0 if exact else noise)
    case = Case(phi, data, 0.0, parts, boxes[box], weights, fidelity)
    if kind == "poisson":
        return _counted(rng, case, truth, radius, f"{rows}x{size}, {matrix}, {term}, {box}")
    if kind == "complex":
        case, noise, box = _complex(rng, case, truth, noise * (not exact), box)
        data, unseen = case.data, unseen * (1 + 2j) if case.has_complex_unknown else unseen
        noise = noise if noise.any() else rng.normal(0, 0.05, rows)

    def misfit(residual: Any) -> float:
        return float(np.sum(np.abs(weights * residual) ** case.power))

    epsilon = _radius(rng, radius, case.least_misfit(), misfit(noise), misfit(data))

    disguise: dict[str, Any] = {}
    if rng.random() < 0.5:
        disguise["units"] = 10 ** rng.uniform(-6, 6, size)
    if rng.random() < 0.3:
        disguise["row_units"] = 10 ** rng.uniform(-4, 4, rows)
    # An offset of 1e9 leaves the data seven digits, which rows with tiny noise would need.
    if unseen.any() and rng.random() < 0.5:
        finest = 1 / np.max(weights) if epsilon < 1e3 * rows and weighted else 1.0
        disguise["shift"] = unseen * max(10 ** rng.choice([3, 6, 9]) * finest, 1)
    form = str(rng.choice(FORMS))
    words = [f"{rows}x{size}", form, matrix, term, box, fidelity, f"radius {radius}", *disguise]
    words += [f"weights to {np.max(weights):.0e}"] * weighted
    return replace(case, epsilon=epsilon, dress=DRESSES[form], **disguise), ", ".join(words)


def _radius(rng: np.random.Generator, kind: str, least: float, noise: float, whole: float) -> float:
    """Place epsilon among the least misfit, that of the noise, and that of the whole data."""
    if least < 1e-6 * noise:  # Any data can be fitted.
        least = 0.01 * noise
    return {
        "zero": 0.0,
        "below": least * rng.uniform(0.05, 0.9),
        "just below": least * rng.uniform(0.9, 0.99),
        "just above": least * rng.uniform(1.01, 1.1),
        "above": least * rng.uniform(1.1, 3),
        "noise": 1.1 * noise,
        "wide": least + whole * 10 ** rng.uniform(-3, 0),
        "huge": whole * 10 ** rng.uniform(0.1, 12),
    }[kind]


def _counted(
    rng: np.random.Generator, case: Case, truth: Any, radius: str, words: str
) -> tuple[Case, str]:
    """Count photons behind the case's matrix or its magnitudes, from 0.3 to 10,000 a unit."""
    signed, (rows, size) = rng.random() < 0.2, case.phi.shape
    phi, dose = case.phi if signed else np.abs(case.phi), 10 ** rng.uniform(-0.5, 4)
    background = [0.0, 0.0, 0.1, rng.random(rows)][rng.integers(4)]
    background = background + np.maximum(-1.2 * phi @ truth, 0)
    counts = rng.poisson(dose * (phi @ truth + background))
    weights = rng.choice([0, 0.3, 1, 20], rows) if rng.random() < 0.25 else np.ones(rows)
    weights[np.argmax(counts)] = 1
    case = CountCase(phi, counts, 0, case.parts, case.bounds, weights, "poisson")
    case = replace(case, dose=dose, background=background, dress=DRESSES[form := rng.choice(FORMS)])

    # Far beyond the sum of the counts, a mean may be too near zero for any solver to tell.
    radius = {"zero": "noise", "huge": "wide"}.get(radius, radius)
    noise, whole = case.divergence(truth), float(weights @ counts)
    epsilon = _radius(rng, radius, case.least_misfit(), noise, whole) or math.nan
    units = 10 ** rng.uniform(-6, 6, size) if rng.random() < 0.5 else 1.0
    words += f", {form}, poisson, dose {dose:.1g}, radius {radius}" + ", signed" * signed
    words += ", units" * np.ndim(units) + ", weights" * bool(np.ptp(weights))
    words += ", background" * bool(background.any())
    return replace(case, epsilon=epsilon, units=units), words


def _complex(
    rng: np.random.Generator, case: Case, truth: Any, noise: Any, box: str
) -> tuple[Case, Any, str]:
    """Give phases to the noise, and mostly to the matrix and the unknown. Return the noise too."""

    def phases(shape: Any) -> Any:
        return np.exp(2j * np.pi * rng.random(shape))

    shapes = [case.phi.shape, (case.phi.shape[0], 1), None]
    phi = case.phi * phases(shape) if (shape := shapes[rng.integers(3)]) else case.phi
    box = str(rng.choice([box, "real=True", "free", "free", "free"]))
    bounds = (-np.inf, np.inf) if box in ("free", "real=True") else case.bounds
    truth, noise = truth * phases(1) if box == "free" else truth, noise * phases(noise.size)
    data, real = phi @ truth + noise, box == "real=True"
    return replace(case, phi=phi, data=data, bounds=bounds, real=real), noise, f"complex, {box}"


def _colours(rng: np.random.Generator, shape: tuple[int, int]) -> tuple[list[Part], Any, str]:
    """Return a TV with channels, an image that it does not see, and its description."""
    sides = list(shape[: rng.choice([1, 2, 2, 2])])
    axis, count = int(rng.integers(len(sides) + 1)), int(rng.integers(2, 4))
    sides.insert(axis, count)
    kind = str(rng.choice(["isotropic", "isotropic", "tv"]))
    weight = rng.uniform(0.2, 2, math.prod(sides)) if rng.random() < 0.3 else 1.0
    part = Part(kind, tuple(sides), weight=weight, channel_axis=axis - len(sides) * rng.integers(2))
    return [part], 1.0 + np.indices(sides)[axis].ravel(), f"{kind} {sides} with channels on {axis}"


def _matrix(rng: np.random.Generator, kind: str, rows: int, size: int) -> Any:
    phi = rng.normal(size=(rows, size))
    if kind == "non-negative":
        phi = np.abs(phi) * (rng.random(phi.shape) < 0.4)
        phi[0] = phi[:, -1] = 0
    elif kind == "rank-deficient":
        rank = max(1, min(rows, size) // 2)
        phi = phi[:, :rank] @ rng.normal(size=(rank, size)) / math.sqrt(rank)
    elif kind == "zero-sum":
        phi -= phi.mean(axis=1, keepdims=True)
    elif kind == "correlated":
        phi = phi.cumsum(axis=1) / math.sqrt(size)
    elif kind == "selection":
        phi = np.eye(size)[rng.integers(size, size=rows)]
    return phi


def _parts(rng: np.random.Generator, kind: str, shape: tuple[int, int]) -> tuple[list[Part], Any]:
    """Return the regulariser, and an image that it does not see."""
    size = math.prod(shape)
    ones, zeros, free = np.ones(size), np.zeros(size), np.arange(size) < 2
    slopes = np.diff(np.eye(size), axis=0)
    unpenalised = Part("l1", weight=1.0 - free), Part("l1", operator=np.eye(size)[~free])
    return {
        "l1": ([Part("l1")], zeros),
        "free unknowns": ([unpenalised[rng.integers(2)]], 1.0 * (np.arange(size) == 0)),
        "wide weights": ([Part("l1", weight=10 ** rng.uniform(-3, 3, size))], zeros),
        "tv": ([Part("tv", (size,))], ones),
        "tv 2d": ([Part("tv", shape)], ones),
        "isotropic": ([Part("isotropic", shape, weight=rng.uniform(0.2, 2, size))], ones),
        "curvature": ([Part("l1", operator=np.diff(slopes, axis=0))], ones),
        "l1 of a map": ([Part("l1", operator=rng.normal(size=(size - 2, size)))], zeros),
        "sum": ([Part("tv", shape, weight=3.0), Part("l1", weight=0.5)], zeros),
        "ridge": ([Part("ridge")], zeros),
        "no conjugate": ([Part("own l1", operator=slopes)], ones),
    }[kind]
