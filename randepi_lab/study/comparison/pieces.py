"""A problem in the pieces that the functions of `paper.py` take, ready for any method."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ... import paper
from ...operators.blocks import RowBlocks, partition_rows
from ...operators.linear_maps import Dense, Operator, Sparse
from ...operators.norms import operator_norm, stacked_norm
from ...problem.equilibration import Scales
from ...reference.arguments import Products, chambolle_pock, shared_arguments
from ...solver.kernels.randomized import RandomizedIteration
from ...solver.primal_weight import StepSizes
from ...support.checks import Array
from ..stored_runs import StoredRuns
from .races import Race, race
from .runs import Run, each_epoch, record
from .traces import TARGET, report_each

#: A method is called as method(pieces, rng), and yields its estimate after each step.
Method = Callable[..., Iterable[Any]]


class Pieces:
    """The arguments of `paper.algorithm_1` for a problem, and a way to record any method on it.

    The first seven attributes unpack in the order of that function's arguments, so
    ``paper.algorithm_1(*pieces, rng)`` runs it. Without `n_blocks`, Phi and v are whole, and
    ``paper.chambolle_pock(*pieces)`` runs the deterministic baseline.

    Parameters
    ----------
    runs : StoredRuns or Experiment
        It holds the problem, whose misfit must be the squared distance, and its solution u*.
    n_blocks : int, optional
        L, the number of blocks.
    partition : {"contiguous", "interleaved"}
        How the rows are dealt to the blocks, as in `randomized`.

    Attributes
    ----------
    phi, v : list
        Phi_l and v_l for each block. Phi_l is a SciPy sparse matrix or a NumPy array if Phi has a
        matrix. Otherwise it has only ``@``, ``.T`` and ``.shape``.
    epsilon : float
        The bound on the misfit.
    psi, prox : list
        Psi_j, which has ``@``, ``.T`` and ``.shape``, and the prox of R_j as prox(y, step).
    bounds : tuple
        The lower and the upper bound on u.
    steps : paper.Steps
        The paper's steps: `tau`, `rho_psi` and `rho_phi`. See also `with_steps`.
    J, L, N : int
        The numbers of regularisers, blocks and unknowns.
    psi_norms, phi_norms : list of float
        The largest singular value of each Psi_j and of each Phi_l.

    Examples
    --------
    >>> from randepi_lab.study.experiment import Experiment
    >>> pieces = Pieces(Experiment(size=16, views=8), n_blocks=4)
    >>> run = pieces.record(paper.algorithm_1(*pieces, np.random.default_rng(0)), epochs=30)
    >>> run.history["distance"].shape
    (30,)
    """

    def __init__(
        self, runs: StoredRuns, n_blocks: int | None = None, partition: str = "contiguous"
    ) -> None:
        self.runs, self.is_whole = runs, n_blocks is None
        form = runs.problem.form
        if form.fidelity.name != "l2" or form.is_complex:
            raise ValueError("the paper's pieces need real unknowns and the l2 misfit")
        rows = partition_rows(form.operator, 1 if n_blocks is None else n_blocks, partition)
        if hasattr(runs.problem.phi, "matrix") and form.operator is runs.problem.phi.as_operator():
            # The paper's Phi is a sparse matrix, so all methods get their products from one.
            form = replace(form, operator=Sparse(runs.problem.phi.matrix()))
        self._form, self._blocks = form, RowBlocks(form.operator, rows, np.float64)

        shared = shared_arguments(form)
        self.epsilon, self.psi, self.prox = form.epsilon, shared["psi"], shared["prox"]
        self.bounds = form.bounds
        v = [form.target[own] for own in rows]
        self.v: Any = v[0] if self.is_whole else v
        self.J, self.L, self.N = len(self.psi), len(rows), form.shape[1]
        self.psi_norms = [term.psi.norm for term in form.terms]
        self.phi_norms = [operator_norm(block) for block in self._blocks.parts]
        self._matrices: list[Any] = []

    @cached_property
    def steps(self) -> paper.Steps:
        if self.is_whole:
            return paper.chambolle_pock_steps(stacked_norm(self._form.maps, self.N))
        return paper.remark_1_steps(self.psi_norms, self.phi_norms)

    @property
    def phi(self) -> Any:
        if not self._matrices:  # A sparse block is a copy, so it is made only on demand.
            pairs = zip(self._blocks.parts, self._blocks.partition, strict=True)
            self._matrices.extend(_as_matrix(block, rows) for block, rows in pairs)
        return self._matrices[0] if self.is_whole else self._matrices

    def __iter__(self) -> Iterator[Any]:
        return iter((self.phi, self.v, self.epsilon, self.psi, self.prox, self.bounds, self.steps))

    def with_steps(self, ratio: float, share: float, stretch: float = 1.0) -> "Pieces":
        """Return the same pieces with tau = ratio / (L max |Phi_l|). The baseline has L = 1.

        Both of the paper's methods converge if

            tau (J rho_psi max |Psi_j|^2 + L rho_phi max |Phi_l|^2) < 1.

        The dual steps make the left side gamma^2, about as in the paper, and give the fraction
        `share` of it to the first term. A `stretch` above 1 multiplies them, and so breaks that
        condition.
        """
        psi_norm, phi_norm = max(self.psi_norms), max(1.0, *self.phi_norms)
        tau = ratio / (self.L * phi_norm)
        total = stretch * paper.GAMMA**2
        other = copy.copy(self)
        other.steps = paper.Steps(
            tau=tau,
            rho_psi=total * share / (tau * self.J * psi_norm**2),
            rho_phi=total * (1 - share) / (tau * self.L * phi_norm**2),
        )
        return other

    def record(
        self, iterates: Iterable[Any], epochs: int, steps_per_epoch: int | None = None
    ) -> Run:
        """Run a method for some epochs, and record what the paper's four figures show.

        `iterates` yields an estimate after each step, as an array or as the attribute `u` of some
        object. An epoch is L steps, unless you say otherwise in `steps_per_epoch`.
        """
        return record(self._each_epoch(iterates, steps_per_epoch), self.runs, epochs)

    def race(
        self,
        iterates: Iterable[Any],
        epochs: int,
        target: float = TARGET,
        steps_per_epoch: int | None = None,
    ) -> Race:
        """Run a method until |u - u*| / |u*| stays within `target`, or give up after `epochs`.

        The other arguments are those of `record`.
        """
        images = self._each_epoch(iterates, steps_per_epoch)
        return race(partial(report_each, images), self.runs.distance, epochs, target)

    def _each_epoch(self, iterates: Iterable[Any], steps_per_epoch: int | None) -> Iterator[Array]:
        return each_epoch(iterates, self.L if steps_per_epoch is None else steps_per_epoch, self.N)

    def papers_method(self, rng: np.random.Generator, unit: float = 1.0) -> Iterator[Array]:
        """Yield the estimates of the baseline if Phi is whole, and of Algorithm 1 otherwise.

        They are those of `paper.py`, but both methods get compiled products, and the many small
        steps of Algorithm 1 are compiled too. So their times can be compared. The L steps of an
        epoch run together, and each of them yields the epoch's last estimate.

        Algorithm 1 counts its budgets in multiples of `unit`, so that block l must have
        |Phi_l u - v_l|^2 <= unit * eps_l. The paper's unit is 1.
        """
        if self.is_whole:
            yield from (iterate.u for iterate in chambolle_pock(self._form, self.steps))
        tau, J, L = self.steps.tau, self.J, self.L
        iteration = RandomizedIteration(self._form, Scales.unit(self._form), self._blocks, unit)
        steps = StepSizes(tau, tau, [self.steps.rho_psi] * J, [self.steps.rho_phi] * L)
        while True:
            draws = rng.integers([J, L], size=(L, 2)).tolist()
            iteration.run([([j], k) for j, k in draws], steps)
            yield from itertools.repeat(iteration.image(), L)


def _as_matrix(block: Operator, rows: Array) -> Any:
    """Return a block as the plainest matrix that it can be."""
    if isinstance(block, Sparse):
        return sp.csr_array(block.matrix[rows])
    if isinstance(block, Dense):
        return block.matrix if block.rows is None else block.matrix[block.rows]
    return Products(block.forward, block.adjoint, block.shape)
