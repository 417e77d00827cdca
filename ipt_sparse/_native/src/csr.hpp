// Passes over the entries of a CSR matrix, which may be unsorted or repeated.
#pragma once

#include <complex>

#include "arrays.hpp"

namespace ipt {

// SciPy's `indptr`, `indices` and `data`.
struct Csr {
    Array starts, columns, data;
};

// The `indptr` and `indices` of a matrix that has passed `csr_check`. Checking them at each product
// would take an eighth of its time.
struct Pattern {
    Array starts, columns;
    Index width = 0;
};

struct CheckedCsr {
    Pattern pattern;
    Array data;
};

Pattern csr_check(Array starts, Array columns, Index width, int threads);

// images[active] = (A x).T, where `x` may have spare columns.
void csr_times(CheckedCsr matrix, Array x, Indices active, Array images, int threads);

// The Gershgorin discs of rows that start at row `offset` of a matrix with `width` columns.
// Returns the skew, as `gershgorin.py` defines it.
std::complex<double> csr_gershgorin(Csr matrix, Index offset, Index width, Array diagonal,
                                    View<double> radius, int threads);

// The entries times `scale`, in single precision, with zeros on the diagonal.
void csr_off_diagonal(Csr matrix, double scale, Array entries, int threads);

// |Az - value z|^2 for each row z of `vectors`. Each thread needs a row of `zeros`.
void csr_residual_squares(Csr adjoint, Csr vectors, Array values, View<double> squares,
                          Array zeros);

// For each of `rows`, the number of entries in columns whose place is not negative.
void csr_count_selected(Csr matrix, Indices rows, Array places, Array counts, int threads);

// Copies those entries to `selected`, whose starts are set, with their places for columns.
void csr_copy_selected(Csr matrix, Indices rows, Array places, Csr selected, int threads);

} // namespace ipt
