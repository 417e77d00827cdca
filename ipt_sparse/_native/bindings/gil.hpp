// Giving up and taking the GIL.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>
#include <thread>

namespace ipt {

// Once Python is ending, it kills a daemon thread that asks for the GIL by unwinding its stack.
// Going on through C++ frames would abort the process, so the thread stops here, as Python 3.14's
// do.
template <class Call> auto unless_python_ends(Call call) noexcept {
    try {
        return call();
    } catch (...) {
        for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
    }
}

class WithoutGil {
public:
    WithoutGil() : state_(PyEval_SaveThread()) {}
    WithoutGil(const WithoutGil&) = delete;
    ~WithoutGil() {
        unless_python_ends([this] { PyEval_RestoreThread(state_); });
    }

private:
    PyThreadState* state_;
};

// Runs `call` with the GIL. If that returns false, Python's error is thrown.
template <class Call> void call_python(Call call) {
    const bool is_new = !PyGILState_GetThisThreadState();
    struct Hold {
        PyGILState_STATE state = unless_python_ends(PyGILState_Ensure);
        ~Hold() { PyGILState_Release(state); }
    } hold;
    // One hold is never given back, so that a worker keeps its Python state from task to task.
    if (is_new) PyGILState_Ensure();
    if (!unless_python_ends(call)) throw nanobind::python_error();
}

} // namespace ipt
