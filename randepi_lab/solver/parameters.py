"""The tuning numbers and switches of `solve`'s rules.

None of them can make a status false. They decide only how soon a run ends, because a status comes
from a proof. Unless a comment names a source, a value was chosen on the problems in benchmarks/.
PDLP and cuPDLP.jl are solvers for linear programs, which docs/references.md lists.

Each field that is True or False switches one rule on or off. `make bench ARGS=ablation` switches
off each in turn, and a rule stays only if it rescues a problem or saves 5% of the time.

The record also has the fields of `ProofParameters` and `ScalingParameters`, which stand beside the
code that they govern because the other solvers need that code too.
"""

import math
from dataclasses import dataclass

from ..certificate.parameters import ProofParameters


@dataclass(frozen=True, kw_only=True)
class Parameters(ProofParameters):
    # The schedule of a run (driver.py).

    #: By default a run may take this many epochs or this many steps, whichever is more.
    default_epochs: int = 5_000
    default_steps: int = 100_000
    #: Checks for convergence are at least this many epochs apart. See `interval`.
    check_epochs: int = 10
    #: A check costs about as much as so many deterministic epochs, or so many randomized ones.
    check_cost: tuple[float, float] = (6.0, 1.0)
    #: Most easy problems are solved within this many epochs, so the expensive remedies wait for it.
    long_run_epochs: int = 200

    # The blocks and the precision (setup.py).

    #: The number of blocks. One means the deterministic iteration, and None chooses by cost.
    n_blocks: int | None = None
    #: A projector gets one view in each block, until it has this many blocks.
    single_view_blocks: int = 60
    #: Beyond that, a block gets about as many views as cost the same as the update of the image.
    #: The first number holds while the image's arrays fit in the processor's cache.
    views_per_block: tuple[int, int] = (3, 8)
    #: They fit up to this many unknowns.
    cached_unknowns: int = 1 << 20
    #: Start a large problem in float32, which is about twice as fast.
    single_precision: bool = True
    #: The relative accuracy of the estimated norms. An estimate errs upwards, which is safe.
    norm_rtol: float = 2e-2

    #: If the data constraint has an exact projection, use that in place of its dual variable.
    exact_projection: bool = True

    # Changes of plan during a run (plan.py, scaling.py).

    #: A long run has stalled if its KKT error has not halved in this fraction of it. An error that
    #: falls like 1 / epochs just escapes.
    stall_fraction: float = 0.55
    #: If the randomized iteration stalls, go on with the deterministic one.
    stall_handover: bool = True
    #: Take a small matrix into the basis of its singular vectors.
    rotation: bool = True

    # The start (start.py).

    #: Start from the constant image that fits best, unless zero has a lower objective.
    flat_start: bool = True
    #: w is a running mean of the residuals, and forgets old ones at the rate rho / lambda in each
    #: epoch, where lambda is the Lagrange multiplier. The first tau is chosen to give this rate.
    damping: float = 1 / 7
    #: The same rate for the penalised form (penalized.py). Its runs are short, so it is higher.
    penalized_damping: float = 0.4
    #: The regulariser's slope at a solution is taken to be this fraction of that at a random image.
    subgradient_fraction: float = 0.5
    #: However little noise there is, the steps are set as if the residual were at least this
    #: fraction of the first one.
    least_residual: float = 1e-3
    #: The steps are set as if w had at least this fraction of its predicted length. In very noisy
    #: data w is far shorter, but z is then the slow variable, and a longer tau would slow it more.
    shortest_w: float = 2 / 3
    #: The first residuals are huge, and w would take a hundred epochs to forget them. So in the
    #: first `check_epochs` epochs, keep w no longer than it would be if the solution were noise.
    w_limit: bool = True

    # The randomized iteration (methods/randomized.py).

    #: Give the budgets the units of the data, and a step size of their own.
    scaled_epigraph: bool = True
    #: Visit each block once in each epoch, in place of drawing blocks independently.
    shuffling: bool = True

    # The step sizes (primal_weight.py).

    #: The steps are this fraction of the longest that converge, in case the norms are too low.
    step_margin: float = 0.97
    #: The share of the step condition that the regularisers start with, all together.
    first_share: float = 0.1
    #: It stays within this range, so that neither z nor w stops moving.
    share_range: tuple[float, float] = (0.05, 0.8)
    #: Adapt tau and the shares to how far the variables move, as PDLP adapts its primal weight.
    adaptive_steps: bool = True
    #: Each update goes this fraction of the way, in logarithms. PDLP goes half of the way.
    smoothing: float = 0.7
    #: The largest factor on tau in one update.
    largest_change: float = 100.0
    #: Never move the deterministic iteration's tau towards a value above a ceiling.
    step_ceiling: bool = True
    #: The randomized iteration's tau has a reference value, which gives `damping` at the present
    #: length of w. An update aims at reference^pull * balanced^(1 - pull), where "balanced" is
    #: the tau that the recent movement asks for.
    reference_pull: float = 0.25
    #: Over-relaxed steps do the same, once the estimated gap has fallen below `early_doubt`. Their
    #: reference is the tau that they had then.
    early_reference: bool = True
    early_doubt: float = 0.1

    # The steps and restarts of the deterministic iteration (restart.py).

    #: Take over-relaxed steps, and change to Halpern's only if the iterates go round in circles.
    over_relaxation: bool = True
    #: The factor on those steps, once it has risen.
    largest_step_factor: float = 1.9
    #: Let it rise from 1, so that it is 1.5 after `step_factor_epochs`. See `step_factor`.
    rising_step_factor: bool = True
    step_factor_epochs: float = 4
    #: The iterates circle if the distance between two restarts is less than this fraction of the
    #: sum of the fixed-point errors. A straight path would give `largest_step_factor`.
    least_straightness: float = 0.4
    #: Restart when the fixed-point error has fallen to the first fraction, or to the second and
    #: then risen, or after the third fraction of the run. The values are cuPDLP.jl's.
    sufficient_decay: float = 0.2
    necessary_decay: float = 0.8
    artificial_fraction: float = 0.36
    #: Unless the error has fallen, fewer steps than this say little about the distances to go.
    fewest_steps: int = 5

    # The feedback on w, and restarts of the randomized iteration (restart.py).

    #: After each epoch, rescale w to bring the misfit to epsilon. Halpern's steps go without that.
    multiplier_restarts: bool = True
    #: Until the cosine between w and the residual reaches this, the length of w says little.
    alignment: float = 0.8
    #: The least gain of that controller, its gain before the first update, and the largest.
    gains: tuple[float, float, float] = (0.5, 16.0, 60.0)
    #: The gain grows by this factor while the error keeps its sign, and halves when it does not.
    gain_growth: float = 1.1
    #: The largest change of log |w| in one epoch.
    largest_w_step: float = 0.4
    #: In a long run, restart from the mean of recent epochs if that is better than the last point.
    mean_restarts: bool = True

    # Stopping (termination.py).

    #: A gap of over this many times `tol` is far from done, and a short run spends no least squares
    #: on it.
    far_gap: float = 20.0
    #: Aim the iteration slightly inside the constraint, so that its iterates become feasible.
    aim_inside: bool = True
    #: The objective that this costs is at most this fraction of `tol`.
    inside_cost: float = 0.3
    #: In a randomized run, an attempt at a proof gets as many steps on z as cost a few epochs, up
    #: to this many.
    relaxation_steps: int = 150
    #: After a failed attempt, the next waits until the run is this many times as long.
    retry_growth: float = 1.1
    #: If the user gave no limit, end a run that stands still and gets no proof as "settled".
    settling: bool = True
    #: It must have stood still for this fraction of its epochs, and have had at least so many.
    settled_fraction: float = 0.75
    settled_epochs: int = 1000
    #: The proved gap counts as still closing if it has fallen to this fraction in that stretch.
    closing: float = 0.8
    #: An objective that has fallen to this fraction of its largest value may have an optimum of 0.
    vanishing_objective: float = 1e-9
    #: Once infeasibility is proved, the run goes on to find a `min_epsilon` within this factor of
    #: the proved bound. If it was proved at epoch k, it ends by 2k plus half a long run anyway.
    min_epsilon_factor: float = 1.05

    def step_factor(self, age: int) -> float:
        """Return the factor r on an over-relaxed step, in a run of this age. Any r < 2 converges.

        The slowest errors fade r times as fast, but the fastest ones only by the factor r - 1 in a
        step. So r starts at 1, which removes those, and then rises.
        """
        epochs = self.step_factor_epochs * self.rising_step_factor
        return min(2 - epochs / (age + epochs), self.largest_step_factor)

    def interval(self, epoch: int, randomized: bool) -> int:
        """Return the number of epochs from this one to the next check.

        Checks that are n epochs apart cost `check_cost` * epoch / n, and on average the run ends
        n / 2 epochs late. The sum of the two is least at the root below.
        """
        return max(self.check_epochs, int(math.sqrt(2 * self.check_cost[randomized] * epoch)))
