"""The CUDA kernels. Their twins are `Backend.measure`, `Backend.advance` and `gershgorin_csr`.

Arrays are C-ordered. Whatever the precision of the blocks, the arithmetic is in double. Each warp
writes its own partial sums, with no atomic operation, so they do not depend on the scheduling.
"""

from typing import Any

import numpy as np

from .gershgorin import HASHES
from .ipt_map import CORRECTION, DOTS, GROSS_CORRECTION, NORM, RAYLEIGH, RESIDUAL

WARP = 32
THREADS = 256
# The consecutive rows of one vector that a block of threads works through.
TILE = 16 * THREADS

OPTIONS = ("--std=c++17",)

_C_TYPES = {
    "float32": "float",
    "float64": "double",
    "complex64": "complex<float>",
    "complex128": "complex<double>",
    "int32": "int",
    "int64": "long long",
}

_CONSTANTS = f"""
#include <cupy/complex.cuh>

constexpr int WARP = {WARP}, THREADS = {THREADS}, TILE = {TILE};
constexpr int RESIDUAL = {RESIDUAL}, NORM = {NORM}, RAYLEIGH = {RAYLEIGH};
constexpr int GROSS_CORRECTION = {GROSS_CORRECTION}, CORRECTION = {CORRECTION}, DOTS = {DOTS};
constexpr unsigned LEFT_HASH = {HASHES[0]}u, RIGHT_HASH = {HASHES[1]}u;
"""

_HELPERS = """
using Index = long long;
using Complex = complex<double>;

__device__ inline double real_part(double x) { return x; }
__device__ inline double real_part(Complex x) { return x.real(); }
__device__ inline double conjugate(double x) { return x; }
__device__ inline Complex conjugate(Complex x) { return Complex(x.real(), -x.imag()); }
__device__ inline double square(double x) { return x * x; }
__device__ inline double square(Complex x) { return square(x.real()) + square(x.imag()); }
__device__ inline double magnitude(double x) { return fabs(x); }
__device__ inline double magnitude(Complex x) { return hypot(x.real(), x.imag()); }

// The whole warp must call this. Its first thread gets the sum.
__device__ inline double warp_sum(double x) {
    for (int offset = WARP / 2; offset; offset /= 2) x += __shfl_down_sync(0xffffffffu, x, offset);
    return x;
}

__device__ inline Complex warp_sum(Complex x) {
    const double real = warp_sum(x.real()), imag = warp_sum(x.imag());
    return Complex(real, imag);
}

// `sums` has the shape (columns, entries, warps of a column).
template <class Wide, class Term>
__device__ void record(Wide* sums, Index entries, Index entry, Term term) {
    const Term sum = warp_sum(term);
    const Index warps = Index(gridDim.x) * (THREADS / WARP);
    const Index warp = (Index(blockIdx.x) * THREADS + threadIdx.x) / WARP;
    if (threadIdx.x % WARP == 0) sums[(blockIdx.y * entries + entry) * warps + warp] = Wide(sum);
}

__device__ inline Index tile_start() { return Index(blockIdx.x) * TILE; }

__device__ inline Index tile_end(Index n) {
    return n < tile_start() + TILE ? n : tile_start() + TILE;
}

__device__ inline Index count_below(const Index* sorted, Index size, Index value) {
    Index low = 0;
    while (low < size) {
        const Index middle = (low + size) / 2;
        if (sorted[middle] < value) low = middle + 1; else size = middle;
    }
    return low;
}

__device__ inline double hashed(Index index, unsigned factor) {
    return int((unsigned(index) + 1u) * factor) / 2147483648.0;
}
"""

# Both work on a grid of (tiles, active columns). `history` has the shape (slots, width, n).
_SWEEP = """
template <class Value, class Step, class Wide, class Level>
__global__ void __launch_bounds__(THREADS) measure(
    Index n, const Value* vectors, const Value* images, const Index* active,
    const Wide* values, const Wide* shifts, const double* floors, const Level* diagonal,
    Index model_size, const Index* model_rows, const Wide* model_steps,
    Index width, Step* history, Index depth, const Index* slots, Wide* sums
) {
    const Index a = blockIdx.y, column = active[a];
    const Index start = tile_start() + threadIdx.x, end = tile_end(n);
    const Wide value = values[a], shift = shifts[a];
    const double least = floors[a];
    Step* steps = history + (slots[depth - 1] * width + column) * n;

    double rr = 0, zz = 0, gross = 0;
    Wide zr(0), rf(0);
    Index place = count_below(model_rows, model_size, start);
    for (Index row = start; row < end; row += THREADS) {
        const Wide z(vectors[column * n + row]);
        const Wide r = Wide(images[column * n + row]) - value * z;
        rr += square(r);
        zz += square(z);
        zr += conjugate(z) * r;

        while (place < model_size && model_rows[place] < row) ++place;
        if (place < model_size && model_rows[place] == row) {
            steps[row] = Step(model_steps[a * model_size + place]);
            continue;
        }
        Wide gap = shift - Wide(diagonal[row]);
        if (square(gap) < least * least) gap = Wide(real_part(gap) > 0 ? least : -least);
        const Wide inverse = conjugate(gap) * (1 / square(gap));
        steps[row] = Step(r * inverse);
        gross += square(r) * magnitude(inverse);
        rf += square(r) * inverse;
    }
    record(sums, DOTS + depth, RESIDUAL, rr);
    record(sums, DOTS + depth, NORM, zz);
    record(sums, DOTS + depth, RAYLEIGH, zr);
    record(sums, DOTS + depth, GROSS_CORRECTION, gross);
    record(sums, DOTS + depth, CORRECTION, rf);

    // A thread reads back only the steps that it wrote itself, so no barrier is needed.
    for (Index s = 0; s < depth; ++s) {
        const Step* earlier = history + (slots[s] * width + column) * n;
        Wide dot(0);
        for (Index row = start; row < end; row += THREADS)
            dot += conjugate(Wide(earlier[row])) * Wide(steps[row]);
        record(sums, DOTS + depth, DOTS + s, dot);
    }
}

template <class Value, class Step, class Wide>
__global__ void __launch_bounds__(THREADS) advance(
    Index n, Value* vectors, const Index* active, const Wide* weights,
    Index width, Step* history, Index depth, const Index* slots, Index out
) {
    const Index a = blockIdx.y, column = active[a], end = tile_end(n);
    for (Index row = tile_start() + threadIdx.x; row < end; row += THREADS) {
        Wide move(0);
        for (Index s = 0; s < depth; ++s)
            move += weights[a * depth + s] * Wide(history[(slots[s] * width + column) * n + row]);
        // The vector makes the move as it is kept, so that a product with either agrees.
        const Step kept(move);
        history[(out * width + column) * n + row] = kept;
        vectors[column * n + row] += Value(kept);
    }
}
"""

# One thread a row.
_GERSHGORIN = """
template <class Value, class Wide, class Position>
__global__ void __launch_bounds__(THREADS) gershgorin(
    Index n, const Position* starts, const Position* columns, const Value* data,
    Value* diagonal, double* radius, Wide* skews
) {
    const Index row = Index(blockIdx.x) * THREADS + threadIdx.x;
    Wide centre(0), left(0), right(0);
    if (row < n) {
        double size = 0;
        for (Index entry = starts[row]; entry < starts[row + 1]; ++entry) {
            const Wide value(data[entry]);
            if (columns[entry] == row) {
                centre += value;
                continue;
            }
            size += magnitude(value);
            left += value * hashed(columns[entry], LEFT_HASH);
            right += value * hashed(columns[entry], RIGHT_HASH);
        }
        diagonal[row] = Value(centre);
        radius[row] = size;
    }
    record(skews, 1, 0, hashed(row, LEFT_HASH) * right - hashed(row, RIGHT_HASH) * conjugate(left));
}
"""

SOURCE = _CONSTANTS + _HELPERS + _SWEEP + _GERSHGORIN


def instance(kernel: str, *dtypes: Any) -> str:
    """The C++ name of a kernel for the given template arguments."""
    return f"{kernel}<{', '.join(_C_TYPES[np.dtype(dtype).name] for dtype in dtypes)}>"
