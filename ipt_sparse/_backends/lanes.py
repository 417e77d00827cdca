"""A row of a sparse product, summed in vector registers.

Left to itself, the compiler keeps such a row in memory, and the product takes twice as long.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# The real numbers in a row of a panel. Wider ones save no time, as the cache sets the pace.
RELAXED_LANES = 8
# Adding this rounds away what would become subnormal, where arithmetic is very slow.
_NEGLIGIBLE = 1e-12
_INT = ir.IntType(32)
_CHAINS = 4


class _Row:
    """Writes vector code for arguments that start with `data, columns, lo, hi, x`.

    A complex number takes two lanes.
    """

    def __init__(self, context: Any, builder: Any, kinds: Any, arguments: Any, count: int) -> None:
        self._context, self._builder = context, builder
        self._kinds, self._arguments = kinds, arguments
        number = kinds[0].dtype
        self._parts = 2 if isinstance(number, types.Complex) else 1
        self._real = context.get_value_type(getattr(number, "underlying_float", number))
        self._lanes = count * self._parts
        self.vector = ir.VectorType(self._real, self._lanes)

    def _at(self, argument: int, index: Any, target: Any) -> Any:
        context, builder = self._context, self._builder
        array = context.make_array(self._kinds[argument])(
            context, builder, self._arguments[argument]
        )
        return builder.bitcast(builder.gep(array.data, [index]), target.as_pointer())

    def load(self, argument: int, index: Any) -> Any:
        return self._builder.load(self._at(argument, index, self.vector), align=4)

    def store(self, vector: Any, argument: int, index: Any) -> None:
        self._builder.store(vector, self._at(argument, index, self.vector), align=4)

    def _shuffled(self, vector: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INT, self._lanes), order)
        return self._builder.shuffle_vector(vector, vector, mask)

    def repeated(self, value: Any) -> Any:
        first = self._builder.insert_element(self.vector(None), value, _INT(0))
        return self._shuffled(first, [0] * self._lanes)

    def _add_entry(self, entry: Any, width: Any, offset: Any, sums: list[Any]) -> None:
        builder = self._builder
        index = self._context.get_value_type(self._kinds[1].dtype)
        column = builder.zext(builder.load(self._at(1, entry, index)), width.type)
        x = self.load(4, builder.add(builder.mul(column, width), offset))
        for part, total in enumerate(sums):
            value = builder.load(builder.gep(self._at(0, entry, self._real), [_INT(part)]))
            term = builder.fmul(self.repeated(value), x, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

    def product(self, width: Any, offset: Any) -> Any:
        builder, (lo, hi) = self._builder, self._arguments[2:4]
        # Narrow rows get several sums, so that additions need not wait for each other.
        count = _CHAINS if self._lanes <= 8 else 1
        zero, stride = self.vector(None), lo.type(count)
        chains = [
            [cgutils.alloca_once_value(builder, zero) for _ in range(self._parts)]
            for _ in range(count)
        ]
        middle = builder.sub(hi, builder.urem(builder.sub(hi, lo), stride))
        with cgutils.for_range_slice(builder, lo, middle, stride) as (entry, _):
            for step, sums in enumerate(chains):
                self._add_entry(builder.add(entry, lo.type(step)), width, offset, sums)
        with cgutils.for_range_slice(builder, middle, hi, lo.type(1)) as (entry, _):
            self._add_entry(entry, width, offset, chains[0])
        totals = [builder.load(total) for total in chains[0]]
        for sums in chains[1:]:
            totals = [builder.fadd(t, builder.load(s)) for t, s in zip(totals, sums, strict=True)]
        if self._parts == 1:
            return totals[0]
        swapped = self._shuffled(totals[1], [lane ^ 1 for lane in range(self._lanes)])
        signs = ir.Constant(self.vector, [-1.0, 1.0] * (self._lanes // 2))
        return builder.fadd(totals[0], builder.fmul(swapped, signs))


_intrinsic: Any = intrinsic  # callers leave out the first argument


@_intrinsic(prefer_literal=True)
def row_times(
    typing: Any,
    lanes: Any,
    data: Any,
    columns: Any,
    lo: Any,
    hi: Any,
    x: Any,
    width: Any,
    offset: Any,
    out: Any,
    place: Any,
) -> Any:
    """`out.flat[place:][:lanes] = data[lo:hi] @ x[columns[lo:hi], offset:][:, :lanes]`.

    `lanes` is a constant, and `x` is C-ordered with rows of length `width`.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row = _Row(context, builder, signature.args[1:], arguments[1:], lanes.literal_value)
        row.store(row.product(*arguments[6:8]), 7, arguments[9])

    size = types.intp
    return types.void(lanes, data, columns, size, size, x, size, size, out, size), write


@_intrinsic
def relax_row(
    typing: Any,
    data: Any,
    columns: Any,
    lo: Any,
    hi: Any,
    f: Any,
    row: Any,
    f0: Any,
    level: Any,
    shifts: Any,
    floors: Any,
    squares: Any,
) -> Any:
    """`f[row] = f0[row] + data[lo:hi] @ f[columns[lo:hi]] / (shifts - level)`, for one panel.

    No gap is narrower than `floors`. The squared changes are added to `squares`.
    """
    count = RELAXED_LANES // (2 if isinstance(data.dtype, types.Complex) else 1)

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Row(context, builder, signature.args, arguments, count)
        width, start = arguments[5].type(count), arguments[5].type(0)
        place, zero = builder.mul(arguments[5], width), code.vector(None)
        gap, floor = (
            builder.fsub(code.load(8, start), code.repeated(arguments[7])),
            code.load(9, start),
        )
        above = builder.select(builder.fcmp_ordered(">", gap, floor), gap, floor)
        floor = builder.fsub(zero, floor)
        below = builder.select(builder.fcmp_ordered("<", gap, floor), gap, floor)
        gap = builder.select(builder.fcmp_ordered(">", gap, zero), above, below)
        # The next row may need this one, and should not have to wait for a division.
        inverse = builder.fdiv(code.vector([1.0] * RELAXED_LANES), gap)
        new = builder.fadd(code.load(6, place), builder.fmul(code.product(width, start), inverse))
        small = code.vector([_NEGLIGIBLE] * RELAXED_LANES)
        large = builder.fcmp_unordered(">", new, small)
        large = builder.or_(large, builder.fcmp_ordered("<", new, builder.fsub(zero, small)))
        new = builder.select(large, new, zero)
        change = builder.fsub(new, code.load(4, place))
        code.store(new, 4, place)
        square = builder.fmul(change, change, flags=["contract"])
        code.store(builder.fadd(code.load(10, start), square, flags=["contract"]), 10, start)

    size, single = types.intp, types.float32
    arguments = data, columns, size, size, f, size, f0, single, shifts, floors, squares
    return types.void(*arguments), write
