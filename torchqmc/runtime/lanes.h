// A number for each of a few walkers, in one register. Code written with these reads as if for one walker.

#pragma once

#include <cstdint>
#include <type_traits>

#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED
#define UNROLLED_FOR _Pragma("GCC unroll 32") for

#if defined(__AVX512F__)
constexpr int REGISTER_BYTES = 64;
#elif defined(__AVX__)
constexpr int REGISTER_BYTES = 32;
#else
constexpr int REGISTER_BYTES = 16;
#endif

using Real = REAL;  // float or double, from the compiler's command line
constexpr bool SINGLE = sizeof(Real) == 4;
constexpr int LANES = REGISTER_BYTES / sizeof(Real);
constexpr double PI = 3.14159265358979323846, LN2 = 0.69314718055994530942;

typedef Real Lanes __attribute__((vector_size(REGISTER_BYTES)));
typedef double Doubles __attribute__((vector_size(8 * LANES)));  // for energies, in either precision
typedef uint64_t Keys __attribute__((vector_size(8 * LANES)));
typedef int32_t Indices __attribute__((vector_size(4 * LANES)));
using Mask = decltype(Lanes{} < Lanes{});

template <class To, class From>
INLINE To cast(From from) {
    return __builtin_convertvector(from, To);
}

INLINE Lanes all(Real value) { return value - Lanes{}; }
INLINE Lanes min(Lanes a, Lanes b) { return a < b ? a : b; }
INLINE Lanes max(Lanes a, Lanes b) { return a > b ? a : b; }
INLINE Lanes abs(Lanes x) { return max(x, -x); }
INLINE Lanes square(Lanes x) { return x * x; }
INLINE Lanes ones_where(Mask mask) { return mask ? all(1) : all(0); }

INLINE bool any(Mask mask) {
    auto found = mask[0];
    for (int lane = 1; lane < LANES; ++lane) found |= mask[lane];
    return found;
}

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

constexpr Real LARGEST_EXPONENT = SINGLE ? 60 : 200;

// exp(x) for x below LARGEST_EXPONENT. It never falls below exp(-LARGEST_EXPONENT).
INLINE Lanes decay(Lanes x) {
    x = max(x, all(-LARGEST_EXPONENT));
    const Lanes shifted = x * Real(1 / LN2) + ROUNDER;
    const Lanes rest = taylor < SINGLE ? 7 : 13, 0, 1 > (x - (shifted - ROUNDER) * Real(LN2));
    return Lanes(Mask(rest) + (Mask(shifted) << MANTISSA_BITS));
}

// A NaN gives the smallest value, so that a move with such a ratio is rejected.
INLINE Lanes exp(Lanes x) { return decay(min(all(LARGEST_EXPONENT), x)); }

// For positive x, from the series of artanh.
INLINE Lanes log(Lanes x) {
    const Mask exponent = (Mask(x) - Mask(all(0.70710678))) >> MANTISSA_BITS;
    const Lanes mantissa = Lanes(Mask(x) - (exponent << MANTISSA_BITS)), z = (mantissa - 1) / (mantissa + 1);
    Lanes series{};
    UNROLLED_FOR (int k = SINGLE ? 9 : 21; k > 0; k -= 2) series = series * square(z) + Real(2.0 / k);
    return series * z + (Lanes(Mask(all(ROUNDER)) + exponent) - ROUNDER) * Real(LN2);
}

struct Phase {
    Lanes cos, sin;

    static INLINE Phase of_turns(Lanes turns) {
        const Lanes half = Real(PI) * (turns - round(turns));
        const Lanes cos = taylor < SINGLE ? 7 : 11, 0, 2 > (-square(half));
        const Lanes sin = half * taylor < SINGLE ? 7 : 11, 1, 2 > (-square(half));
        return {(cos - sin) * (cos + sin), 2 * sin * cos};
    }
    INLINE Phase operator*(Phase other) const {
        return {cos * other.cos - sin * other.sin, sin * other.cos + cos * other.sin};
    }
};

// The sum of first[k] second[k], in four chains so that no addition waits for another.
template <class First, class Number>
INLINE Number dot(const First* first, const Number* second, int count) {
    Number sums[4] = {};
    int k = 0;
    for (; k + 4 <= count; k += 4)
        UNROLLED_FOR (int chain = 0; chain < 4; ++chain) sums[chain] += first[k + chain] * second[k + chain];
    for (; k < count; ++k) sums[0] += first[k] * second[k];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// For `Lanes` and `Doubles`.
template <class Number>
INLINE Number where(Mask mask, Number a, Number b) {
    if constexpr (sizeof a == sizeof mask)
        return mask ? a : b;
    else
        return Number((Keys(a) & cast<Keys>(mask)) | (Keys(b) & ~cast<Keys>(mask)));
}
