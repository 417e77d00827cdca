#pragma once

#include <stdexcept>

namespace ipt {

// An array of a type or layout that the kernel does not take.
struct WrongArray : std::runtime_error {
    using std::runtime_error::runtime_error;
};

} // namespace ipt
