"""The tuning numbers and switches of the certificate, which `solver.Parameters` inherits.

They decide only how much work goes into looking for a proof. None can make a false proof pass.
Unless a comment names a source, a value was chosen on the problems in benchmarks/.
"""

from dataclasses import dataclass

from ..problem.equilibration import ScalingParameters


@dataclass(frozen=True, kw_only=True)
class ProofParameters(ScalingParameters):
    #: An operator is cheap if its `work` is below this. A product with it then costs little more
    #: than the Python around it, so least squares is tried freely, and float32 would gain nothing.
    cheap_work: float = 2e5
    #: Float32 is used only for relative accuracies above this, some tens of its rounding error.
    single_precision_error: float = 1e-5
    #: The most pairs of products for one attempt at a proof, during which the callback cannot stop
    #: the run. Unless the operator is cheap, it also gets no more than the run has had epochs.
    most_products: int = 400
    #: A check starts nothing new once it has called users' proxes this often, on average. An epoch
    #: calls each once.
    prox_calls: int = 120
    #: The most rounds of least squares in one repair. After each, the point is put back into its
    #: sets, which may undo part of the repair.
    repair_rounds: int = 8

    # Repairs of the image (primal_repairs.py).

    #: If epsilon is zero, fit the data together with the zeros of Psi u that z suggests.
    polishing: bool = True
    #: A group of z that is shorter than this is taken to be inside its ball at the solution too.
    interior_length: float = 0.95

    # Repairs of the dual point (dual_repairs.py).

    #: In a randomized run, first take steps on TV's dual variable alone (tv_relaxation.py).
    relaxation: bool = True
    #: Before those steps the whole dual point is shrunk, to give z room to move. That may use up
    #: this fraction of the duality gap that is to spare.
    relaxation_shrinkage: float = 0.4
    #: Take steps on all the dual variables together (relaxation.py).
    general_relaxation: bool = True
    #: They come in rounds of so many, and go on while a round cuts their size to this fraction.
    relaxation_round: int = 20
    relaxation_decay: float = 0.9
    #: w gets this share of their step condition. Moving w costs dual objective, so it is small.
    relaxation_data_share: float = 0.2
    #: Least squares finishes them once they are below this fraction of the gap that is to spare.
    relaxed_enough: float = 0.01
    #: Cancel the infeasibility through maps whose columns are orthogonal (substitution.py).
    substitution: bool = True
    #: Add a multiple of Phi 1 to w, which suits a non-negative Phi with a lower bound on u.
    constant_repair: bool = True
    #: Solve a Poisson equation for a change to TV's dual variable.
    laplacian_repair: bool = True
    #: Solve a least-squares problem for a change to all the dual variables.
    least_squares_repair: bool = True
    #: Its first rounds find out which conditions bind. Each ends when it has cut the dual
    #: infeasibility to this fraction. Without TV, half as many exact rounds follow.
    rough_reduction: float = 0.3
    #: An entry of z counts as on the boundary of its set if a stretch by this fraction leaves it.
    boundary_margin: float = 1e-4
    #: Least squares weights such an entry by this, so that it hardly moves.
    boundary_freedom: float = 0.01
