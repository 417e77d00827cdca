#include <vector>

#include "csr_rows.hpp"
#include "pool.hpp"

namespace ipt {
namespace {

constexpr Index task_rows = 256;

// The two scrambled vectors of `survey.py`, times 2^31.
constexpr std::uint32_t hashes[2] = {0x9E3779B1, 0x85EBCA77};
IPT_INLINE double probe(int which, Index row) {
    return std::int32_t((std::uint32_t(row) + 1) * hashes[which]);
}

// The sums over a row: its diagonal entry, and of the others the magnitudes and both probes.
template <class W> struct RowSurvey {
    W centre{}, left{}, right{};
    double radius = 0;
};

// Works in passes over a few entries, since all that does not depend on their row then vectorises.
template <class T, class I> class Surveyor {
public:
    Surveyor(SparseRows<T, I> matrix, Index width) : matrix_(matrix), width_(width) {}

    IPT_INLINE RowSurvey<Double<T>> operator()(Index number, Index own) {
        using W = Double<T>;
        const auto row = matrix_[number];
        RowSurvey<W> sums;
        const Index start = row.data - matrix_.data, end = start + row.size;
        for (Index entry = start; entry < end;) {
            if (entry < first_ || entry >= end_) prepare(entry);
            for (const Index stop = std::min(end, end_); entry < stop; ++entry) {
                const W value = convert<W>(matrix_.data[entry]);
                const bool on_diagonal = matrix_.columns.data[entry] == own;
                if (on_diagonal) {
                    sums.centre += value;
                    continue;
                }
                sums.radius += magnitude(value);
                sums.left += value * probes_[0][entry - first_];
                sums.right += value * probes_[1][entry - first_];
            }
        }
        return sums;
    }

private:
    static constexpr Index batch = 512;

    void prepare(Index first) {
        const Index count = std::min(batch, matrix_.columns.size() - first);
        const I* columns = matrix_.columns.span(first, count);
        I lowest = 0, highest = 0;
        for (Index i = 0; i < count; ++i) {
            lowest = std::min(lowest, columns[i]), highest = std::max(highest, columns[i]);
            probes_[0][i] = probe(0, columns[i]) * 0x1p-31;
            probes_[1][i] = probe(1, columns[i]) * 0x1p-31;
        }
        require(lowest >= 0 && highest < width_,
                "the sparse matrix has a column index outside its shape");
        first_ = first, end_ = first + count;
    }

    SparseRows<T, I> matrix_;
    Index width_, first_ = 0, end_ = 0;
    double probes_[2][batch];
};

template <class T, class I>
Complex<double> survey(SparseRows<T, I> matrix, Index offset, Index width, View<T> diagonal,
                       View<double> radius, int threads) {
    std::vector<Double<T>> skews(divide_up(matrix.size(), task_rows));
    threads = threads_for(matrix.work(), threads);
    for_stretches(matrix.size(), task_rows, threads, [&](Index first, Index count) {
        Surveyor<T, I> surveyor(matrix, width);
        Double<T> skew{};
        for (Index row = first; row < first + count; ++row) {
            const Index own = row + offset;
            const auto sums = surveyor(row, own);
            diagonal[row] = convert<T>(sums.centre);
            radius[row] = sums.radius;
            skew += sums.right * (probe(0, own) * 0x1p-31) -
                    conj(sums.left) * (probe(1, own) * 0x1p-31);
        }
        skews[first / task_rows] = skew;
    });
    Double<T> total{};
    for (const auto skew : skews) total += skew;
    return convert<Complex<double>>(total);
}

template <class T, class I>
void off_diagonal(SparseRows<T, I> matrix, double scale, View<Single<T>> entries, int threads) {
    threads = threads_for(matrix.work(), threads);
    for_stretches(matrix.size(), task_rows, threads, [&](Index first, Index count) {
        const double factor = scale;
        for (Index number = first; number < first + count; ++number) {
            const auto row = matrix[number];
            Single<T>* out = entries.span(row.data - matrix.data, row.size);
            for (Index i = 0; i < row.size; ++i) {
                const double weight = row.columns[i] == I(number) ? 0 : factor;
                out[i] = convert<Single<T>>(convert<Double<T>>(row.data[i]) * weight);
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
        const Body own = body; // which no store can alter, so that it stays in registers
        for (Index i = first; i < first + count; ++i) own(i, matrix[rows[i]]);
    });
}

} // namespace

std::complex<double> csr_survey(Csr matrix, Index offset, Index width, Array diagonal,
                                View<double> radius, int threads) {
    Complex<double> skew{};
    with_rows(matrix, [&](auto rows) {
        using T = typename decltype(rows)::Number;
        skew = survey(rows, offset, width, diagonal.view<T>("diagonal"), radius, threads);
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
