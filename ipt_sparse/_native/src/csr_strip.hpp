// Work on a few rows of a CSR matrix, which may be unsorted or repeated.
#pragma once

#include "csr.hpp"

namespace ipt {

// The sorted `rows` of a square matrix, which are kept as the rows `lines` of `matrix`.
struct Strip {
    Csr matrix;
    Indices lines, rows;
};

// Adds to `block` the entries whose columns are among the rows.
void strip_block(Strip strip, Array block);

// The other entries, B, column by column. `owners` and `values` are zeros, with room for all.
// Repeated entries are added up. `sums` gets the sum of |B| over each column.
void strip_transpose(Strip strip, View<Index> starts, View<Index> owners, Array values,
                     View<double> sums);

// Writes B diag(weights) B^H to the zeros of `square`, given B as `strip_transpose` left it.
void strip_square(Indices starts, Indices owners, Array values, View<const double> weights,
                  Array square);

// Lists each column in which an entry off the diagonal, times the amplitude of its row, is over
// `cutoff`. `terms` gets both factors of the largest such product. `places` are zeros, one for each
// column. Returns the length of the list.
Index strip_largest_terms(Strip strip, View<const double> amplitudes, double cutoff,
                          View<Index> places, View<Index> columns, View<double, 2> terms);

// Marks the rows that any chain of entries leads to from `row`. `queue` has room for all rows.
void csr_connected(Pattern pattern, Index row, View<bool> reached, View<Index> queue);

} // namespace ipt
