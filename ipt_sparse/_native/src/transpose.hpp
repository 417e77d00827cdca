// Turning rows that lie anywhere into the lanes of a panel, and back.
#pragma once

#include <algorithm>

#include "simd.hpp"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace ipt {

// Shuffles are quick only within 16 bytes. So a tile is that narrow, and where registers are wider,
// two squares are turned side by side.
template <class T> constexpr int tile_width = 16 / sizeof(T);
template <class T> constexpr int tile_height = std::min(register_bytes, 32) / sizeof(T);
template <class T> using TileColumn = Simd<T, tile_height<T>>;

// Zips the lower or upper halves of the matching squares of two registers.
template <int Width, int Half> struct ZipWithin {
    static constexpr int at(int i, int n) {
        return i / Width * Width + Half * Width / 2 + i % Width / 2 + i % 2 * n;
    }
};

// Row i of each square of the tile whose rows start at `row(0)`, `row(1)` and so on.
template <class T, class Row> IPT_INLINE TileColumn<T> load_squares(Row row, int i) {
#if defined(__AVX2__)
    if constexpr (sizeof(T) == 4) return {_mm256_loadu2_m128(row(i + 4), row(i))};
    else return {_mm256_loadu2_m128d(row(i + 2), row(i))};
#else
    return TileColumn<T>::load(row(i));
#endif
}

// Calls `take(j, column)` for each column of that tile.
template <class T, class Row, class Take> IPT_INLINE void turn_tile(Row row, Take take) {
    using Low = ZipWithin<tile_width<T>, 0>;
    using High = ZipWithin<tile_width<T>, 1>;
    const auto a = load_squares<T>(row, 0), b = load_squares<T>(row, 1);
    if constexpr (tile_width<T> == 2) {
        take(0, shuffled<Low>(a, b));
        take(1, shuffled<High>(a, b));
    } else {
        const auto c = load_squares<T>(row, 2), d = load_squares<T>(row, 3);
        const auto even = shuffled<Low>(a, c), odd = shuffled<Low>(b, d);
        take(0, shuffled<Low>(even, odd));
        take(1, shuffled<High>(even, odd));
        const auto later_even = shuffled<High>(a, c), later_odd = shuffled<High>(b, d);
        take(2, shuffled<Low>(later_even, later_odd));
        take(3, shuffled<High>(later_even, later_odd));
    }
}

// target(j)[i] = source(i)[j], for i < height and j < width.
template <class T, class Source, class Target>
IPT_INLINE void copy_transposed(Source source, Target target, Index height, Index width) {
    Index tiled_height = 0, tiled_width = 0;
    if constexpr (sizeof(T) <= 8) {
        // Numbers are only moved, so a complex one in single precision can pass for a double.
        using R = std::conditional_t<sizeof(T) == 4, float, double>;
        constexpr int down = tile_height<R>, across = tile_width<R>;
        tiled_height = height - height % down, tiled_width = width - width % across;
        for (Index i = 0; i < tiled_height; i += down) {
            const R* rows[down];
            for (int k = 0; k < down; ++k) rows[k] = reinterpret_cast<const R*>(source(i + k));
            for (Index j = 0; j < tiled_width; j += across)
                turn_tile<R>([&](int k) { return rows[k] + j; },
                             [&](int k, auto column) {
                                 column.store(reinterpret_cast<R*>(target(j + k) + i));
                             });
        }
    }
    // The inner loop is the long one.
    const auto copy_rest = [&](Index top, Index bottom, Index left) IPT_INLINE_LAMBDA {
        if (bottom - top >= width - left)
            for (Index j = left; j < width; ++j) {
                T* out = target(j);
                for (Index i = top; i < bottom; ++i) std::memcpy(out + i, source(i) + j, sizeof(T));
            }
        else
            for (Index i = top; i < bottom; ++i) {
                const T* in = source(i);
                for (Index j = left; j < width; ++j) std::memcpy(target(j) + i, in + j, sizeof(T));
            }
    };
    copy_rest(0, tiled_height, tiled_width);
    copy_rest(tiled_height, height, 0);
}

} // namespace ipt
