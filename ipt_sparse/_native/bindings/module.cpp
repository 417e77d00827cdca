// The module `kernels`, whose types are in kernels.pyi. This file is compiled once, for the
// baseline.
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>

#include "../src/algebra.hpp"
#include "../src/errors.hpp"
#include "../src/layout.hpp"
#include "../src/pool.hpp"
#include "../src/series.hpp"
#include "../src/vectors.hpp"
#include "gil.hpp"
#include "tuples.hpp"

namespace nb = nanobind;
using namespace ipt;

namespace {

// Those that this processor can run, lowest first. Each needs the flags in CMakeLists.txt.
nb::list instruction_sets() {
    nb::list names;
    names.append("baseline");
#if defined(__x86_64__)
#define HAS __builtin_cpu_supports
    if (!(HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2"))) return names;
    names.append("avx2");
    if (HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw"))
        names.append("avx512");
#undef HAS
#endif
    return names;
}

void run_python_tasks(nb::handle task, Index count, int threads) {
    run_tasks(count, threads, [&](Index number, int) {
        call_python([&] {
            PyObject* result =
                PyObject_CallFunction(task.ptr(), "L", static_cast<long long>(number));
            Py_XDECREF(result);
            return result != nullptr;
        });
    });
}

} // namespace

NB_MODULE(kernels, module) {
    check_for_interrupt = [] { call_python([] { return PyErr_CheckSignals() == 0; }); };
    nb::register_exception_translator([](const std::exception_ptr& error, void*) {
        try {
            std::rethrow_exception(error);
        } catch (const WrongArray& wrong) {
            PyErr_SetString(PyExc_TypeError, wrong.what());
        }
    });

    module.attr("COMPILER") = IPT_COMPILER;
    module.attr("SERIES_LANES") = series_lanes;
    module.def("instruction_sets", instruction_sets);
    module.def("csr_check", check_pattern);
    module.def("fci_panel_width", fci_panel_width);

    const nb::call_guard<WithoutGil> without_gil;
    module.def("run_tasks", run_python_tasks, without_gil);
#define KERNEL(name) module.def(#name, name, without_gil)
    KERNEL(measure);
    KERNEL(step_dots);
    KERNEL(advance);
    KERNEL(ritz_in_block);
    KERNEL(anderson_weights);
    KERNEL(dots);
    KERNEL(residual_squares);
    KERNEL(add_multiple);

    KERNEL(inner);
    KERNEL(project);
    KERNEL(combine);
    KERNEL(peaks);

    KERNEL(smallest);
    KERNEL(next_direction);
    KERNEL(next_residual);

    KERNEL(interleave);
    KERNEL(deinterleave);
    KERNEL(touched_rows);

    KERNEL(csr_times);
    KERNEL(csr_gershgorin);
    KERNEL(csr_off_diagonal);
    KERNEL(csr_residual_squares);
    KERNEL(csr_count_selected);
    KERNEL(csr_copy_selected);

    KERNEL(strip_block);
    KERNEL(strip_transpose);
    KERNEL(strip_square);
    KERNEL(strip_largest_terms);
    KERNEL(csr_connected);

    KERNEL(sum_series);

    KERNEL(state_keys);
    KERNEL(state_decode);
    KERNEL(state_move);
    KERNEL(state_table);
    KERNEL(state_discs);
    KERNEL(state_multiply);
    KERNEL(state_entries);
    KERNEL(state_residuals);
    KERNEL(state_second_order);

    KERNEL(fci_spread);
    KERNEL(fci_keep_triangle);
    KERNEL(fci_collect);
    KERNEL(fci_add_transpose);
    KERNEL(fci_flip);
    KERNEL(fci_same_spin);
    KERNEL(fci_opposite_spin);
    KERNEL(fci_exchange_spins);
    KERNEL(fci_same_spin_density);
    KERNEL(fci_opposite_spin_density);
#undef KERNEL
}
