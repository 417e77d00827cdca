#include <vector>

#include "csr_rows.hpp"
#include "pool.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 256;

// The two scrambled vectors of `gershgorin.py` on N rows, times 2^31.
template <int N, class I> IPT_INLINE Simd<double, N> probe(int which, const I* rows) {
    using Words = Simd<std::uint32_t, N>;
    const Words hash = Words::all(which ? 0x85EBCA77 : 0x9E3779B1);
    std::int32_t scrambled[N];
    (Words::load(rows) * hash + hash).store(scrambled);
    return Simd<double, N>::load(scrambled);
}

// N entries of a row, with zeros in the column `own`.
template <int N, class T, class I>
IPT_INLINE Pack<T, N> load_off_diagonal(SparseRow<T, I> row, Index first, Index own) {
    using V = Simd<double, N>;
    const V distance = abs(V::load(row.columns + first) - V::all(double(own)));
    const auto masked = [=](V part) { return if_less(V{}, distance, part, V{}); };
    const auto values = load_pack<N>(row.data + first);
    if constexpr (is_complex<T>) return {masked(values.re), masked(values.im)};
    else return masked(values);
}

// Rows are often short, and what is left of one takes a number at a time.
constexpr int row_lanes = std::min(register_lanes<double>, 4);

// The sums over a row: its diagonal entry, and of the others the magnitudes and both probes.
template <class W> struct RowDisc {
    W centre{}, left{}, right{};
    double radius = 0;
};

template <class T, class I> IPT_INLINE auto disc_of(SparseRow<T, I> row, Index own) {
    RowDisc<Double<T>> sums;
    constexpr int n = row_lanes;
    const Index whole = row.size & -n;
    if (whole) {
        Pack<T, n> centre{}, left{}, right{};
        Simd<double, n> radius{};
        for (Index i = 0; i < whole; i += n) {
            const auto values = load_off_diagonal<n>(row, i, own);
            centre += load_pack<n>(row.data + i) - values;
            if constexpr (is_complex<T>) radius += sqrt(square(values));
            else radius += abs(values);
            left += values * probe<n>(0, row.columns + i);
            right += values * probe<n>(1, row.columns + i);
        }
        sums = {sum(centre), sum(left), sum(right), sum(radius)};
    }
    for (Index i = whole; i < row.size; ++i) {
        const auto value = convert<Double<T>>(row.data[i]);
        if (row.columns[i] == own) {
            sums.centre += value;
            continue;
        }
        sums.radius += magnitude(value);
        sums.left += value * sum(probe<1>(0, row.columns + i));
        sums.right += value * sum(probe<1>(1, row.columns + i));
    }
    if (is_complex<T> && !(sums.radius > 1e-140 && sums.radius < 1e150)) {
        // The squares may have left the range of a double.
        sums.radius = 0;
        for (Index i = 0; i < row.size; ++i)
            if (row.columns[i] != own) sums.radius += magnitude(convert<Double<T>>(row.data[i]));
    }
    return sums;
}

template <class T, class I>
Complex<double> gershgorin(SparseRows<T, I> matrix, Index offset, Index width, View<T> diagonal,
                           View<double> radius, int threads) {
    std::vector<Double<T>> skews(divide_up(matrix.size(), task_rows));
    threads = threads_for(matrix.work(), threads);
    for_stretches(matrix.size(), task_rows, threads, [&](Index first, Index count) {
        check_rows(matrix.starts, matrix.columns, first, count, width);
        const CheckedRows rows(matrix, first, count);
        T* centres = diagonal.span(first, count);
        double* radii = radius.span(first, count);
        Double<T> skew{};
        for (Index i = 0, own = first + offset; i < count; ++i, ++own) {
            const auto sums = disc_of(rows[i], own);
            centres[i] = convert<T>(sums.centre), radii[i] = sums.radius;
            skew += sums.right * (sum(probe<1>(0, &own)) * 0x1p-62) -
                    conj(sums.left) * (sum(probe<1>(1, &own)) * 0x1p-62);
        }
        skews[first / task_rows] = skew;
    });
    Double<T> total{};
    for (const auto skew : skews) total += skew;
    return convert<Complex<double>>(total);
}

template <class T, class I>
void off_diagonal(SparseRows<T, I> matrix, double scale, View<Single<T>> entries, int threads) {
    Single<T>* all = entries.span(0, matrix.columns.size());
    threads = threads_for(matrix.work(), threads);
    for_stretches(matrix.size(), task_rows, threads, [&](Index first, Index count) {
        const auto rows = matrix;
        const double factor = scale;
        for (Index own = first; own < first + count; ++own) {
            const auto row = rows[own];
            Single<T>* out = all + (row.data - rows.data);
            if constexpr (is_complex<T>) {
                const Real<T>* parts = reals(row.data);
                for (Index i = 0; i < 2 * row.size; ++i) reals(out)[i] = float(parts[i] * factor);
                for (Index i = 0; i < row.size; ++i)
                    if (row.columns[i] == own) out[i] = {};
            } else {
                Index i = 0;
                for (constexpr int n = row_lanes; i + n <= row.size; i += n)
                    (load_off_diagonal<n>(row, i, own) * pack_of<n>(factor)).store(out + i);
                for (; i < row.size; ++i)
                    out[i] = row.columns[i] == own ? 0 : float(row.data[i] * factor);
            }
        }
    });
}

template <class T, class I, class W>
double residual_square(SparseRows<T, I> adjoint, SparseRow<W, Index> z, W value, View<W> residual) {
    for (Index held = 0; held < z.size; ++held) {
        const W amplitude = z.data[held];
        const auto row = adjoint[z.columns[held]];
        residual[z.columns[held]] += W{} - value * amplitude;
        for (Index i = 0; i < row.size; ++i)
            residual[row.columns[i]] += amplitude * conj(convert<Double<T>>(row.data[i]));
    }
    // Clearing each entry as it is counted makes it count once, and readies the next vector.
    const auto take = [&](Index row) { return square(std::exchange(residual[row], W{})); };
    double total = 0;
    for (Index held = 0; held < z.size; ++held) {
        const auto row = adjoint[z.columns[held]];
        double part = take(z.columns[held]);
        for (Index i = 0; i < row.size; ++i) part += take(row.columns[i]);
        total += part;
    }
    return total;
}

// Calls `body(position, row)` for each of `rows`.
template <class Matrix, class Body>
void for_chosen_rows(const Matrix& matrix, Indices rows, int threads, const Body& body) {
    threads = threads_for(matrix.work() / (matrix.size() + 1) * rows.size(), threads);
    for_stretches(rows.size(), task_rows, threads, [&](Index first, Index count) {
        // No store can alter these copies, so they stay in registers.
        const Body own = body;
        const Matrix all = matrix;
        const Index* chosen = rows.span(first, count);
        for (Index i = 0; i < count; ++i) own(first + i, all[chosen[i]]);
    });
}

} // namespace

Pattern csr_check(Array starts, Array columns, Index width, int threads) {
    with_type<std::int32_t, std::int64_t>(columns, "indices", [&](auto integer) {
        const auto own_starts = starts.view<const decltype(integer)>("indptr");
        const auto own_columns = columns.view<const decltype(integer)>("indices");
        threads = threads_for((own_starts.size() + own_columns.size()) / 8, threads);
        for_stretches(own_starts.size() - 1, 16 * task_rows, threads,
                      [&](Index first, Index count) {
                          check_rows(own_starts, own_columns, first, count, width);
                      });
    });
    return {starts, columns, width};
}

std::complex<double> csr_gershgorin(Csr matrix, Index offset, Index width, Array diagonal,
                                    View<double> radius, int threads) {
    Complex<double> skew{};
    with_rows(matrix, [&](auto rows) {
        using T = typename decltype(rows)::Number;
        skew = gershgorin(rows, offset, width, diagonal.view<T>("diagonal"), radius, threads);
    });
    return {skew.re, skew.im};
}

void csr_off_diagonal(Csr matrix, double scale, Array entries, int threads) {
    with_rows(matrix, [&](auto rows) {
        using T = typename decltype(rows)::Number;
        off_diagonal(rows, scale, entries.view<Single<T>>("entries"), threads);
    });
}

void csr_residual_squares(Csr adjoint, Csr vectors, Array values, View<double> squares,
                          Array zeros) {
    with_rows(adjoint, [&](auto rows) {
        using T = typename decltype(rows)::Number;
        with_type<Double<T>, Complex<double>>(values, "values", [&](auto number) {
            using W = decltype(number);
            const SparseRows<W, Index> z(vectors);
            const auto levels = values.view<const W>("values");
            const auto room = zeros.view<W, 2>("zeros");
            const int threads = threads_for(10 * z.work(), int(room.size()));
            run_tasks(z.size(), threads, [&](Index j, int seat) {
                squares[j] = residual_square(rows, z[j], levels[j], room[seat]);
            });
        });
    });
}

void csr_count_selected(Csr matrix, Indices rows, Array places, Array counts, int threads) {
    with_rows(matrix, [&](auto all) {
        using I = typename decltype(all)::Integer;
        const auto place = places.view<const I>("places");
        const auto out = counts.view<I>("counts");
        for_chosen_rows(all, rows, threads, [=](Index position, auto row) {
            I count = 0;
            for (Index i = 0; i < row.size; ++i) count += place[row.columns[i]] >= 0;
            out[position] = count;
        });
    });
}

void csr_copy_selected(Csr matrix, Indices rows, Array places, Csr selected, int threads) {
    with_rows(matrix, [&](auto all) {
        using T = typename decltype(all)::Number;
        using I = typename decltype(all)::Integer;
        const auto place = places.view<const I>("places");
        const auto starts = selected.starts.view<const I>("indptr");
        const auto all_columns = selected.columns.view<I>("indices");
        const auto all_data = selected.data.view<T>("data");
        for_chosen_rows(all, rows, threads, [=](Index position, auto row) {
            const Index first = starts[position], count = starts[position + 1] - first;
            I* columns = all_columns.span(first, count);
            T* data = all_data.span(first, count);
            // An entry that is dropped is overwritten by the next, which spares a branch.
            for (Index i = 0, kept = 0; i < row.size && kept < count; ++i) {
                const I column = place[row.columns[i]];
                columns[kept] = column, data[kept] = row.data[i];
                kept += column >= 0;
            }
        });
    });
}

} // namespace ipt
