// How Python's arrays and tuples become the arguments of kernels. Nothing is copied or converted.
#pragma once

#include <nanobind/nanobind.h>

#include <cstring>
#include <tuple>

#include "../src/arrays.hpp"

namespace ipt {

// From a format of the buffer protocol. Anything else, such as another byte order, has no kind.
inline Dtype dtype_of(const char* format, Index size) {
    format += *format == '@' || *format == '=';
    const bool complex = *format == 'Z';
    const char code = format[complex];
    if (!code || format[complex + 1]) return {};
    if (std::strchr("fd", code)) return {complex ? 'c' : 'f', size};
    if (std::strchr("bhilq", code)) return {'i', size};
    if (std::strchr("BHILQ", code)) return {'u', size};
    return code == '?' ? Dtype{'b', size} : Dtype{};
}

// The members of a struct, in the order of the Python tuple that stands for it.
template <auto... Members> struct Fields {};
template <class Struct> struct FieldsOf;

} // namespace ipt

namespace nanobind::detail {

template <> struct type_caster<ipt::Array> {
    NB_TYPE_CASTER(ipt::Array, const_name("ndarray"))

    type_caster() = default;
    type_caster(const type_caster&) = delete;
    ~type_caster() {
        if (buffer_.obj) PyBuffer_Release(&buffer_);
    }

    bool from_python(handle source, uint32_t, cleanup_list*) noexcept {
        if (PyObject_GetBuffer(source.ptr(), &buffer_, PyBUF_RECORDS_RO) != 0) {
            PyErr_Clear();
            return false;
        }
        if (buffer_.ndim > ipt::Array::most_dimensions || (buffer_.ndim && !buffer_.strides))
            return false;
        value.data = buffer_.buf;
        value.dtype = ipt::dtype_of(buffer_.format ? buffer_.format : "B", buffer_.itemsize);
        value.writable = !buffer_.readonly;
        value.ndim = buffer_.ndim;
        std::copy_n(buffer_.shape, buffer_.ndim, value.shape);
        std::copy_n(buffer_.strides, buffer_.ndim, value.strides);
        return true;
    }

private:
    Py_buffer buffer_ = {};
};

template <class T, int N> struct type_caster<ipt::View<T, N>> {
    using View = ipt::View<T, N>;
    static constexpr auto integer =
        const_name<std::is_signed_v<T>>(const_name("int"), const_name("uint"));
    static constexpr auto number =
        const_name<std::is_floating_point_v<T>>(const_name("float"), integer) +
        const_name<8 * sizeof(T)>();
    static constexpr auto dtype =
        const_name<std::is_same_v<const T, const bool>>(const_name("bool"), number);
    NB_TYPE_CASTER(View, const_name("ndarray[") + dtype + const_name(", ndim=") +
                             const_name<size_t(N)>() + const_name("]"))

    bool from_python(handle source, uint32_t flags, cleanup_list* cleanup) noexcept {
        if (!array_.from_python(source, flags, cleanup) || array_.value.flaw<T, N>()) return false;
        value = array_.value.view<T, N>("");
        return true;
    }

private:
    type_caster<ipt::Array> array_;
};

template <class Struct, class Fields> struct struct_caster;

template <class Struct, auto... Members> struct struct_caster<Struct, ipt::Fields<Members...>> {
    template <auto Member> using CasterOf = make_caster<decltype(std::declval<Struct>().*Member)>;
    NB_TYPE_CASTER(Struct,
                   const_name("tuple[") + concat(CasterOf<Members>::Name...) + const_name("]"))

    bool from_python(handle source, uint32_t flags, cleanup_list* cleanup) noexcept {
        PyObject* tuple = source.ptr();
        if (!PyTuple_Check(tuple) || PyTuple_Size(tuple) != sizeof...(Members)) return false;
        Py_ssize_t next = 0;
        const auto read = [&](auto& caster, auto& member) {
            if (!caster.from_python(PyTuple_GetItem(tuple, next++), flags, cleanup)) return false;
            member = caster.value;
            return true;
        };
        return std::apply([&](auto&... caster) { return (read(caster, value.*Members) && ...); },
                          casters_);
    }

private:
    std::tuple<CasterOf<Members>...> casters_;
};

template <class Struct>
struct type_caster<Struct, enable_if_t<(sizeof(typename ipt::FieldsOf<Struct>::type) > 0)>>
    : struct_caster<Struct, typename ipt::FieldsOf<Struct>::type> {};

} // namespace nanobind::detail
