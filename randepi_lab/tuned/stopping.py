"""The stopping rule of `solve`, with the safeguards that watch over the adaptation."""

import math

import numpy as np

from ..model.certificate import Certificate, Point
from ..support.checks import Array
from ..support.vectors import norm
from .averaging import Mean
from .iteration import Iteration
from .tuning import Tuner

#: No step changes after this many steps or epochs, whichever is later.
ADAPTIVE_STEPS, ADAPTIVE_EPOCHS = 50_000, 5_000
#: Until this epoch the iterates are still on their way, and their mean lags behind them.
TRAVELLING_EPOCHS = 100


class Judge:
    """Checks the run now and then: cheaply first, and in float64 when that looks decisive."""

    def __init__(self, state: Iteration, tuner: Tuner, tol: float) -> None:
        self.state, self.tuner, self.tol = state, tuner, tol
        self.next_check = 0
        self.optimality = 1.0
        #: A proof is tried when the estimated error is below this.
        self.trigger = tol
        self.infeasible_since, self.floor = -1, 0.0
        self.best_error, self.best_misfit, self.improved_at = math.inf, math.inf, 0
        self.fell_back = False
        #: The best point so far, to go back to.
        self.safe: dict[str, Array] = {}
        self.proof: tuple[Point, Certificate] | None = None
        self.mean = Mean(state)
        # Measurements that no unknown reaches are a misfit that every image has.
        problem = state.problem
        blind = problem.operator.forward(np.random.default_rng(0).uniform(1, 2, state.u.size)) == 0
        self._note_floor(0, problem.misfit(blind * problem.target))

    def verdict(self, epoch: int) -> str | None:
        """Return "converged" or "infeasible" once that is proved."""
        state = self.state
        self.proof = None
        if epoch < self.next_check:
            return None
        point = Point(state.problem, *state.point(), state.refresh())
        estimate = point.estimate()
        if self.mean.count > 1:
            point, estimate = self._consult_mean(epoch, point, estimate)
        self.optimality = estimate.optimality
        far = estimate.error > 300 * self.tol
        self.next_check = epoch + max(20 if far else 10, min(epoch // 20, 200))

        if estimate.error <= self.trigger:
            error = self.prove()[1].error
            if error <= self.tol:
                return "converged"
            self.trigger = estimate.error * min(max(self.tol / error, 0.1), 0.7)
        if self.infeasible_since >= 0:
            # Go on for a while, to bring the image's misfit down towards the proven floor.
            close = estimate.misfit <= 1.05 * self.floor
            if close or epoch >= 2 * self.infeasible_since + 150:
                return "infeasible"
        self._guard(epoch, point, estimate)
        return None

    def prove(self) -> tuple[Point, Certificate]:
        if self.proof is None:
            point = Point(self.state.problem, *self.state.point())
            self.proof = point, point.certify(self.tol)
        return self.proof

    def _consult_mean(
        self, epoch: int, point: Point, estimate: Certificate
    ) -> tuple[Point, Certificate]:
        """Use the mean of recent epochs to prove infeasibility, or as a better point."""
        expired = self.mean.count >= 0.3 * epoch
        late = epoch >= TRAVELLING_EPOCHS
        large = norm(point.w) > 2.5 * self.tuner.expected_w
        straining = expired and (large or late) and estimate.violation > self.tol
        allowed = late and self.tuner.boldness and self.tuner.features.averaging
        circling = allowed and self.mean.circling()
        if straining or circling:
            mean = self.mean.point()
            judged = mean.estimate()
            if expired and judged.misfit_floor > max(point.problem.epsilon, self.floor):
                exact = Point(mean.problem, mean.u, mean.z, mean.w)
                self._note_floor(epoch, exact.certify(self.tol).misfit_floor)
            if circling and judged.error < (1 if expired else 0.5) * estimate.error:
                self.mean.jump()
                point, estimate, expired = mean, judged, True
        if expired:
            self.mean.count = 0
        return point, estimate

    def _note_floor(self, epoch: int, floor: float) -> None:
        problem = self.state.problem
        if floor > problem.epsilon + problem.misfit(1e-12 * problem.target):
            self.floor = max(self.floor, floor)
            if self.infeasible_since < 0:
                self.infeasible_since = epoch

    def _guard(self, epoch: int, point: Point, estimate: Certificate) -> None:
        state, tuner = self.state, self.tuner
        closer = estimate.violation > self.tol and estimate.misfit < 0.99 * self.best_misfit
        self.best_misfit = min(self.best_misfit, estimate.misfit)
        if estimate.error < 0.9 * self.best_error or closer:
            self.best_error, self.improved_at = min(self.best_error, estimate.error), epoch
            self.safe = {"u": point.u, "w": point.w} | {f"z{j}": z for j, z in enumerate(point.z)}
        stalled = epoch - self.improved_at > max(100, epoch // 3)
        if stalled:
            self.improved_at = epoch
            tuner.boldness = tuner.boldness / 2 if tuner.boldness > 0.1 else 0.0
        if epoch > max(ADAPTIVE_EPOCHS, ADAPTIVE_STEPS // len(state.blocks)):
            tuner.boldness = 0.0
        if state.u.dtype == np.float32 and (stalled or self._near_rounding(point, estimate)):
            state.set_precision(np.float64)
            state.refresh()

    def _near_rounding(self, point: Point, estimate: Certificate) -> bool:
        """Say whether steps along t have become too small to change a float32 u."""
        free = (point.u > point.problem.bounds.lower) & (point.u < point.problem.bounds.upper)
        step = self.tuner.tau * norm(point.t[free])
        return estimate.error < 1e-5 or 0 < step < 5e-8 * norm(point.u[free])

    def catch_divergence(self) -> None:
        """If the last epoch blew up, go back to the best point and take fixed, safe steps."""
        state, problem = self.state, self.state.problem
        if not self.safe:
            return
        limit = 1e6 * (norm(problem.target) + self.tuner.unexplained)
        if norm(state.residual) <= limit and math.isfinite(norm(state.t)):
            return
        if self.fell_back:
            raise ValueError(
                "solve diverged even with safe steps: check that phi is linear, and that each "
                "prox is that of a convex function and returns finite values"
            )
        self.fell_back, self.tuner.boldness = True, 0.0
        z = [self.safe[f"z{j}"] for j in range(len(state.z))]
        state.restart(self.safe["u"], z, self.safe["w"])
        state.set_precision(np.float64)
        self.tuner.measure_blocks(rtol=1e-8)
        self.tuner.tau = self.tuner.first_tau

    def explain(self, status: str, certificate: Certificate) -> str:
        problem, tol = self.state.problem, self.tol
        measure = "duality gap" if problem.has_gap else "optimality residual"
        if status == "infeasible":
            text = (
                f"no image within the bounds reaches epsilon = {problem.epsilon:.4g}; the smallest "
                f"workable value lies between {self.floor:.4g} and {certificate.misfit:.4g}"
            )
        elif status == "converged":
            text = f"{measure} and constraint violation are within {tol:g}"
        else:
            text = (
                f"the {measure} is {certificate.optimality:.1e} and the constraint violation "
                f"{certificate.violation:.1e}, against tol = {tol:g}; raise max_epochs or pass "
                "this result as start"
            )
            if certificate.violation > max(0.01, tol):
                text += f", or raise epsilon: the misfit has come down to {certificate.misfit:.4g}"
        return text if problem.has_gap else f"{text} (no duality gap: a term has no conjugate)"
