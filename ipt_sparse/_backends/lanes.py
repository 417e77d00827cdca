"""A row of a sparse product, summed in vector registers.

Left to itself, the compiler keeps such a row in memory, and the product takes twice as long.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT = ir.IntType(32)
_CHAINS = 4


class _RowProduct:
    """Writes the code of `row_times`. A complex number takes two lanes."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self._builder = context, builder
        self._kinds, self._arguments = signature.args, arguments
        number = signature.args[1].dtype
        self._parts = 2 if isinstance(number, types.Complex) else 1
        self._real = context.get_value_type(getattr(number, "underlying_float", number))
        self._lanes = signature.args[0].literal_value * self._parts
        self._vector = ir.VectorType(self._real, self._lanes)

    def _at(self, argument: int, index: Any, target: Any) -> Any:
        context, builder = self._context, self._builder
        array = context.make_array(self._kinds[argument])(
            context, builder, self._arguments[argument]
        )
        return builder.bitcast(builder.gep(array.data, [index]), target.as_pointer())

    def _shuffled(self, vector: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(_INT, self._lanes), order)
        return self._builder.shuffle_vector(vector, vector, mask)

    def _add_entry(self, entry: Any, sums: list[Any]) -> None:
        builder, (*_, width, offset, _out, _place) = self._builder, self._arguments
        index = self._context.get_value_type(self._kinds[2].dtype)
        column = builder.zext(builder.load(self._at(2, entry, index)), width.type)
        source = self._at(5, builder.add(builder.mul(column, width), offset), self._vector)
        x = builder.load(source, align=4)
        for part, total in enumerate(sums):
            value = builder.load(builder.gep(self._at(1, entry, self._real), [_INT(part)]))
            first = builder.insert_element(self._vector(None), value, _INT(0))
            term = builder.fmul(self._shuffled(first, [0] * self._lanes), x, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

    def write(self) -> None:
        builder, (lo, hi) = self._builder, self._arguments[3:5]
        # Narrow rows get several sums, so that additions need not wait for each other.
        count = _CHAINS if self._lanes <= 8 else 1
        zero, stride = self._vector(None), lo.type(count)
        chains = [
            [cgutils.alloca_once_value(builder, zero) for _ in range(self._parts)]
            for _ in range(count)
        ]
        middle = builder.sub(hi, builder.urem(builder.sub(hi, lo), stride))
        with cgutils.for_range_slice(builder, lo, middle, stride) as (entry, _):
            for step, sums in enumerate(chains):
                self._add_entry(builder.add(entry, lo.type(step)), sums)
        with cgutils.for_range_slice(builder, middle, hi, lo.type(1)) as (entry, _):
            self._add_entry(entry, chains[0])
        totals = [builder.load(total) for total in chains[0]]
        for sums in chains[1:]:
            totals = [builder.fadd(t, builder.load(s)) for t, s in zip(totals, sums, strict=True)]
        if self._parts == 2:
            swapped = self._shuffled(totals[1], [lane ^ 1 for lane in range(self._lanes)])
            signs = ir.Constant(self._vector, [-1.0, 1.0] * (self._lanes // 2))
            totals = [builder.fadd(totals[0], builder.fmul(swapped, signs))]
        builder.store(totals[0], self._at(8, self._arguments[9], self._vector), align=4)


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
    size = types.intp
    signature = types.void(lanes, data, columns, size, size, x, size, size, out, size)
    return signature, lambda *arguments: _RowProduct(*arguments).write()
