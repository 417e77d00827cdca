#include "layout.hpp"

#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 2048, tile_rows = 64, tile_vectors = 32;

// Calls `copy(vectors, operand rows, number of vectors, number of rows)` for each tile.
template <class B, class O, class Copy>
void for_tiles(View<B, 2> block, Indices active, std::optional<Indices> rows, View<O, 2> operand,
               int threads, Copy copy) {
    const Index height = rows ? rows->size() : operand.size();
    threads = threads_for(height * active.size(), threads);
    for_stretches(height, task_rows, threads, [&](Index first, Index length) {
        for (Index top = first; top < first + length; top += tile_rows) {
            const Index count = std::min(tile_rows, first + length - top);
            for (Index left = 0; left < active.size(); left += tile_vectors) {
                const Index width = std::min(tile_vectors, active.size() - left);
                const auto part = operand.columns(left, width);
                B* vectors[tile_vectors];
                O* lines[tile_rows];
                for (Index a = 0; a < width; ++a)
                    vectors[a] = block[active[left + a]].span(top, count);
                for (Index i = 0; i < count; ++i)
                    lines[i] = part[rows ? (*rows)[top + i] : top + i].data;
                copy([&](Index a) { return vectors[a]; }, [&](Index i) { return lines[i]; }, width,
                     count);
            }
        }
    });
}

} // namespace

void interleave(Array block, Indices active, std::optional<Indices> rows, Array operand,
                int threads) {
    with_number_type(block, "block", [&](auto number) {
        using T = decltype(number);
        for_tiles(block.view<const T, 2>("block"), active, rows, operand.view<T, 2>("operand"),
                  threads, [](auto vector, auto line, Index vectors, Index lines) {
                      copy_transposed<T>(vector, line, vectors, lines);
                  });
    });
}

void deinterleave(Array product, std::optional<Indices> rows, Indices active, Array block,
                  int threads) {
    with_number_type(block, "block", [&](auto number) {
        using T = decltype(number);
        for_tiles(block.view<T, 2>("block"), active, rows, product.view<const T, 2>("product"),
                  threads, [](auto vector, auto line, Index vectors, Index lines) {
                      copy_transposed<T>(line, vector, lines, vectors);
                  });
    });
}

void touched_rows(Array product, Indices places, Index extent, View<bool> touched, int threads) {
    with_number_type(product, "product", [&](auto number) {
        using T = decltype(number);
        const auto rows = product.view<const T, 2>("product");
        const Index width = rows.width() * parts_of<T>;
        threads = threads_for(rows.size() * width, threads);
        for_stretches(rows.size(), task_rows, threads, [&](Index first, Index count) {
            for (Index row = first; row < first + count; ++row) {
                const Real<T>* entries = reals(rows[row].data);
                Index filled = 0;
                if (places[row] >= extent)
                    for (Index i = 0; i < width; ++i) filled |= entries[i] != 0;
                touched[row] = filled;
            }
        });
    });
}

} // namespace ipt
