// Gauss-Seidel passes for `CompiledSeries`, in single precision.
//
// A pass has to take the rows in order. So the threads share out *panels* of a few columns, each
// stored row by row. Arrays of panels have the shape (panels, rows, columns).
#pragma once

#include "csr.hpp"

namespace ipt {

// The real numbers in a row of a panel. Wider ones save no time, as the cache sets the pace.
constexpr int series_lanes = 8;

// Fills `firsts` and `sums` with the scaled `steps[columns]`. Spare lanes repeat the first columns.
void series_load(Array steps, Indices columns, View<const float> scales, Array firsts, Array sums,
                 int threads);

// The reverse. Columns whose scale is zero are left as they are.
void series_store(Array steps, Indices columns, View<const double> scales, Array sums, int threads);

// sums = firsts + (couplings sums) / (shifts - diagonal), row by row, outside the sorted model
// rows. `shifts`, `floors` and the `squares` of the changes have an entry for each lane of each
// panel.
void series_relax(CheckedCsr couplings, Indices model_rows, View<const float> diagonal,
                  View<const float, 2> shifts, View<const float, 2> floors, Array firsts,
                  Array sums, View<float, 2> squares, int threads);

} // namespace ipt
