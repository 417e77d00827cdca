#include "algebra.hpp"

#include <vector>

#include "csr_rows.hpp"
#include "pool.hpp"

namespace ipt {
namespace {

// The products of 4 by 3 vectors are summed at once, which takes 16 registers.
constexpr int patch_height = 4, patch_width = 3;
// A packed tile stays in the second cache.
constexpr Index tile_bytes = 192 << 10, longest_tile_bytes = 16384, packed_vectors = 48;
constexpr Index task_bytes = 32 << 10, most_partial_sums = 1 << 16;

// This thread's work space, on a cache line. It lasts until the end of the task.
template <class T> T* tile_of(Index size) {
    struct alignas(64) CacheLine {
        char bytes[64];
    };
    thread_local std::vector<CacheLine> lines;
    lines.resize(std::max<Index>(lines.size(), divide_up(size * sizeof(T), 64)));
    return reinterpret_cast<T*>(lines.data());
}

// sums[j][i] = left[i] . right[j], for Width vectors that lie `stride` apart.
template <int Width, class R>
__attribute__((noinline)) void dot_patch(const R* const* left, const R* right, Index stride,
                                         Index count, R (*sums)[patch_height]) {
    using V = Simd<R, register_lanes<R>>;
    V parts[Width][patch_height] = {};
    const Index whole = count - count % register_lanes<R>;
    for (Index at = 0; at < whole; at += register_lanes<R>) {
        V own[Width];
#pragma GCC unroll 4
        for (int j = 0; j < Width; ++j) own[j] = V::load(right + j * stride + at);
#pragma GCC unroll 4
        for (int i = 0; i < patch_height; ++i) {
            const V other = V::load(left[i] + at);
#pragma GCC unroll 4
            for (int j = 0; j < Width; ++j) parts[j][i] += other * own[j];
        }
    }
#pragma GCC unroll 4
    for (int j = 0; j < Width; ++j)
#pragma GCC unroll 4
        for (int i = 0; i < patch_height; ++i) sums[j][i] = parts[j][i].sum();
    for (Index at = whole; at < count; ++at)
        for (int j = 0; j < Width; ++j)
            for (int i = 0; i < patch_height; ++i)
                sums[j][i] += left[i][at] * right[j * stride + at];
}

// Adds the products of `left` with the `width` vectors of a packed tile to the rows of `sums`.
// Complex vectors are read as real ones, and the tile has -iz after each z for the imaginary part.
template <class T>
void add_products(View<const T, 2> left, const T* tile, Index stride, Index width,
                  View<Double<T>, 2> sums) {
    constexpr int parts = parts_of<T>;
    for (Index top = 0; top < left.size(); top += patch_height) {
        const Index height = std::min<Index>(patch_height, left.size() - top);
        const Real<T>* rows[patch_height];
        for (Index i = 0; i < patch_height; ++i)
            rows[i] = reals(left[top + std::min(i, height - 1)].data);
        for (Index first = 0; first < width; first += patch_width) {
            const Index some = std::min<Index>(patch_width, width - first);
            Real<T> patch[patch_width][patch_height];
            with_lanes<patch_width, 1>(some, [&](auto n) {
                dot_patch<n>(rows, reals(tile + first * stride), stride * parts,
                             left.width() * parts, patch);
            });
            for (Index j = 0; j < some; ++j) {
                double* out = reals(sums[(first + j) / parts].span(top, height));
                for (Index i = 0; i < height; ++i)
                    out[i * parts + (first + j) % parts] += patch[j][i];
            }
        }
    }
}

// `pack(j, top, count, to)` writes those rows of the vector that row j of `products` belongs to.
template <class T, class Pack>
void products_with(View<const T, 2> left, View<Double<T>, 2> products, int threads, Pack pack) {
    using W = Double<T>;
    constexpr Index parts = parts_of<T>, size = sizeof(T);
    const Index rows = left.width(), height = products.size(), width = left.size();
    require(products.width() == width, "`products` must have a column for each left vector");
    if (!height || !width) return;
    const Index groups = divide_up(height * parts, packed_vectors);
    const Index group = std::min(height, round_up(divide_up(height, groups), patch_width));
    const Index length =
        std::min(longest_tile_bytes, tile_bytes / (group * parts) / 64 * 64) / size;
    const Index stretches = std::max<Index>(
        1, std::min(rows * size / task_bytes, most_partial_sums / (height * width)));
    const Index stretch = round_up(divide_up(rows, stretches), 16), stride = length + 64 / size;
    std::vector<W> partial((stretches - 1) * height * width);
    const View<W, 2> later{{partial.data(), width}, (stretches - 1) * height, width};
    for (Index j = 0; j < height; ++j) std::fill_n(products[j].data, width, W{});

    threads =
        threads_for(rows * parts * (height + width + height * width * parts / 4) / 4, threads);
    run_tasks(stretches * groups, threads, [&](Index task, int) {
        const Index number = task / groups, first = std::min(height, task % groups * group);
        const Index count = std::min(group, height - first);
        const auto sums = number ? later.rows((number - 1) * height, height) : products;
        const Index end = std::min(rows, (number + 1) * stretch);
        for (Index top = number * stretch; top < end; top += length) {
            const Index some = std::min(length, end - top);
            T* tile = tile_of<T>(count * parts * stride);
            for (Index j = 0; j < count; ++j) {
                T* own = tile + j * parts * stride;
                pack(first + j, top, some, own);
                if constexpr (is_complex<T>)
                    for (Index i = 0; i < some; ++i) own[stride + i] = {own[i].im, -own[i].re};
            }
            add_products(left.columns(top, some), tile, stride, count * parts,
                         sums.rows(first, count));
        }
    });
    for (Index j = 0; j < later.size(); ++j) {
        W* total = products[j % height].data;
        for (Index i = 0; i < width; ++i) total[i] += partial[j * width + i];
    }
}

// The rows that are combined at once, and for how many results: 12 registers of sums.
template <class T> constexpr int strip_rows = 3 * register_lanes<Real<T>> / parts_of<T>;
template <class T> constexpr int strip_results = 4 / parts_of<T>;

// Strips of `depth` vectors. Those of a vector lie `along` apart, and the vectors `across`.
template <class T> struct Strips {
    const T* data;
    Index count, along, depth, across;
};

template <int Results, class T>
__attribute__((noinline)) void combine_strips(Strips<T> source, const T* const* weights,
                                              T* const* out) {
    for (Index strip = 0; strip < source.count; ++strip) {
        RowSum<T, strip_rows<T>> sums[Results];
        const T* row = source.data + strip * source.along;
        for (Index k = 0; k < source.depth; ++k, row += source.across)
#pragma GCC unroll 4
            for (int j = 0; j < Results; ++j) sums[j].add(weights[j][k], row);
#pragma GCC unroll 4
        for (int j = 0; j < Results; ++j)
            sums[j].total().store(reals(out[j] + strip * strip_rows<T>));
    }
}

// Sets `out[columns]`, which has the rows of the strips, or fewer than a single strip.
template <class T>
void combine_tile(View<const T, 2> weights, Strips<T> source, Indices columns, View<T, 2> out) {
    constexpr Index most = strip_results<T>;
    const bool is_short = out.width() < strip_rows<T>;
    for (Index first = 0; first < columns.size(); first += most) {
        const Index some = std::min(most, columns.size() - first);
        const T* factors[most];
        T *targets[most], spare[most][strip_rows<T>];
        for (Index j = 0; j < some; ++j) {
            factors[j] = weights[first + j].data;
            targets[j] = is_short ? spare[j] : out[columns[first + j]].data;
        }
        with_lanes<most, 1>(some, [&](auto n) { combine_strips<n>(source, factors, targets); });
        for (Index j = 0; is_short && j < some; ++j)
            std::copy_n(spare[j], out.width(), out[columns[first + j]].data);
    }
}

template <class T>
void combine(View<const T, 2> weights, View<const T, 2> source, Indices columns, View<T, 2> out,
             int threads) {
    constexpr Index strip = strip_rows<T>, size = sizeof(T);
    const Index depth = source.size(), rows = source.width(), results = columns.size();
    require(weights.size() == results && weights.width() == depth,
            "`weights` must have a row for each result, and a column for each source");
    const Index length =
        round_up(std::min(longest_tile_bytes, tile_bytes / (depth + 1)) / size + 1, 2 * strip);
    const auto combine_rows = [&](Index top, Index count) {
        const auto own = source.columns(top, count);
        Strips<T> strips{own.first.data, count / strip, strip, depth, own.stride};
        // A copy lets results overwrite their sources, and parts vectors that share cache sets.
        if (count < strip || results > strip_results<T>) {
            T* tile = tile_of<T>(depth * round_up(count, strip));
            strips = {tile, divide_up(count, strip), depth * strip, depth, strip};
            if (count < strip) std::fill_n(tile, depth * strip, T{});
            for (Index k = 0; k < depth; ++k) {
                const T* from = own[k].data;
                if (count < strip) std::copy_n(from, count, tile + k * strip);
                for (Index i = 0; i + strip <= count; i += strip)
                    Simd<Real<T>, strip * parts_of<T>>::load(reals(from + i))
                        .store(reals(tile + i * depth + k * strip));
            }
        }
        combine_tile(weights, strips, columns, out.columns(top, count));
    };
    constexpr Index parts = parts_of<T>;
    threads =
        threads_for(rows * parts * (depth + results + depth * results * parts / 4) / 4, threads);
    for_stretches(rows, depth < 48 ? 4 * length : length, threads, [&](Index first, Index count) {
        const Index whole = count - count % strip;
        for (Index done = 0; done < whole; done += length)
            combine_rows(first + done, std::min(length, whole - done));
        if (whole < count) combine_rows(first + whole, count - whole);
    });
}

} // namespace

void inner(Array left, Array right, Array products, int threads) {
    with_number_type(left, "left", [&](auto number) {
        using T = decltype(number);
        const auto x = left.view<const T, 2>("left"), y = right.view<const T, 2>("right");
        const auto out = products.view<Double<T>, 2>("products");
        require(out.size() == y.size(), "`products` must have a row for each right vector");
        products_with(x, out, threads, [&](Index j, Index top, Index count, T* to) {
            std::copy_n(y[j].span(top, count), count, to);
        });
    });
}

void project(Array vectors, Array duals, Array images, Indices columns, Array values,
             Array products, int threads) {
    with_number_type(vectors, "vectors", [&](auto number) {
        using T = decltype(number);
        const auto z = duals.view<const T, 2>("duals"), mz = images.view<const T, 2>("images");
        const auto levels = values.view<const T>("values");
        const auto out = products.view<Double<T>, 2>("products");
        require(out.size() == 2 * columns.size(), "`products` must have two rows for each column");
        const auto pack = [&](Index j, Index top, Index count, T* __restrict to) {
            const T* dual = z[columns[j / 2]].span(top, count);
            const T *image = mz[columns[j / 2]].span(top, count), value = levels[j / 2];
            if (j % 2 == 0) std::copy_n(dual, count, to);
            else
                for (Index i = 0; i < count; ++i) to[i] = image[i] - value * dual[i];
        };
        products_with(vectors.view<const T, 2>("vectors"), out, threads, pack);
    });
}

void combine(Array weights, Array source, Indices columns, Array out, int threads) {
    with_number_type(source, "source", [&](auto number) {
        using T = decltype(number);
        combine(weights.view<const T, 2>("weights"), source.view<const T, 2>("source"), columns,
                out.view<T, 2>("out"), threads);
    });
}

void peaks(Array block, View<Index> rows, int threads) {
    with_number_type(block, "block", [&](auto number) {
        using T = decltype(number);
        const auto vectors = block.view<const T, 2>("block");
        threads = threads_for(vectors.size() * vectors.width(), threads);
        run_tasks(vectors.size(), threads, [&](Index j, int) {
            const T* vector = vectors[j].data;
            Index peak = 0;
            double highest = 0;
            // Few stretches hold a new peak, and only those are searched.
            for (Index top = 0; top < vectors.width(); top += 64) {
                const Index count = std::min<Index>(64, vectors.width() - top);
                double higher = 0;
                in_lanes<register_lanes<double>>(count, [&](auto n, Index i, Index end) {
                    using V = Simd<double, n>;
                    V found{};
                    for (; i < end; i += n)
                        found += if_less(V::all(highest), square(load_pack<n>(vector + top + i)),
                                         V::all(1), V{});
                    higher += found.sum();
                });
                for (Index i = top; higher && i < top + count; ++i)
                    if (const double height = square(load_pack<1>(vector + i)).sum();
                        height > highest)
                        highest = height, peak = i;
            }
            rows[j] = peak;
        });
    });
}

} // namespace ipt
