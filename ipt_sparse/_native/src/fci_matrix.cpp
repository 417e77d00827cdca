// Between a sector's vector and the work matrices, and their transposes.
#include "fci.hpp"
#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr double root_two = 1.4142135623730951;
constexpr Index task_rows = 16;
// The side of the squares that are transposed in the first cache.
constexpr Index side = 32;

// Calls `body(row, first state, number of states)` for each row of the sector.
template <class Body> void for_rows(const Rows& rows, int threads, const Body& body) {
    const Index count = rows.string.size();
    threads = threads_for(rows.starts[count], threads);
    for_stretches(count, task_rows, threads, [&](Index first, Index length) {
        for (Index row = first; row < first + length; ++row)
            body(row, rows.starts[row], rows.starts[row + 1] - rows.starts[row]);
    });
}

// Whether each row ends in a state (I, I), which is its own mirror image.
bool ends_on_diagonal(const Rows& rows) { return rows.parity > 0 && rows.symmetry == 0; }

// The rows of an irrep, with their padding in both directions.
template <class T> View<T, 2> block_of(const Matrix& matrix, Index irrep) {
    const Index height = round_up(matrix.frame.heights[irrep], fci_padding);
    const Index stride = matrix.frame.strides[irrep];
    require(height >= 0 && stride >= 0 && (height | stride) >> 31 == 0 && stride % fci_padding == 0,
            "a block must be padded, and have under 2^31 rows and columns");
    const auto values = matrix.values.view<T>("values");
    return {{values.span(matrix.frame.offsets[irrep], height * stride), stride}, height, stride};
}

// The square of a block that starts at (top, left), or as much of it as there is.
template <class T> View<T, 2> square_of(View<T, 2> block, Index top, Index left) {
    return block.rows(top, std::min(side, block.size() - top))
        .columns(left, std::min(side, block.width() - left));
}

// Calls `take(place, column)` for vectors that make up the transpose of `from`, laid over `to`.
template <class T, class Take> void transpose(View<const T, 2> from, View<T, 2> to, Take take) {
    require(to.size() == from.width() && to.width() == from.size(), "the blocks must match");
    for (Index j = 0; j < from.width(); j += tile_width<T>)
        for (Index i = 0; i < from.size(); i += tile_height<T>)
            turn_tile<T>(
                [&](int k) { return from.first.data + (i + k) * from.stride + j; },
                [&](int k, auto column) { take(to.first.data + (j + k) * to.stride + i, column); });
}

template <class T> void add_transposed(View<const T, 2> from, View<T, 2> to, T sign) {
    using V = TileColumn<T>;
    transpose(from, to, [=](T* at, V column) { (V::load(at) + V::all(sign) * column).store(at); });
}

// Calls `body(irrep, top)` for each band of squares of a matrix.
template <class Body> void for_bands(const Frame& frame, int threads, const Body& body) {
    Index bands = 0;
    for (const Index height : frame.heights) bands += divide_up(height, side);
    const Index size = frame.offsets[frame.heights.size()];
    run_tasks(bands, threads_for(size, threads), [&](Index band, int) {
        Index irrep = 0;
        while (band >= divide_up(frame.heights[irrep], side))
            band -= divide_up(frame.heights[irrep++], side);
        body(irrep, band * side);
    });
}

// Calls `body(square of matrix, its mirror image in total)`.
template <class T, class Body>
void for_squares(const Matrix& total, const Matrix& matrix, Index symmetry, int threads,
                 Body body) {
    for_bands(total.frame, threads, [&](Index irrep, Index top) {
        const auto to = block_of<T>(total, irrep);
        const auto from = block_of<const T>(matrix, irrep ^ symmetry);
        for (Index left = 0; left < to.width(); left += side)
            body(square_of(from, left, top), square_of(to, top, left));
    });
}

// A square and its mirror image are changed by one task.
template <class T>
void add_own_transpose(const Matrix& matrix, Index symmetry, T sign, int threads) {
    for_bands(matrix.frame, threads, [&](Index irrep, Index top) {
        const Index partner = irrep ^ symmetry;
        const auto own = block_of<T>(matrix, irrep), other = block_of<T>(matrix, partner);
        const auto mirror = block_of<const T>(matrix, partner);
        const auto original = block_of<const T>(matrix, irrep);
        const Index end = partner == irrep ? top + 1 : partner < irrep ? own.width() : 0;
        for (Index left = 0; left < end; left += side) {
            const auto square = square_of(own, top, left), image = square_of(other, left, top);
            alignas(64) T copy[side * side];
            transpose(square_of(mirror, left, top),
                      View<T, 2>{{copy, square.width()}, square.size(), side},
                      [](T* at, auto column) { column.store(at); });
            for (Index i = 0; i < square.size(); ++i) {
                T* row = square[i].data;
                for (Index j = 0; j < square.width(); ++j) row[j] += sign * copy[i * side + j];
            }
            if (image.first.data == square.first.data) continue;
            transpose(square_of(original, top, left), image, [=](T* at, auto column) {
                (decltype(column)::all(sign) * column).store(at);
            });
        }
    });
}

template <class F> void with_real_type(const Matrix& matrix, F f) {
    with_type<double, float>(matrix.values, "values", f);
}

} // namespace

void fci_spread(Array x, Rows rows, Matrix matrix, int threads) {
    with_real_type(matrix, [&](auto number) {
        using T = decltype(number);
        const auto vector = x.view<const T>("x");
        const auto values = matrix.values.view<T>("values");
        for_rows(rows, threads, [&](Index row, Index first, Index length) {
            const auto line = values.part(matrix.frame.at[rows.string[row]], length);
            std::copy_n(vector.span(first, length), length, line.data);
            if (ends_on_diagonal(rows)) line[length - 1] = T(line[length - 1] / root_two);
        });
    });
}

void fci_keep_triangle(Rows rows, Matrix matrix, int threads) {
    with_real_type(matrix, [&](auto number) {
        const auto values = matrix.values.view<decltype(number)>("values");
        for_rows(rows, threads, [&](Index row, Index, Index length) {
            const Index stride = matrix.frame.strides[rows.irrep[row]];
            const auto line = values.part(matrix.frame.at[rows.string[row]], stride);
            std::fill_n(line.span(length, stride - length), stride - length, number);
            if (rows.parity > 0) line[length - 1] /= 2;
        });
    });
}

void fci_collect(View<double> out, Rows rows, Matrix matrix, View<const double> diagonal, Array x,
                 int threads) {
    with_real_type(matrix, [&](auto number) {
        using T = decltype(number);
        const auto vector = x.view<const T>("x");
        const auto values = matrix.values.view<T>("values");
        for_rows(rows, threads, [&](Index row, Index first, Index length) {
            const auto line = values.part(matrix.frame.at[rows.string[row]], length);
            if (ends_on_diagonal(rows)) line[length - 1] = T(line[length - 1] / root_two);
            const double* factors = diagonal.span(first, length);
            const T* inputs = vector.span(first, length);
            double* own = out.span(first, length);
            for (Index j = 0; j < length; ++j) own[j] = line.data[j] + factors[j] * inputs[j];
        });
    });
}

void fci_add_transpose(Matrix total, Matrix matrix, Index symmetry, Index sign, int threads) {
    require(sign == 1 || sign == -1, "the sign must be 1 or -1");
    with_real_type(matrix, [&](auto number) {
        using T = decltype(number);
        if (total.values.data == matrix.values.data)
            return add_own_transpose(total, symmetry, T(sign), threads);
        for_squares<T>(total, matrix, symmetry, threads,
                       [&](auto from, auto to) { add_transposed(from, to, T(sign)); });
    });
}

void fci_flip(Matrix flipped, Matrix matrix, Index symmetry, int threads) {
    with_real_type(matrix, [&](auto number) {
        using T = decltype(number);
        for_squares<T>(flipped, matrix, symmetry, threads, [](auto from, auto to) {
            transpose(from, to, [](T* at, auto column) { column.store(at); });
        });
    });
}

} // namespace ipt
