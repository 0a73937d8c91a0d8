"""Two small operations that are written in LLVM's own vector instructions, for the kernels.

numba does not vectorise a short loop, and for a long one it first tests whether the arrays overlap.
Every index here is into an array's memory, so the arrays must be contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

#: The length of the runs that `add_product` multiplies.
LANES = 8
#: `add_multiple` works in runs of these lengths. The first fills a cache line in float32.
RUN_LENGTHS = (16, 4, 1)


def _address(target: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(target.make_array(kind)(target, builder, array).data, [index])


def _add_run(builder: Any, out: Any, factors: Any, given: Any) -> None:
    """Add a vector of factors times the run at the address `given` to the run at `out`."""
    out, given = (builder.bitcast(place, factors.type.as_pointer()) for place in (out, given))
    product = builder.fmul(factors, builder.load(given, align=4))
    builder.store(builder.fadd(builder.load(out, align=4), product), out, align=4)


def _add_product(context: Any, out: Any, i: Any, first: Any, j: Any, second: Any, k: Any) -> Any:
    """Compile ``out[i : i + LANES] += first[j : j + LANES] * second[k : k + LANES]``."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, left, right = (
            _address(target, builder, signature.args[n], *arguments[n : n + 2]) for n in (0, 2, 4)
        )
        run = ir.VectorType(target.get_value_type(out.dtype), LANES)
        _add_run(builder, to, builder.load(builder.bitcast(left, run.as_pointer()), align=4), right)

    if out.dtype == first.dtype == second.dtype:
        return types.void(out, types.intp, first, types.intp, second, types.intp), generate
    return None


def _add_multiple(
    context: Any, out: Any, i: Any, given: Any, j: Any, later: Any, k: Any, factor: Any, count: Any
) -> Any:
    """Compile ``out[i : i + count] += factor * given[j : j + count]``.

    Meanwhile the processor is asked to fetch ``later[k : k + count]`` into its cache.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts = [
            _address(target, builder, signature.args[n], *arguments[n : n + 2]) for n in (0, 2, 4)
        ]
        number, size = arguments[6:]
        done = size.type(0)
        for length in RUN_LENGTHS:
            factors = ir.VectorType(number.type, length)(None)
            for lane in range(length):
                factors = builder.insert_element(factors, number, cgutils.int32_t(lane))
            stop = builder.sub(size, builder.urem(size, size.type(length)))
            with cgutils.for_range_slice(builder, done, stop, size.type(length)) as (index, _):
                to, source, wanted = (builder.gep(start, [index]) for start in starts)
                _prefetch(builder, wanted)
                _add_run(builder, to, factors, source)
            done = stop

    if out.dtype == given.dtype:
        index = types.intp
        return types.void(out, index, given, index, later, index, out.dtype, index), generate
    return None


def _prefetch(builder: Any, address: Any) -> None:
    byte, whole = cgutils.voidptr_t, cgutils.int32_t
    kind = ir.FunctionType(ir.VoidType(), [byte, whole, whole, whole])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
    for_reading, to_second_level, of_data = whole(0), whole(2), whole(1)
    builder.call(function, [builder.bitcast(address, byte), for_reading, to_second_level, of_data])


add_product: Any = extending.intrinsic(_add_product)
add_multiple: Any = extending.intrinsic(_add_multiple)
