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

// Requires that `count` rows from `first` on lie in order within the entries, and within `width`
// columns.
template <class I>
void check_rows(View<const I> starts, View<const I> columns, Index first, Index count,
                Index width) {
    const I* own = starts.span(first, count + 1);
    I descents = 0;
    for (Index i = 0; i < count; ++i) descents |= own[i + 1] < own[i];
    require(!descents, "the row starts of the sparse matrix must not fall");
    const Index entries = Index(own[count]) - own[0];
    require(extent_of(columns.span(own[0], entries), entries) <= width,
            "the sparse matrix has a column index outside its shape");
}

// Consecutive rows that have passed `check_rows`.
template <class T, class I> class CheckedRows {
public:
    IPT_INLINE CheckedRows(const SparseRows<T, I>& matrix, Index first, Index count)
        : starts_(matrix.starts.span(first, count + 1)), columns_(matrix.columns.data),
          data_(matrix.data), count_(count) {}

    Index size() const { return count_; }
    IPT_INLINE SparseRow<T, I> operator[](Index i) const {
        const Index first = starts_[i];
        return {columns_ + first, data_ + first, starts_[i + 1] - first};
    }

private:
    const I *starts_, *columns_;
    const T* data_;
    Index count_;
};

inline Csr arrays_of(const CheckedCsr& matrix) {
    return {matrix.pattern.starts, matrix.pattern.columns, matrix.data};
}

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

// The row times the first N columns of a matrix `x` whose rows lie `stride` bytes apart.
template <int N, class T, class I>
IPT_INLINE auto row_times(SparseRow<T, I> row, const T* x, Index stride) {
    const auto add = [=](RowSum<T, N>& sum, Index entry) {
        const char* line = reinterpret_cast<const char*>(x) + row.columns[entry] * stride;
        sum.add(row.data[entry], reinterpret_cast<const T*>(line));
    };
    RowSum<T, N> sum;
    Index entry = 0;
    // A narrow row gets several sums, so that additions need not wait for each other.
    if constexpr (N * sizeof(T) * parts_of<T> <= 2 * register_bytes) {
        if (row.size >= 4) {
            RowSum<T, N> second, third, fourth;
            for (; entry + 4 <= row.size; entry += 4) {
                add(sum, entry), add(second, entry + 1);
                add(third, entry + 2), add(fourth, entry + 3);
            }
            sum.add(second);
            third.add(fourth);
            sum.add(third);
        }
    }
    for (; entry < row.size; ++entry) add(sum, entry);
    return sum.total();
}

} // namespace ipt
