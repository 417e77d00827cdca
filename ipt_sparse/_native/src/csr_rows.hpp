// The rows of a CSR matrix, and their products with a panel of vectors.
#pragma once

#include "csr.hpp"
#include "simd.hpp"

namespace ipt {

template <class T, class I> struct SparseRow {
    const I* columns;
    const T* data;
    Index size;
};

template <class T, class I> struct SparseRows {
    using Number = T;
    using Integer = I;
    View<const I> starts, columns;
    const T* data;

    explicit SparseRows(const Csr& matrix)
        : starts(matrix.starts.view<const I>("indptr")),
          columns(matrix.columns.view<const I>("indices")),
          data(matrix.data.view<const T>("data").span(0, columns.size())) {
        require(starts.size() > 0, "`indptr` must not be empty");
    }

    Index size() const { return starts.size() - 1; }
    // The operations of one pass, with a few for each row.
    Index work() const { return columns.size() + 2 * size(); }

    IPT_INLINE SparseRow<T, I> operator[](Index row) const {
        const I* start = starts.data + checked(row, size());
        const Index first = start[0], count = start[1] - first;
        return {columns.span(first, count), data + first, count};
    }
};

// Calls `f` with the matrix as `SparseRows` of its own types, of which the numbers' is in `Types`.
template <class... Types, class F> void with_rows_of(const Csr& matrix, F f) {
    with_type<Types...>(matrix.data, "data", [&](auto number) {
        with_type<std::int32_t, std::int64_t>(matrix.columns, "indices", [&](auto integer) {
            f(SparseRows<decltype(number), decltype(integer)>(matrix));
        });
    });
}

template <class F> void with_rows(const Csr& matrix, F f) {
    with_rows_of<double, float, Complex<double>, Complex<float>>(matrix, f);
}

// A sum of multiples of rows of N numbers, held in registers. A complex number takes two lanes.
template <class T, int N> struct RowSum {
    using Vector = Simd<Real<T>, N * parts_of<T>>;
    Vector by_real{}, by_imaginary{};

    IPT_INLINE void add(T factor, const T* row) {
        const Vector x = Vector::load(reals(row));
        by_real += Vector::all(real(factor)) * x;
        if constexpr (is_complex<T>) by_imaginary += Vector::all(factor.im) * x;
    }
    IPT_INLINE void add(const RowSum& other) {
        by_real += other.by_real;
        if constexpr (is_complex<T>) by_imaginary += other.by_imaginary;
    }
    IPT_INLINE Vector total() const {
        if constexpr (is_complex<T>) return by_real + times_i(by_imaginary);
        else return by_real;
    }
};

// The row times `x`, which must be at least N wide.
template <int N, class T, class I, class X>
IPT_INLINE auto row_times(SparseRow<T, I> row, View<X, 2> x) {
    RowSum<T, N> sum;
    Index entry = 0;
    // A narrow row gets several sums, so that additions need not wait for each other.
    if constexpr (N * sizeof(T) * parts_of<T> <= 2 * register_bytes) {
        if (row.size >= 4) {
            RowSum<T, N> second, third, fourth;
            for (; entry + 4 <= row.size; entry += 4) {
                sum.add(row.data[entry], x[row.columns[entry]].data);
                second.add(row.data[entry + 1], x[row.columns[entry + 1]].data);
                third.add(row.data[entry + 2], x[row.columns[entry + 2]].data);
                fourth.add(row.data[entry + 3], x[row.columns[entry + 3]].data);
            }
            sum.add(second);
            third.add(fourth);
            sum.add(third);
        }
    }
    for (; entry < row.size; ++entry) sum.add(row.data[entry], x[row.columns[entry]].data);
    return sum.total();
}

} // namespace ipt
