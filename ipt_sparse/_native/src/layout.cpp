#include "layout.hpp"

#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 2048, tile_rows = 64, tile_vectors = 32;

// Copies between the vectors of a block and the rows of an operand, to whichever is not constant.
template <class B, class O>
void copy_between(View<B, 2> block, Indices active, std::optional<Indices> rows, View<O, 2> operand,
                  int threads) {
    using T = std::remove_const_t<B>;
    const auto copy_vector = [&](Index first, Index count) {
        B* vector = block[active[0]].span(first, count);
        const auto copy = [=](Index i, O* place) {
            if constexpr (std::is_const_v<B>) *place = vector[i];
            else vector[i] = *place;
        };
        const auto column = operand.columns(0, 1);
        if (rows) {
            const Index* own = rows->span(first, count);
            for (Index i = 0; i < count; ++i) copy(i, column[own[i]].data);
        } else {
            O* start = column.rows(first, count).first.data;
            for (Index i = 0; i < count; ++i) copy(i, start + i * column.stride);
        }
    };
    const auto copy_tile = [&](Index top, Index count, Index left, Index width) {
        const auto part = operand.columns(left, width);
        B* vectors[tile_vectors];
        O* lines[tile_rows];
        for (Index a = 0; a < width; ++a) vectors[a] = block[active[left + a]].span(top, count);
        for (Index i = 0; i < count; ++i) lines[i] = part[rows ? (*rows)[top + i] : top + i].data;
        const auto vector = [&](Index a) { return vectors[a]; };
        const auto line = [&](Index i) { return lines[i]; };
        if constexpr (std::is_const_v<B>) copy_transposed<T>(vector, line, width, count);
        else copy_transposed<T>(line, vector, count, width);
    };
    const Index height = rows ? rows->size() : operand.size(), vectors = active.size();
    threads = threads_for(height * vectors, threads);
    for_stretches(height, task_rows, threads, [&](Index first, Index count) {
        if (vectors == 1) return copy_vector(first, count);
        for (Index top = first; top < first + count; top += tile_rows)
            for (Index left = 0; left < vectors; left += tile_vectors)
                copy_tile(top, std::min(tile_rows, first + count - top), left,
                          std::min(tile_vectors, vectors - left));
    });
}

} // namespace

void interleave(Array block, Indices active, std::optional<Indices> rows, Array operand,
                int threads) {
    with_number_type(block, "block", [&](auto number) {
        using T = decltype(number);
        copy_between(block.view<const T, 2>("block"), active, rows, operand.view<T, 2>("operand"),
                     threads);
    });
}

void deinterleave(Array product, std::optional<Indices> rows, Indices active, Array block,
                  int threads) {
    with_number_type(block, "block", [&](auto number) {
        using T = decltype(number);
        copy_between(block.view<T, 2>("block"), active, rows, product.view<const T, 2>("product"),
                     threads);
    });
}

void touched_rows(Array product, Indices places, Index extent, View<bool> touched, int threads) {
    with_number_type(product, "product", [&](auto number) {
        using T = decltype(number);
        const auto rows = product.view<const T, 2>("product");
        threads = threads_for(rows.size() * rows.width(), threads);
        for_stretches(rows.size(), task_rows, threads, [&](Index first, Index count) {
            const auto own = rows.rows(first, count);
            const Index *place = places.span(first, count), width = own.width() * parts_of<T>;
            bool* __restrict out = touched.span(first, count);
            for (Index i = 0, end = extent; i < count; ++i) {
                const Real<T>* entries = reals(own[i].data);
                Index filled = 0;
                if (width == 1) filled = (place[i] >= end) & (*entries != 0);
                else if (place[i] >= end)
                    for (Index j = 0; j < width; ++j) filled |= entries[j] != 0;
                out[i] = filled;
            }
        });
    });
}

} // namespace ipt
