"""Products with one view of a projector.

A view is stored by pairs of neighbouring pixels. Pair j of an image row meets the four bins from
`first[layer, row, j]` on, with the 2 x 4 weights `weights[layer, row, j]`. Bins are counted on a
detector padded by four at each end, and a wider shadow takes more layers. A pair is then one
vector operation, whichever way the rays run. The vectors are LLVM's generic ones, which become
SSE or AVX on x86 and NEON on ARM.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from ..support.checks import Array
from ..support.jit import kernel

WIDTH = 4
intrinsic: Callable[..., Callable[..., None]] = extending.intrinsic


class _Vectors:
    """Emits vector instructions on the arguments of an intrinsic, at flat indices."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.data = [
            context.make_array(kind)(context, builder, arg).data
            if isinstance(kind, types.Array)
            else arg
            for kind, arg in zip(signature.args, args, strict=True)
        ]

    def address(self, data: Any, index: Any, factor: int = 1, offset: int = 0) -> Any:
        scaled = self.builder.mul(index, index.type(factor))
        return self.builder.gep(data, [self.builder.add(scaled, index.type(offset))])

    def load(self, address: Any, lanes: int) -> Any:
        vector = ir.VectorType(address.type.pointee, lanes)
        return self.builder.load(self.builder.bitcast(address, vector.as_pointer()), align=4)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.bitcast(address, value.type.as_pointer()), align=4)

    def start(self, first: Any, pair: Any, k: int) -> Any:
        return self.builder.zext(self.builder.load(self.address(first, pair, 1, k)), pair.type)

    def pick(self, a: Any, b: Any, lanes: Iterable[int]) -> Any:
        mask = list(lanes)
        return self.builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(mask))(mask))


@intrinsic
def _scatter(_: Any, sums: Any, first: Any, weights: Any, pair: Any, u: Any, pixel: Any) -> Any:
    """For k < 4, add pair + k of weights, times its two pixels, to sums[its first bin, k]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = _Vectors(context, builder, signature, args)
        sums, first, weights, pair, u, pixel = v.data
        for k in range(4):
            two = v.load(v.address(u, pixel, 1, 2 * k), 2)
            shares = v.load(v.address(weights, pair, 8, 8 * k), 8)
            product = builder.fmul(shares, v.pick(two, two, [0] * 4 + [1] * 4))
            target = v.address(sums, v.start(first, pair, k), 32, 8 * k)
            v.store(builder.fadd(v.load(target, 8), product), target)

    return types.void(sums, first, weights, types.intp, u, types.intp), emit


@intrinsic
def _gather(_: Any, y: Any, first: Any, weights: Any, pair: Any, out: Any, pixel: Any) -> Any:
    """Add to eight pixels of `out` the dot products of their weights with their bins of y."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        v = _Vectors(context, builder, signature, args)
        y, first, weights, pair, out, pixel = v.data

        def add_neighbours(a: Any, b: Any) -> Any:
            even = [0, 2, 8, 10, 4, 6, 12, 14]
            return builder.fadd(v.pick(a, b, even), v.pick(a, b, (lane + 1 for lane in even)))

        products = []
        for k in range(4):
            window = v.load(v.address(y, v.start(first, pair, k)), 4)
            shares = v.load(v.address(weights, pair, 8, 8 * k), 8)
            products.append(builder.fmul(shares, v.pick(window, window, [0, 1, 2, 3] * 2)))
        dots = add_neighbours(add_neighbours(*products[:2]), add_neighbours(*products[2:]))
        target = v.address(out, pixel)
        ordered = v.pick(dots, dots, [0, 4, 1, 5, 2, 6, 3, 7])
        v.store(builder.fadd(v.load(target, 8), ordered), target)

    return types.void(y, first, weights, types.intp, out, types.intp), emit


@kernel
def _aligned_zeros(count: int, like: Array) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + 16, like.dtype)
    skip = (64 - np.intp(spare.ctypes.data) % 64) // spare.itemsize
    return spare[skip : skip + count]


@kernel
def view_forward(first: Array, weights: Array, u: Array, out: Array) -> None:
    """Project u, which has the dtype of the weights, onto one view."""
    (layers, size, half), bins = first.shape, out.size
    # Neighbours often meet the same bins. Four sets of sums keep them from waiting on each other.
    sums = _aligned_zeros(32 * (bins + WIDTH + 1), weights)
    whole = size - size % 8
    for layer in range(layers):
        for row in range(size):
            pair = (layer * size + row) * half
            for i in range(0, whole, 8):
                _scatter(sums, first, weights, pair + (i >> 1), u, row * size + i)
            for i in range(whole, size):
                for k in range(WIDTH):
                    share = weights[layer, row, i // 2, i % 2, k]
                    sums[32 * first[layer, row, i // 2] + k] += share * u[row * size + i]
    for b in range(bins):
        total = weights.dtype.type(0)
        for k in range(WIDTH):
            for part in range(8):
                total += sums[np.uintp(32 * (b + WIDTH - k) + WIDTH * part + k)]
        out[b] = total


@kernel
def view_adjoint(first: Array, weights: Array, y: Array, out: Array) -> None:
    """Add the back-projection of one view to `out`."""
    layers, size, half = first.shape
    padded = np.zeros(y.size + 2 * WIDTH, weights.dtype)
    for b in range(y.size):
        padded[b + WIDTH] = y[b]
    whole = size - size % 8
    for layer in range(layers):
        for row in range(size):
            pair = (layer * size + row) * half
            for i in range(0, whole, 8):
                _gather(padded, first, weights, pair + (i >> 1), out, row * size + i)
            for i in range(whole, size):
                for k in range(WIDTH):
                    share = weights[layer, row, i // 2, i % 2, k]
                    out[row * size + i] += share * padded[first[layer, row, i // 2] + k]


@kernel
def view_entries(first: Array, weights: Array, bins: int) -> tuple[Array, Array, Array]:
    """Return a view's non-zeros in SciPy's CSC form: values, rows and column starts."""
    layers, size, _ = first.shape
    values, rows = np.empty(weights.size), np.empty(weights.size, np.int32)
    starts, count = np.zeros(size * size + 1, np.int32), 0
    for row in range(size):
        for i in range(size):
            for layer in range(layers):
                for k in range(WIDTH):
                    values[count] = weights[layer, row, i // 2, i % 2, k]
                    rows[count] = first[layer, row, i // 2] + k - WIDTH
                    count += values[count] != 0 and 0 <= rows[count] < bins
            starts[row * size + i + 1] = count
    return values[:count], rows[:count], starts
