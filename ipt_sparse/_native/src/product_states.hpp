// Passes over product states. Their twins are in `_product/plain_kernels.py`.
//
// `occupations` has the shape (sites, states), so that one move is evaluated on many states at a
// time. A state's key is the sum of its occupations times the sites' `weights`, modulo 2^64.
// Each call runs in one thread, since the callers share out whole pieces of their work.
#pragma once

#include "arrays.hpp"

namespace ipt {

using Key = std::uint64_t;
using Keys = View<const Key>;
using Numbers = View<const std::uint32_t>;

// As `Moves` in Python.
struct Moves {
    Numbers dims, first_step, step_sites, step_sizes, first_product;
    Array coefficients;
    Numbers first_factor, factor_sites, table_starts;
    Array tables;
    Numbers first_touched, touched;
};

// For each row its number of entries; for each of those its move, column and value.
struct Entries {
    View<Index> lengths;
    View<std::int32_t> moves;
    View<Key> columns;
    Array values;
};

// For each row a state and a move that lead to it, its key, its diagonal entry and its residuals.
struct ResidualRows {
    View<std::int32_t> sources, moves;
    View<Key> keys;
    View<double> levels;
    Array residuals;
};

void state_keys(Array occupations, Keys weights, View<Key> keys);

// The occupations of consecutive rows.
void state_decode(Numbers dims, Index first_row, Array occupations);

// Makes the move `chosen[i]` in state i.
void state_move(Moves moves, View<const std::int32_t> chosen, Array occupations);

// Fills an open hash table, whose size is a power of two, with the positions in `keys`.
void state_table(Keys keys, View<std::int32_t> slots);

// The diagonal entries, and the sums of the magnitudes of the moves from 1 up to `used`.
void state_discs(Moves moves, Index used, Array occupations, Array diagonal, View<double> radius);

// y += A[rows] x
void state_multiply(Moves moves, Array occupations, Keys rows, Keys strides, Array x, Array y);

// The entries over `least` in the rows from `first` on, and their number. `out` needs room for
// every move in every row. A column is a key; with a table in `slots` it is a position, and others
// go.
Index state_entries(Moves moves, Array occupations, Keys keys, Keys weights,
                    View<const std::int32_t> slots, View<const double> least, Index first,
                    Entries out);

// AZ - ZΛ of a Hermitian A, on the rows to which each move takes the states in its range, and their
// number. Those of the first range, which stay where they are, come first. `slots` is work space.
Index state_residuals(Moves moves, Array occupations, Keys keys, Keys weights,
                      View<const double> levels, Array vectors, View<const double> values,
                      Indices starts, Indices ends, View<std::int32_t> slots, ResidualRows out);

// The sums of |r|^2 and of |r|^2 / gap over some rows, and which have a |r|^2 over its cutoff.
void state_second_order(View<const double> levels, Array residuals, View<const double> values,
                        View<const double> cutoffs, View<double> squares, View<double> shifts,
                        View<bool> strong);

} // namespace ipt
