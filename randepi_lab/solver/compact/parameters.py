"""The tuning numbers of the compact solver. None of them can make a status false.

They were chosen on simulated balls and on the measured scans, binned. `make bench
ARGS=cone-ablation` halves and doubles each in turn.
"""

from dataclasses import dataclass

from ..parameters import Parameters


@dataclass(frozen=True, kw_only=True)
class CompactParameters(Parameters):
    # The blocks (problem.py).

    #: A block has `fewest_views` views, or up to `most_views` if that leaves `enough_blocks`. The
    #: products with four views cost about as much as the pass over TV.
    fewest_views: int = 2
    most_views: int = 4
    enough_blocks: int = 15

    # The steps (iteration.py, driver.py).

    #: A voxel that no ray crosses, or a ray that grazes the volume, would get an endless step. So
    #: no step is longer than this many times the usual one.
    step_range: float = 30.0
    #: A close fit is ill-conditioned, and needs a longer primal step. So `damping` is replaced by
    #: damping_scale / sqrt(lambda max|v|), but at least `least_damping`.
    damping_scale: float = 1.0
    least_damping: float = 0.1
    #: A faint volume, such as a band of air, needs a shorter primal step. So that step is at most
    #: this fraction of the usual value of a voxel that is not empty.
    longest_step: float = 0.02
    #: The share of the step condition that TV gets.
    tv_share: float = 0.2
    #: The step condition allows for Psi and Phi to be largest on one volume. But Psi is largest
    #: on fine detail, and Phi on smooth shapes. So for `bold_epochs` epochs the two dual steps are
    #: longer by these factors. After that they keep to the condition, which ensures convergence.
    bold_epochs: int = 40
    bold_tv_factor: float = 4.5
    bold_data_factor: float = 1.7
    #: The first epochs use this fraction of lambda, which finds the large shapes sooner.
    warm_up_epochs: int = 1
    warm_up_fraction: float = 0.25

    # The adjustment of lambda to a given epsilon (driver.py).

    #: The epochs that the iteration gets to follow a change of lambda.
    adjustment_epochs: int = 6
    #: The largest factor on lambda in one change.
    largest_adjustment: float = 4.0
    #: The misfit falls as lambda^(-slope). The slope is first assumed, and is then measured.
    first_slope: float = 0.2
    least_slope: float = 0.02
    largest_slope: float = 2.0
    #: After a smaller change of log lambda than this, the misfit shows its drift and not the slope.
    least_telling_step: float = 0.2
    #: Once epsilon is proved to be out of reach, it becomes this many times the present misfit.
    stall_margin: float = 1.1

    # The search for a proof (driver.py, search.py).

    #: A proof is tried once the estimated gap has been below gap_trigger * tol for `calm_epochs`
    #: epochs in a row. That estimate swings about zero, so one small value may be only a crossing.
    gap_trigger: float = 0.7
    calm_epochs: int = 2
    #: After a failed attempt, the next waits until the run is longer by this fraction.
    retry_wait: float = 0.25
    #: The share of D's slack that is spent on a constant in w before the steps on the potential.
    shift_share: float = 0.24
    #: The steps on the potential come in rounds. A search may always take `least_rounds` of them.
    round_steps: int = 20
    least_rounds: int = 12
