import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest

from randepi_lab import projections as P

POWERS = [10.0**k for k in range(-8, 9)]


def exact_projection(d, zeta):
    """Bisect for the cubic's root with 60 digits."""
    with mp.workdps(60):
        d, zeta = mp.mpf(d), mp.mpf(zeta)
        if d * d <= zeta or d == 0:
            return float(d), float(max(zeta, 0))
        low, high = d * mp.mpf(10) ** -400, d
        for _ in range(120):
            middle = mp.sqrt(low * high)
            if 2 * middle**3 + (1 - 2 * zeta) * middle > d:
                high = middle
            else:
                low = middle
        return float(high), float(high**2)


@pytest.mark.parametrize("d", [0.0, *POWERS, 3.0, 1e-140, 1e140])
def test_squared_distance_epigraph_matches_high_precision(d):
    boundary = [d * d * (1 + k) for k in (-1e-3, -1e-9, -2e-16, 0, 2e-16, 1e-9)]
    for zeta in [0.0, 0.5, 5.0, -1e140, *POWERS, *(-p for p in POWERS), *boundary]:
        (x,), eta = P.squared_distance_epigraph([d], zeta, 0)
        assert (x, eta) == pytest.approx(exact_projection(d, zeta), rel=1e-12, abs=0)


@pytest.mark.parametrize(("d", "zeta"), [(3.0, 5.0), (1e-6, -1e6)])
def test_the_printed_formula_fails_where_ours_holds(d, zeta):
    with np.errstate(invalid="ignore"):
        q = zeta / 3 - 1 / 6
        root = np.cbrt(d / 4 + np.sqrt(d**2 / 16 - q**3))
    assert not np.isclose(root + q / root, exact_projection(d, zeta)[0], rtol=1e-6, atol=0)
    assert P.squared_distance_epigraph([d], zeta)[0] == pytest.approx(
        exact_projection(d, zeta)[0], rel=1e-12, abs=0
    )


def joined(project, scale):
    return lambda p, c: np.append(*project(p[:-1], p[-1], c[:-1], scale=scale))


# Each set's projection, and a convex function that is at most zero on it.
SETS = {
    "box": (lambda p, c: P.box(p, c - 1, c + 1), lambda p, c: cp.norm_inf(p - c) - 1),
    "half-space": (lambda p, c: P.half_space(p, 0.5), lambda p, c: cp.sum(p) - 0.5),
    "ball": (lambda p, c: P.ball(p, 2, c), lambda p, c: cp.norm(p - c) - 2),
    "l1 ball": (lambda p, c: P.l1_ball(p, 2, c), lambda p, c: cp.norm1(p - c) - 2),
    "point": (lambda p, c: P.l1_ball(p, 0, c), lambda p, c: cp.norm1(p - c)),
}
for s in (1.0, 0.3):
    SETS[f"squared epigraph, {s}"] = (
        joined(P.squared_distance_epigraph, s),
        lambda p, c, s=s: cp.sum_squares(p[:-1] - c[:-1]) - s * p[-1],
    )
    SETS[f"l1 epigraph, {s}"] = (
        joined(P.l1_epigraph, s),
        lambda p, c, s=s: cp.norm1(p[:-1] - c[:-1]) - s * p[-1],
    )


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("size", [2, 7, 40])
def test_projection_properties(name, size):
    project, excess = SETS[name]
    rng = np.random.default_rng(size)
    center = rng.normal(size=size)
    points = center + rng.normal(size=(30, size)) * 10 ** rng.uniform(-2, 2, (30, 1))
    points[:5] = points[:5].round()  # Ties and zeros.
    points[5:10, -1] *= 100
    before = points.copy()
    images = np.array([project(p, center) for p in points])
    assert (points == before).all()
    for p, x in zip(points, images, strict=True):
        scale = 1 + np.abs(p).max()
        assert excess(cp.Constant(x), center).value <= 1e-12 * scale
        assert np.abs(project(x, center) - x).max() <= 1e-12 * scale
        assert ((images - x) @ (p - x)).max() <= 1e-12 * scale * (1 + np.abs(images).max())


@pytest.mark.parametrize("name", SETS)
def test_projection_matches_cvxpy(name):
    project, excess = SETS[name]
    p, center = np.random.default_rng(1).normal(size=(2, 6)) * [[3], [1]]
    x = cp.Variable(6)
    best = cp.Problem(cp.Minimize(cp.norm(x - p)), [excess(x, center) <= 0]).solve(cp.CLARABEL)
    assert np.linalg.norm(project(p, center) - p) == pytest.approx(best, rel=1e-6, abs=1e-7)
