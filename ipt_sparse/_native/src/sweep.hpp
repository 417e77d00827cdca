// The passes of a sweep over a block, which has a row for each of the solver's columns.
// Their twins are the methods of `Backend`. Past steps are kept in single precision.
#pragma once

#include "arrays.hpp"

namespace ipt {

// As `StepRule` in Python. The diagonal has an entry for each row that is to be measured.
struct StepRule {
    Indices active;
    Array values, shifts;
    View<const double> floors;
    Array diagonal;
    Indices model_rows;
    Array model_steps;
};

// Writes the steps to `history[slots[-1]]`, and the sums that `ipt_map` names to the rows of
// `sums`.
void measure(Array vectors, Array images, StepRule rule, Array history, Indices slots, Array sums,
             int threads);

// The scalar products of the steps in `slots` with the last of them.
void step_dots(Array history, Indices active, Indices slots, Array sums, int threads);

// Adds to each active vector its weighted `slots`, and keeps that move in slot `out`.
void advance(Array vectors, Indices active, Array weights, Array history, Indices slots, Index out,
             int threads);

// The scalar products of matching vectors, conjugate in `left` and summed in double precision.
void dots(Array left, Array right, Array sums, int threads);

// |image - value vector|^2 for each vector.
void residual_squares(Array vectors, Array images, Array values, View<double> squares, int threads);

// vector += factor other
void add_multiple(Array vector, double factor, Array other, int threads);

} // namespace ipt
