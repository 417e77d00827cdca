#include "csr_rows.hpp"
#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 512, tile_rows = 64;

// The most columns whose sums fit in 12 registers, and so take one pass over the entries.
template <class T>
constexpr int widest_pass = std::clamp(12 * register_lanes<T> / parts_of<T> / 4 * 4, 4, 48);

// The product of some rows with the first N columns of `x`, laid end to end.
template <int N, class T, class I>
__attribute__((noinline)) void multiply_rows(CheckedRows<T, I> rows, View<const T, 2> x, T* out) {
    const auto with_stride = [=](Index stride) IPT_INLINE_LAMBDA {
        for (Index i = 0; i < rows.size(); ++i)
            row_times<N>(rows[i], x.first.data, stride * sizeof(T)).store(reals(out + i * N));
    };
    // With few columns, a multiplication for each entry would show.
    if (N <= 8 && x.stride == N) with_stride(N);
    else with_stride(x.stride);
}

// The same for as many of the columns from `left` on as one pass takes. Returns how many.
template <class T, class I>
Index multiply_tile(CheckedRows<T, I> rows, View<const T, 2> x, Index left, T* tile) {
    const Index rest = x.width() - left, passes = divide_up(rest, widest_pass<T>);
    const Index width =
        rest < 4 ? std::min<Index>(rest, 2) : std::min(round_up(rest / passes, 4), rest / 4 * 4);
    const auto pass = [&](auto n) { multiply_rows<n>(rows, x.columns(left, n), tile); };
    if (width < 4) with_lanes<2, 1>(width, pass);
    else with_lanes<widest_pass<T>, 4>(width, pass);
    return width;
}

template <class T, class I>
void multiply(SparseRows<T, I> matrix, View<const T, 2> x, Indices active, View<T, 2> images,
              int threads) {
    require(active.size() <= x.width(), "`x` must have a column for each active vector");
    require(images.width() == matrix.size(), "an image must have an entry for each row");
    threads = threads_for(matrix.work() * divide_up(x.width(), 4), threads);
    // A few long rows are shared out too.
    const Index length = std::clamp<Index>(round_up(matrix.size() / 16, 8), 8, task_rows);
    for_stretches(matrix.size(), length, threads, [&](Index first, Index rows) {
        alignas(64) T tile[tile_rows * widest_pass<T>];
        T* targets[widest_pass<T>];
        for (Index top = first; top < first + rows; top += tile_rows) {
            const Index count = std::min(tile_rows, first + rows - top);
            const CheckedRows own(matrix, top, count);
            if (x.width() == 1 && active.size() == 1) {
                multiply_rows<1>(own, x, images[active[0]].span(top, count));
                continue;
            }
            for (Index left = 0, width; left < active.size(); left += width) {
                width = multiply_tile(own, x, left, tile);
                const Index used = std::min(width, active.size() - left);
                for (Index a = 0; a < used; ++a)
                    targets[a] = images[active[left + a]].span(top, count);
                copy_transposed<T>([&](Index i) { return tile + i * width; },
                                   [&](Index a) { return targets[a]; }, count, used);
            }
        }
    });
}

} // namespace

void csr_times(CheckedCsr matrix, Array x, Indices active, Array images, int threads) {
    with_rows(arrays_of(matrix), [&](auto rows) {
        using T = typename decltype(rows)::Number;
        multiply(rows, x.view<const T, 2>("x").rows(0, matrix.pattern.width), active,
                 images.view<T, 2>("images"), threads);
    });
}

} // namespace ipt
