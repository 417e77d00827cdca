#include "series.hpp"

#include "csr_rows.hpp"
#include "pool.hpp"
#include "transpose.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 4096, tile_rows = 128;
// The steps have unit length. Smaller entries would soon become subnormal, and slow.
constexpr float negligible_entry = 1e-12f;

using Line = Simd<float, series_lanes>;
template <class T> constexpr int panel_width = series_lanes / parts_of<std::remove_const_t<T>>;

template <class T> View<T, 3> panels_of(const Array& array, const char* name) {
    const auto panels = array.view<T, 3>(name);
    const bool dense = panels.first.size() <= 1 || panels.first.stride == panel_width<T>;
    require(panels.width() == panel_width<T> && dense,
            "a panel must be contiguous, and 8 reals wide");
    return panels;
}

// Rows `top` to `top + count` of a panel, end to end.
template <class T> T* rows_of(View<T, 2> panel, Index top, Index count) {
    constexpr Index width = panel_width<T>;
    return View<T>{panel.first.data, panel.size() * width}.span(top * width, count * width);
}

// Calls `body(panel, top, count)` for all tiles of rows.
template <class T, class Body> void for_tiles(View<T, 3> panels, int threads, const Body& body) {
    const Index height = panels.first.size(), stretches = divide_up(height, task_rows);
    threads = threads_for(panels.size() * height * series_lanes, threads);
    run_tasks(panels.size() * stretches, threads, [&](Index task, int) {
        const Index first = task % stretches * task_rows, end = std::min(height, first + task_rows);
        for (Index top = first; top < end; top += tile_rows)
            body(task / stretches, top, std::min(tile_rows, end - top));
    });
}

template <class T>
void load(View<const T, 2> steps, Indices columns, View<const float> scales, View<T, 3> firsts,
          View<T, 3> sums, int threads) {
    constexpr Index width = panel_width<T>;
    require(columns.size() > 0, "a series needs a column");
    for_tiles(sums, threads, [&](Index panel, Index top, Index count) {
        const T* sources[width];
        float factors[series_lanes];
        for (Index lane = 0; lane < width; ++lane) {
            const Index place = (panel * width + lane) % columns.size();
            sources[lane] = steps[columns[place]].span(top, count);
            std::fill_n(factors + lane * parts_of<T>, parts_of<T>, scales[place]);
        }
        T *first = rows_of(firsts[panel], top, count), *sum = rows_of(sums[panel], top, count);
        copy_transposed<T>([&](Index lane) { return sources[lane]; },
                           [&](Index i) { return first + i * width; }, width, count);
        for (Index at = 0; at < count * width; at += width) {
            const Line scaled = Line::load(reals(first + at)) * Line::load(factors);
            scaled.store(reals(first + at));
            scaled.store(reals(sum + at));
        }
    });
}

template <class T>
void store(View<T, 2> steps, Indices columns, View<const double> scales, View<const T, 3> sums,
           int threads) {
    constexpr Index width = panel_width<T>;
    for_tiles(sums, threads, [&](Index panel, Index top, Index count) {
        const T* sum = rows_of(sums[panel], top, count);
        const Index used = std::clamp<Index>(columns.size() - panel * width, 0, width);
        T tile[width][tile_rows];
        copy_transposed<T>([&](Index i) { return sum + i * width; },
                           [&](Index lane) { return tile[lane]; }, count, used);
        for (Index lane = 0; lane < used; ++lane) {
            const double scale = scales[panel * width + lane];
            if (scale == 0) continue;
            const float* from = reals(tile[lane]);
            float* to = reals(steps[columns[panel * width + lane]].span(top, count));
            in_lanes<register_lanes<double>>(count * parts_of<T>, [=](auto n, Index i, Index end) {
                for (; i < end; i += n)
                    flushed(load_pack<n>(from + i) * pack_of<n>(scale), negligible_step)
                        .store(to + i);
            });
        }
    });
}

// Returns the squares of the changes.
template <class T, class I>
Line relax(SparseRows<T, I> couplings, Indices model_rows, View<const float> diagonal, Line shifts,
           Line floors, View<const T, 2> firsts, View<T, 2> sums) {
    constexpr Index width = panel_width<T>;
    const Index height = couplings.size();
    const float* levels = diagonal.span(0, height);
    const T* first = rows_of(firsts, 0, height);
    T* sum = rows_of(sums, 0, height);
    Line squares{};
    const auto relax_rows = [&](Index top, Index count) IPT_INLINE_LAMBDA {
        const CheckedRows rows(couplings, top, count);
        for (Index i = 0; i < count; ++i) {
            const Index at = (top + i) * width;
            const Line gap = shifts - Line::all(levels[top + i]);
            const Line size = if_less(floors, abs(gap), abs(gap), floors);
            // The next row may need this one, and should not have to wait for a division.
            const Line inverse = Line::all(1) / if_less(Line{}, gap, size, Line{} - size);
            const Line force = row_times<width>(rows[i], sum, sizeof(Line));
            const Line next =
                flushed(Line::load(reals(first + at)) + force * inverse, negligible_entry);
            squares += square(next - Line::load(reals(sum + at)));
            next.store(reals(sum + at));
        }
    };
    for (Index place = 0, row = 0; place <= model_rows.size(); ++place) {
        const Index end = place < model_rows.size() ? checked(model_rows[place], height) : height;
        if (row < end) relax_rows(row, end - row);
        row = end + 1;
    }
    return squares;
}

} // namespace

void series_load(Array steps, Indices columns, View<const float> scales, Array firsts, Array sums,
                 int threads) {
    with_type<float, Complex<float>>(steps, "steps", [&](auto number) {
        using T = decltype(number);
        load(steps.view<const T, 2>("steps"), columns, scales, panels_of<T>(firsts, "firsts"),
             panels_of<T>(sums, "sums"), threads);
    });
}

void series_store(Array steps, Indices columns, View<const double> scales, Array sums,
                  int threads) {
    with_type<float, Complex<float>>(steps, "steps", [&](auto number) {
        using T = decltype(number);
        store(steps.view<T, 2>("steps"), columns, scales, panels_of<const T>(sums, "sums"),
              threads);
    });
}

void series_relax(CheckedCsr couplings, Indices model_rows, View<const float> diagonal,
                  View<const float, 2> shifts, View<const float, 2> floors, Array firsts,
                  Array sums, View<float, 2> squares, int threads) {
    with_rows_of<float, Complex<float>>(arrays_of(couplings), [&](auto rows) {
        require(couplings.pattern.width == rows.size(), "the couplings must be square");
        using T = typename decltype(rows)::Number;
        const auto first = panels_of<const T>(firsts, "firsts");
        const auto sum = panels_of<T>(sums, "sums");
        run_tasks(sum.size(), threads_for(rows.work() * sum.size(), threads), [&](Index p, int) {
            const auto line = [&](auto table) { return table[p].span(0, series_lanes); };
            relax(rows, model_rows, diagonal, Line::load(line(shifts)), Line::load(line(floors)),
                  first[p], sum[p])
                .store(line(squares));
        });
    });
}

} // namespace ipt
