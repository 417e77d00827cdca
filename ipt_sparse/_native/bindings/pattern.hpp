// A checked `Pattern` in Python: a capsule that only `check_pattern` makes, and that holds the
// arrays.
#pragma once

#include <memory>

#include "../src/csr.hpp"
#include "casters.hpp"
#include "gil.hpp"

namespace ipt {

struct HeldPattern {
    static constexpr const char* name = "ipt_sparse.Pattern";
    nanobind::detail::type_caster<Array> starts, columns;
    Pattern pattern;
};

inline nanobind::capsule check_pattern(nanobind::handle starts, nanobind::handle columns,
                                       Index width, int threads) {
    auto held = std::make_unique<HeldPattern>();
    if (!held->starts.from_python(starts, 0, nullptr) ||
        !held->columns.from_python(columns, 0, nullptr))
        throw nanobind::type_error("`indptr` and `indices` must be arrays");
    {
        const WithoutGil without_gil;
        held->pattern = csr_check(held->starts.value, held->columns.value, width, threads);
    }
    return {held.release(), HeldPattern::name,
            [](void* own) noexcept { delete static_cast<HeldPattern*>(own); }};
}

} // namespace ipt

template <> struct nanobind::detail::type_caster<ipt::Pattern> {
    NB_TYPE_CASTER(ipt::Pattern, const_name("Pattern"))

    bool from_python(handle source, uint32_t, cleanup_list*) noexcept {
        if (!PyCapsule_IsValid(source.ptr(), ipt::HeldPattern::name)) return false;
        void* held = PyCapsule_GetPointer(source.ptr(), ipt::HeldPattern::name);
        value = static_cast<ipt::HeldPattern*>(held)->pattern;
        return true;
    }
};
