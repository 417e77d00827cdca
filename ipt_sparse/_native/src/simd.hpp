// The one vector type. The compiler maps it to the registers of the instruction set in hand.
#pragma once

#include <cstring>
#include <utility>

#include "numbers.hpp"

namespace ipt {

#if defined(__AVX512F__)
constexpr int register_bytes = 64;
#elif defined(__AVX2__)
constexpr int register_bytes = 32;
#else
constexpr int register_bytes = 16;
#endif

template <class T> constexpr int register_lanes = register_bytes / sizeof(T);

// This many registers are summed into at once, which hides the latency of a multiply-add.
constexpr int accumulators = 8;

template <int N> using Lanes = std::integral_constant<int, N>;

template <class T, int N> struct RegisterOf {
    typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T> struct RegisterOf<T, 1> {
    using type = T;
};
template <class T, int N> using Register = typename RegisterOf<T, N>::type;

template <class T, int N>
constexpr bool fits_register = N <= register_lanes<T> && (N & (N - 1)) == 0;

constexpr int power_of_two_below(int n) { return n <= 2 ? 1 : 2 * power_of_two_below((n + 1) / 2); }

// N numbers: one register, or else two shorter vectors. `Simd{}` is zero.
template <class T, int N, bool = fits_register<T, N>> struct Simd {
    static constexpr int split = power_of_two_below(N);
    Simd<T, split> low;
    Simd<T, N - split> high;

    template <class From> static IPT_INLINE Simd load(const From* from) {
        return {decltype(low)::load(from), decltype(high)::load(from + split)};
    }
    static IPT_INLINE Simd all(T x) { return {decltype(low)::all(x), decltype(high)::all(x)}; }
    template <class To> IPT_INLINE void store(To* to) const {
        low.store(to);
        high.store(to + split);
    }
    IPT_INLINE T sum() const {
        if constexpr (2 * split == N) return (low + high).sum();
        else return low.sum() + high.sum();
    }
};

template <class T, int N> struct Simd<T, N, true> {
    Register<T, N> value;

    // Loads and stores convert between precisions, and need no alignment.
    template <class From> static IPT_INLINE Simd load(const From* from) {
        Register<From, N> raw;
        std::memcpy(&raw, from, sizeof raw);
        return {converted<T>(raw, std::make_index_sequence<N>())};
    }
    static IPT_INLINE Simd all(T x) { return {x - Register<T, N>{}}; }
    template <class To> IPT_INLINE void store(To* to) const {
        const auto raw = converted<To>(value, std::make_index_sequence<N>());
        std::memcpy(to, &raw, sizeof raw);
    }
    IPT_INLINE T sum() const {
        if constexpr (N == 1) return value;
        else {
            Simd<T, N / 2> halves[2];
            std::memcpy(halves, &value, sizeof value);
            return (halves[0] + halves[1]).sum();
        }
    }

private:
    template <class To, class Raw, std::size_t... I>
    static IPT_INLINE Register<To, N> converted(Raw raw, std::index_sequence<I...>) {
        if constexpr (N == 1 || std::is_same_v<Raw, Register<To, N>>) return Register<To, N>(raw);
        else return Register<To, N>{To(raw[I])...};
    }
};

// `f` of the matching registers of some vectors.
template <class F, class T, int N, bool Fits, class... More>
IPT_INLINE Simd<T, N> lanewise(F f, Simd<T, N, Fits> first, More... more) {
    if constexpr (Fits) return {f(first.value, more.value...)};
    else return {lanewise(f, first.low, more.low...), lanewise(f, first.high, more.high...)};
}

#define IPT_OPERATOR(op)                                                                           \
    template <class T, int N> IPT_INLINE Simd<T, N> operator op(Simd<T, N> a, Simd<T, N> b) {      \
        if constexpr (fits_register<T, N>) return {a.value op b.value};                            \
        else return {a.low op b.low, a.high op b.high};                                            \
    }
IPT_OPERATOR(+)
IPT_OPERATOR(-)
IPT_OPERATOR(*)
IPT_OPERATOR(/)
#undef IPT_OPERATOR

template <class T, int N> IPT_INLINE void operator+=(Simd<T, N>& a, Simd<T, N> b) { a = a + b; }

// `a < b ? yes : no`, lane by lane. So a NaN in the test picks `no`.
template <class T, int N>
IPT_INLINE Simd<T, N> if_less(Simd<T, N> a, Simd<T, N> b, Simd<T, N> yes, Simd<T, N> no) {
    return lanewise([](auto w, auto x, auto y, auto z) { return w < x ? y : z; }, a, b, yes, no);
}

template <class T, int N> IPT_INLINE Simd<T, N> abs(Simd<T, N> a) {
    return lanewise([](auto x) { return x < -x ? -x : x; }, a);
}

template <class T, int N> IPT_INLINE Simd<T, N> sqrt(Simd<T, N> a) {
    T lanes[N];
    a.store(lanes);
    for (T& lane : lanes) lane = std::sqrt(lane);
    return Simd<T, N>::load(lanes);
}

// Zero where the magnitude is under `least`.
template <class T, int N> IPT_INLINE Simd<T, N> flushed(Simd<T, N> a, T least) {
    return if_less(abs(a), Simd<T, N>::all(least), Simd<T, N>{}, a);
}

// Lane i of the result is lane `Order::at(i, N)` of the two registers, laid end to end.
template <class Order, class T, int N, std::size_t... I>
IPT_INLINE Simd<T, N> shuffled(Simd<T, N> a, Simd<T, N> b, std::index_sequence<I...>) {
#if defined(__clang__)
    return {__builtin_shufflevector(a.value, b.value, Order::at(I, N)...)};
#else
    using Lane = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
    return {__builtin_shuffle(a.value, b.value, Register<Lane, N>{Order::at(I, N)...})};
#endif
}
template <class Order, class T, int N> IPT_INLINE Simd<T, N> shuffled(Simd<T, N> a, Simd<T, N> b) {
    if constexpr (N == 1) return Order::at(0, 1) ? b : a;
    else return shuffled<Order>(a, b, std::make_index_sequence<N>());
}

struct SwapPairs {
    static constexpr int at(int i, int) { return i ^ 1; }
};
template <int First> struct EverySecond {
    static constexpr int at(int i, int) { return 2 * i + First; }
};
template <int Half> struct Zip {
    static constexpr int at(int i, int n) { return (Half * n + i) / 2 + (Half * n + i) % 2 * n; }
};

// i times the complex numbers whose parts alternate in the lanes.
template <class T, int N> IPT_INLINE Simd<T, N> times_i(Simd<T, N> a) {
    if constexpr (!fits_register<T, N>) return {times_i(a.low), times_i(a.high)};
    else {
        constexpr T signs[16] = {-1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1};
        return shuffled<SwapPairs>(a, a) * Simd<T, N>::load(signs);
    }
}

// N numbers of the kind of T in double precision. Complex ones have a vector for each part.
template <class T, int N> using Pack = Like<T, Simd<double, N>>;

template <int N, class T> IPT_INLINE Pack<T, N> load_pack(const T* from) {
    using V = Simd<double, N>;
    if constexpr (!is_complex<T>) return V::load(from);
    else if constexpr (fits_register<double, N>) {
        const V a = V::load(reals(from)), b = V::load(reals(from) + N);
        return {shuffled<EverySecond<0>>(a, b), shuffled<EverySecond<1>>(a, b)};
    } else {
        const auto low = load_pack<V::split>(from);
        const auto high = load_pack<N - V::split>(from + V::split);
        return {{low.re, high.re}, {low.im, high.im}};
    }
}

template <int N, class T> IPT_INLINE void store_pack(T* to, Pack<T, N> z) {
    using V = Simd<double, N>;
    if constexpr (!is_complex<T>) z.store(to);
    else if constexpr (fits_register<double, N>) {
        shuffled<Zip<0>>(z.re, z.im).store(reals(to));
        shuffled<Zip<1>>(z.re, z.im).store(reals(to) + N);
    } else {
        store_pack<V::split>(to, {z.re.low, z.im.low});
        store_pack<N - V::split>(to + V::split, {z.re.high, z.im.high});
    }
}

template <int N, class T> IPT_INLINE Pack<T, N> pack_of(T x) {
    using V = Simd<double, N>;
    if constexpr (is_complex<T>) return {V::all(x.re), V::all(x.im)};
    else return V::all(x);
}

template <int N> IPT_INLINE double sum(Simd<double, N> x) { return x.sum(); }
template <int N> IPT_INLINE Complex<double> sum(Complex<Simd<double, N>> z) {
    return {z.re.sum(), z.im.sum()};
}
template <int N>
IPT_INLINE Complex<Simd<double, N>> flushed(Complex<Simd<double, N>> z, double least) {
    return {flushed(z.re, least), flushed(z.im, least)};
}

// Calls `pass(lanes, first, end)` for the whole vectors of N among `count`, and then for the rest.
template <int N, class Pass> IPT_INLINE void in_lanes(Index count, Pass pass) {
    const Index whole = count - count % N;
    if (whole > 0) pass(Lanes<N>(), Index(0), whole);
    if (whole < count) pass(Lanes<1>(), whole, count);
}

// Calls `f(Lanes<width>())`, for a `width` that is a multiple of Step and at most Most.
template <int Most, int Step, class F> IPT_INLINE void with_lanes(Index width, F f) {
    if (width == Most) f(Lanes<Most>());
    else if constexpr (Most > Step) with_lanes<Most - Step, Step>(width, f);
}

} // namespace ipt
