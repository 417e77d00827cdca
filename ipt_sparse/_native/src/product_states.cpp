#include "moves.hpp"

namespace ipt {
namespace {

// Calls `body(first, count)` for the tiles of states from `first` to `end`.
template <class Body> IPT_INLINE void for_tiles(Index first, Index end, Body body) {
    for (; first < end; first += tile_states) body(first, std::min(tile_states, end - first));
}

template <class T, class L>
void discs(const MovesOn<T, L>& moves, Index used, View<T> diagonal, View<double> radius) {
    for_tiles(0, diagonal.size(), [&](Index first, Index count) {
        moves.evaluate(0, first, count, diagonal.span(first, count));
        double* sums = radius.span(first, count);
        std::fill_n(sums, count, 0.0);
        for (Index move = 1; move < used; ++move) {
            T values[tile_states];
            moves.evaluate(move, first, count, values);
            for (Index i = 0; i < count; ++i) sums[i] += magnitude(values[i]);
        }
    });
}

template <class T, class L>
void multiply(const MovesOn<T, L>& moves, Keys rows, Keys strides, View<const T, 2> x,
              View<T, 2> y) {
    const Index width = x.width();
    require(y.width() == width, "`x` and `y` must have the same number of columns");
    for_tiles(0, rows.size(), [&, x, y](Index first, Index count) {
        for (Index move = 0; move < moves.size(); ++move) {
            T values[tile_states];
            Key columns[tile_states];
            moves.evaluate(move, first, count, values);
            moves.moved_keys(move, rows, strides, first, count, columns);
            for (Index i = 0; i < count; ++i) {
                const T value = values[i];
                if (is_zero(value)) continue;
                const T* __restrict in = x[Index(columns[i])].data;
                T* __restrict out = y[first + i].data;
                if (width == 1) *out += value * *in;
                else
                    for (Index j = 0; j < width; ++j) out[j] += value * in[j];
            }
        }
    });
}

template <class T, class L>
Index entries(const MovesOn<T, L>& moves, Keys keys, Keys weights,
              const KeyTable<const std::int32_t>* table, View<const double> least, Index start,
              const Entries& out) {
    const Index width = moves.size();
    const auto all_values = out.values.view<T>("values");
    Index size = 0;
    for_tiles(start, start + out.lengths.size(), [&](Index first, Index count) {
        // Each row of the tile first gets room for all moves, and then the rows close up.
        std::int32_t* kept_moves = out.moves.span(size, count * width);
        Key* columns = out.columns.span(size, count * width);
        T* kept = all_values.span(size, count * width);
        const double* floors = least.span(first, count);
        Index ends[tile_states];
        for (Index i = 0; i < count; ++i) ends[i] = i * width;
        for (Index move = 0; move < width; ++move) {
            T values[tile_states];
            Key reached[tile_states];
            int strong[tile_states], found = 0;
            moves.evaluate(move, first, count, values);
            for (Index i = 0; i < count; ++i) {
                strong[found] = int(i);
                found += magnitude(values[i]) > floors[i];
            }
            if (found) moves.moved_keys(move, keys, weights, first, count, reached);
            for (int s = 0; table && s < found; ++s) table->prefetch(reached[strong[s]]);
            for (int s = 0; s < found; ++s) {
                const int i = strong[s];
                const Index place = table ? table->slot(reached[i]) : 0;
                if (place < 0) continue;
                const Index at = ends[i]++;
                kept_moves[at] = std::int32_t(move), kept[at] = values[i];
                columns[at] = table ? place : reached[i];
            }
        }
        Index used = 0;
        for (Index i = 0; i < count; ++i) {
            out.lengths[first - start + i] = ends[i] - i * width;
            for (Index at = i * width; at < ends[i]; ++at, ++used)
                kept_moves[used] = kept_moves[at], columns[used] = columns[at],
                kept[used] = kept[at];
        }
        size += used;
    });
    return size;
}

} // namespace

void state_keys(Array occupations, Keys weights, View<Key> keys) {
    with_level_type(occupations, [&](auto level) {
        const auto sites = occupations.view<const decltype(level), 2>("occupations");
        for_tiles(0, keys.size(), [&](Index first, Index count) {
            Key* __restrict sums = keys.span(first, count);
            std::fill_n(sums, count, 0);
            for (Index site = 0; site < weights.size(); ++site) {
                const auto* occupation = sites[site].span(first, count);
                // Most processors have vector products of 32 bits, but not of 64.
                const std::uint32_t low = weights[site], high = weights[site] >> 32;
                for (Index i = 0; i < count; ++i) {
                    const std::uint32_t level = occupation[i];
                    sums[i] += Key(level) * low + (Key(level * high) << 32);
                }
            }
        });
    });
}

void state_decode(Numbers dims, Index first_row, Array occupations) {
    with_level_type(occupations, [&](auto type) {
        using L = decltype(type);
        const auto sites = occupations.view<L, 2>("occupations");
        require(first_row >= 0, "a row number must not be negative");
        Index run = 1; // of rows in which a site's level stays the same
        for (Index site = dims.size() - 1; site >= 0; --site) {
            const Index levels = dims[site], count = sites.width();
            require(levels > 0 && levels <= std::numeric_limits<Index>::max() / run,
                    "the number of rows must be positive, and fit in 63 bits");
            L* out = sites[site].data;
            // One period is written out, and the rest are copies of it.
            const Index period = std::min(count, run * levels);
            Index level = first_row / run % levels, left = run - first_row % run;
            for (Index i = 0; i < period; left = run, level = (level + 1) % levels) {
                std::fill_n(out + i, std::min(left, period - i), L(level));
                i += std::min(left, period - i);
            }
            for (Index done = period; done < count; done *= 2)
                std::copy_n(out, std::min(done, count - done), out + done);
            run *= levels;
        }
    });
}

void state_move(Moves moves, View<const std::int32_t> chosen, Array occupations) {
    with_level_type(occupations, [&](auto type) {
        using L = decltype(type);
        const auto sites = occupations.view<L, 2>("occupations");
        for (Index i = 0; i < chosen.size(); ++i) {
            const Index move = chosen[i];
            for (Index step = moves.first_step[move]; step < moves.first_step[move + 1]; ++step) {
                const Index site = moves.step_sites[step], levels = moves.dims[site];
                const Index level = Index(sites[site][i]) + moves.step_sizes[step];
                sites[site][i] = L(level < levels ? level : level - levels);
            }
        }
    });
}

void state_table(Keys keys, View<std::int32_t> slots) {
    const KeyTable table(slots, keys);
    std::fill(slots.begin(), slots.end(), -1);
    for (Index place = 0; place < keys.size(); ++place)
        table.slot(keys[place]) = std::int32_t(place);
}

void state_discs(Moves moves, Index used, Array occupations, Array diagonal, View<double> radius) {
    with_moves(moves, occupations, [&](const auto& typed) {
        using T = typename std::decay_t<decltype(typed)>::Number;
        discs(typed, used, diagonal.view<T>("diagonal"), radius);
    });
}

void state_multiply(Moves moves, Array occupations, Keys rows, Keys strides, Array x, Array y) {
    with_moves(moves, occupations, [&](const auto& typed) {
        using T = typename std::decay_t<decltype(typed)>::Number;
        multiply(typed, rows, strides, x.view<const T, 2>("x"), y.view<T, 2>("y"));
    });
}

Index state_entries(Moves moves, Array occupations, Keys keys, Keys weights,
                    View<const std::int32_t> slots, View<const double> least, Index first,
                    Entries out) {
    Index size = 0;
    with_moves(moves, occupations, [&](const auto& typed) {
        if (slots.size() == 0) size = entries(typed, keys, weights, nullptr, least, first, out);
        else {
            const KeyTable table(slots, keys);
            size = entries(typed, keys, weights, &table, least, first, out);
        }
    });
    return size;
}

} // namespace ipt
