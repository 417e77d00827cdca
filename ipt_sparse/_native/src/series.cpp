#include "series.hpp"

#include <atomic>
#include <vector>

#include "csr_rows.hpp"
#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr Index tile_rows = 128;
// The steps have unit length. Smaller entries would soon become subnormal, and slow.
constexpr float negligible_entry = 1e-12f;
// Gaps are cut off here, or that to a very high wall would overflow.
constexpr double farthest = 1e30;

// Up to Width columns, from place `left` of the terms on. Spare lanes repeat the last.
template <class T, int Width> class Panel {
    static constexpr int parts = parts_of<T>, lanes = Width * parts;
    using Line = Simd<float, lanes>;

public:
    Panel(const Partition& partition, const Terms& terms, Index left, View<T> room)
        : partition_(partition), terms_(terms), height_(partition.diagonal.size()), left_(left),
          used_(std::min<Index>(Width, terms.columns.size() - left)),
          first_(room.span(0, 2 * height_ * Width)), sum_(first_ + height_ * Width),
          model_(2 * partition.rows.size() * Width) {
        for (const Index row : partition.rows) checked(row, height_);
    }

    void load(View<T, 2> steps) {
        const Line scales = by_lane([&](Index j) { return 1 / terms_.sizes[j]; });
        for (Index top = 0; top < height_; top += tile_rows) {
            const Index count = std::min(tile_rows, height_ - top);
            const T* sources[Width];
            for (Index lane = 0; lane < Width; ++lane)
                sources[lane] = steps[terms_.columns[place(lane)]].span(top, count);
            copy_transposed<T>([&](Index lane) { return sources[lane]; },
                               [&](Index i) { return first_ + (top + i) * Width; }, Width, count);
            for (Index row = top; row < top + count; ++row) {
                const Line scaled = flushed(get(first_, row) * scales, negligible_entry);
                set(first_, row, scaled), set(sum_, row, scaled);
            }
        }
    }

    // Makes passes until each column is accurate or diverges. Returns their number for all columns.
    template <class I> Index iterate(SparseRows<T, I> couplings, Index most, View<double> changes) {
        Index passes = 0;
        for (Index open = used_; open && passes < most; ++passes) {
            const Sums sums = relax_outside(couplings);
            open = 0;
            for (Index lane = 0, j = left_; lane < used_; ++lane, ++j) {
                const double change = std::sqrt(of_column(sums.changes, lane));
                open += change > terms_.accuracies[j] &&
                        (!passes || change < std::max(1.0, changes[j]));
                changes[j] = change;
                // Newton's step towards offset = <R, F>.
                const double weight = square(terms_.sizes[j]);
                double& offset = offsets_[lane];
                offset += (weight * of_column(sums.energies, lane) - offset) /
                          (1 + weight * of_column(sums.squares, lane));
            }
            relax_model(couplings);
            interruption_point();
        }
        return passes * used_;
    }

    void store(View<T, 2> steps, View<double> changes) const {
        for (Index top = 0; top < height_; top += tile_rows) {
            const Index count = std::min(tile_rows, height_ - top);
            T tile[Width][tile_rows];
            copy_transposed<T>([&](Index i) { return sum_ + (top + i) * Width; },
                               [&](Index lane) { return tile[lane]; }, count, Width);
            for (Index lane = 0, j = left_; lane < used_; ++lane, ++j) {
                if (!(changes[j] < 1)) continue;
                const double scale = terms_.sizes[j];
                const float* from = reals(tile[lane]);
                float* to = reals(steps[terms_.columns[j]].span(top, count));
                in_lanes<register_lanes<double>>(count * parts, [=](auto n, Index i, Index end) {
                    for (; i < end; i += n)
                        flushed(load_pack<n>(from + i) * pack_of<n>(scale), negligible_step)
                            .store(to + i);
                });
            }
        }
    }

private:
    static IPT_INLINE Line get(const T* lines, Index i) {
        return Line::load(reals(lines + i * Width));
    }
    static IPT_INLINE void set(T* lines, Index i, Line line) {
        line.store(reals(lines + i * Width));
    }

    Index place(Index lane) const { return left_ + std::min(lane, used_ - 1); }

    template <class F> Line by_lane(F of_place) const {
        float values[lanes];
        for (int lane = 0; lane < lanes; ++lane)
            values[lane] = float(of_place(place(lane / parts)));
        return Line::load(values);
    }

    static double of_column(Line line, Index lane) {
        float values[lanes];
        line.store(values);
        return values[lane * parts] + (parts == 2 ? values[lane * parts + parts - 1] : 0);
    }

    // In the unit of the couplings, `to` gives E - D, and `inverse` turns that into G.
    struct Gaps {
        double centre, scale;
        Line shifts, offsets, floors;

        IPT_INLINE Line to(double level) const {
            return shifts -
                   Line::all(float(std::clamp((level - centre) * scale, -farthest, farthest)));
        }
        IPT_INLINE Line inverse(Line gap) const {
            gap += offsets;
            const Line size = if_less(floors, abs(gap), abs(gap), floors);
            return Line::all(1) / if_less(Line{}, gap, size, Line{} - size);
        }
    };

    Gaps gaps() const {
        const double centre = terms_.shifts[left_], scale = 1 / partition_.unit;
        return {centre, scale,
                by_lane([&](Index j) { return (terms_.shifts[j] - centre) * scale; }),
                by_lane([&](Index j) { return offsets_[j - left_]; }),
                by_lane([&](Index j) { return terms_.floors[j] * scale; })};
    }

    // The squares of the changes, <R, F> and <F, F>.
    struct Sums {
        Line changes{}, energies{}, squares{};
    };

    template <class I> __attribute__((noinline)) Sums relax_outside(SparseRows<T, I> couplings) {
        const Gaps own = gaps();
        const double* diagonal = partition_.diagonal.data;
        const CheckedRows rows(couplings, 0, height_);
        const Indices model = partition_.rows;
        T *firsts = first_, *sum = sum_;
        Line changes{}, energies{}, squares{};
        for (Index next = 0, row = 0; next <= model.size(); ++next, ++row) {
            for (const Index end = next < model.size() ? model[next] : height_; row < end; ++row) {
                // The next row may need this one, and should not have to wait for a division.
                const Line gap = own.to(diagonal[row]), inverse = own.inverse(gap);
                const Line first = get(firsts, row), start = first - first * own.offsets * inverse;
                const Line coupled = row_times<Width>(rows[row], sum, sizeof(Line));
                const Line now = flushed(start + coupled * inverse, negligible_entry);
                changes += square(now - get(sum, row));
                energies += first * gap * now, squares += square(now);
                set(sum, row, now);
            }
        }
        return {changes, energies, squares};
    }

    template <class I> void relax_model(SparseRows<T, I> couplings) {
        const Gaps own = gaps();
        const Indices rows = partition_.rows;
        const auto states = partition_.states.view<const T, 2>("states");
        T *coupled = model_.data(), *moved = coupled + rows.size() * Width;
        // The couplings within the model are in its states already.
        for (const Index row : rows) set(sum_, row, Line{});
        for (Index i = 0; i < rows.size(); ++i)
            set(coupled, i,
                row_times<Width>(couplings[rows[i]], sum_, sizeof(Line)) -
                    own.offsets * get(first_, rows[i]));
        for (Index i = 0; i < rows.size(); ++i) set(moved, i, get(first_, rows[i]));
        const auto frozen = terms_.frozen;
        for (Index s = 0; s < rows.size(); ++s) {
            const T* state = states[s].span(0, rows.size());
            const Line free =
                by_lane([&](Index j) { return !frozen[frozen.size() == 1 ? 0 : j][s]; });
            const Line inverse =
                if_less(Line{}, free, own.inverse(own.to(partition_.levels[s])), Line{});
            const Line move = flushed(overlap(state, coupled) * inverse, negligible_entry);
            for (Index i = 0, size = rows.size(); i < size; ++i) {
                Line next = get(moved, i) + Line::all(real(state[i])) * move;
                if constexpr (is_complex<T>) next += Line::all(state[i].im) * times_i(move);
                set(moved, i, next);
            }
        }
        for (Index i = 0; i < rows.size(); ++i) set(sum_, rows[i], get(moved, i));
    }

    Line overlap(const T* state, const T* lines) const {
        const Index size = partition_.rows.size();
        RowSum<T, Width> a, b, c, d;
        const auto add = [=](auto& sum, Index i) { sum.add(conj(state[i]), lines + i * Width); };
        Index i = 0;
        for (; i + 4 <= size; i += 4) add(a, i), add(b, i + 1), add(c, i + 2), add(d, i + 3);
        for (; i < size; ++i) add(a, i);
        a.add(b), c.add(d), a.add(c);
        return a.total();
    }

    const Partition& partition_;
    const Terms& terms_;
    const Index height_, left_, used_;
    T *const first_, *const sum_;
    std::vector<T> model_;
    double offsets_[Width] = {};
};

} // namespace

Index sum_series(CheckedCsr couplings, Partition partition, Terms terms, Index passes, Array steps,
                 View<double> changes, Array room) {
    std::atomic<Index> made{0};
    require(passes > 0, "a series needs a pass");
    require(std::is_sorted(partition.rows.begin(), partition.rows.end()),
            "the model rows must be sorted");
    with_rows_of<float, Complex<float>>(arrays_of(couplings), [&](auto rows) {
        using T = typename decltype(rows)::Number;
        require(couplings.pattern.width == rows.size() && rows.size() == partition.diagonal.size(),
                "the couplings must be square, with a row for each entry of the diagonal");
        const auto block = steps.view<T, 2>("steps"), spaces = room.view<T, 2>("room");
        const auto run = [&](auto width) {
            const Index panels = divide_up(terms.columns.size(), width);
            const int threads = threads_for(rows.work() * panels * passes / 2, int(spaces.size()));
            run_tasks(panels, threads, [&](Index number, int seat) {
                Panel<T, width> panel(partition, terms, number * width, spaces[seat]);
                panel.load(block);
                made += panel.iterate(rows, passes, changes);
                panel.store(block, changes);
            });
        };
        if (terms.columns.size() == 1) run(Lanes<1>());
        else run(Lanes<series_lanes / parts_of<T>>());
    });
    return made;
}

} // namespace ipt
