#include "arrays.hpp"

#include <string>

#include "errors.hpp"

namespace ipt {

using std::to_string;

void refuse_index(Index index, Index size) {
    throw std::out_of_range("index " + to_string(index) + " is outside an axis of length " +
                            to_string(size));
}

void refuse_range(Index first, Index count, Index size) {
    throw std::out_of_range(to_string(count) + " entries from index " + to_string(first) +
                            " on are not all within an axis of length " + to_string(size));
}

void refuse_value(const char* rule) { throw std::invalid_argument(rule); }

void refuse_array(const char* name, const char* flaw) {
    throw WrongArray(std::string("the array `") + name + "` " + flaw);
}

const char* Array::layout_flaw(int dimensions, Index alignment, bool written) const {
    if (ndim != dimensions) return "has the wrong number of dimensions";
    if (written && !writable) return "is read-only";
    if (std::count(shape, shape + ndim, 0)) return nullptr;
    if (reinterpret_cast<std::uintptr_t>(data) % alignment) return "is not aligned";
    for (int axis = 0; axis < ndim; ++axis) {
        if (shape[axis] == 1) continue;
        if (strides[axis] % dtype.size) return "is not aligned";
        if (axis == ndim - 1 && strides[axis] != dtype.size)
            return "is not contiguous along its last axis";
    }
    return nullptr;
}

} // namespace ipt
