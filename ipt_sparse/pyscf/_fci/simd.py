"""The innermost loops of the FCI product and densities, written as LLVM vector code.

The matrix products here are thin, and their rows lie scattered over the CI matrix. BLAS would
need them copied together first; a tile reads them where they are. LLVM splits the
vectors to fit whatever registers the host has.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .tables import LANES, TILE_ROWS

_INT32 = ir.IntType(32)
_GATHERED = 8  # numbers that are put together in one register
intrinsic: Any = extending.intrinsic  # its annotations count the typing context as an argument


def _widest_tile(context: Any, array: Any) -> int:
    """The most columns for which a tile's sums stay in registers."""
    has_avx512 = "+avx512f" in context.codegen().magic_tuple()[2]
    return (256 if has_avx512 else 64) * 8 // array.dtype.bitwidth


class _Emitter:
    """Loads and stores on the arguments of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.index = context.get_value_type(types.intp)
        self.real = context.get_value_type(signature.args[0].dtype)
        self.args = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.intp)
            for kind, value in zip(signature.args, args, strict=True)
        ]

    def pointer(self, data: Any, offset: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [offset]), kind.as_pointer())

    def load(self, data: Any, offset: Any, kind: Any) -> Any:
        return self.builder.load(self.pointer(data, offset, kind), align=4)

    def store(self, value: Any, data: Any, offset: Any) -> None:
        self.builder.store(value, self.pointer(data, offset, value.type), align=4)

    def add_product(self, total: Any, left: Any, right: Any) -> None:
        builder = self.builder
        term = builder.fmul(left, right, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

    def scaled(self, base: Any, number: Any, step: Any) -> Any:
        return self.builder.add(base, self.builder.mul(number, step))

    def term(self, terms: Any, number: Any) -> list[Any]:
        places = (self.scaled(self.index(half), number, self.index(2)) for half in (0, 1))
        return [self.builder.sext(self.load(terms, at, _INT32), self.index) for at in places]

    def lane_sum(self, value: Any) -> Any:
        builder = self.builder
        while half := value.type.count // 2:
            masks = (ir.VectorType(_INT32, half)([*range(at, at + half)]) for at in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, _INT32(0))

    def splat(self, value: Any, width: int) -> Any:
        blank = ir.VectorType(value.type, width)(ir.Undefined)
        first = self.builder.insert_element(blank, value, _INT32(0))
        return self.builder.shuffle_vector(first, blank, ir.VectorType(_INT32, width)(None))


def _emit_tile(emit: _Emitter, width: int, accumulate: bool) -> None:
    out, out_at, outputs, tile, source, source_at, inputs, first, last = emit.args[:9]
    stride, table, table_width = emit.args[9:12]
    builder, vector = emit.builder, ir.VectorType(emit.real, min(width, LANES))
    parts = [emit.index(start) for start in range(0, width, LANES)]
    rows = [emit.term(outputs, builder.add(tile, emit.index(i))) for i in range(TILE_ROWS)]
    columns = [builder.gep(table, [code]) for _, code in rows]
    sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in parts] for _ in rows]
    with cgutils.for_range(builder, last, start=first) as loop:
        row, code = emit.term(inputs, loop.index)
        at = emit.scaled(source_at, row, stride)
        values = [emit.load(source, builder.add(at, part), vector) for part in parts]
        for column, totals in zip(columns, sums, strict=True):
            factor = emit.load(column, builder.mul(code, table_width), emit.real)
            factors = emit.splat(factor, vector.count)
            for value, total in zip(values, totals, strict=True):
                emit.add_product(total, factors, value)
    for (row, _), totals in zip(rows, sums, strict=True):
        for part, total in zip(parts, totals, strict=True):
            at, value = builder.add(emit.scaled(out_at, row, stride), part), builder.load(total)
            if accumulate:
                value = builder.fadd(value, emit.load(out, at, vector))
            emit.store(value, out, at)


def _tile_intrinsic(accumulate: bool) -> Any:
    def tile(
        typing: Any, output: Any, inputs: Any, stride: Any, table: Any, width: Any
    ) -> tuple[Any, Any]:
        """For `output = (out, at, terms, first)` and `inputs = (source, at, terms, first, last)`:

        row r of `out` gets the sum over the input terms l of table[code l, code r] times row l
        of `source`, for TILE_ROWS output terms r. Rows start at `at + row * stride`.
        """

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            shape = context.make_array(table)(context, builder, args[3]).shape
            values = [*cgutils.unpack_tuple(builder, args[0])]
            values += [*cgutils.unpack_tuple(builder, args[1]), args[2], args[3]]
            values.append(builder.extract_value(shape, 1))
            flat = types.void(*output, *inputs, stride, table, types.intp)
            emit = _Emitter(context, builder, flat, values)
            widest = _widest_tile(context, table)
            for size in range(min(LANES, widest), widest + 1, LANES):
                with builder.if_then(builder.icmp_signed("==", args[4], args[4].type(size))):
                    _emit_tile(emit, size, accumulate)

        return types.void(output, inputs, stride, table, width), generate

    return intrinsic(tile)


multiply_tile = _tile_intrinsic(accumulate=False)
add_tile = _tile_intrinsic(accumulate=True)


@intrinsic
def tile_width(typing: Any, array: Any) -> tuple[Any, Any]:
    """The most columns that one tile may have."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, _widest_tile(context, array))

    return types.intp(array), generate


@intrinsic
def add_overlaps(
    typing: Any, table: Any, left: Any, right: Any, rows: Any, weight: Any
) -> tuple[Any, Any]:
    """For `left` and `right = (source, first)`, and `rows = (terms, at, stride, length)`:

    table[code l, code r] gets `weight` times the scalar product of row l of the left source with
    row r of the right one, for TILE_ROWS terms of each. Rows are padded with zeros.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        width = builder.extract_value(context.make_array(table)(context, builder, args[0]).shape, 1)
        values = [value for part in args[1:4] for value in cgutils.unpack_tuple(builder, part)]
        flat = types.void(table, types.intp, *left, *right, *rows)
        emit = _Emitter(context, builder, flat, [args[0], width, *values])
        _emit_overlaps(emit, args[4], max(4, _widest_tile(context, table) // TILE_ROWS))

    return types.void(table, left, right, rows, table.dtype), generate


def _emit_overlaps(emit: _Emitter, weight: Any, lanes: int) -> None:
    table, width, *sides, terms, at, stride, length = emit.args
    builder, vector = emit.builder, ir.VectorType(emit.real, lanes)
    rows, codes = [], []
    for source, first in (sides[:2], sides[2:]):
        own = [emit.term(terms, builder.add(first, emit.index(i))) for i in range(TILE_ROWS)]
        rows.append([builder.gep(source, [emit.scaled(at, row, stride)]) for row, _ in own])
        codes.append([code for _, code in own])
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(TILE_ROWS**2)]
    with cgutils.for_range_slice(builder, emit.index(0), length, emit.index(lanes)) as (column, _):
        values = [[emit.load(row, column, vector) for row in side] for side in rows]
        for total, pair in zip(sums, product(*values), strict=True):
            emit.add_product(total, *pair)
    for total, (left, right) in zip(sums, product(*codes), strict=True):
        entry = builder.gep(table, [emit.scaled(right, left, width)])
        emit.add_product(entry, weight, emit.lane_sum(builder.load(total)))


@intrinsic
def signed_gather(
    typing: Any, out: Any, out_at: Any, source: Any, places: Any, signs: Any, first: Any, last: Any
) -> tuple[Any, Any]:
    """Sum sign · source[place] over rows `first` to `last` of the tables, each LANES wide."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit = _Emitter(context, builder, signature, args)
        out, out_at, source, places, signs, first, last = emit.args
        vector, octets = (ir.VectorType(kind, _GATHERED) for kind in (emit.real, ir.IntType(8)))
        parts = [emit.index(start) for start in range(0, LANES, _GATHERED)]
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in parts]
        with cgutils.for_range(builder, last, start=first) as loop:
            for part, total in zip(parts, totals, strict=True):
                at = emit.scaled(part, loop.index, emit.index(LANES))
                factors = builder.sitofp(emit.load(signs, at, octets), vector)
                emit.add_product(total, factors, _gather(emit, source, builder.gep(places, [at])))
        for part, total in zip(parts, totals, strict=True):
            emit.store(builder.load(total), out, builder.add(out_at, part))

    return types.void(out, out_at, source, places, signs, first, last), generate


def _gather(emit: _Emitter, source: Any, places: Any) -> Any:
    """Plain loads, of the places too: a gather instruction takes twice as long, or far more."""
    builder = emit.builder
    values = ir.VectorType(emit.real, _GATHERED)(ir.Undefined)
    for lane in range(_GATHERED):
        place = builder.zext(emit.load(places, emit.index(lane), _INT32), emit.index)
        values = builder.insert_element(values, emit.load(source, place, emit.real), _INT32(lane))
    return values
