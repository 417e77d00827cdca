// Views of the caller's arrays.
//
// A view checks every index and range against its size. A loop works on a raw pointer only within a
// stretch that has been checked as a whole. So no argument makes a kernel leave an array.
#pragma once

#include <algorithm>

#include "numbers.hpp"

namespace ipt {

// In Python these are IndexError, ValueError and TypeError.
[[noreturn]] __attribute__((cold)) void refuse_index(Index index, Index size);
[[noreturn]] __attribute__((cold)) void refuse_range(Index first, Index count, Index size);
[[noreturn]] __attribute__((cold)) void refuse_value(const char* rule);
[[noreturn]] __attribute__((cold)) void refuse_array(const char* name, const char* flaw);

IPT_INLINE void require(bool holds, const char* rule) {
    if (!holds) refuse_value(rule);
}

IPT_INLINE Index checked(Index index, Index size) {
    if (std::uint64_t(index) >= std::uint64_t(size)) refuse_index(index, size);
    return index;
}

IPT_INLINE void check_range(Index first, Index count, Index size) {
    using Size = std::uint64_t;
    if (Size(first) > Size(size) || Size(count) > Size(size - first))
        refuse_range(first, count, size);
}

// The least size of an axis that has all these indices, which lie `Step` apart. For a hot loop,
// checking that beforehand is quicker than checking each.
template <int Step = 1, class I> Index extent_of(const I* indices, Index count) {
    using Unsigned = std::make_unsigned_t<I>;
    Unsigned highest = 0;
    for (Index i = 0; i < count; ++i) highest = std::max(highest, Unsigned(indices[Step * i]));
    require(highest < std::numeric_limits<Unsigned>::max() / 2,
            "an index is negative or far too large");
    return count ? Index(highest) + 1 : 0;
}

// An array of N dimensions, of which the last is contiguous.
template <class T, int N = 1> struct View {
    View<T, N - 1> first;
    Index count = 0, stride = 0;

    Index size() const { return count; }
    Index width() const { return first.width(); }
    IPT_INLINE View<T, N - 1> operator[](Index i) const {
        return first.shifted(checked(i, count) * stride);
    }
    IPT_INLINE View shifted(Index by) const { return {first.shifted(by), count, stride}; }
    IPT_INLINE View rows(Index start, Index length) const {
        check_range(start, length, count);
        return {first.shifted(start * stride), length, stride};
    }
    // Columns `start` to `start + length` of a matrix.
    IPT_INLINE View columns(Index start, Index length) const {
        return {first.part(start, length), count, stride};
    }
};

template <class T> struct View<T, 1> {
    T* data = nullptr;
    Index count = 0;

    Index size() const { return count; }
    Index width() const { return count; }
    T* begin() const { return data; }
    T* end() const { return data + count; }
    IPT_INLINE T& operator[](Index i) const { return data[checked(i, count)]; }
    IPT_INLINE T* span(Index first, Index length) const {
        check_range(first, length, count);
        return data + first;
    }
    IPT_INLINE View part(Index first, Index length) const { return {span(first, length), length}; }
    IPT_INLINE View shifted(Index by) const { return {data + by, count}; }
};

using Indices = View<const Index>;

struct Dtype {
    char kind = 0; // as in NumPy: b, i, u, f or c
    Index size = 0;

    template <class T> static constexpr Dtype of() {
        const char integer = std::is_same_v<T, bool> ? 'b' : std::is_signed_v<T> ? 'i' : 'u';
        return {is_complex<T> ? 'c' : std::is_floating_point_v<T> ? 'f' : integer, sizeof(T)};
    }
};

// An array whose type of number is not yet known. Strides are in bytes.
struct Array {
    static constexpr int most_dimensions = 3;
    void* data = nullptr;
    Dtype dtype;
    bool writable = false;
    int ndim = 0;
    Index shape[most_dimensions] = {}, strides[most_dimensions] = {};

    template <class T> bool holds() const {
        constexpr Dtype wanted = Dtype::of<std::remove_const_t<T>>();
        return dtype.kind == wanted.kind && dtype.size == wanted.size;
    }

    // Why this cannot be a View<T, N>, or null if it can.
    template <class T, int N> const char* flaw() const {
        return holds<T>() ? layout_flaw(N, alignof(T), !std::is_const_v<T>) : "has the wrong dtype";
    }

    template <class T, int N = 1> View<T, N> view(const char* name) const {
        if (const char* reason = flaw<T, N>()) refuse_array(name, reason);
        return last_axes<T, N>();
    }

private:
    const char* layout_flaw(int dimensions, Index alignment, bool written) const;

    template <class T, int N> View<T, N> last_axes() const {
        const int axis = ndim - N;
        if constexpr (N == 1) return {static_cast<T*>(data), shape[axis]};
        else return {last_axes<T, N - 1>(), shape[axis], strides[axis] / Index(sizeof(T))};
    }
};

// Calls `f(T())` for that one of `Types` which the array holds.
template <class... Types, class F> void with_type(const Array& array, const char* name, F f) {
    if (!((array.holds<Types>() && (f(Types()), true)) || ...))
        refuse_array(name, "has the wrong dtype");
}

template <class F> void with_number_type(const Array& array, const char* name, F f) {
    with_type<double, float, Complex<double>, Complex<float>>(array, name, f);
}

} // namespace ipt
