// The tuples that stand for the kernels' structs.
#pragma once

#include "../src/csr_strip.hpp"
#include "../src/fci.hpp"
#include "../src/product_states.hpp"
#include "../src/series.hpp"
#include "../src/small.hpp"
#include "../src/sweep.hpp"
#include "casters.hpp"
#include "pattern.hpp"

#define IPT_TUPLE(Struct, ...)                                                                     \
    template <> struct FieldsOf<Struct> {                                                          \
        using S = Struct;                                                                          \
        using type = Fields<__VA_ARGS__>;                                                          \
    }

namespace ipt {

IPT_TUPLE(StepRule, &S::active, &S::values, &S::shifts, &S::floors, &S::diagonal, &S::model_rows,
          &S::model_steps);
IPT_TUPLE(RitzLimits, &S::cluster_width, &S::locking_error, &S::novelty);
IPT_TUPLE(Csr, &S::starts, &S::columns, &S::data);
IPT_TUPLE(CheckedCsr, &S::pattern, &S::data);
IPT_TUPLE(Strip, &S::matrix, &S::lines, &S::rows);
IPT_TUPLE(Partition, &S::diagonal, &S::unit, &S::rows, &S::levels, &S::states);
IPT_TUPLE(Terms, &S::columns, &S::shifts, &S::floors, &S::sizes, &S::accuracies, &S::frozen);

IPT_TUPLE(Moves, &S::dims, &S::first_step, &S::step_sites, &S::step_sizes, &S::first_product,
          &S::coefficients, &S::first_factor, &S::factor_sites, &S::table_starts, &S::tables,
          &S::first_touched, &S::touched);
IPT_TUPLE(Entries, &S::lengths, &S::moves, &S::columns, &S::values);
IPT_TUPLE(ResidualRows, &S::sources, &S::moves, &S::keys, &S::levels, &S::residuals);

IPT_TUPLE(Frame, &S::offsets, &S::strides, &S::heights, &S::at);
IPT_TUPLE(Matrix, &S::values, &S::frame);
IPT_TUPLE(Rows, &S::string, &S::irrep, &S::rank, &S::starts, &S::symmetry, &S::parity);
IPT_TUPLE(Sums, &S::sums, &S::terms, &S::starts);
IPT_TUPLE(Links, &S::string, &S::result, &S::sign, &S::upward, &S::starts, &S::irreps);
IPT_TUPLE(Families, &S::terms, &S::starts, &S::sizes, &S::of_block);
IPT_TUPLE(Additions, &S::strings, &S::ranks, &S::signs, &S::irreps, &S::starts, &S::addresses);
IPT_TUPLE(Targets, &S::symmetry, &S::lengths, &S::edges, &S::links);
IPT_TUPLE(BetaOperator, &S::singles, &S::occupied, &S::starts, &S::integrals);
IPT_TUPLE(Densities, &S::tables, &S::bra, &S::ket, &S::frame, &S::same);

} // namespace ipt

#undef IPT_TUPLE
