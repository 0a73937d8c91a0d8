"""Where `solve` converges with its defaults."""

import sys
import warnings
from collections import Counter

import numpy as np

import randepi_lab as rl
from randepi_lab.study.images import load_image
from randepi_lab.study.plots import Table

from .awkward import KINDS, awkward_case

OUTCOMES = ("converged", "infeasible", "unfinished", "false")


def _ct(
    image: str = "head",
    sigma: float = 10,
    views: int = 60,
    arc: float = 180,
    peak: float = 1,
    bounds: tuple[float, float] = (0, 1),
    sparse: bool = False,
    fidelity: str = "l2",
) -> rl.Problem:
    phi = rl.ParallelBeam(128, np.arange(views) * arc / views)
    noise = np.random.default_rng(0).normal(0, peak * sigma / 255, phi.shape[0])
    data = phi @ (peak * load_image(image, 128)).ravel() + noise
    epsilon = noise @ noise if fidelity == "l2" else np.abs(noise).sum()
    operator = phi.matrix() if sparse else phi
    return rl.Problem(operator, data, epsilon, rl.TV((128, 128)), bounds, fidelity=fidelity)


SETTINGS = {
    "The paper's": {},
    "σ = 1/255": {"sigma": 1},
    "σ = 100/255": {"sigma": 100},
    "20 views": {"views": 20},
    "180 views": {"views": 180},
    "90 degree arc": {"arc": 90},
    "8-bit units": {"peak": 255, "bounds": (0, 255)},
    "Bounds (0, inf)": {"bounds": (0, np.inf)},
    "No bounds": {"bounds": (-np.inf, np.inf)},
    "Φ as a CSR matrix": {"sparse": True},
    "ℓ1 fidelity": {"fidelity": "l1"},
    "ε̄ = 0, exact data": {"sigma": 0},
}


def settings() -> Table:
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    rows = []
    for name, changes in SETTINGS.items():
        cells = []
        for image in ("head", "shepp-logan"):
            result = rl.solve(_ct(image, **changes), progress=False)
            cell = str(result.epochs)
            if result.status != "converged":
                cell += f", {result.status} at gap {result.gap:.0e}"
            cells.append(cell)
        rows.append((name, *cells))
    return Table(("Epochs to converge", "Head", "Shepp-Logan"), rows)


def random_problems() -> Table:
    rows = []
    for kind in KINDS:
        counts = Counter[str]()
        for seed in range(2000 if kind == "real" else 300):
            case, description = awkward_case(seed, kind)
            result = case.solve()
            verdict = case.verdict(result.status, result.objective)
            counts[result.status if verdict == "right" else verdict] += 1
            if verdict != "right":
                print(f"{verdict}: {kind} seed {seed}, {description}", file=sys.stderr)
        rows.append((kind, counts.total(), *(counts[outcome] for outcome in OUTCOMES)))
    return Table(("Kind", "Problems", *map(str.title, OUTCOMES)), rows)
