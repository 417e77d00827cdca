#include "small.hpp"

#include <vector>

namespace ipt {
namespace {

// Jacobi's method converges quadratically, so only a NaN needs a limit.
constexpr int most_cycles = 30;
// Couplings under this share of the locking error are left, however far apart their levels are.
constexpr double negligible_share = 1e-3;

template <class T> using Square = View<T, 2>;

template <class T> void add_row(View<T> row, T factor, View<T> other, Index count) {
    T* to = row.span(0, count);
    const T* from = other.span(0, count);
    for (Index i = 0; i < count; ++i) to[i] += factor * from[i];
}

template <class T> T conj_dot(View<T> left, View<T> right, Index count) {
    const T *x = left.span(0, count), *y = right.span(0, count);
    T sum{};
    for (Index i = 0; i < count; ++i) sum += conj_times(x[i], y[i]);
    return sum;
}

// The inverse of Cholesky's factor of `gram`, which is overwritten. False if there is none.
template <class T> bool invert_factor(Square<T> gram, Square<T> inverse) {
    const Index size = gram.size();
    for (Index j = 0; j < size; ++j) {
        std::fill_n(inverse[j].span(0, size), size, T{});
        inverse[j][j] = convert<T>(1.0);
        for (Index i = 0; i < j; ++i) {
            gram[j][i] = (gram[j][i] - conj_dot(gram[i], gram[j], i)) * (1 / real(gram[i][i]));
            add_row(inverse[j], gram[j][i] * -1.0, inverse[i], i + 1);
        }
        const double pivot = real(gram[j][j] - conj_dot(gram[j], gram[j], j));
        if (!(pivot > 0)) return false;
        gram[j][j] = convert<T>(std::sqrt(pivot));
        for (T& entry : inverse[j].part(0, j + 1)) entry = entry * (1 / std::sqrt(pivot));
    }
    return true;
}

template <class T> void turn(View<T> first, View<T> second, double cosine, T sine) {
    T *x = first.span(0, second.size()), *y = second.data;
    for (Index i = 0; i < second.size(); ++i) {
        const T own = x[i];
        x[i] = own * cosine - sine * y[i];
        y[i] = conj_times(sine, own) + y[i] * cosine;
    }
}

// Diagonalises the block of `matrix` from row `first` on, and turns the rows of `basis` alike.
template <class T>
void diagonalise(Square<T> matrix, Square<T> basis, Index first, double width, double negligible) {
    const Index size = matrix.size();
    bool turned = true;
    for (int cycle = 0; turned && cycle < most_cycles; ++cycle) {
        turned = false;
        for (Index p = first; p < size; ++p)
            for (Index q = p + 1; q < size; ++q) {
                const double coupling = magnitude(matrix[p][q]);
                if (coupling <= negligible) continue;
                const double low = real(matrix[p][p]), high = real(matrix[q][q]), gap = high - low;
                const double splitting = magnitude(Complex<double>{gap, 2 * coupling});
                if (splitting <= width) continue;
                const double tangent =
                    std::copysign(2 * coupling / (std::fabs(gap) + splitting), gap);
                const double cosine = 1 / std::sqrt(1 + tangent * tangent);
                const T sine = matrix[p][q] * (tangent * cosine / coupling);
                turn(matrix[p], matrix[q], cosine, sine);
                turn(basis[p], basis[q], cosine, sine);
                matrix[p][p] = convert<T>(low - tangent * coupling);
                matrix[q][q] = convert<T>(high + tangent * coupling);
                matrix[p][q] = matrix[q][p] = T{};
                for (Index i = 0; i < size; ++i) {
                    matrix[i][p] = conj(matrix[p][i]);
                    matrix[i][q] = conj(matrix[q][i]);
                }
                turned = true;
            }
    }
}

template <class T>
Index ritz(Square<const T> given_gram, Square<const T> given, Indices live, RitzLimits limits,
           View<double> values, Square<T> weights, View<double> overlaps, View<T, 3> room) {
    const Index size = values.size(), locked = size - live.size();
    require(room.first.size() == size && room.width() == size, "`room` must hold k x k matrices");
    // The locked columns come first, so that Gram-Schmidt leaves them as they are.
    std::vector<Index> order;
    for (Index j = 0; j < size; ++j)
        if (std::find(live.begin(), live.end(), j) == live.end()) order.push_back(j);
    require(Index(order.size()) == locked, "the live columns must be distinct, and in the block");
    order.insert(order.end(), live.begin(), live.end());

    const Square<T> gram = room[0], matrix = room[1], basis = room[2], spare = room[3];
    const auto entry = [&](Square<const T> from, Index i, Index j, double own) {
        if (j < locked)
            return i < locked ? convert<T>(i == j ? own : 0.0) : conj(from[order[j]][i - locked]);
        const T upper = from[order[i]][j - locked];
        return i < locked ? upper : (upper + conj(from[order[j]][i - locked])) * 0.5;
    };
    double largest = 0;
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j) {
            spare[i][j] = gram[i][j] = entry(given_gram, i, j, 1.0);
            matrix[i][j] = entry(given, i, j, values[order[i]]);
        }
        largest = std::max(largest, real(gram[i][i]));
    }
    if (!invert_factor(spare, basis)) return 0;
    for (Index j = 0; j < size; ++j) {
        double inverse = 0;
        for (Index i = j; i < size; ++i) inverse += square(basis[i][j]);
        if (!(inverse * largest * limits.novelty < 1)) return 0;
    }
    for (Index i = 0; i < size; ++i) {
        std::fill_n(spare[i].span(0, size), size, T{});
        for (Index j = 0; j <= i; ++j) add_row(spare[i], basis[i][j], matrix[j], size);
    }
    for (Index i = 0; i < size; ++i)
        for (Index j = 0; j <= i; ++j)
            matrix[j][i] = conj(matrix[i][j] = conj_dot(basis[j], spare[i], j + 1));

    const double negligible = negligible_share * limits.locking_error;
    diagonalise(matrix, basis, locked, limits.cluster_width, negligible);
    Index first = locked;
    for (Index i = locked; i < size && first; ++i)
        if (real(conj_dot(matrix[i], matrix[i], locked)) > square(limits.locking_error)) first = 0;
    if (first < locked) diagonalise(matrix, basis, 0, limits.cluster_width, negligible);
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j) weights[order[i]][order[j]] = conj(basis[i][j]);
        values[order[i]] = real(matrix[i][i]);
        overlaps[order[i]] =
            magnitude(conj_dot(basis[i], gram[i], size)) / std::sqrt(real(gram[i][i]));
    }
    return size - first;
}

template <class T>
void anderson(Square<const T> gram, View<const bool> valid, double damping, View<T> weights) {
    constexpr Index most_steps = 16;
    const Index depth = gram.size();
    require(0 < depth && depth <= most_steps, "Anderson's history must have 1 to 16 steps");
    T room[2 * most_steps * most_steps] = {}, source[most_steps], half[most_steps];
    const Square<T> scaled{{room, depth}, depth, depth}, inverse = scaled.shifted(depth * depth);
    double scales[most_steps], largest = 0;
    for (Index i = 0; i < depth; ++i) {
        scales[i] = valid[i] ? 1 / (std::sqrt(real(gram[i][i])) + 1e-150) : 0;
        largest = std::max(largest, scales[i]);
    }
    // Rounding can leave the scalar products indefinite, which more damping mends.
    for (int attempt = 0;; ++attempt, damping *= 100) {
        for (Index i = 0; i < depth; ++i)
            for (Index j = 0; j < depth; ++j)
                scaled[i][j] =
                    gram[i][j] * scales[i] * scales[j] + convert<T>(i == j ? damping : 0.0);
        if (invert_factor(scaled, inverse) || attempt == most_cycles) break;
    }
    for (Index i = 0; i < depth; ++i) source[i] = convert<T>(scales[i] / largest);
    double total = 0;
    for (Index i = 0; i < depth; ++i) {
        half[i] = conj_dot(View<T>{source, depth}, inverse[i], depth);
        total += square(half[i]);
    }
    T earlier{};
    for (Index j = 0; j < depth; ++j) {
        T weight{};
        for (Index i = j; i < depth; ++i) weight += conj_times(inverse[i][j], half[i]);
        earlier += weights[j] = weight * source[j] * (1 / total);
        if (j + 1 < depth) weights[depth + j] = earlier * -1.0;
    }
}

} // namespace

Index ritz_in_block(Array gram, Array matrix, Indices live, RitzLimits limits, View<double> values,
                    Array weights, View<double> overlaps, Array room) {
    Index count = 0;
    with_type<double, Complex<double>>(gram, "gram", [&](auto number) {
        using T = decltype(number);
        count = ritz(gram.view<const T, 2>("gram"), matrix.view<const T, 2>("matrix"), live, limits,
                     values, weights.view<T, 2>("weights"), overlaps, room.view<T, 3>("room"));
    });
    return count;
}

void anderson_weights(Array gram, View<const bool, 2> valid, double damping, Array weights) {
    with_type<double, Complex<double>>(gram, "gram", [&](auto number) {
        using T = decltype(number);
        const auto grams = gram.view<const T, 3>("gram");
        const auto out = weights.view<T, 2>("weights");
        for (Index j = 0; j < grams.size(); ++j) anderson(grams[j], valid[j], damping, out[j]);
    });
}

} // namespace ipt
