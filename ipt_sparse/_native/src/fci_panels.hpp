// A *panel* holds a few rows of the CI matrix side by side, one in each lane, so that whatever acts
// on their columns is done to all lanes at once.
#pragma once

#include <tuple>
#include <vector>

#include "fci.hpp"
#include "transpose.hpp"

namespace ipt {

// A panel's width is a multiple of the padding, up to this.
template <class T> constexpr Index widest_panel = accumulators * register_lanes<T>;

// The width of the fewest panels that hold `count` lanes. A narrow last one would be slow.
inline Index even_width(Index count, Index widest) {
    const Index panels = std::max<Index>(1, divide_up(count, widest));
    return std::max<Index>(1, divide_up(count, panels * fci_padding)) * fci_padding;
}

// For each lane: where its row starts, its sign, and where the row starts that its result goes to.
template <class T> struct PanelLanes {
    Index width = 0;
    Index sources[widest_panel<T>], targets[widest_panel<T>];
    T signs[widest_panel<T>];

    // `lane(i)` gives those three. Idle lanes are added, which add zeros to the last row.
    template <class Lane> IPT_INLINE void fill(Index count, Lane lane) {
        const Index last = checked(count - 1, widest_panel<T>);
        width = round_up(count, fci_padding);
        for (Index i = 0; i < count; ++i) std::tie(sources[i], signs[i], targets[i]) = lane(i);
        for (Index i = count; i < width; ++i)
            sources[i] = sources[last], signs[i] = 0, targets[i] = targets[last];
    }
};

// Rows of a panel that are turned together, while they are in the first cache.
constexpr Index panel_stretch = 64;

// panel[j width + lane] = signs[lane] source[sources[lane] + j], for j < length, rounded up.
template <class T>
void fill_panel(View<T> panel, const PanelLanes<T>& lanes, View<const T> source, Index length) {
    using V = TileColumn<T>;
    const Index width = lanes.width;
    length = round_up(length, tile_width<T>);
    const T* rows[widest_panel<T>];
    for (Index lane = 0; lane < width; ++lane)
        rows[lane] = source.span(lanes.sources[lane], length);
    T* out = panel.span(0, length * width);
    for (Index top = 0; top < length; top += panel_stretch) {
        const Index end = std::min(length, top + panel_stretch);
        for (Index lane = 0; lane < width; lane += tile_height<T>) {
            const T* own[tile_height<T>];
            std::copy_n(rows + lane, tile_height<T>, own);
            const V signs = V::load(lanes.signs + lane);
            for (Index j = top; j < end; j += tile_width<T>)
                turn_tile<T>(
                    [&](int k) { return own[k] + j; },
                    [&](int k, V column) { (column * signs).store(out + (j + k) * width + lane); });
        }
    }
}

// The first `length` entries, rounded up, of the rows that a panel's results go to.
template <class T> struct TargetRows {
    Index width, length;
    T* rows[widest_panel<T>];

    TargetRows(View<T> out, const PanelLanes<T>& lanes, Index entries)
        : width(lanes.width), length(round_up(entries, tile_height<T>)) {
        for (Index lane = 0; lane < width; ++lane)
            rows[lane] = out.span(lanes.targets[lane], length);
    }
};

// rows[lane][at + j] += panel[j width + lane], for j < length, rounded up.
template <class T>
void add_panel(const TargetRows<T>& targets, Index at, View<T> panel, Index length) {
    using V = TileColumn<T>;
    const Index width = targets.width;
    length = round_up(length, tile_height<T>);
    check_range(at, length, targets.length);
    const T* in = panel.span(0, length * width);
    for (Index top = 0; top < length; top += panel_stretch) {
        const Index end = std::min(length, top + panel_stretch);
        for (Index lane = 0; lane < width; lane += tile_width<T>) {
            T* own[tile_width<T>];
            for (int k = 0; k < tile_width<T>; ++k) own[k] = targets.rows[lane + k] + at;
            for (Index j = top; j < end; j += tile_height<T>)
                turn_tile<T>(
                    [&](int k) { return in + (j + k) * width + lane; },
                    [&](int k, V part) { (V::load(own[k] + j) + part).store(own[k] + j); });
        }
    }
}

// One group of `Sums`. Its terms are checked once, since they serve many panels.
class SumGroup {
public:
    SumGroup(const Sums& all, Index group)
        : sums_(all.sums.rows(all.starts[group], all.starts[group + 1] - all.starts[group])) {
        require(sums_.width() == 4 && all.terms.width() == 2 &&
                    (all.terms.stride == 2 || all.terms.size() < 2),
                "a sum must have four numbers and a term two, in a contiguous array");
        if (sums_.size() == 0) return;
        first_term_ = sums_[0][1];
        terms_ = all.terms.rows(first_term_, sums_[sums_.size() - 1][2] - first_term_);
        if (terms_.size() == 0) return;
        rows_ = extent_of<2>(terms_[0].data, terms_.size());
        codes_ = extent_of<2>(terms_[0].data + 1, terms_.size());
    }

    Index size() const { return sums_.size(); }

    // Each of `count` sums from `first` on adds up its terms: rows of `panel` times `integrals`.
    // It is written, or added, to the row of `out` that is its own less `first`.
    template <bool Adds, class T>
    void apply(Index first, Index count, Index width, View<T> panel, View<const T, 2> integrals,
               View<T> out) const {
        require(codes_ <= integrals.width(), "a term has a code for which there is no integral");
        const T* rows = panel.span(0, rows_ * width);
        with_lanes<widest_panel<T>, fci_padding>(
            width, [&](auto n) { sum_rows<n, Adds>(first, count, rows, integrals, out); });
    }

private:
    template <class T> using Target = std::pair<T*, const T*>; // a row, and its integrals

    // The members of a family have the same terms, so two of them can share each load.
    template <int Width, int Left, class T>
    static IPT_INLINE void add_twice(Target<T> a, Target<T> b, const T* panel,
                                     const std::int32_t* terms, Index length) {
        constexpr int lanes = std::min<int>(Left, widest_panel<T> / 2), at = Width - Left;
        using V = Simd<T, lanes>;
        V first = V::load(a.first + at), second = V::load(b.first + at);
        for (const auto* term = terms; term != terms + 2 * length; term += 2) {
            const V row = V::load(panel + Index(term[0]) * Width + at);
            first += V::all(a.second[term[1]]) * row;
            second += V::all(b.second[term[1]]) * row;
        }
        first.store(a.first + at), second.store(b.first + at);
        if constexpr (Left > lanes) add_twice<Width, Left - lanes>(a, b, panel, terms, length);
    }

    template <int Width, bool Adds, class T>
    __attribute__((noinline)) void sum_rows(Index first, Index count, const T* panel,
                                            View<const T, 2> integrals, View<T> out) const {
        using V = Simd<T, Width>;
        const View<T, 2> targets{{out.data, Width}, out.size() / Width, Width};
        const Records sums = sums_.rows(first, count), terms = terms_;
        const Index first_term = first_term_;
        const T* only_factors = integrals[0].data; // sums that are written all use these
        for (Index number = 0; number < count; ++number) {
            const std::int32_t* sum = sums[number].data;
            const Index start = sum[1] - first_term, length = Index(sum[2]) - sum[1];
            check_range(start, length, terms.size());
            const T* factors = Adds ? integrals[sum[3]].data : only_factors;
            T* target = targets[sum[0] - first].data;
            const std::int32_t* term = terms.first.data + 2 * start;
            if constexpr (Adds)
                if (const auto* next = sums[std::min(number + 1, count - 1)].data;
                    next != sum && next[1] == sum[1] && next[2] == sum[2]) {
                    add_twice<Width, Width>(
                        {target, factors}, {targets[next[0] - first].data, integrals[next[3]].data},
                        panel, term, length);
                    ++number;
                    continue;
                }
            V total = Adds ? V::load(target) : V{};
            for (const auto* end = term + 2 * length; term != end; term += 2)
                total += V::all(factors[term[1]]) * V::load(panel + Index(term[0]) * Width);
            total.store(target);
        }
    }

    Records sums_, terms_ = {};
    Index first_term_ = 0, rows_ = 0, codes_ = 0;
};

inline std::vector<SumGroup> groups_of(const Sums& sums) {
    std::vector<SumGroup> groups;
    for (Index group = 0; group + 1 < sums.starts.size(); ++group) groups.emplace_back(sums, group);
    return groups;
}

} // namespace ipt
