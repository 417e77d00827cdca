#include "sweep.hpp"

#include <vector>

#include "pool.hpp"
#include "simd.hpp"

namespace ipt {
namespace {

// A task is one vector on this many rows. A tile of them stays in the first cache between loops.
constexpr Index task_rows = 8192, tile_rows = 1024;
constexpr Index most_slots = 64;

// The positions of the sums, as in `ipt_map`.
enum Sum { residual, norm, rayleigh, gross_correction, correction, first_dot };

// The lanes of this many registers.
template <class T, int Registers>
constexpr int lanes_in = Registers * register_lanes<double> / parts_of<T>;

// Calls `body(task, vector, first, count)`. Neighbouring tasks share their rows of the diagonal.
template <class Body> void for_tasks(Index rows, Index vectors, int threads, const Body& body) {
    const Index tasks = divide_up(rows, task_rows) * vectors;
    run_tasks(tasks, threads_for(2 * rows * vectors, threads), [&](Index task, int) {
        const Index first = task / vectors * task_rows;
        body(task, task % vectors, first, std::min(task_rows, rows - first));
    });
}

// Calls `body(vector, first, count, partial sums)` for each tile, and adds up in a fixed order.
template <class W, class Body>
void sum_over_tiles(Index rows, View<W, 2> sums, int threads, const Body& body) {
    const Index vectors = sums.size(), width = sums.width();
    require(width <= first_dot + most_slots, "there are too many slots");
    std::vector<W> partial(divide_up(rows, task_rows) * vectors * width);
    for_tasks(rows, vectors, threads, [&](Index task, Index vector, Index first, Index count) {
        W own[first_dot + most_slots];
        std::fill_n(own, width, W{});
        for (Index done = 0; done < count; done += tile_rows)
            body(vector, first + done, std::min(tile_rows, count - done), own);
        std::copy_n(own, width, partial.data() + task * width);
    });
    for (Index vector = 0; vector < vectors; ++vector) std::fill_n(sums[vector].data, width, W{});
    for (Index task = 0; task * width < Index(partial.size()); ++task)
        for (Index i = 0; i < width; ++i) sums[task % vectors][i] += partial[task * width + i];
}

template <class W> View<W, 2> as_column(View<W> sums) { return {{sums.data, 1}, sums.size(), 1}; }

// r = image - value z
template <class T, class W>
void form_residual(W* r, const T* z, const T* image, W value, Index count, W* sums) {
    in_lanes<lanes_in<T, 2>>(count, [=](auto n, Index first, Index end) {
        const auto factor = pack_of<n>(value);
        Simd<double, n> rr{}, zz{};
        Pack<T, n> zr{};
        for (Index i = first; i < end; i += n) {
            const auto own = load_pack<n>(z + i), rest = load_pack<n>(image + i) - factor * own;
            store_pack<n>(r + i, rest);
            rr += square(rest);
            zz += square(own);
            zr += conj_times(own, rest);
        }
        sums[residual] += convert<W>(sum(rr));
        sums[norm] += convert<W>(sum(zz));
        sums[rayleigh] += sum(zr);
    });
}

// The inverse of a gap that has been widened to its floor, and the magnitude of that inverse.
template <int N> IPT_INLINE auto inverted(Simd<double, N> gap, Simd<double, N> floor) {
    using V = Simd<double, N>;
    const V size = V::all(1) / if_less(abs(gap), floor, floor, abs(gap));
    return std::pair(if_less(V{}, gap, size, V{} - size), size);
}

template <int N> IPT_INLINE auto inverted(Complex<Simd<double, N>> gap, Simd<double, N> floor) {
    using V = Simd<double, N>;
    const V squared = square(gap), least = floor * floor;
    gap = {if_less(squared, least, if_less(V{}, gap.re, floor, V{} - floor), gap.re),
           if_less(squared, least, V{}, gap.im)};
    const V scale = V::all(1) / square(gap);
    return std::pair(conj(gap) * scale, sqrt(scale));
}

// f = r / (shift - diagonal). The gaps are of type G, which may be complex where D is real.
template <class W, class D, class G>
void form_step(Single<W>* f, const W* r, const D* diagonal, G shift, double floor, Index count,
               W* sums) {
    in_lanes<lanes_in<W, 2>>(count, [=](auto n, Index first, Index end) {
        Simd<double, n> gross{};
        Pack<G, n> second_order{};
        for (Index i = first; i < end; i += n) {
            auto gap = pack_of<n>(shift);
            if constexpr (is_complex<G> == is_complex<D>) gap = gap - load_pack<n>(diagonal + i);
            else gap.re = gap.re - load_pack<n>(diagonal + i);
            const auto [inverse, size] = inverted(gap, pack_of<n>(floor));
            const auto rest = load_pack<n>(r + i);
            store_pack<n>(f + i, flushed(rest * inverse, negligible_step));
            gross += size * square(rest);
            second_order += inverse * square(rest);
        }
        sums[gross_correction] += convert<W>(sum(gross));
        sums[correction] += convert<W>(sum(second_order));
    });
}

// Adds the scalar products of Count steps with the newest. They are summed in double precision,
// since the products of small steps underflow in single.
template <int Count, class S>
void add_dots(const S* const* steps, const S* newest, Index count, Double<S>* sums) {
    in_lanes<lanes_in<S, Count == 1 ? 4 : 2>>(count, [=](auto n, Index first, Index end) {
        Pack<S, n> parts[Count] = {};
        for (Index i = first; i < end; i += n) {
            const auto own = load_pack<n>(newest + i);
            for (int s = 0; s < Count; ++s) parts[s] += conj_times(load_pack<n>(steps[s] + i), own);
        }
        for (int s = 0; s < Count; ++s) sums[s] += sum(parts[s]);
    });
}

template <class S, class W>
void add_step_dots(View<S, 3> history, Indices slots, Index column, Index first, Index count,
                   W* sums) {
    constexpr Index together = 5;
    const S* newest = history[slots[slots.size() - 1]][column].span(first, count);
    for (Index done = 0; done < slots.size(); done += together) {
        const Index some = std::min(together, slots.size() - done);
        const S* steps[together];
        for (Index s = 0; s < some; ++s)
            steps[s] = history[slots[done + s]][column].span(first, count);
        with_lanes<together, 1>(some,
                                [&](auto n) { add_dots<n>(steps, newest, count, sums + done); });
    }
}

template <class T, class D, class G>
void measure(View<const T, 2> vectors, View<const T, 2> images, const StepRule& rule,
             View<Single<T>, 3> history, Indices slots, View<Double<T>, 2> sums, int threads) {
    using W = Double<T>;
    const auto values = rule.values.view<const W>("values");
    const auto shifts = rule.shifts.view<const G>("shifts");
    const auto diagonal = rule.diagonal.view<const D>("diagonal");
    const auto model_steps = rule.model_steps.view<const W, 2>("model_steps");
    const Indices model = rule.model_rows;
    require(sums.size() == rule.active.size() && sums.width() == first_dot + slots.size(),
            "`sums` must have a row for each active vector, and a column for each sum");
    require(std::is_sorted(model.begin(), model.end()), "the model rows must be sorted");

    sum_over_tiles(diagonal.size(), sums, threads, [&](Index a, Index first, Index count, W* own) {
        const Index j = rule.active[a];
        const auto place = [&](Index row) {
            return std::lower_bound(model.begin(), model.end(), row) - model.begin();
        };
        const Index model_first = place(first), model_end = place(first + count);
        alignas(64) W r[tile_rows];
        form_residual(r, vectors[j].span(first, count), images[j].span(first, count), values[a],
                      count, own);
        for (Index p = model_first; p < model_end; ++p) r[checked(model[p] - first, count)] = W{};
        const auto f = history[slots[slots.size() - 1]][j];
        form_step(f.span(first, count), r, diagonal.span(first, count), shifts[a], rule.floors[a],
                  count, own);
        const auto given = model_steps[a];
        for (Index p = model_first; p < model_end; ++p)
            store_pack<1>(&f[model[p]], flushed(pack_of<1>(given[p]), negligible_step));
        add_step_dots(history, slots, j, first, count, own + first_dot);
    });
}

template <class T>
void advance(View<T, 2> vectors, Indices active, View<const Double<T>, 2> weights,
             View<Single<T>, 3> history, Indices slots, Index out, int threads) {
    const Index depth = slots.size();
    require(depth <= most_slots, "there are too many slots");
    for_tasks(vectors.width(), active.size(), threads, [&](Index, Index a, Index top, Index count) {
        const Index j = active[a];
        const Double<T>* factors = weights[a].span(0, depth);
        const Single<T>* steps[most_slots];
        for (Index s = 0; s < depth; ++s) steps[s] = history[slots[s]][j].span(top, count);
        Single<T>* kept = history[out][j].span(top, count);
        T* z = vectors[j].span(top, count);
        in_lanes<lanes_in<T, 4>>(count, [&, kept](auto n, Index first, Index end) {
            for (Index i = first; i < end; i += n) {
                Pack<T, n> move{};
                for (Index s = 0; s < depth; ++s)
                    move += pack_of<n>(factors[s]) * load_pack<n>(steps[s] + i);
                store_pack<n>(kept + i, flushed(move, negligible_step));
            }
        });
        // The vector moves by exactly what is kept, since its image is updated from that.
        Real<T>* target = reals(z);
        const float* move = reals(kept);
        for (Index i = 0; i < count * parts_of<T>; ++i) target[i] += move[i];
    });
}

} // namespace

void measure(Array vectors, Array images, StepRule rule, Array history, Indices slots, Array sums,
             int threads) {
    with_number_type(vectors, "vectors", [&](auto number) {
        using T = decltype(number);
        with_type<double, Complex<double>>(rule.diagonal, "diagonal", [&](auto level) {
            using D = decltype(level);
            with_type<D, Double<T>>(rule.shifts, "shifts", [&](auto gap) {
                using G = decltype(gap);
                if constexpr (is_complex<D> && !is_complex<T>)
                    refuse_array("diagonal", "is complex, and the vectors are real");
                else
                    measure<T, D, G>(vectors.view<const T, 2>("vectors"),
                                     images.view<const T, 2>("images"), rule,
                                     history.view<Single<T>, 3>("history"), slots,
                                     sums.view<Double<T>, 2>("sums"), threads);
            });
        });
    });
}

void step_dots(Array history, Indices active, Indices slots, Array sums, int threads) {
    with_type<float, Complex<float>>(history, "history", [&](auto number) {
        using S = decltype(number);
        const auto steps = history.view<const S, 3>("history");
        const auto out = sums.view<Double<S>, 2>("sums");
        require(out.size() == active.size() && out.width() == slots.size(),
                "`sums` must have a row for each active vector, and a column for each slot");
        sum_over_tiles(steps.width(), out, threads,
                       [&](Index a, Index top, Index count, auto* own) {
                           add_step_dots(steps, slots, active[a], top, count, own);
                       });
    });
}

void advance(Array vectors, Indices active, Array weights, Array history, Indices slots, Index out,
             int threads) {
    with_number_type(vectors, "vectors", [&](auto number) {
        using T = decltype(number);
        advance(vectors.view<T, 2>("vectors"), active, weights.view<const Double<T>, 2>("weights"),
                history.view<Single<T>, 3>("history"), slots, out, threads);
    });
}

void dots(Array left, Array right, Array sums, int threads) {
    with_number_type(left, "left", [&](auto number) {
        using T = decltype(number);
        const auto x = left.view<const T, 2>("left"), y = right.view<const T, 2>("right");
        const auto out = sums.view<Double<T>>("sums");
        require(x.size() == y.size() && x.size() == out.size(), "the vectors must come in pairs");
        sum_over_tiles(x.width(), as_column(out), threads_for(x.size() * x.width() / 2, threads),
                       [&](Index j, Index first, Index count, auto* own) {
                           const T* stretch = x[j].span(first, count);
                           add_dots<1>(&stretch, y[j].span(first, count), count, own);
                       });
    });
}

void residual_squares(Array vectors, Array images, Array values, View<double> squares,
                      int threads) {
    with_number_type(vectors, "vectors", [&](auto number) {
        using T = decltype(number);
        const auto z = vectors.view<const T, 2>("vectors"), mz = images.view<const T, 2>("images");
        const auto levels = values.view<const Double<T>>("values");
        require(z.size() == squares.size(), "`squares` must have an entry for each vector");
        sum_over_tiles(z.width(), as_column(squares),
                       threads_for(z.size() * z.width() / 2, threads),
                       [&](Index j, Index first, Index count, double* own) {
                           Double<T> r[tile_rows], sums[first_dot] = {};
                           form_residual(r, z[j].span(first, count), mz[j].span(first, count),
                                         levels[j], count, sums);
                           *own += real(sums[residual]);
                       });
    });
}

void add_multiple(Array vector, double factor, Array other, int threads) {
    with_number_type(vector, "vector", [&](auto number) {
        using T = decltype(number);
        const auto y = vector.view<T>("vector");
        const auto x = other.view<const T>("other");
        require(x.size() == y.size(), "the vectors must have the same length");
        for_stretches(y.size(), task_rows, threads_for(y.size() / 2, threads),
                      [&](Index first, Index count) {
                          const Real<T>*from = reals(x.span(first, count)), scale = Real<T>(factor);
                          Real<T>* to = reals(y.span(first, count));
                          for (Index i = 0; i < count * parts_of<T>; ++i) to[i] += scale * from[i];
                      });
    });
}

} // namespace ipt
