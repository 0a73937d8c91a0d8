"""Three small operations that are written in LLVM's own vector instructions, for the kernels.

numba does not vectorise a short loop, and for a long one it first tests whether the arrays overlap.
Every index here is a flat offset into an array, so the arrays must be contiguous. A *line* is a
row of a two-dimensional array.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

#: `add_products` works on runs of `LANES` entries, in `LINES` lines at once.
LANES, LINES = 8, 4
#: A column is taken in runs of these lengths. The first fills a cache line in float32.
RUN_LENGTHS = (16, 4, 1)
#: This lets LLVM fuse a product and a sum into one instruction.
FUSED = ("contract",)


class _Writer:
    """Writes the instructions of one operation, whose arguments numba hands to it."""

    def __init__(self, target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.target, self.builder = target, builder
        self.kinds, self.arguments = signature.args, arguments

    def _array(self, n: int) -> Any:
        return self.target.make_array(self.kinds[n])(self.target, self.builder, self.arguments[n])

    def lines(self, n: int, count: int) -> list[Any]:
        """Return the address that the array and index at argument n give, in `count` lines."""
        array, builder = self._array(n), self.builder
        width = cgutils.unpack_tuple(builder, array.shape)[-1]
        first = builder.gep(array.data, [self.arguments[n + 1]])
        return [builder.gep(first, [builder.mul(width, width.type(k))]) for k in range(count)]

    def run(self, address: Any, offset: Any, kind: Any) -> Any:
        """Return a pointer to the vector of this kind that starts at address[offset]."""
        return self.builder.bitcast(self.builder.gep(address, [offset]), kind.as_pointer())

    def load(self, run: Any) -> Any:
        return self.builder.load(run, align=4)

    def add(self, run: Any, *products: tuple[Any, Any]) -> None:
        """Add the products of some pairs of vectors to a run."""
        builder, total = self.builder, self.load(run)
        for pair in products:
            total = builder.fadd(total, builder.fmul(*pair, flags=FUSED), flags=FUSED)
        builder.store(total, run, align=4)

    def runs_of_column(self) -> Iterator[tuple[Any, list[tuple[Any, Any]]]]:
        """Open the loops of `spread` or `gather`, and yield the runs that their bodies work on.

        These are the column's run, and each line's run with its weight in every lane.
        """
        builder, (later, *weights) = self.builder, self.arguments[4:]
        (column,), lines = self.lines(0, 1), self.lines(2, 2)
        size = cgutils.unpack_tuple(builder, self._array(0).shape)[-1]
        done, wanted = size.type(0), builder.gep(self._array(0).data, [later])
        for length in RUN_LENGTHS:
            kind = ir.VectorType(weights[0].type, length)
            factors = [self._repeated(weight, kind) for weight in weights]
            stop = builder.sub(size, builder.urem(size, size.type(length)))
            with cgutils.for_range_slice(builder, done, stop, size.type(length)) as (index, _):
                self._prefetch(builder.gep(wanted, [index]))
                runs = [self.run(line, index, kind) for line in lines]
                yield self.run(column, index, kind), list(zip(runs, factors, strict=True))
            done = stop

    def _repeated(self, number: Any, kind: Any) -> Any:
        first = self.builder.insert_element(kind(None), number, cgutils.int32_t(0))
        lanes = ir.VectorType(cgutils.int32_t, kind.count)(None)
        return self.builder.shuffle_vector(first, first, lanes)

    def _prefetch(self, address: Any) -> None:
        builder, byte, whole = self.builder, cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [byte, whole, whole, whole])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        for_reading, to_second_level, of_data = whole(0), whole(2), whole(1)
        address = builder.bitcast(address, byte)
        builder.call(function, [address, for_reading, to_second_level, of_data])


def _add_products(
    context: Any, out: Any, i: Any, given: Any, j: Any, weights: Any, m: Any, count: Any
) -> Any:
    """Compile adding `count` products to the run at ``out[i]``.

    Product k is of the run at ``given[j + k]`` and the run at ``weights[m + k * LANES]``. The same
    is done in the next lines of `out` and `given`, in `LINES` lines in all.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        writer, zero = _Writer(target, builder, signature, arguments), arguments[6].type(0)
        kind = ir.VectorType(target.get_value_type(out.dtype), LANES)
        outs = [writer.run(line, zero, kind) for line in writer.lines(0, LINES)]
        sums = [cgutils.alloca_once_value(builder, writer.load(run)) for run in outs]  # Registers.
        lines, (table,) = writer.lines(2, LINES), writer.lines(4, 1)
        with cgutils.for_range(builder, arguments[6]) as loop:
            offset = builder.mul(loop.index, zero.type(LANES))
            factors = writer.load(writer.run(table, offset, kind))
            for total, line in zip(sums, lines, strict=True):
                writer.add(total, (factors, writer.load(writer.run(line, loop.index, kind))))
        for total, run in zip(sums, outs, strict=True):
            builder.store(writer.load(total), run, align=4)

    if out.dtype == given.dtype == weights.dtype:
        index = types.intp
        return types.void(out, index, given, index, weights, index, index), generate
    return None


def _spread(context: Any, columns: Any, i: Any, table: Any, j: Any, k: Any, a: Any, b: Any) -> Any:
    """Compile adding a column to two neighbouring lines of a table, with the weights a and b.

    The column starts at ``columns[i]``, and the first line at ``table[j]``. Meanwhile the processor
    is asked to fetch the column at ``columns[k]`` into its cache.
    """

    def generate(*arguments: Any) -> None:
        for column, lines in (writer := _Writer(*arguments)).runs_of_column():
            values = writer.load(column)
            for run, weight in lines:
                writer.add(run, (weight, values))

    return _with_signature(columns, table, generate)


def _gather(context: Any, columns: Any, i: Any, table: Any, j: Any, k: Any, a: Any, b: Any) -> Any:
    """Compile the adjoint of `spread`, which adds the two weighted lines to the column."""

    def generate(*arguments: Any) -> None:
        for column, lines in (writer := _Writer(*arguments)).runs_of_column():
            writer.add(column, *((weight, writer.load(run)) for run, weight in lines))

    return _with_signature(columns, table, generate)


def _with_signature(columns: Any, table: Any, generate: Any) -> Any:
    index, real = types.intp, columns.dtype
    signature = types.void(columns, index, table, index, index, real, real)
    return (signature, generate) if table.dtype == real else None


add_products: Any = extending.intrinsic(_add_products)
spread: Any = extending.intrinsic(_spread)
gather: Any = extending.intrinsic(_gather)
