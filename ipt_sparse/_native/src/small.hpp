// The small dense algebra of a sweep, for which NumPy would need a hundred calls.
#pragma once

#include "arrays.hpp"

namespace ipt {

// What `ritz_in_block` leaves alone.
struct RitzLimits {
    // Eigenvalues within this are not told apart.
    double cluster_width;
    // The locked columns join in if they are coupled to another by more than this.
    double locking_error;
    // The least share of its squared norm that a column has outside the span of the others.
    double novelty;
};

// The Ritz vectors of a Hermitian operator in the span of k columns, by Jacobi's rotations. They
// are small, so each vector continues its column.
//
// `gram` and `matrix` have the scalar products of all columns with those that are `live`, and with
// their images. The others are orthonormal, with the eigenvalues `values`. Writes all `values`, the
// `weights` of the new vectors, and their `overlaps` with the old. `room` has the shape (4, k, k).
// Returns how many columns are new: the live ones, all, or none if they are nearly dependent.
Index ritz_in_block(Array gram, Array matrix, Indices live, RitzLimits limits, View<double> values,
                    Array weights, View<double> overlaps, Array room);

// As `Anderson.weights`, for each of the square matrices in `gram`.
void anderson_weights(Array gram, View<const bool, 2> valid, double damping, Array weights);

} // namespace ipt
