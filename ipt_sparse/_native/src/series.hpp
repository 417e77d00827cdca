// The series for the steps, in single precision. `_backends/series.py` states it.
//
// Its passes are those of Gauss and Seidel, which have to take the rows in order. So the
// threads share out *panels* of a few columns, each stored row by row.
#pragma once

#include "csr.hpp"

namespace ipt {

// The real numbers in a row of a panel. Wider ones save no time, as the cache sets the pace.
constexpr int series_lanes = 8;

// As `Partition` in Python.
struct Partition {
    View<const double> diagonal;
    double unit;
    Indices rows;
    View<const double> levels;
    Array states;
};

// As `Terms` in Python.
struct Terms {
    Indices columns;
    View<const double> shifts, floors, sizes, accuracies;
    View<const bool, 2> frozen;
};

// Replaces `steps[columns]` by their sums, if the last of their `changes` is under one. Returns the
// number of passes, added up over the columns. Each thread needs two panels of `room`, end to end.
Index sum_series(CheckedCsr couplings, Partition partition, Terms terms, Index passes, Array steps,
                 View<double> changes, Array room);

} // namespace ipt
