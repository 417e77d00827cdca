"""The innermost loops of the FCI product and densities, written as LLVM vector code.

A *panel* holds a few rows of the CI matrix side by side, one in each lane, so that whatever acts on
their columns is done to all lanes at once. LLVM splits the vectors to fit the host's registers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .tables import LANES, TILE_ROWS

_INT32 = ir.IntType(32)
_SUMS = 8  # registers that are summed into at once, which hides the latency of a multiply-add
_HALF_BITS = 128  # shuffles are quick only within this part of a register
_STRETCH = 64  # rows of a panel that are turned together, while they are in the first cache
intrinsic: Any = extending.intrinsic  # its annotations count the typing context as an argument


def _register(context: Any, array: Any) -> int:
    """How many of the array's numbers a vector register holds."""
    has_avx512 = "+avx512f" in context.codegen().magic_tuple()[2]
    return (512 if has_avx512 else 256) // array.dtype.bitwidth


class _Emitter:
    """Loads and stores on the arguments of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.index = context.get_value_type(types.intp)
        self.half = _HALF_BITS // signature.args[0].dtype.bitwidth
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

    def record(self, table: Any, number: Any, fields: int = 2) -> list[Any]:
        start = self.builder.gep(table, [self.builder.mul(number, self.index(fields))])
        values = (self.load(start, self.index(field), _INT32) for field in range(fields))
        return [self.builder.zext(value, self.index) for value in values]

    @contextmanager
    def loop(self, first: Any, last: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, first, last, self.index(step)) as (number, _):
            yield number

    @contextmanager
    def stretches(self, length: Any) -> Iterator[tuple[Any, Any]]:
        with self.loop(self.index(0), length, _STRETCH) as first:
            last = self.builder.add(first, self.index(_STRETCH))
            yield (
                first,
                self.builder.select(self.builder.icmp_signed("<", last, length), last, length),
            )

    def shuffle(self, pair: list[Any], order: list[int]) -> Any:
        return self.builder.shuffle_vector(*pair, ir.VectorType(_INT32, len(order))(order))

    def turned(self, rows: list[Any], at: Any) -> list[Any]:
        """Columns `at` to `at + half` of 2 · half rows, each as a vector."""
        half = self.half
        pieces = [self.load(row, at, ir.VectorType(self.real, half)) for row in rows]
        vectors = [self.shuffle(pieces[i::half], [*range(2 * half)]) for i in range(half)]
        zips = [
            [side + start + i // 2 + i % 2 * 2 * half for side in (0, half) for i in range(half)]
            for start in (0, half // 2)
        ]
        for _ in range(half.bit_length() - 1):
            vectors = [
                self.shuffle(vectors[i :: half // 2], order)
                for i in range(half // 2)
                for order in zips
            ]
        return vectors

    def rows(self, data: Any, starts: Any, lane: Any, count: int) -> list[Any]:
        lanes = (self.builder.add(lane, self.index(i)) for i in range(count))
        return [self.builder.gep(data, [self.load(starts, at, self.index)]) for at in lanes]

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


@intrinsic
def widest_panel(typing: Any, array: Any) -> tuple[Any, Any]:
    """The most lanes that a panel may have. Any multiple of LANES up to this will do."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, _SUMS * _register(context, array))

    return types.intp(array), generate


@intrinsic
def fill_panel(
    typing: Any, panel: Any, at: Any, width: Any, source: Any, starts: Any, signs: Any, length: Any
) -> tuple[Any, Any]:
    """panel[at + j · width + l] = signs[l] · source[starts[l] + j], for each l and j < length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit = _Emitter(context, builder, signature, args)
        panel, at, width, source, starts, signs, length = emit.args
        count = context.make_array(signature.args[4])(context, builder, args[4]).nitems
        group = 2 * emit.half
        with emit.stretches(length) as stretch, emit.loop(emit.index(0), count, group) as lane:
            rows = emit.rows(source, starts, lane, group)
            factors = emit.load(signs, lane, ir.VectorType(emit.real, group))
            with emit.loop(*stretch, emit.half) as j:
                place = emit.scaled(builder.add(at, lane), j, width)
                for i, column in enumerate(emit.turned(rows, j)):
                    value = builder.fmul(column, factors)
                    emit.store(value, panel, emit.scaled(place, emit.index(i), width))

    return types.void(panel, at, width, source, starts, signs, length), generate


@intrinsic
def add_panel(
    typing: Any, out: Any, starts: Any, at: Any, panel: Any, width: Any, length: Any
) -> tuple[Any, Any]:
    """out[starts[l] + at + j] += panel[j · width + l], for l < width and j < length, rounded up."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit = _Emitter(context, builder, signature, args)
        out, starts, at, panel, width, length = emit.args
        group = 2 * emit.half
        with emit.stretches(length) as stretch, emit.loop(emit.index(0), width, emit.half) as lane:
            targets = emit.rows(builder.gep(out, [at]), starts, lane, emit.half)
            with emit.loop(*stretch, group) as j:
                first = builder.gep(panel, [emit.scaled(lane, j, width)])
                rows = [
                    builder.gep(first, [builder.mul(emit.index(i), width)]) for i in range(group)
                ]
                for target, value in zip(targets, emit.turned(rows, emit.index(0)), strict=True):
                    emit.store(builder.fadd(emit.load(target, j, value.type), value), target, j)

    return types.void(out, starts, at, panel, width, length), generate


def _combiner(accumulate: bool) -> Any:
    def combine(
        typing: Any, out: Any, at: Any, panel: Any, width: Any, table: Any, work: Any
    ) -> tuple[Any, Any]:
        """For `work = (sums, first, last, terms)`, with sums as in `tables.Sums`:

        each of these sums of rows of `panel` goes to its row of the panel that starts at `out[at]`.
        """

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            shape = context.make_array(table)(context, builder, args[4]).shape
            values = [*args[:5], builder.extract_value(shape, 1)]
            values += cgutils.unpack_tuple(builder, args[5])
            flat = types.void(out, at, panel, width, table, types.intp, *work)
            emit, register = _Emitter(context, builder, flat, values), _register(context, table)
            for size in range(LANES, _SUMS * register + 1, LANES):
                with builder.if_then(builder.icmp_signed("==", emit.args[3], emit.index(size))):
                    _emit_sums(emit, size, register, accumulate)

        return types.void(out, at, panel, width, table, work), generate

    return intrinsic(combine)


def _emit_sums(emit: _Emitter, width: int, register: int, accumulate: bool) -> None:
    out, at, panel, _, table, table_width, sums, first, last, terms = emit.args
    builder, stride = emit.builder, emit.index(width)
    parts = [
        (emit.index(start), ir.VectorType(emit.real, min(register, width - start)))
        for start in range(0, width, register)
    ]
    with emit.loop(first, last) as number:
        row, start, end, code = emit.record(sums, number, 4)
        factors = builder.gep(table, [builder.mul(code, table_width)])
        target = builder.gep(out, [emit.scaled(at, row, stride)])
        totals = [
            cgutils.alloca_once_value(
                builder, emit.load(target, part, vector) if accumulate else vector(None)
            )
            for part, vector in parts
        ]
        with emit.loop(start, end) as term:
            row, code = emit.record(terms, term)
            source = builder.gep(panel, [builder.mul(row, stride)])
            factor = emit.load(factors, code, emit.real)
            for (part, vector), total in zip(parts, totals, strict=True):
                value = emit.load(source, part, vector)
                emit.add_product(total, emit.splat(factor, vector.count), value)
        for (part, _), total in zip(parts, totals, strict=True):
            emit.store(builder.load(total), target, part)


set_sums = _combiner(accumulate=False)
add_sums = _combiner(accumulate=True)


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
        _emit_overlaps(emit, args[4], _register(context, table))

    return types.void(table, left, right, rows, table.dtype), generate


def _emit_overlaps(emit: _Emitter, weight: Any, lanes: int) -> None:
    table, width, *sides, terms, at, stride, length = emit.args
    builder, vector = emit.builder, ir.VectorType(emit.real, lanes)
    rows, codes = [], []
    for source, first in (sides[:2], sides[2:]):
        own = [emit.record(terms, builder.add(first, emit.index(i))) for i in range(TILE_ROWS)]
        rows.append([builder.gep(source, [emit.scaled(at, row, stride)]) for row, _ in own])
        codes.append([code for _, code in own])
    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(TILE_ROWS**2)]
    with emit.loop(emit.index(0), length, lanes) as column:
        values = [[emit.load(row, column, vector) for row in side] for side in rows]
        for total, pair in zip(sums, product(*values), strict=True):
            emit.add_product(total, *pair)
    for total, (left, right) in zip(sums, product(*codes), strict=True):
        entry = builder.gep(table, [emit.scaled(right, left, width)])
        emit.add_product(entry, weight, emit.lane_sum(builder.load(total)))
