"""PyLops's stacks and products keep the blocks of their parts. PyLops's own matrix is the judge."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp

import randepi_lab as rl
from randepi_lab.operators.blocks import RowBlocks, partition_rows
from randepi_lab.operators.wrapping import as_operator
from randepi_lab.solver.parameters import Parameters
from randepi_lab.solver.setup import choose_blocks

RNG = np.random.default_rng(0)
A, B = (pylops.aslinearoperator(rl.ParallelBeam(4, [k, 50, 100], bins=6)) for k in (0, 20))
DENSE = RNG.normal(size=(5, 16))


def diagonal(size):
    return pylops.Diagonal(RNG.normal(size=size))


SPLITTABLE = {
    "stack": pylops.VStack([A, B]),
    "mixed stack": pylops.VStack([A, DENSE, pylops.MatrixMult(sp.csr_matrix(DENSE))]),
    "stack of black boxes": pylops.VStack([pylops.Identity(16), pylops.FirstDerivative(16)]),
    "frames": pylops.BlockDiag([A, B]),
    "unequal frames": pylops.BlockDiag([A, DENSE[:, :7]]),
    "nested": pylops.VStack([pylops.BlockDiag([A, B]), 2 * pylops.BlockDiag([DENSE, B])]),
    "diagonals": -3 * diagonal(36) @ pylops.BlockDiag([A, B]) @ diagonal(32) @ diagonal(32),
    "diagonals inside": pylops.BlockDiag([diagonal(18) @ A, B @ diagonal(16)]),
    "complex": pylops.BlockDiag([DENSE * 1j, DENSE + 1j]) @ diagonal(32),
}


@pytest.mark.parametrize("name", SPLITTABLE)
def test_the_blocks_together_are_the_whole(name):
    whole = SPLITTABLE[name]
    matrix, data = whole.todense(), whole @ np.ones(whole.shape[1])
    form = rl.Problem(whole, data, 1.0, rl.L1()).form
    if form.is_complex:
        matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
    blocks = RowBlocks(form.operator, partition_rows(form.operator, 2, "interleaved"), np.float64)
    y, u = (RNG.normal(size=size) for size in matrix.shape)
    assert len(blocks.parts) == 2
    for product in (form.operator, blocks):
        assert product.forward(u) == pytest.approx(matrix @ u, abs=1e-12)
        assert product.adjoint(y) == pytest.approx(y @ matrix, abs=1e-12)


def test_the_scales_of_a_composite_of_matrices_are_exact():
    whole = diagonal(10) @ pylops.BlockDiag([DENSE, DENSE[:, :4]]) @ diagonal(20)
    operator, squares = as_operator("phi", whole), whole.todense() ** 2
    assert operator.row_squares(np.arange(20.0)) == pytest.approx(squares @ np.arange(20))
    assert operator.column_squares(np.arange(10.0)) == pytest.approx(np.arange(10) @ squares)


class Doubled(pylops.VStack):
    def _matvec(self, x):
        return 2 * super()._matvec(x)

    def _rmatvec(self, x):
        return 2 * super()._rmatvec(x)


@pytest.mark.parametrize(
    "whole",
    [
        Doubled([DENSE, DENSE]),
        pylops.BlockDiag([pylops.FirstDerivative(8)] * 2),
        pylops.MatrixMult(DENSE, otherdims=(2,)),
        pylops.VStack([DENSE, DENSE]) @ pylops.FirstDerivative(16),
        pylops.VStack([DENSE, DENSE], dtype="float32"),
        pylops.MatrixMult(1j * DENSE, dtype=complex) @ pylops.Conj(16),
    ],
)
def test_anything_else_stays_whole(whole):
    operator, u = as_operator("phi", whole), RNG.normal(size=whole.shape[1])
    assert operator.cuts.size == 2 and (operator.forward(u) == whole @ u).all()


def test_a_stack_keeps_the_shapes_that_pylops_states():
    blurs = pylops.VStack([pylops.Smoothing2D((3, k), (6, 9)) for k in (3, 5)])
    assert rl.Problem(blurs, np.ones(108), 1, rl.L1()).form.image_shape == (6, 9)
    with pytest.warns(UserWarning, match="transpose"):
        rl.Problem(blurs, np.ones(108), 1, rl.TV((9, 6)))


def test_each_block_of_a_film_has_one_view_of_every_frame():
    beams = [rl.ParallelBeam(48, np.arange(0, 180, 20) + k) for k in range(5)]
    phi = pylops.BlockDiag([pylops.aslinearoperator(beam) for beam in beams])
    form = rl.Problem(phi, np.ones(phi.shape[0]), 1, rl.TV((5, 48, 48))).form
    views = [np.unique(rows // beams[0].bins) for rows in choose_blocks(form, Parameters())]
    assert [(own // 9).tolist() for own in views] == [[0, 1, 2, 3, 4]] * 9
