#include <vector>

#include "moves.hpp"
#include "simd.hpp"

namespace ipt {
namespace {

// Collects the rows that moves reach, and sums their residuals.
template <class T, class L> struct ResidualSums {
    const Moves& tables;
    const MovesOn<T, L>& moves;
    Keys keys, weights;
    View<const double> levels;
    View<const T, 2> vectors;
    View<const double> values;
    KeyTable<std::int32_t> table;
    ResidualRows out;
    View<T, 2> residuals;
    Index size = 0;

    void add(Index move, Index first, Index end, std::vector<Index>& steps) {
        const View<Index> on_site{steps.data(), Index(steps.size())};
        const Index first_step = tables.first_step[move], end_step = tables.first_step[move + 1];
        for (Index s = first_step; s < end_step; ++s)
            on_site[tables.step_sites[s]] = tables.step_sizes[s];
        for (; first < end; first += tile_states)
            add_tile(move, first, std::min(tile_states, end - first),
                     {on_site.data, on_site.count});
        for (Index s = first_step; s < end_step; ++s) on_site[tables.step_sites[s]] = 0;
    }

private:
    void add_tile(Index move, Index first, Index count, Indices steps) {
        T couplings[tile_states];
        Key reached[tile_states];
        int coupled[tile_states], found = 0;
        moves.evaluate(move, first, count, couplings);
        moves.moved_keys(move, keys, weights, first, count, reached);
        for (Index i = 0; i < count; ++i) {
            coupled[found] = int(i);
            found += move == 0 || !is_zero(couplings[i]);
        }
        for (int c = 0; c < found; ++c) table.prefetch(reached[coupled[c]]);
        const Index width = values.size();
        for (int c = 0; c < found; ++c) {
            const Index i = coupled[c], state = first + i;
            const T* __restrict z = vectors[state].data;
            const T coupling = conj(couplings[i]);
            std::int32_t& slot = table.slot(reached[i]);
            if (slot >= 0) {
                T* __restrict r = residuals[slot].data;
                for (Index j = 0; j < width; ++j) r[j] += coupling * z[j];
                continue;
            }
            out.keys[size] = reached[i];
            out.sources[size] = std::int32_t(state), out.moves[size] = std::int32_t(move);
            out.levels[size] = levels[state] + moves.change_of_level(move, steps, state);
            T* __restrict r = residuals[size].data;
            if (move == 0)
                for (Index j = 0; j < width; ++j) r[j] = z[j] * (levels[state] - values[j]);
            else
                for (Index j = 0; j < width; ++j) r[j] = coupling * z[j];
            slot = std::int32_t(size++);
        }
    }
};

template <class T, class L>
Index sum_residuals(const Moves& tables, const MovesOn<T, L>& moves, Keys keys, Keys weights,
                    View<const double> levels, View<const T, 2> vectors, View<const double> values,
                    Indices starts, Indices ends, View<std::int32_t> slots, ResidualRows out) {
    const auto residuals = out.residuals.view<T, 2>("residuals");
    require(vectors.width() == values.size() && residuals.width() == values.size(),
            "`vectors` and `residuals` must have a column for each value");
    std::fill(slots.begin(), slots.end(), -1);
    const KeyTable table(slots, Keys{out.keys.data, out.keys.size()});
    ResidualSums<T, L> sums{tables,  moves,  keys,  weights, levels,
                            vectors, values, table, out,     residuals};
    std::vector<Index> steps(tables.dims.size());
    for (Index move = 0; move < starts.size(); ++move)
        sums.add(move, starts[move], ends[move], steps);
    return sums.size;
}

// For N columns from `left` on. A gap g counts as g + |r|^2 / g, which keeps a row in resonance
// from adding more than |r| / 2.
template <int N, class T>
void add_second_order(View<const double> levels, View<const T, 2> residuals, Index left,
                      View<const double> values, View<const double> cutoffs, View<double> squares,
                      View<double> shifts, View<bool> strong) {
    using V = Simd<double, N>;
    const V value = V::load(values.span(left, N)), cutoff = V::load(cutoffs.span(left, N));
    const auto columns = residuals.columns(left, N);
    bool* flags = strong.span(0, levels.size());
    V total{}, shift{};
    for (Index row = 0; row < levels.size(); ++row) {
        const V squared = square(load_pack<N>(columns[row].data)),
                gap = value - V::all(levels[row]);
        total += squared;
        shift += squared * gap / (gap * gap + squared + V::all(1e-300));
        flags[row] |= if_less(cutoff, squared, V::all(1), V{}).sum() > 0;
    }
    (V::load(squares.span(left, N)) + total).store(squares.span(left, N));
    (V::load(shifts.span(left, N)) + shift).store(shifts.span(left, N));
}

} // namespace

Index state_residuals(Moves moves, Array occupations, Keys keys, Keys weights,
                      View<const double> levels, Array vectors, View<const double> values,
                      Indices starts, Indices ends, View<std::int32_t> slots, ResidualRows out) {
    Index size = 0;
    with_moves(moves, occupations, [&](const auto& typed) {
        using T = typename std::decay_t<decltype(typed)>::Number;
        size = sum_residuals(moves, typed, keys, weights, levels,
                             vectors.view<const T, 2>("vectors"), values, starts, ends, slots, out);
    });
    return size;
}

void state_second_order(View<const double> levels, Array residuals, View<const double> values,
                        View<const double> cutoffs, View<double> squares, View<double> shifts,
                        View<bool> strong) {
    with_type<double, Complex<double>>(residuals, "residuals", [&](auto number) {
        const auto rows = residuals.view<const decltype(number), 2>("residuals");
        std::fill(squares.begin(), squares.end(), 0.0);
        std::fill(shifts.begin(), shifts.end(), 0.0);
        std::fill(strong.begin(), strong.end(), false);
        for (Index top = 0; top < levels.size(); top += tile_states) {
            const Index count = std::min(tile_states, levels.size() - top);
            for (Index left = 0; left < values.size(); left += 4)
                with_lanes<4, 1>(std::min<Index>(4, values.size() - left), [&](auto n) {
                    add_second_order<n>(levels.part(top, count), rows.rows(top, count), left,
                                        values, cutoffs, squares, shifts, strong.part(top, count));
                });
        }
    });
}

} // namespace ipt
