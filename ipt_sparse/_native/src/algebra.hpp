// Products of blocks with each other and with small matrices. BLAS would need threads of its own.
#pragma once

#include "arrays.hpp"

namespace ipt {

// products = right conj(left).T, summed in double precision from tile to tile.
void inner(Array left, Array right, Array products, int threads);

// As `inner`, where `right` has two rows for each of `columns`: its dual, and its residual
// image - value dual.
void project(Array vectors, Array duals, Array images, Indices columns, Array values,
             Array products, int threads);

// out[columns] = weights source. `out` may share vectors with `source`.
void combine(Array weights, Array source, Indices columns, Array out, int threads);

// For each vector, the first row on which it is largest.
void peaks(Array block, View<Index> rows, int threads);

} // namespace ipt
