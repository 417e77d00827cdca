// Evaluating the moves of a sum of products on a set of states, and finding states by their keys.
#pragma once

#include "product_states.hpp"

namespace ipt {

// A move is evaluated on at most this many states at a time.
constexpr Index tile_states = 256;

// T is the type of the entries, and L that of the occupations.
template <class T, class L> class MovesOn {
public:
    using Number = T;

    MovesOn(const Moves& moves, View<const L, 2> occupations)
        : moves_(moves), coefficients_(moves.coefficients.view<const T>("coefficients")),
          tables_(moves.tables.view<const T>("tables")), occupations_(occupations) {}

    Index size() const { return moves_.first_step.size() - 1; }

    // The entries of a move in the rows of `count` states from `first` on.
    void evaluate(Index move, Index first, Index count, T* __restrict out) const {
        std::fill_n(out, count, T{});
        T part[tile_states];
        for (Index p = moves_.first_product[move]; p < moves_.first_product[move + 1]; ++p) {
            const T coefficient = coefficients_[p];
            const Index start = moves_.first_factor[p], end = moves_.first_factor[p + 1];
            const auto factor = [&](Index f) { return factor_on(f, first, count); };
            if (end <= start) {
                for (Index i = 0; i < count; ++i) out[i] += coefficient;
            } else if (const auto a = factor(start); end == start + 1) {
                for (Index i = 0; i < count; ++i) out[i] += coefficient * a(i);
            } else if (const auto b = factor(start + 1); end == start + 2) {
                for (Index i = 0; i < count; ++i) out[i] += coefficient * a(i) * b(i);
            } else {
                for (Index i = 0; i < count; ++i) part[i] = coefficient * a(i) * b(i);
                for (Index f = start + 2; f < end - 1; ++f) {
                    const auto next = factor(f);
                    for (Index i = 0; i < count; ++i) part[i] = part[i] * next(i);
                }
                const auto last = factor(end - 1);
                for (Index i = 0; i < count; ++i) out[i] += part[i] * last(i);
            }
        }
    }

    // The keys of the states to which the move takes them.
    void moved_keys(Index move, Keys keys, Keys weights, Index first, Index count,
                    Key* __restrict out) const {
        std::copy_n(keys.span(first, count), count, out);
        for (Index step = moves_.first_step[move]; step < moves_.first_step[move + 1]; ++step) {
            const Index site = moves_.step_sites[step];
            const Key size = moves_.step_sizes[step], levels = moves_.dims[site];
            const Key up = size * weights[site], around = (size - levels) * weights[site];
            const L* occupation = occupations_[site].span(first, count);
            const Key wraps_from = levels - size;
            for (Index i = 0; i < count; ++i) out[i] += occupation[i] < wraps_from ? up : around;
        }
    }

    // What a move, with these `steps` on all the sites, adds to a state's diagonal entry.
    double change_of_level(Index move, View<const Index> steps, Index state) const {
        double change = 0;
        for (Index t = moves_.first_touched[move]; t < moves_.first_touched[move + 1]; ++t) {
            const Index p = moves_.touched[t];
            T before = coefficients_[p], after = before;
            for (Index f = moves_.first_factor[p]; f < moves_.first_factor[p + 1]; ++f) {
                const Index site = moves_.factor_sites[f], start = moves_.table_starts[f];
                const Index level = occupations_[site][state], levels = moves_.dims[site];
                const Index moved = level + steps[site];
                before = before * tables_[start + level];
                after = after * tables_[start + (moved < levels ? moved : moved - levels)];
            }
            change += real(after - before);
        }
        return change;
    }

private:
    // A factor's value for each state.
    IPT_INLINE auto factor_on(Index factor, Index first, Index count) const {
        const Index site = moves_.factor_sites[factor];
        const auto table = tables_.part(moves_.table_starts[factor], moves_.dims[site]);
        const L* occupation = occupations_[site].span(first, count);
        return [=](Index i) { return table[occupation[i]]; };
    }

    const Moves moves_;
    View<const T> coefficients_, tables_;
    View<const L, 2> occupations_;
};

template <class F> void with_level_type(const Array& occupations, F f) {
    with_type<std::uint8_t, std::uint16_t, std::uint32_t>(occupations, "occupations", f);
}

// Calls `f` with the `MovesOn` of the arrays' own types.
template <class F> void with_moves(const Moves& moves, const Array& occupations, F f) {
    with_type<double, Complex<double>>(moves.tables, "tables", [&](auto number) {
        with_level_type(occupations, [&](auto level) {
            using L = decltype(level);
            f(MovesOn<decltype(number), L>(moves, occupations.view<const L, 2>("occupations")));
        });
    });
}

// An open hash table of positions in `keys`. An empty slot is negative.
template <class Slot> class KeyTable {
public:
    KeyTable(View<Slot> slots, Keys keys) : slots_(slots), keys_(keys), mask_(slots.size() - 1) {
        require(slots.size() > keys.size() && !(slots.size() & mask_),
                "the size of a hash table must be a power of two, over the number of keys");
    }

    IPT_INLINE void prefetch(Key key) const { __builtin_prefetch(slots_.data + home(key)); }

    // Where `key` is, or would go.
    IPT_INLINE Slot& slot(Key key) const {
        const Key start = home(key);
        for (Key at = start;;) {
            Slot& slot = slots_.data[at];
            if (slot < 0 || keys_[slot] == key) return slot;
            at = (at + 1) & mask_;
            require(at != start, "the hash table is full");
        }
    }

private:
    IPT_INLINE Key home(Key key) const { return key >> 32 & mask_; }

    View<Slot> slots_;
    Keys keys_;
    Key mask_;
};

} // namespace ipt
