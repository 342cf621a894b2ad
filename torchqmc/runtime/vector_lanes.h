// The `Lanes` of a CPU: a number for each of a few walkers, in one register.

#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <type_traits>
#include <utility>

#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED
#define OUTLINED  // for large functions with several callers, of which NVRTC would compile a copy for each
#define UNROLLED_FOR _Pragma("GCC unroll 32") for

#if defined(__AVX512F__)
constexpr int REGISTER_BYTES = 64;
#elif defined(__AVX__)
constexpr int REGISTER_BYTES = 32;
#else
constexpr int REGISTER_BYTES = 16;
#endif

constexpr int LANES = REGISTER_BYTES / sizeof(Real);
constexpr bool MANY_REGISTERS = REGISTER_BYTES == 64;

typedef Real Lanes __attribute__((vector_size(REGISTER_BYTES)));
typedef uint64_t Keys __attribute__((vector_size(8 * LANES)));
typedef int32_t Indices __attribute__((vector_size(4 * LANES)));
using Mask = decltype(Lanes{} < Lanes{});

template <class Whole, class Half, size_t... K>
INLINE Whole joined(Half low, Half high, std::index_sequence<K...>) {
    return Whole{(K < sizeof...(K) / 2 ? low : high)[K % (sizeof...(K) / 2)]...};
}

// A double for each lane, in two registers. A compiler would keep one vector of that size on the stack.
struct TwoRegisters {
    typedef double Half __attribute__((vector_size(REGISTER_BYTES)));
    Half low, high;

    INLINE double operator[](int lane) const { return lane < LANES / 2 ? low[lane] : high[lane - LANES / 2]; }
    INLINE TwoRegisters operator-() const { return {-low, -high}; }
};

#define HALF_BY_HALF(OP)                                                                                           \
    INLINE TwoRegisters operator OP(TwoRegisters a, TwoRegisters b) { return {a.low OP b.low, a.high OP b.high}; } \
    INLINE TwoRegisters operator OP(TwoRegisters a, double b) { return {a.low OP b, a.high OP b}; }                \
    INLINE TwoRegisters operator OP(double a, TwoRegisters b) { return {a OP b.low, a OP b.high}; }                \
    template <class Number>                                                                                        \
    INLINE void operator OP## = (TwoRegisters & a, Number b) {                                                     \
        a = a OP b;                                                                                                \
    }
HALF_BY_HALF(+)
HALF_BY_HALF(-)
HALF_BY_HALF(*)
HALF_BY_HALF(/)

// For energies and expansions, in either precision.
using Doubles = std::conditional_t<SINGLE, TwoRegisters, TwoRegisters::Half>;

template <class To, class From>
INLINE To cast(From from) {
    typedef float Floats __attribute__((vector_size(REGISTER_BYTES / 2)));
    if constexpr (std::is_same_v<To, From>) {
        return from;
    } else if constexpr (std::is_same_v<To, TwoRegisters>) {
        Floats halves[2];
        __builtin_memcpy(halves, &from, sizeof halves);
        return {cast<TwoRegisters::Half>(halves[0]), cast<TwoRegisters::Half>(halves[1])};
    } else if constexpr (std::is_same_v<From, TwoRegisters>) {
        return joined<To>(cast<Floats>(from.low), cast<Floats>(from.high), std::make_index_sequence<LANES>());
    } else {
        return __builtin_convertvector(from, To);
    }
}

INLINE Lanes all(Real value) { return value - Lanes{}; }
INLINE Lanes min(Lanes a, Lanes b) { return a < b ? a : b; }
INLINE Lanes max(Lanes a, Lanes b) { return a > b ? a : b; }
INLINE Lanes abs(Lanes x) { return max(x, -x); }

INLINE bool any(Mask mask) {
#if defined(__AVX512DQ__)
    typedef int Words __attribute__((vector_size(64)));
    return __builtin_ia32_cvtd2mask512(Words(mask));
#elif defined(__AVX__) && !defined(__AVX512F__)
    typedef float Words __attribute__((vector_size(32)));
    return __builtin_ia32_movmskps256(Words(mask));
#else
    auto found = mask[0];
    for (int lane = 1; lane < LANES; ++lane) found |= mask[lane];
    return found;
#endif
}

// Whether work that is masked anyway is worth a branch. Here the test would cost as much as the work.
INLINE bool can_skip(Mask) { return false; }

INLINE Lanes sqrt(Lanes x) {
    Lanes root;
#pragma omp simd simdlen(LANES)
    for (int lane = 0; lane < LANES; ++lane) root[lane] = SINGLE ? __builtin_sqrtf(x[lane]) : __builtin_sqrt(x[lane]);
    return root;
}

constexpr int MANTISSA_BITS = SINGLE ? 23 : 52;
constexpr Real ROUNDER = 1.5 * (1ll << MANTISSA_BITS);  // adding it leaves the nearest integer in the lowest bits

INLINE Lanes round(Lanes x) { return (x + ROUNDER) - ROUNDER; }

// The sum of x^k / (FIRST + STEP k)! over TERMS values of k.
template <int TERMS, int FIRST, int STEP>
INLINE Lanes taylor(Lanes x) {
    constexpr Real coefficient = [] {
        double factorial = 1;
        for (int k = 2; k <= FIRST; ++k) factorial *= k;
        return 1 / factorial;
    }();
    if constexpr (TERMS == 1)
        return all(coefficient);
    else
        return coefficient + x * taylor<TERMS - 1, FIRST + STEP, STEP>(x);
}

// exp(x) for x below LARGEST_EXPONENT. It never falls below exp(-LARGEST_EXPONENT).
INLINE Lanes decay(Lanes x) {
    x = max(x, all(-LARGEST_EXPONENT));
    const Lanes shifted = x * Real(1 / LN2) + ROUNDER;
    const Lanes rest = taylor<SINGLE ? 7 : 13, 0, 1>(x - (shifted - ROUNDER) * Real(LN2));
    return Lanes(Mask(rest) + (Mask(shifted) << MANTISSA_BITS));
}

// For positive x, from the series of artanh.
INLINE Lanes log(Lanes x) {
    const Mask exponent = (Mask(x) - Mask(all(0.70710678))) >> MANTISSA_BITS;
    const Lanes mantissa = Lanes(Mask(x) - (exponent << MANTISSA_BITS)), z = (mantissa - 1) / (mantissa + 1);
    Lanes series{};
    UNROLLED_FOR (int k = SINGLE ? 9 : 21; k > 0; k -= 2) series = series * (z * z) + Real(2.0 / k);
    return series * z + (Lanes(Mask(all(ROUNDER)) + exponent) - ROUNDER) * Real(LN2);
}

INLINE void cos_and_sin(Lanes turns, Lanes& cos, Lanes& sin) {
    const Lanes half = Real(PI) * (turns - round(turns));
    const Lanes even = taylor<SINGLE ? 7 : 11, 0, 2>(-(half * half));
    const Lanes odd = half * taylor<SINGLE ? 7 : 11, 1, 2>(-(half * half));
    cos = (even - odd) * (even + odd), sin = 2 * odd * even;
}

// For `Lanes` and `Doubles`.
template <class Number>
INLINE Number where(Mask mask, Number a, Number b) {
    if constexpr (sizeof a == sizeof mask) {
        return mask ? a : b;
    } else {
        const Number chosen = cast<Number>(mask ? all(1) : Lanes{});
        return {chosen.low > 0 ? a.low : b.low, chosen.high > 0 ? a.high : b.high};
    }
}

template <class Numbers>
INLINE auto lane_of(const Numbers& x, int lane) {
    return x[lane];
}
INLINE void set_lane(Lanes& x, int lane, Real value) { x[lane] = value; }

// Whether one instruction picks from a table of `HALF_OCTAVES` numbers for each lane.
constexpr int HALF_OCTAVES = 32;
constexpr bool LOOKS_UP = 2 * LANES == HALF_OCTAVES;

// The half of an octave in which a number of at least one lies, and its distance from the middle of that half.
struct HalfOctave {
    Mask index;
    Lanes rest;

    INLINE HalfOctave(Lanes number) {
        const Lanes x = min(number, all((1 << HALF_OCTAVES / 2) - 1));
        const Mask leading = Mask(x) >> (MANTISSA_BITS - 1);
        index = leading - (Mask(all(1)) >> (MANTISSA_BITS - 1));
        rest = x - Lanes((2 * leading + 1) << (MANTISSA_BITS - 2));
    }

    INLINE Lanes look_up(const Real* table) const {
        Lanes halves[2];
        __builtin_memcpy(halves, table, sizeof(Lanes)), __builtin_memcpy(halves + 1, table + LANES, sizeof(Lanes));
#if defined(__clang__) && defined(__AVX512F__)
        typedef float Floats __attribute__((vector_size(64)));
        typedef int Words __attribute__((vector_size(64)));
        return Lanes(__builtin_ia32_vpermi2varps512(Floats(halves[0]), Words(index), Floats(halves[1])));
#elif defined(__clang__)
        __builtin_unreachable();
#else
        return __builtin_shuffle(halves[0], halves[1], index);
#endif
    }
};

template <int HALF, size_t... K>
INLINE Lanes interleaved(Lanes a, Lanes b, std::index_sequence<K...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, (HALF * LANES / 2 + K / 2 + K % 2 * LANES)...);
#else
    return __builtin_shuffle(a, b, Mask{(HALF * LANES / 2 + int(K / 2 + K % 2 * LANES))...});
#endif
}

// Of a square block.
INLINE void transpose(Lanes* rows) {
    constexpr auto order = std::make_index_sequence<LANES>();
    UNROLLED_FOR (int done = 1; done < LANES; done *= 2) {
        Lanes next[LANES];
        UNROLLED_FOR (int k = 0; k < LANES / 2; ++k) {
            next[2 * k] = interleaved<0>(rows[k], rows[k + LANES / 2], order);
            next[2 * k + 1] = interleaved<1>(rows[k], rows[k + LANES / 2], order);
        }
        UNROLLED_FOR (int k = 0; k < LANES; ++k) rows[k] = next[k];
    }
}

INLINE Lanes load_floats(const float* first) {
    typedef float Floats __attribute__((vector_size(4 * LANES), aligned(4)));
    return cast<Lanes>(*reinterpret_cast<const Floats*>(first));
}

// Of which only so many are `left`. The other lanes repeat the last one.
template <class Row, class Entry>
INLINE Row load_lanes(const Entry* first, int64_t left) {
    Row values;
    if (left >= LANES)
        __builtin_memcpy(&values, first, sizeof values);
    else
        for (int64_t lane = 0; lane < LANES; ++lane)
            __builtin_memcpy(reinterpret_cast<char*>(&values) + lane * sizeof(Entry), first + std::min(lane, left - 1),
                             sizeof(Entry));
    return values;
}

template <class Row, class Entry>
INLINE void store_lanes(Entry* first, int64_t left, const Row& values) {
    if (left >= LANES)
        __builtin_memcpy(first, &values, sizeof values);
    else
        __builtin_memcpy(first, &values, left * sizeof(Entry));
}

// WIDTH numbers of one walker. It is a power of two.
template <int WIDTH>
struct Packed {
    typedef Real Type __attribute__((vector_size(WIDTH * sizeof(Real))));

    static INLINE void load(const Real* first, Type& into) { __builtin_memcpy(&into, first, sizeof into); }
};
