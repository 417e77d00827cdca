// Between a block, whose vectors are contiguous, and the operand of a product, whose rows are.
// Entry i of a vector belongs in row `rows[i]` of the operand, or with no `rows` in row i.
#pragma once

#include <optional>

#include "arrays.hpp"

namespace ipt {

// operand[rows, :len(active)] = block[active].T
void interleave(Array block, Indices active, std::optional<Indices> rows, Array operand,
                int threads);

// block[active] = product[rows].T
void deinterleave(Array product, std::optional<Indices> rows, Indices active, Array block,
                  int threads);

// Which rows of `product` are not zero, among those whose place is `extent` or later.
void touched_rows(Array product, Indices places, Index extent, View<bool> touched, int threads);

} // namespace ipt
