// Real and complex numbers, treated alike.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

// For the small functions that must vanish into a loop, or its sums would not stay in registers.
#define IPT_INLINE inline __attribute__((always_inline))
#define IPT_INLINE_LAMBDA __attribute__((always_inline))

namespace ipt {

using Index = std::int64_t;

constexpr Index divide_up(Index size, Index unit) { return (size + unit - 1) / unit; }
constexpr Index round_up(Index size, Index unit) { return divide_up(size, unit) * unit; }

// Unlike std::complex its parts may be SIMD vectors, and a product is never a call to a library.
template <class R> struct Complex {
    R re, im;
};

template <class T> struct NumberTraits {
    using Real = T;
    template <class R> using WithParts = R;
};
template <class T> struct NumberTraits<Complex<T>> {
    using Real = T;
    template <class R> using WithParts = Complex<R>;
};

template <class T> using Real = typename NumberTraits<T>::Real;
// R, made complex if T is.
template <class T, class R> using Like = typename NumberTraits<T>::template WithParts<R>;
template <class T> using Single = Like<T, float>;
template <class T> using Double = Like<T, double>;
template <class T> constexpr bool is_complex = !std::is_same_v<T, Real<T>>;
template <class T> constexpr int parts_of = is_complex<T> ? 2 : 1;

template <class R> IPT_INLINE Complex<R> operator+(Complex<R> a, Complex<R> b) {
    return {a.re + b.re, a.im + b.im};
}
template <class R> IPT_INLINE Complex<R> operator-(Complex<R> a, Complex<R> b) {
    return {a.re - b.re, a.im - b.im};
}
template <class R> IPT_INLINE Complex<R> operator*(Complex<R> a, Complex<R> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class R> IPT_INLINE Complex<R> operator*(Complex<R> a, R b) {
    return {a.re * b, a.im * b};
}
template <class R> IPT_INLINE void operator+=(Complex<R>& a, Complex<R> b) { a = a + b; }

template <class R> IPT_INLINE R real(R x) { return x; }
template <class R> IPT_INLINE R real(Complex<R> z) { return z.re; }
template <class R> IPT_INLINE R conj(R x) { return x; }
template <class R> IPT_INLINE Complex<R> conj(Complex<R> z) { return {z.re, R{} - z.im}; }
template <class R> IPT_INLINE R square(R x) { return x * x; }
template <class R> IPT_INLINE R square(Complex<R> z) { return z.re * z.re + z.im * z.im; }

// conj(a) b
template <class R> IPT_INLINE R conj_times(R a, R b) { return a * b; }
template <class R> IPT_INLINE Complex<R> conj_times(Complex<R> a, Complex<R> b) {
    return {a.re * b.re + a.im * b.im, a.re * b.im - a.im * b.re};
}

IPT_INLINE bool is_zero(double x) { return x == 0; }
template <class R> IPT_INLINE bool is_zero(Complex<R> z) { return z.re == 0 && z.im == 0; }

IPT_INLINE double magnitude(double x) { return std::fabs(x); }
IPT_INLINE double magnitude(Complex<double> z) {
    // std::hypot is slow, and is needed only where the square leaves the range of a double.
    const double squared = square(z);
    const bool in_range = squared > 1e-290 && squared < 1e290;
    return in_range || is_zero(z) ? std::sqrt(squared) : std::hypot(z.re, z.im);
}

// A number in another precision, or a real number as a complex one.
template <class To, class From> IPT_INLINE To convert(From x) {
    if constexpr (is_complex<From>) return {Real<To>(x.re), Real<To>(x.im)};
    else if constexpr (is_complex<To>) return {Real<To>(x), 0};
    else return To(x);
}

// An array of complex numbers, as twice as many real ones.
template <class T> IPT_INLINE Real<T>* reals(T* x) { return reinterpret_cast<Real<T>*>(x); }
template <class T> IPT_INLINE const Real<T>* reals(const T* x) {
    return reinterpret_cast<const Real<T>*>(x);
}

// Smaller steps would be subnormal in single precision, where arithmetic is very slow. No larger
// one may be dropped: beside a wall of 1e20, a step of 1e-30 is a residual of 1e-10.
constexpr double negligible_step = 1e-36;

} // namespace ipt
