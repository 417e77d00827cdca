#include "vectors.hpp"

#include <numeric>
#include <vector>

#include "pool.hpp"
#include "simd.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 8192;

template <class Body> void for_rows(Index size, int threads, const Body& body) {
    for_stretches(size, task_rows, threads_for(size / 2, threads), body);
}

} // namespace

Index smallest(View<const double> score, double below, View<Index> rows) {
    const std::size_t count = rows.size();
    if (!count) return 0;
    // Whenever there are twice too many, half are dropped, and the limit falls.
    std::vector<std::pair<double, Index>> found;
    const auto keep_lowest = [&] {
        std::nth_element(found.begin(), found.begin() + count - 1, found.end());
        found.resize(count);
        below = found.back().first;
    };
    for (Index row = 0; row < score.size(); ++row) {
        if (!(score.data[row] < below)) continue;
        found.emplace_back(score.data[row], row);
        if (found.size() == 2 * count + 16) keep_lowest();
    }
    if (found.size() > count) keep_lowest();
    std::sort(found.begin(), found.end());
    for (std::size_t i = 0; i < found.size(); ++i) rows[i] = found[i].second;
    return found.size();
}

void next_direction(Array direction, double factor, Array weights, Array residual, int threads) {
    with_number_type(direction, "direction", [&](auto number) {
        using T = decltype(number);
        const auto directions = direction.view<T>("direction");
        const auto residuals = residual.view<const T>("residual");
        const auto scales = weights.view<const Real<T>>("weights");
        for_rows(directions.size(), threads, [&](Index first, Index count) {
            T* d = directions.span(first, count);
            const T* r = residuals.span(first, count);
            const Real<T>*w = scales.span(first, count), scale = Real<T>(factor);
            for (Index i = 0; i < count; ++i) d[i] = d[i] * scale + r[i] * w[i];
        });
    });
}

double next_residual(Array residual, double factor, Array image, Array weights, int threads) {
    std::vector<double> sums;
    with_number_type(residual, "residual", [&](auto number) {
        using T = decltype(number);
        const auto residuals = residual.view<T>("residual");
        const auto images = image.view<const T>("image");
        const auto scales = weights.view<const Real<T>>("weights");
        sums.resize(divide_up(residuals.size(), task_rows));
        for_rows(residuals.size(), threads, [&](Index first, Index count) {
            T* r = residuals.span(first, count);
            const T* q = images.span(first, count);
            const Real<T>* w = scales.span(first, count);
            in_lanes<2 * register_lanes<double>>(count, [&, r, q, w](auto n, Index i, Index end) {
                const auto scale = pack_of<n>(factor);
                Simd<double, n> total{};
                for (; i < end; i += n) {
                    const auto next = load_pack<n>(r + i) - load_pack<n>(q + i) * scale;
                    store_pack<n>(r + i, next);
                    total += load_pack<n>(w + i) * square(next);
                }
                sums[first / task_rows] += total.sum();
            });
        });
    });
    return std::accumulate(sums.begin(), sums.end(), 0.0);
}

} // namespace ipt
