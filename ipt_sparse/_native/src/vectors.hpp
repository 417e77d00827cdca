// Single passes over a few vectors, for which NumPy would make several.
#pragma once

#include "arrays.hpp"

namespace ipt {

// The rows whose score is under `below`: lowest first, ties by row number. As many of them are
// written as fit in `rows`, and that number is returned.
Index smallest(View<const double> score, double below, View<Index> rows);

// direction = factor direction + weights residual
void next_direction(Array direction, double factor, Array weights, Array residual, int threads);

// residual -= factor image. Returns the sum of weights |residual|^2.
double next_residual(Array residual, double factor, Array image, Array weights, int threads);

} // namespace ipt
