#include "csr_rows.hpp"
#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 512, tile_rows = 64;

// The most columns whose sums fit in registers, and so take one pass over the entries.
template <class T>
constexpr int widest_pass = std::clamp(accumulators * register_lanes<T> / parts_of<T>, 4, 32);

// Rows `top` to `top + count` of the product with N columns, laid end to end.
template <int N, class T, class I>
__attribute__((noinline)) void multiply_rows(SparseRows<T, I> matrix, View<const T, 2> x, Index top,
                                             Index count, T* out) {
    // The commonest case is spared a multiplication for each entry.
    if (N == 1 && x.stride == 1)
        for (Index i = 0; i < count; ++i)
            row_times<N>(matrix[top + i], View<const T, 2>{x.first, x.count, 1})
                .store(reals(out + i));
    else
        for (Index i = 0; i < count; ++i)
            row_times<N>(matrix[top + i], x).store(reals(out + i * N));
}

// The same for as many of the columns from `left` on as one pass takes. Returns how many.
template <class T, class I>
Index multiply_tile(SparseRows<T, I> matrix, View<const T, 2> x, Index left, Index top, Index count,
                    T* tile) {
    const Index rest = x.width() - left, passes = divide_up(rest, widest_pass<T>);
    const Index width =
        rest < 4 ? std::min<Index>(rest, 2) : std::min(round_up(rest / passes, 4), rest / 4 * 4);
    const auto pass = [&](auto n) {
        multiply_rows<n>(matrix, x.columns(left, n), top, count, tile);
    };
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
        if (x.width() == 1 && active.size() == 1)
            return multiply_rows<1>(matrix, x, first, rows, images[active[0]].span(first, rows));
        alignas(64) T tile[tile_rows * widest_pass<T>];
        T* targets[widest_pass<T>];
        for (Index top = first; top < first + rows; top += tile_rows) {
            const Index count = std::min(tile_rows, first + rows - top);
            for (Index left = 0, width; left < active.size(); left += width) {
                width = multiply_tile(matrix, x, left, top, count, tile);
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

void csr_times(Csr matrix, Array x, Indices active, Array images, int threads) {
    with_rows(matrix, [&](auto rows) {
        using T = typename decltype(rows)::Number;
        multiply(rows, x.view<const T, 2>("x"), active, images.view<T, 2>("images"), threads);
    });
}

} // namespace ipt
