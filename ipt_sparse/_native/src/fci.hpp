// The FCI product and density matrices. The records are those of `pyscf/_fci`, of the same names.
//
// No number is written by two tasks, and the order of every sum is fixed. So a result depends
// neither on the number of threads nor on the width of a panel.
#pragma once

#include "arrays.hpp"

namespace ipt {

// Work matrices are padded to multiples of this, in both directions.
constexpr Index fci_padding = 8;
// Strings whose sums are computed, and added to the matrix, while they are in cache.
constexpr Index fci_outputs = 64;
// Families are padded to multiples of this.
constexpr Index fci_tile_rows = 4;

// Rows of four numbers for sums, and of two for terms.
using Records = View<const std::int32_t, 2>;

struct Frame {
    Indices offsets, strides, heights, at;
};

struct Matrix {
    Array values;
    Frame frame;
};

struct Rows {
    Indices string, irrep, rank, starts;
    Index symmetry, parity;
};

struct Sums {
    Records sums, terms;
    Indices starts;
};

struct Links {
    View<const std::int32_t> string, result;
    View<const std::int8_t> sign;
    View<const bool> upward;
    Indices starts, irreps;
};

struct Families {
    Records terms;
    Indices starts, sizes, of_block;
};

struct Additions {
    View<const Index, 2> strings;
    View<const std::uint32_t, 2> ranks;
    View<const double, 2> signs;
    Indices irreps, starts, addresses;
};

// The rows of a sector that a term adds to. Each thread gets the α strings between two `edges`, and
// a row's first `lengths` entries belong to the sector.
struct Targets {
    Index symmetry;
    Indices lengths, edges;
    Links links;
};

// For each pair of α orbitals, an operator on the β strings: their single excitations, occupations
// and first string of each irrep, and the integrals.
struct BetaOperator {
    Sums singles;
    View<const float, 2> occupied;
    Indices starts;
    Array integrals;
};

// Writes the sector's vector `x` into its places in a matrix of zeros. With spin-flip symmetry,
// adding the transpose then gives √2 times the CI matrix.
void fci_spread(Array x, Rows rows, Matrix matrix, int threads);

// Makes it so that adding the transpose changes nothing within the sector's triangle.
void fci_keep_triangle(Rows rows, Matrix matrix, int threads);

// Reads the sector's vector off the matrix, and adds the diagonal term in double precision.
void fci_collect(View<double> out, Rows rows, Matrix matrix, View<const double> diagonal, Array x,
                 int threads);

// total += sign matrix.T, where `matrix` may be `total` itself.
void fci_add_transpose(Matrix total, Matrix matrix, Index symmetry, Index sign, int threads);

// Writes the rows of `matrix` into the columns of `flipped`.
void fci_flip(Matrix flipped, Matrix matrix, Index symmetry, int threads);

// The most lanes that a panel of these numbers has, for a matrix with this many rows in a block.
Index fci_panel_width(Index itemsize, Index rows);

// Adds to `out` the part of H that moves only the electrons which index the columns.
// `panels` is work space: two rows for each thread, each of which holds a panel.
void fci_same_spin(Array out, Matrix matrix, Index symmetry, Sums families, Array integrals,
                   Array panels);

// Adds the part that moves an electron of each spin, and arbitrary numbers beyond the sector's part
// of a row. A thread takes its rows in bands between `cuts`; or the threads share the columns.
void fci_opposite_spin(Matrix total, Matrix matrix, Targets targets, BetaOperator beta,
                       Indices cuts, bool share_columns, Array panels);

// Adds `factor` times the terms of S² in which an α and a β electron change places.
void fci_exchange_spins(Matrix total, Matrix matrix, Targets targets, Links beta, Indices ranks,
                        double factor);

// Take two electrons out of bra and ket. The determinants that leave the same rest form a family,
// and the density is the sum over families of the scalar products of their amplitudes. Each of
// `tables` gets a share; if bra and ket are the `same`, only so much that the transpose completes
// it.
struct Densities {
    View<double, 3> tables;
    View<const double> bra, ket;
    Frame frame;
    bool same;
};

// Both electrons are of the spin that indexes the rows.
void fci_same_spin_density(Densities densities, Families families, int threads);

// One electron of each spin, from orbitals q and s, which have the code 1 + q norb + s. With
// spin-flip symmetry only half of the rests are taken, and their mirror images are left out.
// `amplitudes` is work space of the shape (threads, 2, size).
void fci_opposite_spin_density(Densities densities, Indices rests, Additions alpha, Additions beta,
                               Indices orbsym, Index symmetry, Index parity,
                               View<double, 3> amplitudes);

} // namespace ipt
